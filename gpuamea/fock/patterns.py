"""Sparsity patterns of sums of fermion operators, as one CSR matrix over all sectors."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpuamea.arrays import Array
from gpuamea.fock.sectors import Sectors, bit_mask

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


def build_patterns(
    sectors: Sectors, patterns: Sequence[Sequence[Term]]
) -> tuple[Array, Array, Array]:
    """Row starts [pattern, state], columns within the source's sector, and the codes of job.hpp."""
    count = len(sectors.states)
    total = sum(entry_count(terms, count.bit_length() - 1) for terms in patterns)
    row_start = np.empty((len(patterns), count + 1), np.int64)
    columns, codes = np.empty(total, np.int32), np.empty(total, np.uint16)
    written = 0
    for starts, terms in zip(row_start, patterns, strict=True):
        filled, empty, flipped, passed = np.array(terms, np.int32).reshape(-1, 4).T.copy()
        starts[0] = written
        for first in range(0, count, _ROWS_AT_A_TIME):
            targets = sectors.states[first : first + _ROWS_AT_A_TIME]
            present = targets[:, None] & (filled | empty) == filled
            lengths = np.count_nonzero(present, axis=1)
            term = np.flatnonzero(present) - np.repeat(
                np.arange(len(targets)) * len(terms), lengths
            )
            target = np.repeat(targets, lengths)
            starts[first + 1 : first + 1 + len(targets)] = written + np.cumsum(lengths)
            entries = slice(written, written + len(term))
            columns[entries] = sectors.position.take(target ^ flipped.take(term))
            codes[entries] = 4 * term + 2 * (np.bitwise_count(target & passed.take(term)) & 1)
            written += len(term)
    return row_start, columns, codes
