"""Sparsity patterns of sums of fermion operators, over all sectors, in the sliced form of
kernels/sparse.hpp."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpuamea.arrays import Array
from gpuamea.fock.sectors import Sectors, bit_mask
from gpuamea.interruptions import look_up

_ROWS_AT_A_TIME = 1 << 13


class Term(NamedTuple):
    """A product of ladder operators, seen from the state that it leads to."""

    filled: int  # bits that are set in that state
    empty: int  # bits that are not
    flipped: int  # bits in which the source differs
    passed: int  # bits whose parity is the fermionic sign

    @staticmethod
    def create(i: int) -> "Term":
        return Term(1 << i, 0, 1 << i, (1 << i) - 1)

    @staticmethod
    def annihilate(j: int) -> "Term":
        return Term(0, 1 << j, 1 << j, (1 << j) - 1)

    @staticmethod
    def hop(i: int, j: int) -> "Term":
        """c_i† c_j"""
        return Term(1 << i, 1 << j, 1 << i | 1 << j, bit_mask(range(min(i, j) + 1, max(i, j))))

    @staticmethod
    def density(modes: Iterable[int]) -> "Term":
        return Term(bit_mask(modes), 0, 0, 0)


def entry_count(terms: Sequence[Term], modes: int) -> int:
    return sum(1 << modes - (term.filled | term.empty).bit_count() for term in terms)


def sector_slices(sectors: Sectors, height: int) -> Array:
    """The first slice of each sector, and their total."""
    return np.append(0, np.cumsum(-(-np.diff(sectors.start) // height)))


def build_patterns(
    sectors: Sectors, patterns: Sequence[Sequence[Term]], height: int
) -> tuple[Array, Array, Array]:
    """Slice starts [pattern, slice], columns within the source's sector, and the codes of job.hpp.
    Padding has the code after the last term's, which stands for zero."""
    firsts = sector_slices(sectors, height)
    rows = np.arange(len(sectors.states)) + np.repeat(
        height * firsts[:-1] - sectors.start[:-1], np.diff(sectors.start)
    )
    targets = np.full(height * firsts[-1], -1, np.int32)  # by row; padded rows have no state
    targets[rows] = sectors.states
    bits = [np.array(terms, np.int32).reshape(-1, 4).T.copy() for terms in patterns]
    widths = np.array([_lengths(targets, *own[:2]).reshape(-1, height).max(axis=1) for own in bits])
    ends = height * np.cumsum(widths, dtype=np.int64).reshape(widths.shape)
    starts = np.column_stack([np.append(0, ends[:-1, -1]), ends])
    columns, codes = np.zeros(ends[-1, -1], np.int32), np.empty(ends[-1, -1], np.uint16)
    for own, (filled, empty, flipped, passed) in zip(starts, bits, strict=True):
        codes[own[0] : own[-1]] = 4 * len(filled)
        for first in range(0, len(targets), _ROWS_AT_A_TIME):
            look_up()
            part = targets[first : first + _ROWS_AT_A_TIME]
            present = (part[:, None] & (filled | empty) == filled) & (part[:, None] >= 0)
            lengths, row = np.count_nonzero(present, axis=1), np.arange(len(part))
            term = np.flatnonzero(present) - np.repeat(row * len(filled), lengths)
            # Entry number n of a row lies n slice heights after its first.
            origins = (
                own[(first + row) // height]
                + row % height
                - height * (np.cumsum(lengths) - lengths)
            )
            places = np.repeat(origins, lengths) + height * np.arange(len(term))
            target = np.repeat(part, lengths)
            columns[places] = sectors.position.take(target ^ flipped.take(term))
            codes[places] = 4 * term + 2 * (np.bitwise_count(target & passed.take(term)) & 1)
    return starts, columns, codes


def _lengths(targets: Array, filled: Array, empty: Array) -> Array:
    lengths = np.zeros(len(targets), np.uint16)
    for ones, mask in zip(filled, filled | empty, strict=True):
        lengths += targets & mask == ones
    return np.asarray(lengths * (targets >= 0))
