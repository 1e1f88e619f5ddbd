"""The one place that calls the kernels. Vectors are complex, in single or in double precision, and
no result depends on the number of threads."""

import math

import numpy as np

from gpuamea.base import kernels
from gpuamea.base.arrays import Array
from gpuamea.solvers.ci.product.copies import Copies
from gpuamea.solvers.ci.product.plan import Plan, plan_of
from gpuamea.solvers.ci.product.routes import RoutedOperator
from gpuamea.solvers.ci.states.packing import Packing

_CACHE_LINE = 64  # bytes


class Engine:
    def __init__(self, threads: int = 1, instruction_set: str | None = None) -> None:
        chosen = kernels.instruction_set(instruction_set or kernels.asked_instruction_set())
        self._kernels = kernels.compiled().LadderEngine(chosen, threads)
        self._memory = np.empty(0, np.uint8)

    def rest(self) -> None:
        """Ends its threads and frees its memory, until it is used again."""
        self._kernels.rest()
        self._memory = np.empty(0, np.uint8)

    def run(self, plan: Plan, weights: Array, vector: Array, result: Array) -> None:
        arena = self._arena(plan.arena_size, vector.dtype)
        self.copy(plan.unpacking[0], vector, arena)
        self.copy(plan.unpacking[1], arena, arena)
        for programs in plan.passes:
            if programs.size:
                self._kernels.run_programs(programs, plan.steps, plan.links, weights, arena)
        self.copy(plan.collecting, arena, result)

    def copy(self, copies: Copies, source: Array, result: Array) -> None:
        if copies.records.size:
            phases = copies.phases[result.dtype.type]
            self._kernels.run_copies(copies.records, copies.places, phases, source, result)

    def _arena(self, size: int, kind: np.dtype[np.generic]) -> Array:
        """All products share it, since it holds nothing from one to the next."""
        needed = size * kind.itemsize
        if needed > len(self._memory):
            self._memory = np.empty(0, np.uint8)
            memory = np.empty(needed + _CACHE_LINE, np.uint8)
            self._memory = memory[-memory.ctypes.data % _CACHE_LINE :]
        return self._memory[:needed].view(kind)

    def overlaps(self, basis: Array, vectors: Array, real: bool = False) -> Array:
        """conj(basis) · vector as [any vector, row of the basis], or only the `real` parts."""
        sums = np.empty((*vectors.shape[:-1], len(basis)), complex)
        self._kernels.overlaps(not real, basis, vectors, sums)
        return sums

    def combine(
        self, weights: Array, basis: Array, result: Array, kept: float = 0, real: bool = False
    ) -> float:
        """result = kept · result + weights · basis, with complex weights that may be taken for
        `real`. The result may be a row of the basis. Returns its norm."""
        square = np.empty(1)
        self._kernels.combine(not real, weights, basis, kept, result, square)
        return math.sqrt(square[0])

    def norm(self, vector: Array) -> float:
        return math.sqrt(self.overlaps(vector[None], vector, real=True)[0].real)

    def multiply(self, factors: Array, vector: Array, result: Array) -> None:
        self._kernels.multiply(factors, vector, result)

    def scale(self, vector: Array, factor: float, result: Array) -> Array:
        """The result is another array, which may have the other precision."""
        self._kernels.convert(vector, factor, result)
        return result

    def invert(self, shift: complex, values: Array, result: Array) -> None:
        """1 / (shift − values), or zero where they are equal."""
        self._kernels.invert(values, complex(shift), result)

    def least_residuals(self, omega: Array, linear: Array, constant: Array) -> tuple[Array, Array]:
        """Weights [frequency, vector] and residuals: see kernels/cpu/least_residuals.hpp."""
        weights, residuals = np.empty((len(omega), linear.shape[1]), complex), np.empty(len(omega))
        self._kernels.least_residuals(omega, linear, constant, weights, residuals)
        return weights, residuals


class Product:
    """An operator A from one packing to another, whose symmetries its results must have. If it
    `adds_mirror`, they are Aρ + (Aρ)†. For the `discount`, see `RoutedOperator.weights`."""

    def __init__(
        self,
        engine: Engine,
        operator: RoutedOperator,
        source: Packing,
        target: Packing,
        adds_mirror: bool = False,
        discount: float = 1.0,
    ) -> None:
        self.engine, weights = engine, operator.weights(discount)
        self.weights = {kind: weights.astype(kind) for kind in (np.complex64, np.complex128)}
        self.source, self.target = source, target
        self.plan = plan_of(operator.passes, source, target, adds_mirror)

    def __call__(self, vector: Array, result: Array | None = None) -> Array:
        if result is None:
            result = np.empty(self.target.size, vector.dtype)
        if vector.shape != (self.source.size,) or result.shape != (self.target.size,):
            raise ValueError("a vector does not belong to this product's packing")
        self.engine.run(self.plan, self.weights[vector.dtype.type], vector, result)
        return result
