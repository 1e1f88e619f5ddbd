"""probes · (ω − H)⁻¹ source at many ω, from solutions at a few, where H = i𝓛.

At each ω it takes the combination of those solutions with the least residual, which is a rational
function of ω. The next solve is where that residual is largest, and starts from it.
"""

from collections.abc import Callable

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.base.interruptions import look_up
from gpuamea.base.limits import available_memory
from gpuamea.solvers.ci.generator import Generator
from gpuamea.solvers.ci.krylov import Stalled
from gpuamea.solvers.ci.span import Span, start_of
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
_MOST_SEEDS, _LEAST_SEED = 40, 1e-4  # of the largest singular value of all solutions
_SURELY_RESERVED = 2**29  # bytes


def _room_for(solution: Array) -> int:
    """How many such to reserve, with their images. Those that are never found take no memory, but
    a system may refuse to reserve more than it has."""
    each = 2 * solution.nbytes
    if MOST_SOLUTIONS * each < _SURELY_RESERVED:
        return MOST_SOLUTIONS
    return min(max(available_memory() // each, _MOST_SEEDS), MOST_SOLUTIONS)


class Resolvent:
    """`mirror` takes a solution at ω to one at −ω, if a symmetry does. The `relevance` of each
    frequency weighs its errors.

    Complex frequencies must have one real part μ. With ω = μ + is, ω − H is i(s − H') for
    H' = −i(H − μ), and all goes as for the real s and that H'.
    """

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
        self._direction = 1j if np.iscomplexobj(omega) else 1.0
        self._origin = float(omega[0].real) if np.iscomplexobj(omega) else 0.0
        self.omega, self.relevance = ((omega - self._origin) / self._direction).real, relevance
        self._norm, self._probes, self._mirror = self.engine.norm(source), probes.conj(), mirror
        self._source, self._probe_norm = source / self._norm, max(map(self.engine.norm, probes))
        room = _room_for(source)
        self._span = Span(self.engine, len(source), room)
        self._images = np.empty((room, len(source)), complex)  # 𝓛 times its rows
        self._probed = np.zeros((MOST_SOLUTIONS, len(probes)), complex)
        # The normal equations' parts with ω and without: the matrix, and the right-hand side.
        self._matrices = np.zeros((2, MOST_SOLUTIONS, MOST_SOLUTIONS), complex)
        self._right_sides = np.zeros((2, 1, MOST_SOLUTIONS), complex)
        self._residuals = np.ones(len(omega))
        self._weights: Array = np.zeros((len(omega), 0), complex)

    def values(self) -> Array:
        """[frequency, probe]"""
        factor = self._norm / self._direction
        return np.asarray(factor * self._weights @ self._probed[: len(self._span)])

    def seeds(self) -> Array:
        """Few vectors that nearly span the solutions, to start a similar resolvent from."""
        weights = self._weights * self.relevance[:, None]
        squares, directions = np.linalg.eigh(adjoint(weights) @ weights)
        kept = directions[:, squares > _LEAST_SEED**2 * squares[-1]][:, -_MOST_SEEDS:]
        return self._span.combinations(adjoint(kept)).astype(np.complex64)

    def start_from(self, seeds: Array, smaller: Packing | None) -> None:
        """They are of this truncation, or of the `smaller` one."""
        image_of: Callable[[Array], Array]
        if seeds.shape[1] == len(self._source):
            image_of = self.generator.image_of
        elif smaller and seeds.shape[1] == smaller.size:
            image_of = self.generator.on_smaller(smaller)
        else:
            return
        self._span.start_from(seeds)
        self._take_in(self._span.seeds, image_of)

    def converge(self, precision: float) -> Array:
        """Adds solutions until the errors of the values are about `precision` of their largest.
        Raises Stalled or MemoryError."""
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
            solutions = [solution, self._mirror(solution)] if self._mirror else [solution]
            needed = len(self._span) + len(solutions)
            if needed > MOST_SOLUTIONS:
                break
            if needed > len(self._images):
                raise MemoryError
            self._take_in(self._span.extend(solutions), self.generator.image_of)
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
        self._span.add_to(residual, -omega * weights)
        size = self.engine.combine(1j * weights, self._images[:count], residual, 1)
        goal = min(precision, _PART_OF_RESIDUAL * size)
        return self.generator.rough_solve(
            -1j * (self._origin + self._direction * omega), residual, goal
        )

    def _take_in(self, rows: Array, image_of: Callable[[Array], Array]) -> None:
        """The last rows of the span."""
        if not len(rows):
            return
        count, length, overlaps = len(self._span), rows.shape[1], self.engine.overlaps
        new, images = slice(count - len(rows), count), self._images[:count]
        for row, image in zip(rows, images[new], strict=True):
            look_up()
            image[:] = image_of(row)
            if self._direction != 1:
                image[:length] += 1j * self._origin * row
                image /= self._direction
        self._probed[new] = overlaps(start_of(self._probes, length), rows)
        mixed = 1j * (self._span.overlaps(images[new]) - overlaps(start_of(images, length), rows))
        self._matrices[:, new, :count] = np.conj([-mixed, overlaps(images, images[new])])
        on_rows = overlaps(rows, self._source[:length])
        on_images = overlaps(images[new], self._source)
        self._right_sides[:, 0, new] = np.conj([on_rows, 1j * on_images])
        parts = np.hstack([self._matrices[:, :count, :count], self._right_sides[..., :count]])
        self._weights, self._residuals = self.engine.least_residuals(self.omega, *parts)
