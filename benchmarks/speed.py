"""Time per unit of simulated time against the peers, and the kernels against the machine."""

import os
import time
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.common import UNREACHABLE, Row, case, has_gpu, milliseconds_per_unit
from benchmarks.peers import Peers, like_accuracy
from gpuamea.base.kernels import compiled
from gpuamea.lindblad.system import Dynamics
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.trajectories.backends.cpu import CpuBackend
from gpuamea.solvers.trajectories.measures.steady import SteadyState
from gpuamea.solvers.trajectories.stage import Hooks, Stage

# For each size: rounds, seconds of gpuamea in a round, and samples of the peers.
_EFFORT = {9: (2, 1, 150), 13: (3, 4, 16), 15: (1, 6, 8), 19: (1, 15, 2)}


@cache
def qutip_options() -> dict[str, Any]:
    return Peers(case(13)).fastest_options(4)


def speed(full: bool) -> Iterator[Row]:
    """Milliseconds per unit of simulated time on one core. The contestants take turns, so that a
    change in the machine's load hits all. The peers run shorter stretches, which are scaled.
    Only `default`, which is single precision, has control variates."""
    for modes in _EFFORT if full else (9, 13):
        rounds, seconds, samples = _EFFORT[modes]
        peers, times = Peers(case(modes)), defaultdict(list)
        for _ in range(rounds):
            times["default"].append(milliseconds_per_unit(modes, seconds, precision="single"))
            times["qutip"].append(peers.mcsolve(samples, qutip_options()))
            for precision in ("double", "single"):
                options = {"precision": precision, "control_variates": False}
                times[precision].append(milliseconds_per_unit(modes, seconds, **options))
                if CpuBackend().instruction_set == "x86-64-v4":
                    with mock.patch.dict(os.environ, GPUAMEA_INSTRUCTIONS="x86-64-v3"):
                        narrow = milliseconds_per_unit(modes, seconds, **options)
                    times[f"{precision}_avx2"].append(narrow)
            times["reference"].append(peers.reference(samples))
            for matvec in ("fused", "cupy") * has_gpu():
                times[f"gpu_{matvec}"].append(
                    milliseconds_per_unit(modes, seconds, device="cuda", matvec=matvec)
                )
        mean = {name: float(np.mean(values)) for name, values in times.items()}
        yield {
            "modes": modes,
            **mean,
            **{
                f"qutip_over_{name}": mean["qutip"] / value
                for name, value in mean.items()
                if name != "qutip"
            },
            "peers_scaled_from_time": rounds * samples * peers.steady.sample_step,
            "state_error": like_accuracy(),
            "qutip_method": f"{qutip_options()['method']}, rtol {qutip_options()['rtol']:.1g}",
        }


def kernels(full: bool) -> Iterator[Row]:
    """Useful arithmetic in double precision against the core's peak; and the least that a step
    moves (four vectors a product, two more for each vector, four for the state) against a plain
    copy. The default batch is 256 trajectories, but 64 at 19 modes."""
    stages = {}
    for modes, count in [(13, 256), (15, 256)] + [(19, 64), (19, 256)] * full:
        measurement, backend = SteadyState(dynamics=Dynamics(case(modes))), CpuBackend()
        stage = Stage(
            measurement, backend, Ranks(), trajectories=count, seed=1, tolerance=UNREACHABLE
        )
        stage.sampler.start()
        # This touches the workspace, and lets the clocks spread.
        stage.run(1.5 if modes < 19 else 12, Hooks())
        backend.work[:], stage.seconds = 0, 0
        stages[modes, count] = stage, backend
    peaks, copies, source = [], [], np.ones(2**25)
    target = source.copy()
    for _ in range(4):
        for (modes, _count), (stage, backend) in stages.items():
            stage.run(1.5 if modes < 19 else 5, Hooks())
            began = time.monotonic()
            peaks.append(
                compiled().multiply_adds(backend.instruction_set, False, 3 * 10**7)
                / (time.monotonic() - began)
            )
            began = time.monotonic()
            target[:] = source
            copies.append(2 * source.nbytes / (time.monotonic() - began))
    rates = {key: backend.work[3] / stage.seconds for key, (stage, backend) in stages.items()}
    for (modes, count), (stage, backend) in stages.items():
        rate = rates[modes, count]
        lanes, steps, products, _ = backend.work
        rows = np.diff(stage.sampler.plain.operators.sectors.start)[
            stage.sampler.plain.read_table()["sector"]
        ].mean()
        moved = 16 * rows * (6 * products + 6 * steps) * lanes / products / stage.seconds
        yield {
            "modes": modes,
            "trajectories": count,
            "gflops": rate / 1e9,
            "of_13_modes": rate / rates[13, 256],
            "of_peak": rate / np.mean(peaks),
            "traffic_of_memory_bandwidth": moved / np.mean(copies),
            "lanes_used": products / lanes,
            "products_per_step": products / steps,
            "peak_gflops": np.mean(peaks) / 1e9,
            "bandwidth_gb_per_s": np.mean(copies) / 1e9,
        }
