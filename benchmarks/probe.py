"""One measurement as a process of its own, with whichever gpuamea is on the path. It uses only what
the releases that it runs in have too, and prints JSON."""

import json
import sys
import tempfile
import time as clock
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
