"""The speed of a GPU by both routes, against the CPU and against the card's own bandwidth."""

import time
from collections.abc import Iterator

import numpy as np

from gpuamea.baths.positive.cache import cached_baths
from gpuamea.lindblad.system import Dynamics
from gpuamea.models.bath import FitOptions
from gpuamea.models.irlm import Irlm, irlm_bath_sites
from gpuamea.models.leads.shapes import Semicircle
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.trajectories.backends.base import Allowance, Backend
from gpuamea.solvers.trajectories.backends.cpu import CpuBackend
from gpuamea.solvers.trajectories.backends.cuda import CudaBackend
from gpuamea.solvers.trajectories.devices import trial_sampler
from gpuamea.solvers.trajectories.measures.measurement import Epoch
from gpuamea.solvers.trajectories.measures.steady import SteadyState

SIZES = (13, 19)
SECONDS = 2.0  # for each figure
_KRYLOV_TOLERANCE = 5e-3
_MEAN_ROWS = 0.85  # of a trajectory's sector, against the largest; an estimate


def speeds(ranks: Ranks) -> Iterator[str]:
    """For the IRLM's current, in double precision. A size is tried only if the card has kept up
    with the CPU at the one before."""
    cards = {route: CudaBackend("double", route, ranks.node_rank) for route in ("fused", "cupy")}
    bandwidth = cards["fused"].bandwidth()
    yield f"a plain copy moves {bandwidth / 1e9:.3g} GB/s"
    for modes in SIZES:
        bath = cached_baths(Semicircle(mu=0.6), FitOptions(), irlm_bath_sites(modes))[-1]
        steady = SteadyState(dynamics=Dynamics(Irlm().system(bath, bath.mirrored())))
        cpu, rows = CpuBackend("double", ranks.cores), steady.plan().largest_sector
        simulated, seconds = _timed(steady, cpu, 8 * cpu.filling(rows))
        _, steps, products, _ = cpu.work
        # A product reads two vectors and writes one; the Gram matrix and the new state read each
        # vector once more.
        least = _MEAN_ROWS * rows * 16 * (5 * products + 3 * steps) / simulated
        rates = {"CPU": simulated / seconds}
        for route, card in cards.items():
            rates[route] = float(np.divide(*_timed(steady, card, card.filling(rows))))
            share = least * rates[route] / bandwidth
            yield (
                f"{modes} modes, {route}: {1e3 / rates[route]:.3g} ms for a unit of time, "
                f"{rates[route] / rates['CPU']:.3g} times the speed of {ranks.cores} CPU "
                f"threads; its vectors take {share:.1%} of that bandwidth"
            )
        if max(rates, key=rates.__getitem__) == "CPU":
            return


def _timed(steady: SteadyState, backend: Backend, trajectories: int) -> tuple[float, float]:
    """The simulated time, and its seconds."""
    sampler = trial_sampler(steady, backend, trajectories)
    sampler.open(Epoch(0, steady.slots, 2**20), _KRYLOV_TOLERANCE)
    sampler.start()
    sampler.plain.update(until=sampler.until)
    began, steps = time.monotonic(), 1
    while (seconds := time.monotonic() - began) < SECONDS or steps == 1:
        sampler.plain.advance(Allowance(SECONDS - seconds, steps))
        steps *= 2
    return sampler.simulated_time(sampler.counters()[0]), seconds
