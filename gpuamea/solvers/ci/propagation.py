"""exp(𝓛t) on a state, from Krylov spaces of (rate − 𝓛)⁻¹. Large rates cost nothing that way."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.linalg import expm

from gpuamea.base.arrays import Array
from gpuamea.base.interruptions import look_up
from gpuamea.solvers.ci.generator import Generator
from gpuamea.solvers.ci.krylov import Stalled, orthogonalise

# Set by judgement:
_ARNOLDI_VECTORS = 40
_INNER_GAIN = 10  # divides the precision of an evolution, for the solves within it
_SHORTENING = 1.5  # divides a step in time that a Krylov space does not reach
_SHORTEST_STEP = 1e-3  # in units of 1/rate; below it, an evolution has stalled


def propagate(
    generator: Generator, state: Array, times: Sequence[float], rate: float, precision: float
) -> Iterator[Array]:
    """At ascending times. Raises Stalled."""
    now, waiting = 0.0, list(times)
    while waiting:
        look_up()
        if waiting[0] == now or not state.any():
            waiting.pop(0)
            yield state
            continue
        advance = _krylov_step(generator, state, rate, precision)
        start = now
        while waiting and (later := advance(waiting[0] - start)) is not None:
            state, now = later, waiting.pop(0)
            yield state
        if now == start:
            step = waiting[0] - start
            while (later := advance(step := step / _SHORTENING)) is None:
                if step * rate < _SHORTEST_STEP:
                    raise Stalled
            state, now = later, start + step


def _krylov_step(
    generator: Generator, state: Array, rate: float, precision: float
) -> Callable[[float], Array | None]:
    """A function that gives the state after a time, or None if the space does not reach so far."""
    engine, real = generator.engine, generator.is_real
    norm = engine.norm(state)
    basis = np.empty((_ARNOLDI_VECTORS + 1, len(state)), complex)
    basis[0] = state / norm
    hessenberg = np.zeros((_ARNOLDI_VECTORS + 1, _ARNOLDI_VECTORS), complex)
    for k in range(_ARNOLDI_VECTORS):
        basis[k + 1] = generator.solve(rate, basis[k], precision / _INNER_GAIN)
        hessenberg[: k + 1, k], rest = orthogonalise(engine, basis[: k + 2], 2, real)
        hessenberg[k + 1, k] = rest
        if complete := rest * rate < precision:
            break

    def weights(size: int, time: float) -> Array:
        small = rate * np.eye(size) - np.linalg.inv(hessenberg[:size, :size])
        with np.errstate(all="ignore"):
            return np.pad(norm * expm(time * small)[:, 0], (0, k + 1 - size))

    def advance(time: float) -> Array | None:
        best = weights(k + 1, time)
        with np.errstate(all="ignore"):  # beyond its reach, a space may give anything
            if not (complete or np.linalg.norm(best - weights(k - 2, time)) < precision):
                return None
        later = np.empty_like(state)
        engine.combine(best, basis[: k + 1], later, real=real)
        return later

    return advance
