"""H = i𝓛 on a truncated space: a free part that is inverted exactly, and a sparse remainder."""

from functools import cache, reduce

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.interruptions import look_up
from gpuamea.solvers.ci.expansion import Expansion
from gpuamea.solvers.ci.krylov import Trial, Way, gmres, idr, refine
from gpuamea.solvers.ci.space import Space, compound, operator, strings

# Set by judgement. The ways go from the cheapest to the most robust.
_MOST_CYCLES = 40
_WAYS = (
    Way(gmres, 24, 0.03, np.complex64),
    Way(idr, 400, 0.1, np.complex64),
    Way(idr, 1500, 0.3),
    Way(gmres, 600, 0.7),
)
_MOST_SINGLE_GAIN = 1e-4  # of one cycle in single precision, whose rounding is 1e-7


class Generator:
    """With `transposed`, it acts on left states. Energies are in units of the energy scale."""

    def __init__(self, expansion: Expansion, space: Space, transposed: bool = False) -> None:
        remainder = operator(expansion.remainder, space, space)
        self.remainder = remainder.T.tocsr() if transposed else remainder
        self._single_remainder = self.remainder.astype(np.complex64)

        @cache
        def axis(kind: int, count: int) -> tuple[Array, Array, Array]:
            """The energies of the strings, and the maps to their eigenbasis and back."""
            look_up()
            if kind % 2:
                energies, there, back = axis(kind - 1, count)
                return -energies.conj(), there.conj(), back.conj()
            levels, vectors, _ = expansion.charges[kind // 2].spectrum
            back, there = compound(vectors, count), compound(np.linalg.inv(vectors), count)
            energies = levels[strings(len(levels), count)].sum(axis=1)
            return (energies, back, there) if transposed else (energies, there.T, back.T)

        self.energies = np.empty(space.size, complex)
        self._maps: dict[type, list[tuple[slice, list[Array], list[Array]]]] = {}
        for counts, place in space.blocks.items():
            energies, there, back = zip(*map(axis, range(len(counts)), counts), strict=True)
            self.energies[place] = reduce(np.add.outer, energies).ravel()
            for kind in (np.complex64, np.complex128):
                forth, backward = (
                    [m.astype(kind) for m, n in zip(maps, counts, strict=True) if n]
                    for maps in (there, back)
                )
                self._maps.setdefault(kind, []).append((place, forth, backward))

    @property
    def slowest(self) -> float:
        """The least decay rate of the free part."""
        return float(-self.energies[1:].imag.max())

    def __matmul__(self, state: Array) -> Array:
        return np.asarray(self._in_eigenbasis(self.energies, state) + self.remainder @ state)

    def solve(self, frequency: complex, source: Array, precision: float) -> Array:
        """x with |(frequency − H) x − source| ≤ precision. At frequency 0 the source must have no
        trace, and x gets none. Raises Stalled.

        Cycles run in single precision while that gains well, and are corrected in double.
        """
        gaps = frequency - self.energies
        inverse = np.divide(1, gaps, out=np.zeros_like(gaps), where=gaps != 0)

        def cycle(way: Way, solution: Array, residual: Array, size: float, goal: float) -> Trial:
            step = self._cycle(inverse, residual / size, goal, way) * size
            change = self._in_eigenbasis(inverse, step)
            return solution + change, residual - step + self.remainder @ change

        return refine(source, precision, _WAYS, cycle, _MOST_CYCLES)

    def _cycle(self, inverse: Array, source: Array, goal: float, way: Way) -> Array:
        remainder, inverse = self.remainder, inverse.astype(way.kind)
        if way.kind is np.complex64:
            remainder, goal = self._single_remainder, max(goal, _MOST_SINGLE_GAIN)

        def preconditioned(vector: Array) -> Array:
            return np.asarray(vector - remainder @ self._in_eigenbasis(inverse, vector))

        return way.method(preconditioned, source.astype(way.kind), goal, way.length).astype(complex)

    def _in_eigenbasis(self, factors: Array, state: Array) -> Array:
        """A function of the free part, given by its values on the energies."""
        result = np.empty_like(state)
        for place, there, back in self._maps[state.dtype.type]:
            result[place] = _along_axes(back, _along_axes(there, state[place]) * factors[place])
        return result


def _along_axes(matrices: list[Array], block: Array) -> Array:
    """Each product takes the first axis and puts it last, so no transposition is ever made."""
    for matrix in matrices:
        block = block.reshape(len(matrix), -1).T @ matrix
    return block.ravel()
