"""One measurement as a process of its own, with whichever gpuamea is on the path. It uses only what
the releases that it runs in have too, and prints JSON."""

import json
import sys
import tempfile
import time as clock
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

import gpuamea

_KRYLOV_TOLERANCE = 5e-3


def _inner(name: str) -> Any:
    """A module of the trajectories. The releases have them in other folders."""
    if (Path(gpuamea.__file__).parent / "solvers").is_dir():
        return import_module(f"gpuamea.solvers.trajectories.{name}")
    folder = "" if name.startswith("backends") else "trajectories."
    return import_module(f"gpuamea.{folder}{name.removeprefix('measures.')}")


def _one_core(**options: Any) -> gpuamea.Sampling:
    return gpuamea.Sampling(seed=1, device="cpu", threads=1, **options)


def _speed(run: Any) -> dict[str, Any]:
    return {"seconds_per_unit": run.solve_seconds / run.simulated_time}


def solve(file: str, precision: str, instruction_set: str, seconds: str) -> dict[str, Any]:
    vars(_inner("backends.base").compiled())["instruction_sets"] = lambda: [instruction_set]
    sampling = _one_core(precision=precision, tolerance=1e-12, time_limit=float(seconds))
    return _speed(gpuamea.solve(gpuamea.read_system(file), sampling=sampling).run)


def current(sites: str, trajectories: str, seconds: str) -> dict[str, Any]:
    sampling = _one_core(
        precision="single", trajectories=int(trajectories), time_limit=float(seconds)
    )
    return _speed(gpuamea.current(sites=int(sites), sampling=sampling).run)


def conductance(file: str, sites: str) -> dict[str, Any]:
    """In e²/h. The time includes the imports that the run needs."""
    began = clock.monotonic()
    problem = replace(gpuamea.read_problem(file).problem, bath_sites=int(sites), conductance=True)
    found = gpuamea.run(problem, _one_core())
    assert found.conductance is not None and found.conductance_systematic is not None
    return {
        "sites": int(sites),
        "conductance": 2 * np.pi * found.conductance,
        "systematic": 2 * np.pi * found.conductance_systematic,
        "seconds": clock.monotonic() - began,
    }


def diamond(file: str, steps: str) -> dict[str, Any]:
    began = clock.monotonic()
    axes = {"bias": np.linspace(-10, 10, int(steps)), "level": np.linspace(-9, 3, int(steps))}
    found = gpuamea.sweep(file, axes)
    return {
        "points": found.flagged.size,
        "flagged": float(found.flagged.mean()),
        "failed": int(found.failed.sum()),
        "seconds": clock.monotonic() - began,
    }


def _timed(study: Callable[[], Any]) -> tuple[Any, dict[str, Any]]:
    """After a tiny run has loaded the modules, which the section `start_up` is about."""
    lead, dot = gpuamea.FlatBand(), gpuamea.Anderson(interaction=1)
    tiny = gpuamea.Problem(
        model=dot, leads=[lead], bath_sites=1, spectrum=gpuamea.SpectrumOptions()
    )
    gpuamea.run(tiny, _one_core(), method="ci")
    began = clock.monotonic()
    found = study()
    seconds, status = clock.monotonic() - began, Path("/proc/self/status").read_text()
    kilobytes = int(status.split("VmHWM:")[1].split()[0])
    return found, {"seconds": seconds, "gigabytes": kilobytes * 1024 / 1e9}


def fixed_pairs(file: str, threads: str) -> dict[str, Any]:
    sampling = gpuamea.Sampling(seed=1, device="cpu", threads=int(threads))
    found, row = _timed(
        lambda: gpuamea.solve(gpuamea.read_system(file), excitations=5, sampling=sampling)
    )
    return row | {
        "densities": [*found.one_body.diagonal().real, *found.pair_density],
        "last_change": np.abs(found.one_body_systematic).max(),
    }


def dot_spectrum() -> dict[str, Any]:
    problem = gpuamea.Problem(
        model=gpuamea.Anderson(interaction=4),
        leads=[gpuamea.FlatBand(half_width=20, temperature=0.05)],
        bath_sites=5,
        spectrum=gpuamea.SpectrumOptions(omega=np.linspace(-10, 10, 801)),
    )
    return _timed(lambda: gpuamea.run(problem, _one_core(), method="ci"))[1]


def gate_sweep(file: str) -> dict[str, Any]:
    return _timed(lambda: gpuamea.sweep(file, {"level": np.linspace(-9, 3, 25)}, _one_core()))[1]


def bethe_loop(file: str) -> dict[str, Any]:
    return _timed(lambda: gpuamea.dmft(file, sampling=_one_core()))[1]


def two_orbitals(file: str, method: str | None = None) -> dict[str, Any]:
    found, row = _timed(lambda: gpuamea.run(file, _one_core(), method=method))
    return row | {
        "sites": found.bath_sites,
        "n": found.occupation[0].sum(),
        "d": found.pair_density[0, 0],
        "n0n1": found.pair_density[0, 1],
    }


def spectrum(sites: str, seconds: str) -> dict[str, Any]:
    """Scaled to an error of 1% of the peak."""
    sampling = _one_core(
        precision="single", trajectories=128, time_limit=float(seconds), tolerance=1e-9
    )
    result = gpuamea.spectrum(sites=int(sites), sampling=sampling)
    assert result.spectrum and result.run
    variance = np.convolve(result.spectrum.spectral_error**2, np.ones(21) / 21, "same").max()
    return {
        "seconds": result.run.solve_seconds
        * variance
        / (0.01 * result.spectrum.spectral.max()) ** 2
    }


def curve(study: str, sampling: str) -> dict[str, Any]:
    """The I-V curve of `make run`."""
    result = gpuamea.iv(
        hopping=[0.2, 0.5],
        bias=[0.8, 1.2, 1.6, 2],
        **json.loads(study),
        sampling=_one_core(**json.loads(sampling)),
    )
    assert result.run
    bars = [
        (point.extrapolated_error + point.systematic_error) / point.extrapolated
        for point in result.points
    ]
    return {"seconds": result.run.solve_seconds, "largest_bar": max(bars)}


def sectors(file: str, time: str) -> dict[str, Any]:
    """Of one trajectory in the emulator, whose steps and products are counted on the CPU."""
    # The emulator imports this module by today's name.
    base = sys.modules["gpuamea.solvers.trajectories.backends.base"] = _inner("backends.base")
    fake, batch = import_module("fake_cupy"), _inner("batch")
    with tempfile.TemporaryDirectory() as folder:
        sys.modules.update(fake.modules(folder))
        fake.machine.counting, fake.machine.memory = True, 2**34
        fake.machine.properties["multiProcessorCount"] = 4
        cpu = _inner("backends.cpu").CpuBackend()
        gpu = _inner("backends.cuda").CudaBackend("double", "fused")
        unlimited = getattr(base, "Allowance", None) or base.Budget
        dynamics = vars(sys.modules[gpuamea.LindbladSystem.__module__])["Dynamics"](
            gpuamea.read_system(file)
        )
        measurement = _inner("measures.steady").SteadyState(dynamics=dynamics)
        for backend in (cpu, gpu):
            sampler = _inner("samplers").make_sampler(
                measurement,
                batch.PlacedOperators(measurement.plan(), backend),
                batch.Stream(1, 0, range(1)),
            )
            sampler.open(_inner("measures.measurement").Epoch(0, 16, 100), _KRYLOV_TOLERANCE)
            sampler.start()
            first, fake.machine.sectors = sampler.plain.read_table()["sector"][0], 0
            sampler.plain.update(until=float(time) * sampler.scale)
            sampler.plain.advance(unlimited())
    _, steps, products, _ = cpu.work
    rows = np.diff(sampler.plain.operators.sectors.start)[first]
    return {
        "sectors": fake.machine.sectors / steps,
        "least": rows / 2 * (5 * products / steps + 3),
        "steps": steps,
    }


if __name__ == "__main__":
    sys.path.append(str(Path(__file__).parent.parent / "tests" / "emulation"))
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
