"""The checks of `gpuamea doctor`."""

from collections.abc import Callable

import numpy as np

from gpuamea.base.errors import GpuameaError
from gpuamea.base.kernels import compiled
from gpuamea.base.limits import available_memory
from gpuamea.baths.positive.cache import cache_folder
from gpuamea.doctor.gpu_speed import speeds
from gpuamea.io.archive.contents import versions
from gpuamea.lindblad.system import LindbladSystem
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.trajectories.backends.cuda import CudaBackend
from gpuamea.solvers.trajectories.backends.cupy_api import first_line, load_cupy
from gpuamea.solvers.trajectories.backends.nvrtc import compile_kernels
from gpuamea.solvers.trajectories.devices import check_full_card, self_check
from gpuamea.studies.solve import solve

_PRECISIONS = ("double", "single")


def diagnose(ranks: Ranks) -> dict[str, str]:
    """One line on each subject. What is missing or broken is a finding, not an error."""
    checks: dict[str, Callable[[], str]] = {
        "versions": lambda: ", ".join(f"{name} {version}" for name, version in versions().items()),
        "instruction_set": lambda: str(compiled().instruction_sets()[0]),
        "threads": lambda: str(ranks.cores),
        "memory": lambda: f"{available_memory() / 1e9:.1f} GB available",
        "fit_cache": lambda: str(cache_folder()),
        "cpu_check": _check_cpu,
        "MPI": lambda: _mpi(ranks),
        "CUDA_devices": _devices,
        "CUDA_kernels": _compile,
        "GPU_self-check": lambda: _check_gpu(ranks),
        "GPU_full_load": lambda: _check_full_load(ranks),
        "GPU_speed": lambda: "\n".join(speeds(ranks)),
    }
    findings = {}
    for name, check in checks.items():
        try:
            findings[name] = check()
        except Exception as error:  # a broken library may raise anything
            findings[name] = (
                f"{'no' if isinstance(error, GpuameaError | ImportError) else 'FAILED'}: "
                f"{first_line(error)}"
            )
    return findings


def _check_cpu() -> str:
    system = LindbladSystem(
        [[0.0, 1.0], [1.0, 0.5]], np.diag([0.5, 0]), np.diag([0, 0.3]), [(0, 1, 1.0)]
    )
    sampled = solve(system, seed=1, device="cpu", tolerance=5e-3)
    miss = np.abs(sampled.one_body - solve(system, method="exact").one_body)
    if np.any(miss > 5 * np.abs(sampled.one_body_error) + 1e-6):
        raise RuntimeError(f"trajectories miss the exact steady state by {miss.max():.2g}")
    return "passed: trajectories agree with the exact steady state"


def _mpi(ranks: Ranks) -> str:
    import mpi4py

    mpi4py.rc.initialize = ranks.size > 1  # outside a launcher, some libraries end the process
    try:
        from mpi4py import MPI
    except RuntimeError as error:
        raise GpuameaError(f"mpi4py finds no library ({first_line(error)})") from None
    return f"{' '.join(MPI.Get_library_version().splitlines()[0].split())}; {ranks.size} rank(s)"


def _devices() -> str:
    cupy, count = load_cupy()
    return ", ".join(
        cupy.cuda.runtime.getDeviceProperties(device)["name"].decode() for device in range(count)
    )


def _compile() -> str:
    compile_kernels(single=False, architecture="sm_80")
    return "NVRTC compiles them for sm_80"


def _check_gpu(ranks: Ranks) -> str:
    for precision in _PRECISIONS:
        for matvec in ("fused", "cupy"):
            backend = CudaBackend(precision, matvec, ranks.node_rank)
            for rows in (1, 2 * backend.rows_per_part):  # with one block, and with several
                self_check(backend, rows)
    return "passed: both routes agree with the CPU, in both precisions"


def _check_full_load(ranks: Ranks) -> str:
    blocks = max(check_full_card(precision, ranks.node_rank) for precision in _PRECISIONS)
    return f"passed: launches that fill the card, with up to {blocks} blocks, repeat bit for bit"
