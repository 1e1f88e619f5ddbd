"""The copies between a vector, which has the stored rows, and the arena, which has whole sectors.
See kernels/ci/plan.hpp."""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.solvers.ci.product.programs import Matrix
from gpuamea.solvers.ci.states.maps import (
    OrbitalMap,
    hermitian_conjugation,
    identity,
    image_sector,
    sector_image,
)
from gpuamea.solvers.ci.states.packing import Packing
from gpuamea.solvers.ci.states.space import KEPT_SHAPES, Sector, Space

Matrices = Mapping[Sector, Matrix]


class Copy(NamedTuple):
    to: int
    source: int
    rows: int
    columns: int
    to_rows: int
    from_rows: int
    from_columns: int = -1
    row_phases: int = 0
    column_phases: int = 0
    conjugates: int = 0
    adds: int = 0


class Copies(NamedTuple):
    """None of them reads what another writes, but one may add to the rows of the one before."""

    records: Array
    places: Array
    phases: dict[type, Array]  # in each precision


class _Rows(NamedTuple):
    """Where rows lie: the start of their matrix, and that of each row within it."""

    start: int
    offsets: Array


class _List:
    """Arrays that are to be joined."""

    def __init__(self, kind: type) -> None:
        self.parts: list[Array] = [np.zeros(1, kind)]
        self.size = 1

    def add(self, values: Array) -> int:
        self.parts.append(values)
        self.size += len(values)
        return self.size - len(values)


class _Writer:
    def __init__(self, space: Space) -> None:
        self.space, self.places, self.phases = space, _List(np.int64), _List(complex)
        self.records: list[Copy] = []

    def plain(self, to: _Rows, source: _Rows, columns: int) -> None:
        lists = self.places.add(to.offsets), self.places.add(source.offsets)
        self.records.append(Copy(to.start, source.start, len(to.offsets), columns, *lists))

    def image(
        self,
        to: _Rows,
        rows: Array,
        symmetry: OrbitalMap,
        sector: Sector,
        source: _Rows,
        weight: float = 1.0,
        adds: bool = False,
    ) -> None:
        """These `rows` of the image of a `sector`, all of whose rows the `source` locates."""
        down, across = sector_image(self.space.halves, symmetry, sector)
        if symmetry.swaps(self.space.halves):
            from_rows, from_columns = down.sources[rows], source.offsets[across.sources]
        else:
            from_rows, from_columns = source.offsets[down.sources[rows]], across.sources
        places = map(self.places.add, (to.offsets, from_rows, from_columns))
        phases = map(self.phases.add, (down.phases[rows] * weight, across.phases))
        where = to.start, source.start, len(rows), len(from_columns)
        self.records.append(Copy._make((*where, *places, *phases, symmetry.conjugates, adds)))

    def rows(self, matrices: Matrices, sector: Sector, rows: Array | None = None) -> _Rows:
        chosen = np.arange(self.space.shape(sector)[0]) if rows is None else rows
        return _Rows(matrices[sector].start, chosen * matrices[sector].row_stride)

    def stored_rows(self, packing: Packing, sector: Sector) -> _Rows:
        start, rows, _ = packing.stored[sector]
        return _Rows(start, np.arange(len(rows)) * self.space.shape(sector)[1])

    def finish(self) -> Copies:
        phases = np.concatenate(self.phases.parts)
        by_kind: dict[type, Array] = {np.complex64: phases.astype(np.complex64)}
        by_kind[np.complex128] = phases
        return Copies(np.array(self.records, np.int64), np.concatenate(self.places.parts), by_kind)


def unpacking(packing: Packing, matrices: Matrices) -> tuple[Copies, Copies]:
    """From a vector to the stored sectors among the `matrices`, and from those to the others."""
    stored, others = _Writer(packing.space), _Writer(packing.space)
    for sector in matrices:
        rows, columns = packing.space.shape(sector)
        if sector in packing.origins:
            origin, symmetry = packing.origins[sector]
            to, whole = others.rows(matrices, sector), others.rows(matrices, origin)
            others.image(to, np.arange(rows), symmetry, origin, whole)
            continue
        _, kept, images = packing.stored[sector]
        source = stored.stored_rows(packing, sector)
        stored.plain(stored.rows(matrices, sector, kept), source, columns)
        by_row = _Rows(source.start, np.zeros(rows, np.int64))
        by_row.offsets[kept] = source.offsets
        for symmetry, given in images:
            stored.image(stored.rows(matrices, sector, given), given, symmetry, sector, by_row)
    return stored.finish(), others.finish()


def collecting(packing: Packing, matrices: Matrices, adds_mirror: bool) -> Copies:
    """From the `matrices` to a vector.

    Each stored amplitude gets the mean of its images. A `folded` operator relies on that. And what
    rounding leaves between related amplitudes would grow with each step of a Krylov method.
    """
    writer = _Writer(packing.space)
    for sector, (_, kept, _) in packing.stored.items():
        to = writer.stored_rows(packing, sector)
        if not packing.group:
            writer.plain(to, writer.rows(matrices, sector), packing.space.shape(sector)[1])
            continue
        shares = _shares(packing, sector, adds_mirror)
        weight = (1 + adds_mirror) / len(shares)
        for turn, (symmetry, origin) in enumerate(shares):
            source = writer.rows(matrices, origin)
            writer.image(to, kept, symmetry, origin, source, weight, adds=turn > 0)
    return writer.finish()


def _shares(packing: Packing, sector: Sector, adds_mirror: bool) -> list[tuple[OrbitalMap, Sector]]:
    """What a stored sector is the mean of: symmetries, and the sectors whose images they give."""
    halves, origins = packing.space.halves, [sector]
    if adds_mirror:
        origins.append(image_sector(halves, hermitian_conjugation(halves), sector))
    return [
        (symmetry, origin)
        for symmetry in (identity(packing.group[0]), *packing.group)
        for origin in dict.fromkeys(origins)
        if image_sector(halves, symmetry, origin) == sector
    ]


@lru_cache(KEPT_SHAPES)
def mapping(packing: Packing, symmetry: OrbitalMap) -> Copies:
    """From a vector that stores everything to its image."""
    writer = _Writer(packing.space)
    for origin in packing.stored:
        sector = image_sector(packing.space.halves, symmetry, origin)
        to, source = (writer.stored_rows(packing, own) for own in (sector, origin))
        writer.image(to, packing.stored[sector].rows, symmetry, origin, source)
    return writer.finish()
