"""An orthonormal basis of the solutions that a resolvent has found."""

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.solvers.ci.product.engine import Engine

_LEAST_NEW = 1e-5  # of a vector, beyond the earlier ones, for it to be kept; set by judgement


class Span:
    """Its first rows are the `seeds`. Those of a smaller truncation are short, and the zeros that
    would follow them are neither stored nor read."""

    def __init__(self, engine: Engine, size: int, most: int) -> None:
        self.engine = engine
        self.seeds: Array = np.empty((0, size), complex)
        self._rows, self._count = np.empty((most, size), complex), 0  # unfilled rows take no memory

    def __len__(self) -> int:
        return len(self.seeds) + self._count

    def start_from(self, seeds: Array) -> None:
        self.seeds = np.ascontiguousarray(np.linalg.qr(seeds.T.astype(complex))[0].T)

    def extend(self, vectors: list[Array]) -> Array:
        """Returns the new rows."""
        first = self._count
        for vector in vectors:
            row = self._rows[self._count]
            row[:] = vector
            for _ in range(2):
                left = self.add_to(row, -self.overlaps(row))
            if left > _LEAST_NEW * self.engine.norm(vector):
                row /= left
                self._count += 1
        return self._rows[first : self._count]

    def overlaps(self, vectors: Array) -> Array:
        """[any vector, row]"""
        with_seeds = self.engine.overlaps(self.seeds, start_of(vectors, self.seeds.shape[1]))
        with_others = self.engine.overlaps(self._rows[: self._count], vectors)
        return np.concatenate([with_seeds, with_others], axis=-1)

    def add_to(self, result: Array, weights: Array) -> float:
        """Returns the norm of the result."""
        count, length = self.seeds.shape
        if count:
            self.engine.combine(weights[:count], self.seeds, result[:length], 1)
        return self.engine.combine(weights[count:], self._rows[: self._count], result, 1)

    def combinations(self, weights: Array) -> Array:
        """One for each row of weights."""
        count, length = self.seeds.shape
        result = weights[:, count:] @ self._rows[: self._count]
        result[:, :length] += weights[:, :count] @ self.seeds
        return np.asarray(result)


def start_of(vectors: Array, length: int) -> Array:
    return np.ascontiguousarray(vectors[..., :length])
