"""probes · (ω − H)⁻¹ source at many ω, from solutions at a few, where H = i𝓛.

At each ω it takes the combination of those solutions with the least residual, which is a rational
function of ω. The next solve is where that residual is largest, and starts from it.
"""

from collections.abc import Callable

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.base.interruptions import look_up
from gpuamea.solvers.ci.generator import Generator
from gpuamea.solvers.ci.krylov import Stalled, orthogonalise
from gpuamea.solvers.ci.states.packing import Packing

# Set by judgement:
MOST_SOLUTIONS = 200
# A solve aims at a part of the largest miss, but not below a part of the precision.
_PART_OF_MISS, _PART_OF_PRECISION = 1e-2, 0.4
_LARGEST_MISS = 0.1  # that counts there
_PART_OF_RESIDUAL = 0.3  # the least that such a solve must gain
# A miss is 1.3 to 10 times the true error, so it may exceed the precision. It may do so by more
# after each solution in a row that has changed nothing, since rounding can keep it from falling.
_SLACK, _PER_CALM, _MOST_CALM = 2.0, 1.5, 25
_MOST_SLACK, _HARMLESS_MISS = 10, 1e-3  # the larger of the two ends that
_LEAST_NEW = 1e-5  # of a solution, beyond the earlier ones, for it to be kept
_MOST_SEEDS, _LEAST_SEED = 40, 1e-4  # of the largest singular value of all solutions


class Resolvent:
    """`mirror` takes a solution at ω to one at −ω, if a symmetry does. The `relevance` of each
    frequency weighs its errors."""

    def __init__(
        self,
        generator: Generator,
        source: Array,
        probes: Array,
        omega: Array,
        relevance: Array,
        mirror: Callable[[Array], Array] | None = None,
    ) -> None:
        self.generator, self.engine = generator, generator.engine
        self.omega, self.relevance = omega, relevance
        self._norm, self._probes, self._mirror = self.engine.norm(source), probes.conj(), mirror
        self._source, self._probe_norm = source / self._norm, max(map(self.engine.norm, probes))
        # Rows that are never filled take no memory. The images are 𝓛 times the basis.
        self._basis, self._images = np.empty((2, MOST_SOLUTIONS, len(source)), complex)
        self._probed = np.zeros((MOST_SOLUTIONS, len(probes)), complex)
        # The normal equations' parts with ω and without: the matrix, and the right-hand side.
        self._matrices = np.zeros((2, MOST_SOLUTIONS, MOST_SOLUTIONS), complex)
        self._right_sides = np.zeros((2, 1, MOST_SOLUTIONS), complex)
        self._count, self._residuals = 0, np.ones(len(omega))
        self._weights: Array = np.zeros((len(omega), 0), complex)

    def values(self) -> Array:
        """[frequency, probe]"""
        return np.asarray(self._norm * self._weights @ self._probed[: self._count])

    def seeds(self) -> Array:
        """Few vectors that nearly span the solutions, to start a similar resolvent from."""
        weights = self._weights * self.relevance[:, None]
        squares, directions = np.linalg.eigh(adjoint(weights) @ weights)
        kept = directions[:, squares > _LEAST_SEED**2 * squares[-1]][:, -_MOST_SEEDS:]
        return np.asarray(adjoint(kept) @ self._basis[: self._count], np.complex64)

    def start_from(self, seeds: Array, smaller: Packing | None) -> None:
        """They are of this truncation, or of the `smaller` one."""
        count, length = seeds.shape
        is_smaller = smaller is not None and smaller.size == length
        if not (is_smaller or length == len(self._source)):
            return
        image_of = self.generator.on_smaller(smaller) if smaller and is_smaller else None
        self._basis[:count, :length] = np.linalg.qr(seeds.T.astype(complex))[0].T
        self._basis[:count, length:] = 0
        for vector, image in zip(self._basis[:count], self._images, strict=False):
            look_up()
            image[:] = image_of(vector[:length]) if image_of else self.generator @ vector
        self._take_in(count)

    def converge(self, precision: float) -> Array:
        """Adds solutions until the errors of the values are about `precision` of their largest.
        Raises Stalled."""
        values, calm, relevance = self.values(), 0, self.relevance[:, None]
        most = max(_MOST_SLACK * precision, _HARMLESS_MISS)
        while calm < _MOST_CALM:
            sensitivity = self._sensitivity(values)
            misses = sensitivity * self._residuals
            point = int(misses.argmax())
            if misses[point] < min(_SLACK * _PER_CALM**calm * precision, most):
                return values
            early = min(misses[point], _LARGEST_MISS) * _PART_OF_MISS
            goal = max(_PART_OF_PRECISION * precision, early) / sensitivity[point]
            solution = self._correction(point, goal)
            self._add([solution, self._mirror(solution)] if self._mirror else [solution])
            before, values = values, self.values()
            change = np.abs(relevance * (values - before)).max()
            calm = calm + 1 if change <= precision * np.abs(relevance * values).max() else 0
        raise Stalled

    def _sensitivity(self, values: Array) -> Array:
        """What a residual at each frequency does to the values, over their largest. It takes the
        resolvent to magnify a probe as it does the source, and at least counts the residual."""
        largest = np.abs(self.relevance[:, None] * values).max() or np.inf
        bound = self._norm * np.linalg.norm(self._weights, axis=1) * self._probe_norm
        return np.asarray(self.relevance * np.maximum(bound / largest, 1 / self.relevance.max()))

    def _correction(self, point: int, precision: float) -> Array:
        """What the solution at one frequency lacks, up to a factor."""
        omega, weights = self.omega[point], self._weights[point]
        residual, count = self._source.copy(), len(weights)
        self.engine.combine(-omega * weights, self._basis[:count], residual, 1)
        size = self.engine.combine(1j * weights, self._images[:count], residual, 1)
        goal = min(precision, _PART_OF_RESIDUAL * size)
        return self.generator.rough_solve(-1j * omega, residual, goal)

    def _add(self, solutions: list[Array]) -> None:
        count = self._count
        for solution in solutions:
            if count == MOST_SOLUTIONS:
                raise Stalled
            self._basis[count] = solution
            left = orthogonalise(self.engine, self._basis[: count + 1], 2, False)[1]
            if left > _LEAST_NEW * self.engine.norm(solution):
                self._images[count] = self.generator @ self._basis[count]
                count += 1
        self._take_in(count)

    def _take_in(self, count: int) -> None:
        """The rows of the basis up to this count, which are orthonormal and have their images."""
        new, overlaps = slice(self._count, count), self.engine.overlaps
        if count == self._count:
            return
        basis, images = self._basis[:count], self._images[:count]
        self._probed[new] = overlaps(self._probes, basis[new])
        mixed = 1j * (overlaps(basis, images[new]) - overlaps(images, basis[new]))
        self._matrices[:, new, :count] = np.conj([-mixed, overlaps(images, images[new])])
        on_basis, on_images = (overlaps(own[new], self._source) for own in (basis, images))
        self._right_sides[:, 0, new] = np.conj([on_basis, 1j * on_images])
        parts = np.hstack([self._matrices[:, :count, :count], self._right_sides[..., :count]])
        self._weights, self._residuals = self.engine.least_residuals(self.omega, *parts)
        self._count = count
