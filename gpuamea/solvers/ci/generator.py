"""𝓛 on a truncated space: its free part is inverted exactly, and the remainder is iterated."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.solvers.ci.expansions.expansion import Expansion
from gpuamea.solvers.ci.krylov import Equation, Stalled, gmres, idr
from gpuamea.solvers.ci.product.engine import Engine, Product
from gpuamea.solvers.ci.states.packing import Packing


class Way(NamedTuple):
    """To shrink a residual in one cycle."""

    method: Callable[[Equation, float, int], Array]
    length: int  # the most products
    gain: float  # the factor by which it must shrink the residual, to be used again
    kind: type = np.complex128


# Set by judgement. The ways go from the cheapest to the most robust.
_MOST_CYCLES = 40
_WAYS = (
    Way(gmres, 150, 0.4, np.complex64),
    Way(idr, 1500, 0.3),
    Way(gmres, 600, 0.7),
)
_MOST_SINGLE_GAIN = 3e-6  # of one cycle in single precision, whose rounding is 1e-7
_MOST_TRUSTED_GAIN = 3e-5  # of such a cycle, if its residual is not found in double
_CYCLE_GOAL = 0.7  # of the precision, since the true residual differs from a cycle's own
# A basis of GMRES may take this much memory, or as much as a product in double precision does.
_BASIS_BYTES, _FEWEST_VECTORS = 2**29, 24
_VECTORS_PER_PRODUCT = 8  # and per vector that it works on; beyond, the basis costs more than it
_CALL_COST = 20_000  # of a product's calls, in amplitudes
# Observables feel a residual less with each excitation. This saves a sixth of the products.
DISCOUNT = 0.5
_ONE = np.ones(1, complex)


class Generator:
    """It acts on `left` states as the transpose. Rates are in units of the energy scale. If the
    packing has symmetries, its states are Hermitian. They must be `discounted` by the packing
    with the same `discount`, which sets how much each excitation counts in a norm. Unless it
    `is_patient`, it stalls where the cheapest way does."""

    def __init__(
        self,
        engine: Engine,
        expansion: Expansion,
        packing: Packing,
        left: bool = False,
        discount: float = 1.0,
    ) -> None:
        self.engine, self.packing, self.is_real = engine, packing, bool(packing.group)
        operator = expansion.remainder(packing.group, left)
        self.remainder = Product(engine, operator, packing, packing, self.is_real, discount)
        self._free, self.is_patient = expansion.free_part(packing), True
        self._operator, self._discount, self._products = operator, discount, 0
        self._changes = {sign: expansion.change(sign, left) for sign in (1, -1)}

    def _changed(self, state: Array, sign: int) -> Array:
        """To the basis of the free part, or back from that with the sign −1."""
        change = self._changes[sign]
        return Product(self.engine, change, self.packing, self.packing)(state) if change else state

    def image_of(self, state: Array) -> Array:
        return self._changed(self._image(self._changed(state, 1)), -1)

    def on_smaller(self, packing: Packing) -> Callable[[Array], Array]:
        """𝓛 on the states of a smaller truncation, which is quicker."""
        engine, change, free = self.engine, self._changes[1], self._free[: packing.size]
        remainder = Product(
            engine, self._operator, packing, self.packing, self.is_real, self._discount
        )

        def image_of(state: Array) -> Array:
            state = Product(engine, change, packing, packing)(state) if change else state
            image = remainder(state)
            image[: packing.size] += free * state
            return self._changed(image, -1)

        return image_of

    def _image(self, state: Array) -> Array:
        image, free = self.remainder(state), np.empty_like(state)
        self.engine.multiply(self._free, state, free)
        self._add(1, free, image)
        return image

    def _add(self, factor: complex, vector: Array, result: Array) -> float:
        return self.engine.combine(factor * _ONE, vector[None], result, 1)

    def steady_state(self, guess: Array, precision: float) -> Array:
        """With trace 1, and |𝓛ρ| ≤ precision. Raises Stalled."""
        state = self._changed(guess.copy(), 1)
        state = self._changed(self._refined(0, state, self._image(state), precision), -1)
        state /= state[0].real
        return state

    def solve(self, shift: complex, source: Array, precision: float) -> Array:
        """x with |(shift − 𝓛) x − source| ≤ precision. Without a shift, the source must have no
        trace, and x gets none. Raises Stalled."""
        residual = self._changed(source, 1)
        return self._changed(self._refined(shift, np.zeros_like(source), residual, precision), -1)

    def rough_solve(self, shift: complex, source: Array, precision: float) -> Array:
        """For a caller that finds the true residual itself. It trusts one cycle in single
        precision, if that is enough by its own account."""
        size, way = self.engine.norm(residual := self._changed(source, 1)), _WAYS[0]
        if precision > _MOST_TRUSTED_GAIN * size:
            before = self._products
            step = self._cycle(way, shift, residual, size, _CYCLE_GOAL * precision / size)
            if self._products - before < self._length(way):
                self.engine.multiply(self._free_inverse(shift, np.complex128), step, step)
                return self._changed(step, -1)
        return self.solve(shift, source, precision)

    def _refined(self, shift: complex, solution: Array, residual: Array, precision: float) -> Array:
        """Cycles run in single precision while that gains well. Each is judged by its residual in
        double precision, and each way is used for as long as it has its gain."""
        size, ways = self.engine.norm(residual), list(_WAYS if self.is_patient else _WAYS[:1])
        for _ in range(_MOST_CYCLES):
            if size <= precision:
                return solution
            if not ways or not size < np.inf:
                break
            step = self._cycle(ways[0], shift, residual, size, _CYCLE_GOAL * precision / size)
            change = self._free_inverse(shift, np.complex128)
            self.engine.multiply(change, step, change)
            left = self.remainder(change)
            self._add(-1, step, left)
            reached = self._add(1, residual, left)
            if not reached < ways[0].gain * size:
                del ways[0]
            if reached < size:
                self._add(1, change, solution)
                residual, size = left, reached
            del step, change, left  # they are large
        raise Stalled

    def _free_inverse(self, shift: complex, kind: type) -> Array:
        inverse: Array = np.empty(self.packing.size, kind)
        self.engine.invert(shift, self._free, inverse)
        return inverse

    def _cycle(self, way: Way, shift: complex, residual: Array, size: float, goal: float) -> Array:
        """y with y − R G y ≈ residual, for the remainder R and the free inverse G."""
        engine, inverse = self.engine, self._free_inverse(shift, way.kind)
        source, spare = (
            engine.scale(residual, 1 / size, np.empty_like(inverse)),
            np.empty_like(inverse),
        )
        if way.kind is np.complex64:
            goal = max(goal, _MOST_SINGLE_GAIN)

        def step(vector: Array, result: Array) -> None:
            self._products += 1
            engine.multiply(inverse, vector, spare)
            self.remainder(spare, result)

        equation = Equation(engine, step, source, self.is_real, is_slow=shift == 0)
        found = way.method(equation, goal, self._length(way))
        return engine.scale(found, size, np.empty_like(residual))

    def _length(self, way: Way) -> int:
        if way.method is not gmres:
            return way.length
        arena, size = self.remainder.plan.arena_size, self.packing.size
        most = max(_BASIS_BYTES, 16 * arena) // (size * np.dtype(way.kind).itemsize)
        if way is _WAYS[0]:
            most = min(most, _VECTORS_PER_PRODUCT * (arena + _CALL_COST) // size)
        return min(max(most, _FEWEST_VECTORS), way.length)
