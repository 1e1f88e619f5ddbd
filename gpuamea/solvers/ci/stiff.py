"""H = i𝓛 where U is huge: the interaction is inverted exactly, and the hybridization iterated.

The interaction touches only the interacting modes of each charge, and the others look on. Among
the states with the same onlookers, H is a small block. Those blocks hold all of U, so with their
inverse as the preconditioner the number of iterations does not depend on U.
"""

from functools import reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gpuamea.base.arrays import Array
from gpuamea.solvers.ci.expansion import Expansion
from gpuamea.solvers.ci.krylov import Trial, Way, gmres, idr, refine
from gpuamea.solvers.ci.space import Space, operator, strings

_MOST_CYCLES, _WAYS = 20, (Way(idr, 600, 0.1), Way(gmres, 400, 0.7))  # set by judgement
_MOST_GAIN = 1e-7  # of one cycle, before rounding makes its own residual drift from the true one
_BLUR = 0.3  # couplings that the blocks get as a damping, since by themselves they may have none
_SLOWEST = 1e-3  # couplings; about the rate at which cotunnelling flips a spin


class StiffGenerator:
    """In the place of a `Generator`."""

    def __init__(self, expansion: Expansion, space: Space, transposed: bool = False) -> None:
        matrix = operator(expansion.terms, space, space)
        self.matrix = matrix.T.tocsr() if transposed else matrix
        self._coupling = expansion.coupling
        self.slowest = _SLOWEST * self._coupling
        entries, onlookers = self.matrix.tocoo(), _onlookers(expansion, space)
        kept = onlookers[entries.row] == onlookers[entries.col]
        self._blocks = sparse.csc_array(
            (entries.data[kept], (entries.row[kept], entries.col[kept])), shape=matrix.shape
        )
        self._has_trace = space.extra is None

    def __matmul__(self, state: Array) -> Array:
        return np.asarray(self.matrix @ state)

    def solve(self, frequency: complex, source: Array, precision: float) -> Array:
        """As `Generator.solve`."""
        shift = (frequency + 1j * _BLUR * self._coupling) * sparse.eye_array(len(source))
        inverse = splu(sparse.csc_array(shift - self._blocks), permc_spec="NATURAL").solve

        def product(state: Array) -> Array:
            image = frequency * state - self.matrix @ state
            if self._has_trace and frequency == 0:  # that row is empty; it now says: no trace
                image[0] = 1j * self._coupling * state[0]
            return np.asarray(image)

        def preconditioned(state: Array) -> Array:
            return product(inverse(state))

        def cycle(way: Way, solution: Array, residual: Array, size: float, goal: float) -> Trial:
            step = way.method(preconditioned, residual / size, max(goal, _MOST_GAIN), way.length)
            trial = solution + size * inverse(step)
            return trial, source - product(trial)

        return refine(source, precision, _WAYS, cycle, _MOST_CYCLES)


def _onlookers(expansion: Expansion, space: Space) -> Array:
    """For each state, a bit for each excitation that the interaction does not touch."""
    labels = np.empty(space.size, np.int64)
    first_bits = np.cumsum([0, *np.repeat(space.orbitals, 2)])
    for counts, place in space.blocks.items():
        axes = []
        for kind, count in enumerate(counts):
            charge = expansion.charges[kind // 2]
            sets = strings(len(charge.modes), count)
            axes.append(np.sum((sets >= charge.acting) << sets + first_bits[kind], axis=1))
        labels[place] = reduce(np.add.outer, axes).ravel()
    return labels
