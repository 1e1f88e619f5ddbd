"""Krylov methods for x − B x = source, where the source has norm 1 and B is a function."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.interruptions import look_up
from gpuamea.solvers.ci.product.engine import Engine

# Set by judgement:
_SKETCH, _LEAST_SKETCHED = 4096, 40_000  # amplitudes of a sketch, and of a vector that is worth one
_SHADOWS = 8
_DIVERGED = 1e4  # the residual at which IDR gives up
_LEAST_COSINE = 0.7  # IDR's step is lengthened to this; a short one would spoil the recurrence


class Stalled(Exception):
    """An iteration has stopped gaining."""


class Equation(NamedTuple):
    """`step` writes B times its first argument to its second. For Hermitian states B is linear
    only over the `real` numbers."""

    engine: Engine
    step: Callable[[Array, Array], None]
    source: Array
    real: bool
    is_slow: bool = False  # whether it may take dozens of steps

    def overlaps(self, basis: Array, vector: Array) -> Array:
        return self.engine.overlaps(basis, vector, self.real)

    def combine(self, weights: Array, basis: Array, result: Array, kept: float = 0) -> float:
        return self.engine.combine(weights, basis, result, kept, self.real)


def orthogonalise(engine: Engine, basis: Array, passes: int, real: bool) -> tuple[Array, float]:
    """Makes the last row orthogonal to the others. Returns its overlaps, and the norm left."""
    total = np.zeros(len(basis) - 1, complex)
    for _ in range(passes):
        overlaps = engine.overlaps(basis[:-1], basis[-1], real)
        length = engine.combine(-overlaps, basis[:-1], basis[-1], 1, real)
        total += overlaps
    if length > 0:
        engine.combine(total[:0], basis[:0], basis[-1], 1 / length)
    return total, length


class _Basis:
    """Of a Krylov space. `extend` makes row k orthonormal to those before it, and returns its
    overlaps with them and the norm that was left."""

    def __init__(self, equation: Equation, count: int) -> None:
        self.engine, self.real, source = equation.engine, equation.real, equation.source
        self.rows = self._whole = np.empty((count, len(source)), source.dtype)

    def extend(self, k: int) -> tuple[Array, float]:
        passes = 1 if self.rows.dtype == np.complex64 else 2
        return orthogonalise(self.engine, self.rows[: k + 1], passes, self.real)

    def combination(self, weights: Array) -> Array:
        result: Array = np.empty_like(self._whole[0])
        self.engine.combine(weights, self._whole[: len(weights)], result, real=self.real)
        return result[: self.rows.shape[1]]


class _SketchedBasis(_Basis):
    """Balabanov and Grigori's randomised Gram-Schmidt process. Overlaps are those of short random
    sketches, so each step reads the basis once and not twice."""

    def __init__(self, equation: Equation, count: int) -> None:
        self.engine, self.real, source = equation.engine, equation.real, equation.source
        self._ones = np.ones(-(-len(source) // _SKETCH), complex)
        self._whole = np.empty((count, len(self._ones) * _SKETCH), source.dtype)
        self.rows = self._whole[:, : len(source)]
        self._sketches = np.empty((count, _SKETCH), source.dtype)
        choices = np.random.default_rng(0).integers(0, 4, self._whole.shape[1], np.uint8)
        self._phases = np.array([1, 1j, -1, -1j], source.dtype)[choices]
        self._scrambled = np.empty_like(self._phases)

    def _sketch(self, k: int) -> None:
        self.engine.multiply(self._phases, self._whole[k], self._scrambled)
        parts = self._scrambled.reshape(-1, _SKETCH)
        self.engine.combine(self._ones, parts, self._sketches[k], real=True)

    def extend(self, k: int) -> tuple[Array, float]:
        self._whole[k, self.rows.shape[1] :] = 0
        self._sketch(k)
        overlaps, rest = orthogonalise(self.engine, self._sketches[: k + 1], 2, self.real)
        if 0 < rest < np.inf:
            earlier, new = self._whole[:k], self._whole[k]
            self.engine.combine(-overlaps / rest, earlier, new, 1 / rest, self.real)
            self._sketch(k)  # or else rounding would make the two drift apart
        return overlaps, rest


def gmres(equation: Equation, precision: float, length: int) -> Array:
    """One cycle. The basis is built from B alone, so that the identity cancels nothing."""
    source = equation.source
    is_long = equation.is_slow and len(source) > _LEAST_SKETCHED and source.dtype == np.complex64
    basis = (_SketchedBasis if is_long else _Basis)(equation, length + 1)
    basis.rows[0] = source
    norm = basis.extend(0)[1]
    matrix = np.eye(length + 1, length, dtype=complex)
    # The residual is 1 over the norm of the vector that annihilates the matrix from the left.
    null, square = np.ones(length + 1, complex), 1.0
    for k in range(length):
        look_up()
        equation.step(basis.rows[k], basis.rows[k + 1])
        overlaps, rest = basis.extend(k + 1)
        matrix[: k + 1, k] -= overlaps
        matrix[k + 1, k] = -rest
        if not rest < np.inf:
            raise Stalled
        if rest == 0:
            break
        null[k + 1] = (null[: k + 1] @ matrix[: k + 1, k]) / rest
        square += abs(null[k + 1]) ** 2
        if square * precision**2 >= 1:
            break
    weights = np.linalg.lstsq(matrix[: k + 2, : k + 1], np.eye(1, k + 2)[0])[0]
    return basis.combination(norm * weights)


def idr(equation: Equation, precision: float, length: int) -> Array:
    """Van Gijzen and Sonneveld's IDR(8), with at most `length` products. It takes few more of them
    than GMRES without restarts, and keeps only 24 vectors."""
    step, source = equation.step, equation.source
    depth, combine = _SHADOWS, equation.combine
    noise = np.random.default_rng(0).random((depth, 2 * len(source)), np.float32) - np.float32(0.5)
    shadows = noise.view(np.complex64).astype(source.dtype, copy=False)
    directions, images = np.zeros((2, depth, len(source)), source.dtype)
    projections, damping = np.eye(depth, dtype=complex), 1 + 0j
    solution, residual, spare = np.zeros_like(source), source.copy(), np.empty_like(source)
    best, lowest = solution.copy(), 1.0

    def add(factor: complex, vector: Array, result: Array, kept: float = 1) -> float:
        return combine(np.array([factor], complex), vector[None], result, kept)

    def product(vector: Array, result: Array) -> float:
        step(vector, result)
        return add(1, vector, result, -1)

    for _ in range(length // (depth + 1)):
        overlaps = equation.overlaps(shadows, residual)
        for k in range(depth):
            look_up()
            weights = np.linalg.solve(projections[k:, k:], overlaps[k:])
            combine(weights, directions[k:], directions[k])
            combine(-damping * weights, images[k:], directions[k], 1)
            add(damping, residual, directions[k])
            product(directions[k], images[k])
            seen = equation.overlaps(shadows, images[k])
            if k:
                weights = np.linalg.solve(projections[:k, :k], seen[:k])
                combine(-weights, images[:k], images[k], 1)
                combine(-weights, directions[:k], directions[k], 1)
                seen -= projections[:, :k] @ weights
            projections[k:, k] = seen[k:]
            if not 0 < abs(projections[k, k]) < np.inf:
                return best
            stride = overlaps[k] / projections[k, k]
            add(stride, directions[k], solution)
            overlaps[k + 1 :] -= stride * projections[k + 1 :, k]
            if (size := add(-stride, images[k], residual)) <= precision:
                return solution
        if not size < _DIVERGED:
            break
        if size < lowest:
            best[:], lowest = solution, size
        norm = product(residual, spare)
        if not abs(overlap := equation.overlaps(spare[None], residual)[0]) > 0:
            break
        damping = overlap / norm**2 * max(1, _LEAST_COSINE * norm * size / abs(overlap))
        add(damping, residual, solution)
        add(-damping, spare, residual)
    return best
