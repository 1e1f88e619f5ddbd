"""The real backend and the unmodified kernels, in emulation or on a GPU."""

import itertools
import os
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import gpuamea
from gpuamea.base.options import Effort
from gpuamea.doctor import checks as doctor
from gpuamea.lindblad.system import Dynamics
from gpuamea.models.embedding import placeholder_baths
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.trajectories import devices, sizing
from gpuamea.solvers.trajectories.backends import cuda, engines
from gpuamea.solvers.trajectories.backends.base import Allowance
from gpuamea.solvers.trajectories.backends.cpu import CpuBackend
from gpuamea.solvers.trajectories.backends.cuda import CudaBackend
from gpuamea.solvers.trajectories.devices import choose_backend, self_check
from gpuamea.solvers.trajectories.fock import patterns
from gpuamea.solvers.trajectories.measures import steady
from gpuamea.solvers.trajectories.measures.evolution import Evolution
from gpuamea.solvers.trajectories.measures.green import GreenInTime
from gpuamea.solvers.trajectories.sizing import batch_size
from tests.support import (
    ROOT,
    SMALL,
    assert_within,
    batch_from_pattern,
    cpu,
    expected,
    first_jumps,
    kernel_copy,
    started_sampler,
    system_of,
)

pytestmark = pytest.mark.cuda
ROUTES = pytest.mark.parametrize("matvec", ["fused", "cupy"])
PRECISIONS = pytest.mark.parametrize("precision", ["double", "single"])


def alternating(system):
    return np.arange(system.modes) % 2


@ROUTES
@PRECISIONS
@pytest.mark.parametrize("case", [*SMALL, "irlm-9"])
def test_first_jumps_are_the_cpus(gpu, case, precision, matvec):
    system, tolerance = system_of(case), 1e-9 if precision == "double" else 1e-6
    found = first_jumps(
        system, CudaBackend(precision, matvec), alternating(system), tolerance=tolerance
    )
    wanted = first_jumps(system, CpuBackend(), alternating(system))
    assert np.array_equal(found[..., 1], wanted[..., 1])
    assert np.abs(found[..., 0] - wanted[..., 0]).max() < 3000 * tolerance


@ROUTES
@PRECISIONS
@pytest.mark.parametrize("case", SMALL)
def test_steady_state_and_green_functions(gpu, monkeypatch, case, precision, matvec):
    # Emulation is slow, so these runs may stop on fewer samples than real ones.
    monkeypatch.setattr(steady, "_LEAST_JUMPS", 300)
    monkeypatch.setattr(GreenInTime, "_LEAST", 128)
    monkeypatch.setattr(GreenInTime, "_spacing_factor", 0.25)
    known = expected(case)
    options = cpu(
        device="cuda", precision=precision, matvec=matvec, trajectories=32, tolerance=0.08
    )
    result = gpuamea.solve(
        system_of(case), green=known["green"]["site"], t_max=1, dt=0.5, sampling=options
    )
    assert result.run.device == "cuda"
    assert_within(result.one_body, result.one_body_error, known["one_body"], 0.04, floor=1e-5)
    assert_within(
        result.green.greater, result.green.greater_error, known["green"]["greater"][:3], 0.08
    )
    assert_within(
        result.green.lesser, result.green.lesser_error, known["green"]["lesser"][:3], 0.08
    )


@ROUTES
@pytest.mark.parametrize("case", SMALL)
def test_whole_realisations_are_the_cpus(gpu, case, matvec):
    """With roulette, destroyed components and a density, over the cases' whole window."""
    mode = expected(case)["green"]["site"]
    measurement = GreenInTime(
        dynamics=Dynamics(system_of(case)),
        modes=(mode,),
        densities=((0,),),
        times=np.arange(17) * 0.5,
        burn_in=1,
    )
    records = []
    for backend in (CudaBackend("double", matvec), CpuBackend()):
        sampler = started_sampler(measurement, backend, count=6, tolerance=1e-8)
        assert sampler.advance(np.inf)
        records.append(sampler.recording.sum_records(np.array([0, 2, 6])))
    assert np.abs(records[1]).max() > 0.5
    assert np.abs(records[0] - records[1]).max() < 1e-4


def test_the_queue_gives_each_trajectory_all_its_steps_on_any_number_of_teams(emulator):
    found = []
    for processors in (1, 40):
        emulator.properties["multiProcessorCount"] = processors
        backend = CudaBackend()
        found.append(records_of(backend, 37, until=12.0))
        assert (backend.teams(37, 35) < 37) == (processors == 1)
    assert np.array_equal(*found)
    assert np.allclose(found[0], records_of(CpuBackend(), 37, until=12.0), atol=1e-5)


@ROUTES
def test_entries_in_several_bands(gpu, monkeypatch, matvec):
    whole = records_of(CpuBackend(), 3)
    monkeypatch.setattr(patterns, "_WORD_BITS", 11)
    assert np.allclose(records_of(CudaBackend(matvec=matvec), 3), whole, atol=1e-6)


def test_the_fused_route_repeats_bit_for_bit(gpu):
    system = system_of("irlm-9")
    runs = [
        first_jumps(
            system, CudaBackend("single", "fused"), alternating(system), 8, count=n, tolerance=1e-4
        )
        for n in (2, 3)
    ]
    assert np.array_equal(runs[0], runs[1][:2])


@ROUTES
def test_launches_and_read_backs_do_not_grow_with_the_batch(emulator, matvec):
    system, counts = system_of("irlm-7"), []
    for size in (4, 40):
        batch = batch_from_pattern(
            system, CudaBackend("double", matvec), alternating(system), 1e3, count=size
        )
        batch.update(jump_threshold=1)
        emulator.calls.clear()
        batch.advance(Allowance(steps=1))  # one round, in which all are in one sector
        counts.append({k: n for k, n in emulator.calls.items() if n and k != "multiplied vector"})
    assert counts[0] == counts[1]
    vectors = counts[0].get("sparse product")
    staged = {
        "launch": 6 + (vectors or 0),
        "sparse product": vectors,
        "read-back": 2 + (vectors or 0),
    }
    assert counts[0] == (staged if matvec == "cupy" else {"launch": 2, "read-back": 1})
    emulator.calls.clear()
    batch.advance(Allowance(steps=5))
    assert emulator.calls["allocation"] == 0


def test_the_cupy_route_makes_no_needless_product(emulator):
    system, backend = system_of("irlm-9"), CpuBackend()
    for used in (CudaBackend("double", "cupy"), backend):
        batch_from_pattern(system, used, alternating(system), 10, count=2, tolerance=1e-3).advance(
            Allowance()
        )
    assert emulator.calls["multiplied vector"] == backend.work[2]


@PRECISIONS
def test_several_blocks_on_a_trajectory_do_what_the_cpu_does(gpu, precision):
    backend, system = CudaBackend(precision), system_of("irlm-9")
    backend.rows_per_part, dynamics = 30, Dynamics(system)
    assert backend.parts(126) > 1
    for measurement in (
        GreenInTime(dynamics=dynamics, modes=(4,), densities=((3,),), times=np.arange(4) * 0.5),
        Evolution(
            dynamics=dynamics, densities=((3, 4),), density=np.eye(9) / 2, times=np.arange(3.0)
        ),
    ):
        records = []
        for used in (backend, backend, CpuBackend()):
            sampler = started_sampler(measurement, used, tolerance=1e-6)
            assert sampler.advance(np.inf)
            records.append(sampler.recording.sum_records(np.array([0, 1, 3])))
        assert np.array_equal(records[0], records[1]) and np.abs(records[2]).max() > 0.5
        assert np.abs(records[0] - records[2]).max() < 1e-3


def test_probes_that_shared_memory_cannot_hold(gpu, monkeypatch):
    monkeypatch.setattr(cuda, "_MOST_SHARED_BYTES", 9000)
    system = system_of("irlm-7")
    found, wanted = (
        batch_from_pattern(system, b, alternating(system), 1.0)
        for b in (CudaBackend(), CpuBackend())
    )
    found.advance(Allowance()), wanted.advance(Allowance())
    assert "scratch" in found.job
    assert np.allclose(
        *(batch.sum_records(np.array([0, 3])) for batch in (found, wanted)), atol=1e-6
    )


@pytest.mark.parametrize(
    ("file", "barrier"),
    [
        ("gram.hpp", 1),
        *(
            pytest.param(*place, marks=pytest.mark.validate)
            for place in [("tile.hpp", 0), ("jump.hpp", 0), ("cuda/block.cuh", 3)]
        ),
    ],
)
def test_a_missing_barrier_is_noticed(emulator, tmp_path, monkeypatch, file, barrier):
    copy = kernel_copy(tmp_path, monkeypatch)
    parts = re.split(r"(__syncthreads\(\);|[\w.()]+\.sync\(\);)", (copy / file).read_text())
    without = "".join(parts[: 2 * barrier + 1] + parts[2 * barrier + 2 :])
    (copy / file).write_text(without)
    monkeypatch.setattr(devices, "_CHECKED", set())
    with pytest.raises(gpuamea.GpuameaError, match="self-check"):
        self_check(CudaBackend("double", "fused"), 1)


def test_wrong_arrays_are_noticed(emulator):
    system, backend = system_of("two-modes"), CudaBackend()
    batch = batch_from_pattern(system, backend, [1, 0], 1.0)
    shape = batch.job["states"].shape
    for wrong in (backend.zeros(shape, np.dtype(np.complex64)), np.zeros(shape, complex)):
        with pytest.raises(TypeError):
            backend.pack(batch.job | {"states": wrong})
    good, packed = backend.zeros((4,), np.dtype(np.int32)), backend.pack(batch.job)
    for wrong in (backend.zeros((4,), np.dtype(np.int64)), np.zeros(4, np.int32)):
        with pytest.raises(AssertionError):
            backend.launch("census", 1, 32, packed, wrong, good)


def large_card(emulator, gigabytes=40):
    emulator.properties["multiProcessorCount"], emulator.memory = 108, gigabytes * 10**9


def test_the_batch_follows_the_tolerance_the_card_and_its_memory(emulator):
    def size(case, tolerance=None, wanted=None):
        measurement = steady.SteadyState(dynamics=Dynamics(system_of(case)))
        return batch_size(
            measurement, CudaBackend(), Ranks(), wanted, effort=Effort(tolerance=tolerance)
        )

    large_card(emulator)
    assert [size("irlm-13", tolerance) for tolerance in (1e-2, 1e-3, 1e-5)] == [32, 216, 864]
    assert size("irlm-19", 1e-3) <= 108
    emulator.memory = 2**25
    assert 16 <= size("irlm-13") < 216
    with pytest.raises(gpuamea.InputError, match=r"on the GPU.*GB of memory"):
        size("irlm-13", wanted=4096)


def test_auto_takes_the_route_that_needs_less_memory_and_25_modes_fit(emulator, monkeypatch):
    large_card(emulator)
    monkeypatch.setattr(sizing, "available_memory", lambda: 64e9)
    system = gpuamea.Irlm().system(*placeholder_baths((1, 1), 11))
    measurement = steady.SteadyState(dynamics=Dynamics(system))
    assert 16 <= batch_size(measurement, CudaBackend(), Ranks(), None) <= 64
    with pytest.raises(gpuamea.InputError, match="GB of memory"):
        batch_size(measurement, CudaBackend(matvec="cupy"), Ranks(), 32)


def test_an_old_card_is_named(emulator):
    emulator.properties["major"] = 6
    with pytest.raises(gpuamea.GpuameaError, match=r"compute capability 6\.0.*--device cpu"):
        CudaBackend()
    assert "too old" in choose_backend("auto", "double", 1, "auto", Ranks()).description
    emulator.properties["major"], emulator.runtime_version = 7, 13000
    with pytest.raises(gpuamea.GpuameaError, match="cuda12"):
        CudaBackend()


def test_a_home_folder_that_cannot_be_written(tmp_path):
    (tmp_path / "home").write_text("a file, in which even root can make no folder")
    clean = {key: value for key, value in os.environ.items() if not key.startswith("CUPY")}
    words = [sys.executable, "cli.py", "current", "--sites", "5", "--device", "cuda"]
    environment = clean | {"HOME": str(tmp_path / "home")}
    done = subprocess.run(words, env=environment, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 or re.search("no usable NVIDIA driver|no CUDA device", done.stderr)


def test_running_out_of_memory_is_a_clear_error(emulator):
    emulator.memory, emulator.reported_memory = 2**23, 2**33
    with pytest.raises(gpuamea.GpuameaError, match="ran out of memory"):
        gpuamea.solve(system_of("irlm-9"), sampling=cpu(device="cuda", trajectories=4096))


def test_auto_says_what_it_took_and_why(emulator, monkeypatch):
    def choose(device):
        return choose_backend(device, "double", 1, "auto", Ranks())

    assert choose("auto").name == "cuda"
    emulator.devices = 0
    assert "no CUDA device" in choose("auto").description
    with pytest.raises(gpuamea.GpuameaError, match="CUDA_VISIBLE_DEVICES"):
        choose("cuda")

    def no_driver():
        raise RuntimeError("cudaErrorInsufficientDriver")

    monkeypatch.setattr(sys.modules["cupy.cuda.runtime"], "getDeviceCount", no_driver)
    with pytest.raises(gpuamea.GpuameaError, match="no usable NVIDIA driver"):
        choose("cuda")
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert choose("auto").name == "cpu"
    with pytest.raises(gpuamea.GpuameaError, match=r"CuPy is not installed.*cuda12"):
        choose("cuda")


def test_a_run_moves_between_devices(gpu, tmp_path):
    file, known = tmp_path / "run.h5", expected("two-modes")["one_body"]
    first = gpuamea.solve(
        system_of("two-modes"),
        sampling=cpu(
            trajectories=32, time_limit=1e-6, tolerance=0.02, output=file, control_variates=False
        ),
    )
    on_gpu = gpuamea.resume(file, device="cuda", time_limit=None)
    back = gpuamea.resume(file, device="cpu", tolerance=2e-3)
    assert [r.run.device for r in (first, on_gpu, back)] == ["cpu", "cuda", "cpu"]
    assert first.run.simulated_time < on_gpu.run.simulated_time < back.run.simulated_time
    assert_within(on_gpu.one_body, on_gpu.one_body_error, known, 0.02)
    assert_within(back.one_body, back.one_body_error, known, 2e-3)


def test_the_counter_counts_whole_sectors(emulator):
    emulator.counting = True
    backend = CudaBackend()
    source, target = (backend.zeros((1000,), backend.complex) for _ in range(2))
    backend.launch("copy_vector", 2, 64, source, target, np.int64(1000))
    assert emulator.sectors == 2 * 1000 * 16 // 32


def records_of(backend, count, case="irlm-7", until=1.0):
    system = system_of(case)
    batch = batch_from_pattern(system, backend, alternating(system), until, count=count)
    assert batch.advance(Allowance()) == 0
    return batch.sum_records(np.arange(count + 1))


def test_no_launch_outlasts_the_watchdog(emulator, monkeypatch):
    """As if 21 modes were these few: not even one step of the whole batch fits in a launch."""
    whole = records_of(CudaBackend(), 30)
    for name, value in (("_LEAST_ROWS", 1), ("_FIRST_WORK", 500), ("_MOST_WORK", 500)):
        monkeypatch.setattr(engines, name, value, raising=False)
    emulator.watchdog = 500
    assert np.array_equal(records_of(CudaBackend(), 30), whole) and whole.any()


def test_launches_get_shorter_on_a_slow_card(emulator, monkeypatch):
    system, ticks = system_of("irlm-7"), itertools.count(step=10)
    batch = batch_from_pattern(system, CudaBackend(), alternating(system), 1e3, count=2)
    monkeypatch.setattr(engines, "time", SimpleNamespace(monotonic=lambda: next(ticks)))
    batch.advance(Allowance(steps=32))
    emulator.watchdog = 2 * batch.job["component_rows"]
    assert batch.advance(Allowance(steps=4)) == 2


def test_uploads_pin_no_host_memory(emulator):
    assert records_of(CudaBackend(matvec="cupy"), 2).any() and emulator.pinned == 0


def test_a_card_that_runs_fewer_blocks_than_it_reports(emulator):
    emulator.properties["multiProcessorCount"] = 2
    backend = CudaBackend()
    backend.rows_per_part = 60
    whole = records_of(backend, 4, "irlm-9", 0.3)
    emulator.usable = 0.4
    assert backend.parts(126) == 2 and np.array_equal(records_of(backend, 4, "irlm-9", 0.3), whole)
    emulator.usable = 0.05
    with pytest.raises(gpuamea.GpuameaError, match="blocks at once"):
        records_of(backend, 4, "irlm-9", 0.3)


def test_doctor_notices_a_fault_that_only_a_full_card_shows(emulator, monkeypatch):
    def short_run(card, trajectories, groups):
        noise = random.random() if trajectories > card.filling(devices._CHECKED_ROWS) else 0
        return np.vstack([np.ones((1, 3)), np.full((groups - 1, 3), noise)])

    random = np.random.default_rng(0)
    assert devices.check_full_card("single", 0) > 1
    monkeypatch.setattr(devices, "_short_run", short_run)
    for name in ("speeds", "self_check", "compile_kernels", "_check_cpu", "_mpi"):
        monkeypatch.setattr(doctor, name, lambda *_, **__: "")
    assert "FAILED: a launch that fills" in doctor.diagnose(Ranks())["GPU_full_load"]
