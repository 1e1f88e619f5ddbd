"""States with a few particles and holes on top of a mean-field steady state.

Each conserved charge has two kinds of excitation, particles and holes; kind 2c is the particles of
charge c, and kind 2c + 1 its holes. A state is a list of dense blocks. A block has a fixed count of
each kind, and one axis for each kind, which runs over the sets of that many orbitals.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy import sparse

from gpuamea.base.arrays import Array
from gpuamea.base.interruptions import look_up

Counts = tuple[int, ...]
Sparse = Any  # a SciPy CSR array
Entries = tuple[Array, Array, Array]  # rows, columns and values


@dataclass(frozen=True, eq=False)
class Ladder:
    """Creates (step +1) or annihilates (−1) an excitation of one kind, with an amplitude for each
    orbital."""

    kind: int
    step: int
    amplitudes: Array


Term = tuple[complex, Sequence[Ladder]]  # a coefficient and a product, whose last factor acts first


@dataclass(frozen=True)
class Space:
    """At most `pairs` particle-hole pairs, and one more particle of the charge `extra`.

    Blocks with fewer pairs come first, so a smaller space is the start of a larger one.
    """

    orbitals: tuple[int, ...]  # of each charge
    pairs: int
    extra: int | None = None

    @cached_property
    def blocks(self) -> dict[Counts, slice]:
        found, start = {}, 0
        for holes in sorted(_bounded(self.orbitals, self.pairs), key=sum):
            counts = tuple(n for c, k in enumerate(holes) for n in (k + (c == self.extra), k))
            if size := math.prod(self.shape(counts)):
                found[counts] = slice(start, start + size)
                start += size
        return found

    @property
    def size(self) -> int:
        return int(next(reversed(self.blocks.values())).stop)

    def shape(self, counts: Counts) -> tuple[int, ...]:
        return tuple(math.comb(self.orbitals[kind // 2], n) for kind, n in enumerate(counts))

    def resized(self, vector: Array) -> Array:
        """A state of the same kind of space with more or fewer pairs, in this one."""
        return np.pad(vector[: self.size], (0, max(self.size - len(vector), 0)))


def _bounded(limits: tuple[int, ...], total: int) -> Iterator[Counts]:
    """All tuples within the limits whose sum is at most `total`."""
    if not limits:
        yield ()
        return
    for first in range(min(limits[0], total) + 1):
        yield from ((first, *rest) for rest in _bounded(limits[1:], total - first))


@cache
def strings(orbitals: int, count: int) -> Array:
    """[string, position]: all ascending sets of `count` orbitals."""
    found = list(combinations(range(orbitals), count))
    return np.array(found, int).reshape(len(found), count)


def compound(matrix: Array, count: int) -> Array:
    """What a one-body map does to strings of `count` orbitals: the matrix of its minors."""
    sets = strings(len(matrix), count)
    parts = np.array_split(sets, 1 + len(sets) ** 2 // 2**16)
    return np.vstack(
        [np.linalg.det(matrix[part[:, None, :, None], sets[None, :, None, :]]) for part in parts]
    )


def operator(terms: Iterable[Term], source: Space, target: Space) -> Sparse:
    """The sum of the terms as a matrix, without what leaves the target space."""
    by_steps = defaultdict(list)
    for coefficient, ladders in terms:
        by_steps[tuple((one.kind, one.step) for one in ladders)].append((coefficient, ladders))
    factors = cache(_factor)
    arriving: dict[Counts, list[Entries]] = defaultdict(list)
    for (counts, place), (steps, alike) in product(source.blocks.items(), by_steps.items()):
        after, sign = _walk(counts, steps)
        if after not in target.blocks:
            continue
        look_up()
        shapes = list(zip(target.shape(after), source.shape(counts), strict=True))
        for coefficient, ladders in alike:
            parts = [
                factors(source.orbitals[kind // 2], n, tuple(x for x in ladders if x.kind == kind))
                for kind, n in enumerate(counts)
            ]
            rows, columns, values = _kronecker(parts, shapes, sign * coefficient)
            arriving[after].append((rows, columns + place.start, values))
    bands = [
        _assembled(arriving.pop(counts, []), (place.stop - place.start, source.size))
        for counts, place in target.blocks.items()
    ]
    return sparse.vstack(bands, format="csr")


def _walk(counts: Counts, steps: tuple[tuple[int, int], ...]) -> tuple[Counts | None, int]:
    """The counts after a product of ladders, and the sign from passing the earlier kinds."""
    now, sign = list(counts), 1
    for kind, step in reversed(steps):
        sign *= (-1) ** sum(now[:kind])
        now[kind] += step
        if now[kind] < 0:
            return None, 0
    return tuple(now), sign


def _factor(orbitals: int, count: int, ladders: tuple[Ladder, ...]) -> Entries:
    """A product of ladders of one kind, on its strings."""
    matrix = None
    for ladder in reversed(ladders):
        upper = max(count, count + ladder.step)
        longer, shorter, orbital, signs = _removals(orbitals, upper)
        raising = np.zeros((math.comb(orbitals, upper), math.comb(orbitals, upper - 1)), complex)
        raising[longer, shorter] = signs * ladder.amplitudes[orbital]
        step = raising if ladder.step > 0 else raising.T
        matrix = step if matrix is None else step @ matrix
        count += ladder.step
    if matrix is None:
        diagonal = np.arange(math.comb(orbitals, count), dtype=np.int32)
        return diagonal, diagonal, np.ones(len(diagonal))
    rows, columns = np.nonzero(np.abs(matrix) > 1e-15)
    return rows.astype(np.int32), columns.astype(np.int32), matrix[rows, columns]


@cache
def _removals(orbitals: int, count: int) -> tuple[Array, ...]:
    """Each way to take an orbital out of a string: the two strings, the orbital and the sign."""
    shorter = {tuple(s): index for index, s in enumerate(strings(orbitals, count - 1).tolist())}
    found = [
        (index, shorter[(*string[:k], *string[k + 1 :])], orbital, (-1) ** k)
        for index, string in enumerate(strings(orbitals, count).tolist())
        for k, orbital in enumerate(string)
    ]
    return tuple(np.array(found, int).reshape(-1, 4).T)


def _kronecker(parts: list[Entries], shapes: list[tuple[int, int]], factor: complex) -> Entries:
    """From the last part to the first, so that NumPy's inner loops are the long ones."""
    (rows, columns, values), (height, width) = parts[-1], shapes[-1]
    values = factor * values
    for (more_rows, more_columns, more), shape in zip(parts[-2::-1], shapes[-2::-1], strict=True):
        values = (more[:, None] * values).ravel()
        if shape != (1, 1) or len(more) != 1:
            rows = (more_rows[:, None] * height + rows).ravel()
            columns = (more_columns[:, None] * width + columns).ravel()
            height, width = height * shape[0], width * shape[1]
    return rows, columns, values


def _assembled(parts: list[Entries], shape: tuple[int, int]) -> Sparse:
    look_up()
    if not parts:
        return sparse.csr_array(shape, dtype=complex)
    rows, columns, values = (np.concatenate(part) for part in zip(*parts, strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), shape=shape, dtype=complex)
    matrix.data[np.abs(matrix.data) < 1e-15] = 0
    matrix.eliminate_zeros()
    return matrix
