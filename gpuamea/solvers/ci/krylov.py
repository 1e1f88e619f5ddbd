"""Linear algebra for one large operator H: a solve, all frequencies, and all times."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import expm, get_blas_funcs, solve_triangular

from gpuamea.base.arrays import Array, adjoint
from gpuamea.base.interruptions import look_up, watching

# Set by judgement:
MOST_SOLUTIONS = 120
_ARNOLDI_VECTORS = 40
_GMRES_BYTES, _FEWEST_GMRES_VECTORS = 2**28, 10  # of its basis, in double precision
_CYCLE_GOAL = 0.7  # of the precision, since the true residual differs from a cycle's own
_DIVERGED = 1e4  # the residual at which IDR gives up
# A resolvent's solve aims at a part of the largest miss, but not below a part of the precision.
_PART_OF_MISS, _PART_OF_PRECISION = 3e-3, 0.3
_LARGEST_MISS = 0.1  # that counts there
_PART_OF_RESIDUAL = 0.3  # the least that such a solve must gain
_CALM_SOLUTIONS = 3  # in a row that change nothing, for a resolvent to have converged
_SMALL_RESIDUAL = 10  # times the precision; below it, one solution less will do
_LEAST_NEW = 1e-5  # of a solution, beyond the earlier ones, for it to be kept
_LEAST_PEAK = 0.1  # of the highest miss, for another to be solved at the same time
_INNER_GAIN = 10  # divides the precision of an evolution, for the solves within it
_SHORTENING = 1.5  # divides a step in time that a Krylov space does not reach
_SHORTEST_STEP = 1e-3  # in units of 1/rate; below it, an evolution has stalled


class Way(NamedTuple):
    """To shrink a residual in one cycle."""

    method: Callable[[Callable[[Array], Array], Array, float, int], Array]
    length: int  # the most products
    gain: float  # the factor by which it must shrink the residual, to be used again
    kind: type = np.complex128


Trial = tuple[Array, Array]  # a solution and its residual
# From a way, a trial, the size of its residual and the goal relative to that, to a new trial.
Cycle = Callable[[Way, Array, Array, float, float], Trial]


class Stalled(Exception):
    """An iteration has stopped gaining."""


class Solvable(Protocol):
    def __matmul__(self, state: Array) -> Array: ...

    def solve(self, frequency: complex, source: Array, precision: float) -> Array: ...


def _orthogonalise(basis: Array, vector: Array, passes: int = 2) -> tuple[Array, Array, float]:
    """The vector's overlaps with the rows of `basis`, the rest of it normalised, and its length."""
    overlaps = np.zeros(len(basis), complex)
    for _ in range(passes):
        part = (basis @ vector.conj()).conj()
        vector = vector - part @ basis
        overlaps += part
    length = float(get_blas_funcs("nrm2", (vector,))(vector))
    return overlaps, vector * (1 / length if length else 0), length


def gmres(product: Callable[[Array], Array], source: Array, precision: float, length: int) -> Array:
    """One cycle, for a source of norm 1. SciPy's orthogonalises vector by vector, which for these
    sizes takes longer than the products."""
    single = source.dtype == np.complex64
    if not single:
        length = min(length, max(_GMRES_BYTES // source.nbytes, _FEWEST_GMRES_VECTORS))
    basis = np.empty((length + 1, len(source)), source.dtype)
    basis[0] = source
    triangle, rotation = np.zeros((length, length), complex), np.eye(length + 1, dtype=complex)
    passes = 1 if single else 2
    for k in range(length):
        look_up()
        overlaps, basis[k + 1], rest = _orthogonalise(basis[: k + 1], product(basis[k]), passes)
        column = rotation[: k + 1, : k + 1] @ overlaps
        pivot = np.hypot(abs(column[k]), rest)
        if not pivot > 0:
            raise Stalled
        givens = np.array([[column[k].conj(), rest], [-rest, column[k]]]) / pivot
        rotation[k : k + 2] = givens @ rotation[k : k + 2]
        triangle[:k, k], triangle[k, k] = column[:k], pivot
        if abs(rotation[k + 1, 0]) <= precision:
            break
    weights = solve_triangular(triangle[: k + 1, : k + 1], rotation[: k + 1, 0])
    return np.asarray(weights.astype(source.dtype) @ basis[: k + 1])


def idr(product: Callable[[Array], Array], source: Array, precision: float, length: int) -> Array:
    """Van Gijzen and Sonneveld's IDR(8), for a source of norm 1 and at most `length` products. It
    takes few more of them than GMRES without restarts, and keeps only 24 vectors."""
    depth, kind = 8, source.dtype
    random = np.random.default_rng(0)
    shadows = random.standard_normal((depth, len(source)), np.float32).astype(kind)
    directions, images = np.zeros((2, depth, len(source)), kind)
    projections, damping = np.eye(depth, dtype=kind), kind.type(1)
    solution, residual = np.zeros_like(source), source.copy()
    best, lowest = solution.copy(), 1.0
    for _ in range(length // (depth + 1)):
        overlaps = shadows @ residual
        for k in range(depth):
            look_up()
            weights = solve_triangular(projections[k:, k:], overlaps[k:], lower=True)
            directions[k] = weights @ directions[k:] + damping * (residual - weights @ images[k:])
            images[k] = product(directions[k])
            if k:
                weights = solve_triangular(projections[:k, :k], shadows[:k] @ images[k], lower=True)
                images[k] -= weights @ images[:k]
                directions[k] -= weights @ directions[:k]
            projections[k:, k] = shadows[k:] @ images[k]
            if not np.abs(projections[k, k]) > 0:
                return best
            step = overlaps[k] / projections[k, k]
            residual -= step * images[k]
            solution += step * directions[k]
            overlaps[k + 1 :] -= step * projections[k + 1 :, k]
            if (size := float(np.sqrt(np.vdot(residual, residual).real))) <= precision:
                return solution
        if not size < _DIVERGED:
            break
        if size < lowest:
            best, lowest = solution.copy(), size
        image = product(residual)
        overlap, square = np.vdot(image, residual), np.vdot(image, image).real
        # A step that is too short would spoil the recurrence, so it is lengthened.
        damping = overlap / square * max(1, 0.7 * float(np.sqrt(square) * size / abs(overlap)))
        solution += damping * residual
        residual -= damping * image
    return best


def refine(source: Array, precision: float, ways: Sequence[Way], cycle: Cycle, most: int) -> Array:
    """Runs cycles until the residual is below the precision. Each of the `ways` is used for as long
    as it has its gain. Raises Stalled."""
    solution, residual = np.zeros_like(source), source
    size, way = float(np.linalg.norm(source)), 0
    for _ in range(most):
        if size <= precision:
            return solution
        if way == len(ways):
            break
        trial, left = cycle(ways[way], solution, residual, size, _CYCLE_GOAL * precision / size)
        reached = float(np.linalg.norm(left))
        if not reached < ways[way].gain * size:
            way += 1
        if reached < size:
            solution, residual, size = trial, left, reached
    raise Stalled


class Resolvent:
    """probes · (ω − H)⁻¹ source at many ω, from solutions at a few.

    At each ω it takes the combination of those solutions with the least residual, which is a
    rational function of ω. The next solve is where that residual is largest, and starts from it.
    """

    def __init__(self, generator: Solvable, source: Array, probes: Array, omega: Array) -> None:
        self.generator, self.probes, self.omega = generator, probes, omega
        self.norm = float(np.linalg.norm(source))
        self.source = source / self.norm
        # Rows that are never filled take no memory.
        self._basis, self._images = np.empty((2, MOST_SOLUTIONS, len(source)), complex)
        self._mixed, self._squares = np.zeros((2, MOST_SOLUTIONS, MOST_SOLUTIONS), complex)
        self._onto_source = np.zeros((2, MOST_SOLUTIONS), complex)
        self._probed = np.zeros((MOST_SOLUTIONS, len(probes)), complex)
        self.count = 0
        self._weights, self._residuals = np.zeros((len(omega), 0), complex), np.ones(len(omega))

    def values(self) -> Array:
        """[frequency, probe]"""
        return np.asarray(self.norm * self._weights @ self._probed[: self.count])

    def converge(self, relevance: Array, precision: float, threads: int) -> Array:
        """Adds solutions until the values, times the `relevance` of each frequency, have changed
        by less than `precision` of their largest three times in a row; or twice, if the residuals
        are small too. Raises Stalled."""
        values, calm = self.values(), 0
        with _pool(threads) as pool:
            while calm < max(_CALM_SOLUTIONS, threads + 1):
                misses = relevance * self._residuals
                slack = _SMALL_RESIDUAL if calm > threads else 1
                if misses.max() < precision * relevance.max() * slack:
                    break
                if self.count + threads > MOST_SOLUTIONS:
                    raise Stalled
                points = _peaks(misses, threads)
                early = np.minimum(misses.max(), _LARGEST_MISS) * _PART_OF_MISS
                goals = np.maximum(_PART_OF_PRECISION * precision, early)
                solves = [
                    pool.submit(copy_context().run, self._correction, point, goal)
                    for point, goal in zip(points, goals / relevance[points], strict=True)
                ]
                look_up()
                for solution in [solve.result() for solve in solves]:
                    self._add(*solution)
                self._project()
                before, values = values, self.values()
                change = np.abs(relevance[:, None] * (values - before)).max()
                size = np.abs(relevance[:, None] * values).max()
                calm = calm + len(points) if change <= precision * size else 0
        return values

    def _correction(self, index: int, precision: float) -> tuple[Array, Array]:
        """What the solution at one frequency lacks, and H times it."""
        omega, weights, n = self.omega[index], self._weights[index], self.count
        residual = self.source - omega * weights @ self._basis[:n] + weights @ self._images[:n]
        precision = min(precision, _PART_OF_RESIDUAL * float(np.linalg.norm(residual)))
        solved = self.generator.solve(omega, residual, precision)
        _, vector, _ = _orthogonalise(self._basis[:n], solved)
        return vector, self.generator @ vector

    def _add(self, vector: Array, image: Array) -> None:
        n = self.count
        overlaps, vector, length = _orthogonalise(self._basis[:n], vector, 1)
        if length < _LEAST_NEW:
            return
        image = (image - overlaps @ self._images[:n]) / length
        self._basis[n], self._images[n], self.count = vector, image, n + 1
        basis, images = self._basis[: n + 1], self._images[: n + 1]
        self._mixed[n, : n + 1] = images @ vector.conj()
        self._mixed[: n + 1, n] = (basis @ image.conj()).conj()
        self._squares[n, : n + 1] = images @ image.conj()
        self._squares[: n + 1, n] = self._squares[n, : n + 1].conj()
        self._onto_source[:, n] = np.vdot(vector, self.source), np.vdot(image, self.source)
        self._probed[n] = self.probes @ vector

    def _project(self) -> None:
        n, omega = self.count, self.omega[:, None]
        mixed = self._mixed[:n, :n] + adjoint(self._mixed[:n, :n])
        normal = omega[..., None] * (omega[..., None] * np.eye(n) - mixed) + self._squares[:n, :n]
        overlaps = omega * self._onto_source[0, :n] - self._onto_source[1, :n]
        self._weights = np.linalg.solve(normal, overlaps[..., None])[..., 0]
        explained = np.sum(overlaps.conj() * self._weights, axis=1).real
        self._residuals = np.sqrt(np.maximum(1 - explained, 0))


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """On an exception, such as Ctrl-C, its threads give up instead of being waited for."""
    over = False
    with ThreadPoolExecutor(threads) as pool, watching(lambda: "signal" if over else None):
        try:
            yield pool
        finally:
            over = True


def _peaks(values: Array, count: int) -> Array:
    """The highest few local maxima, unless they are far below the first."""
    padded = np.pad(values, 1, constant_values=-1)
    peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    peaks = peaks[np.argsort(-values[peaks])[:count]]
    return np.asarray(peaks[values[peaks] > _LEAST_PEAK * values.max()])


def propagate(
    generator: Solvable, state: Array, times: Sequence[float], rate: float, precision: float
) -> Iterator[Array]:
    """exp(−iHt) state at ascending times, from Krylov spaces of (i rate − H)⁻¹. Large rates in H
    cost nothing that way. Raises Stalled."""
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
    generator: Solvable, state: Array, rate: float, precision: float
) -> Callable[[float], Array | None]:
    """A function that gives the state after a time, or None if the space does not reach so far."""
    norm = np.linalg.norm(state)
    basis = np.empty((_ARNOLDI_VECTORS + 1, len(state)), complex)
    basis[0] = state / norm
    hessenberg = np.zeros((_ARNOLDI_VECTORS + 1, _ARNOLDI_VECTORS), complex)
    for k in range(_ARNOLDI_VECTORS):
        solved = generator.solve(1j * rate, basis[k], precision / _INNER_GAIN)
        hessenberg[: k + 1, k], basis[k + 1], rest = _orthogonalise(basis[: k + 1], solved)
        hessenberg[k + 1, k] = rest
        if complete := rest * rate < precision:
            break

    def weights(size: int, time: float) -> Array:
        small = 1j * rate * np.eye(size) - np.linalg.inv(hessenberg[:size, :size])
        with np.errstate(all="ignore"):
            return np.pad(norm * expm(-1j * time * small)[:, 0], (0, k + 1 - size))

    def advance(time: float) -> Array | None:
        best = weights(k + 1, time)
        with np.errstate(all="ignore"):  # beyond its reach, a space may give anything
            change = np.linalg.norm(best - weights(k - 2, time))
        if complete or change < precision:
            return np.asarray(best @ basis[: k + 1])
        return None

    return advance
