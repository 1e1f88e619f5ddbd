"""Sparsity patterns of sums of fermion operators, over all sectors, in the sliced form of
kernels/sparse.hpp."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.interruptions import look_up
from gpuamea.operators.algebra import Ladder
from gpuamea.solvers.trajectories.fock.sectors import Sectors, bit_mask

_ROWS_AT_A_TIME = 1 << 13
_WORD_BITS = 32


class BitProduct(NamedTuple):
    """A product of ladder operators, seen from the state that it leads to."""

    filled: int  # bits that are set in that state
    empty: int  # bits that are not
    flipped: int  # bits in which the source differs
    passed: int  # bits whose parity is the fermionic sign

    @staticmethod
    def of(*ladders: Ladder) -> "BitProduct":
        """For a single ladder operator or a hop c_i†c_j, which have no sign of their own."""
        return BitProduct.product(ladders)[1]

    @staticmethod
    def product(ladders: Sequence[Ladder]) -> "tuple[int, BitProduct]":
        """With its sign, for factors in normal order."""
        filled = empty = flipped = passed = swaps = 0
        for mode, step in ladders:
            bit = 1 << mode
            if (step > 0) != bool(flipped & bit):
                filled |= bit
            else:
                empty |= bit
            passed ^= bit - 1
            swaps += (flipped & bit - 1).bit_count()
            flipped ^= bit
        swaps += (passed & filled).bit_count()  # so that equal operators give equal terms
        return (-1) ** swaps, BitProduct(filled, empty, flipped, passed & ~(filled | empty))

    @staticmethod
    def density(modes: Iterable[int]) -> "BitProduct":
        return BitProduct(bit_mask(modes), 0, 0, 0)


def entry_count(terms: Sequence[BitProduct], modes: int) -> int:
    return sum(1 << modes - (term.filled | term.empty).bit_count() for term in terms)


def sector_slices(sectors: Sectors, height: int) -> Array:
    """The first slice of each sector, and their total."""
    return np.append(0, np.cumsum(-(-np.diff(sectors.start) // height)))


@dataclass(frozen=True)
class Packing:
    """How entries are stored. A slice has `height` rows, and `run` entries of a row adjoin."""

    height: int
    run: int
    code_bits: int

    @staticmethod
    def of(height: int, run: int, largest_sector: int) -> "Packing":
        return Packing(height, run, min(_WORD_BITS - (largest_sector - 1).bit_length(), 16))

    @property
    def terms_of_a_band(self) -> int:
        return (1 << self.code_bits - 2) - 1

    def table(self, coefficients: Array) -> Array:
        """An operator's values by half the code, band after band."""
        cuts = range(self.terms_of_a_band, len(coefficients), self.terms_of_a_band)
        bands = [np.append(0, band) for band in np.split(coefficients, cuts)]
        return np.outer(np.concatenate(bands), [1, -1]).ravel()

    def unpacked(self, starts: Array, entries: Array, bands: int) -> tuple[Array, Array, Array]:
        """The rows, the columns and the places in the table, for some slices of one pattern."""
        words = entries[starts[0] : starts[-1]].astype(np.int64)
        slices, band = np.divmod(np.repeat(np.arange(len(starts) - 1), np.diff(starts)), bands)
        rows = self.height * slices + np.arange(len(words)) // self.run % self.height
        columns, codes = np.divmod(words, 1 << self.code_bits)
        return rows, columns, ((band << self.code_bits) + codes) // 2


def build_patterns(
    sectors: Sectors, patterns: Sequence[Sequence[BitProduct]], packing: Packing
) -> tuple[Array, Array, int]:
    """Where each band of each slice starts, by pattern; the entries; and the number of bands."""
    height, run, most = packing.height, packing.run, packing.terms_of_a_band
    firsts = sector_slices(sectors, height)
    padding = height * firsts[:-1] - sectors.start[:-1]  # the padded rows before each sector
    rows = np.arange(len(sectors.states)) + np.repeat(padding, np.diff(sectors.start))
    targets = np.full(height * firsts[-1], -1, np.int32)  # by row; padded rows have no state
    targets[rows] = sectors.states
    bands = max(-(-max(map(len, patterns)) // most), 1)
    terms, longest = [], []  # by pattern and band; the longest row of each slice
    for pattern in patterns:
        table = np.array(pattern, np.int32).reshape(-1, 4)
        terms.append([table[band * most : (band + 1) * most].T for band in range(bands)])
        lengths = (_lengths(targets, filled, empty) for filled, empty, _, _ in terms[-1])
        longest.append([own.reshape(-1, height).max(axis=1) for own in lengths])
    widths = (np.array(longest).mT.reshape(len(patterns), -1) + run - 1) // run * run
    ends = height * np.cumsum(widths, dtype=np.int64).reshape(widths.shape)
    starts = np.column_stack([np.append(0, ends[:-1, -1]), ends])
    entries = np.zeros(ends[-1, -1], np.uint32)
    for own_starts, own_terms in zip(starts, terms, strict=True):
        for band, bits in enumerate(own_terms):
            _fill(entries, own_starts[band::bands], bits.copy(), targets, sectors, packing)
    return starts, entries, bands


def _fill(
    entries: Array, starts: Array, terms: Array, targets: Array, sectors: Sectors, packing: Packing
) -> None:
    (filled, empty, flipped, passed), height, run = terms, packing.height, packing.run
    for first in range(0, len(targets), _ROWS_AT_A_TIME):
        look_up()
        part = targets[first : first + _ROWS_AT_A_TIME]
        present = (part[:, None] & (filled | empty) == filled) & (part[:, None] >= 0)
        lengths, row = np.count_nonzero(present, axis=1), np.arange(len(part))
        term = np.flatnonzero(present) - np.repeat(row * len(filled), lengths)
        number = np.arange(len(term)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        origins = np.repeat(starts[(first + row) // height] + row % height * run, lengths)
        places = origins + height * number - (height - 1) * (number & run - 1)
        target = np.repeat(part, lengths)
        columns = sectors.position.take(target ^ flipped.take(term)).astype(np.int64)
        codes = 4 * (term + 1) + 2 * (np.bitwise_count(target & passed.take(term)) & 1)
        entries[places] = columns << packing.code_bits | codes


def _lengths(targets: Array, filled: Array, empty: Array) -> Array:
    lengths = np.zeros(len(targets), np.uint16)
    for ones, mask in zip(filled, filled | empty, strict=True):
        lengths += targets & mask == ones
    return np.asarray(lengths * (targets >= 0))
