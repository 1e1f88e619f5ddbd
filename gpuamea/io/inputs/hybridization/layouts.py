"""A table of matrices Δ_ab(ω): which entry, and which part of it, each column holds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, permutations, product

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.io.inputs.columns import Table
from gpuamea.io.inputs.evidence import (
    Doubt,
    guess_roles,
    has_both_signs,
    has_row_numbers,
    is_pair,
)
from gpuamea.io.inputs.headers import SPECTRA, Column, Names, listed_columns, split_names
from gpuamea.io.inputs.hybridization.doubts import are_alike, check_axis, check_pi, check_unnamed
from gpuamea.io.inputs.hybridization.entries import (
    MOST_ORBITALS,
    REAL_KELDYSH,
    RETARDED,
    Entry,
    EntryColumn,
    indexed_header,
    mentioned_entries,
    name_a_matrix,
    plain_indices,
    with_entries,
)
from gpuamea.io.inputs.imaginary_axis import refuse_imaginary_axis
from gpuamea.io.inputs.members import wrong_size

_Layout = list[tuple[str, Entry]]  # a role and an entry, for each column of Δ


def matrix_columns(table: Table, names: Names, size: int | None) -> list[EntryColumn] | None:
    """None if nothing says that the table holds matrices: no indices, and no `size` above 1."""
    header, size = indexed_header(table), size or 1
    if names is None:
        columns = _from_header(table, header) or _from_shared_names(table)
    else:
        columns = _from_list(table, names, header, size)
    if columns is None and size == 1:
        return None
    check_axis(table, header)
    columns = columns or _from_numbers(table, header, size)
    roles = [column.role for column in columns]
    if roles.count("omega") != 1:
        raise Doubt("exactly one column must be ω")
    spectra = _diagonal(columns, *SPECTRA)
    refuse_imaginary_axis(table, roles.index("omega"), spectra, bool(header), names is not None)
    if names is None:
        check_unnamed(table, list(columns), np.abs(table.values[:, spectra]).sum(axis=1))
    return columns


def fitting_sizes(table: Table) -> list[int]:
    """Of the matrices that would have as many columns as follow the first."""
    count = table.values.shape[1] - 1
    return [size for size in range(2, MOST_ORBITALS + 1) if any(_layouts(size, count))]


def _diagonal(columns: list[EntryColumn], *roles: str) -> list[int]:
    entries = {k: column.entry for k, column in enumerate(columns) if column.role in roles}
    return [k for k, entry in entries.items() if entry and entry[0] == entry[1]]


def _from_header(table: Table, header: list[Column] | None) -> list[EntryColumn] | None:
    columns = with_entries(table, header or [])
    return columns if name_a_matrix(columns) else None


def _from_shared_names(table: Table) -> list[EntryColumn] | None:
    """Where one name, as Delta[0,1], stands over the two columns of its entry."""
    count = table.values.shape[1]
    if table.imaginary or count % 2 == 0:
        return None
    paired = replace(table, imaginary=tuple(range(2, count, 2)))
    header = indexed_header(paired)
    columns = _from_header(paired, header)
    check_axis(table, header if columns else None)
    if columns and not _is_borne_out(table, columns):
        raise Doubt("each name stands over two columns, but those are not like Re Δ and Im Δ")
    return columns


def _from_list(
    table: Table, names: str | Sequence[str], header: list[Column] | None, size: int
) -> list[EntryColumn] | None:
    """Names without indices take those of the header, or else count the entries row by row."""
    words = split_names(plain_indices(names) if isinstance(names, str) else names)
    words = [plain_indices(word) for word in words]
    columns = with_entries(table, listed_columns(table, words, header))
    if name_a_matrix(columns):
        return columns
    if size == 1:
        return None
    columns = with_entries(table, listed_columns(table, _repeated(table, words), header))
    if titled := _from_header(table, header):
        return [replace(own, entry=title.entry) for own, title in zip(columns, titled, strict=True)]
    for role in (*RETARDED, "keldysh", REAL_KELDYSH):
        places = [k for k, column in enumerate(columns) if column.role == role]
        entries = next((own for own in _entries(size) if len(own) == len(places)), [])
        if len(entries) != len(places):
            counts = " or ".join(str(len(own)) for own in _entries(size))
            raise InputError(
                f"--columns gives {role} for {len(places)} of the columns, but a matrix over "
                f"{size} orbitals has {counts} entries; add their indices, as in {role}_01"
            )
        for k, entry in zip(places, entries, strict=True):
            columns[k] = replace(columns[k], entry=entry)
    return columns


def _repeated(table: Table, words: list[str]) -> list[str]:
    """The names of one entry, as in omega,re,im, stand for those of all."""
    roles = [word.strip().lower() for word in words]
    start = roles.index("omega") + 1 if "omega" in roles else len(roles)
    cells = table.values.shape[1] - (0 if "re" in roles else len(table.imaginary))
    if start == len(words) or (cells - start) % (len(words) - start):
        return words
    return words[:start] + words[start:] * max((cells - start) // (len(words) - start), 1)


def _entries(size: int) -> list[list[Entry]]:
    """Row by row: all, and the upper triangle."""
    rows = range(size)
    return [list(product(rows, rows)), list(combinations_with_replacement(rows, 2))]


def _layouts(size: int, count: int) -> Iterator[_Layout]:
    """Those with `count` columns: Im Δ alone, or beside Re Δ by entries or by whole matrices."""
    for entries in _entries(size):
        if count == len(entries):
            yield [("im", entry) for entry in entries]
        for roles in permutations(("re", "im")) if count == 2 * len(entries) else ():
            yield [(role, entry) for entry in entries for role in roles]
            yield [(role, entry) for role in roles for entry in entries]


def _from_numbers(table: Table, header: list[Column] | None, size: int) -> list[EntryColumn]:
    """A header here does not tell the entries, but a layout must agree with what it does say."""
    titles = with_entries(table, header or _untitled(table))
    roles = [title.role for title in titles]
    if not set(roles) & set(SPECTRA):
        check_pi(table)
    if "?" in roles:
        name = titles[roles.index("?")].name
        raise Doubt(f"it is not clear how the column {name!r} is related to Γ = −Im Δ^R")
    for entries in map(mentioned_entries, table.header):
        if len(entries) > size and entries != sorted(entries):
            raise Doubt(
                "the header has the entries in another order, but does not name each column"
            )
    free = [k for k, role in enumerate(roles) if role in ("", *RETARDED)]
    grid = roles.index("omega")
    refuse_imaginary_axis(table, grid, free, named=bool(header), listed=True)
    if len(free) <= 2:
        raise InputError(f"its Δ {wrong_size(1, size)}")
    readings = []
    for layout in _layouts(size, len(free)):
        columns = list(titles)
        for k, (role, entry) in zip(free, layout, strict=True):
            columns[k] = replace(titles[k], role=role, entry=entry)
        agrees = all(roles[k].replace("gamma", "im") in ("", columns[k].role) for k in free)
        if agrees and _is_borne_out(table, columns):
            readings.append(columns)
    if len(readings) == 1:
        return readings[0]
    if not any(_layouts(size, len(free))):
        whole, upper = map(len, _entries(size))
        raise Doubt(
            f"{len(free)} columns go with ω, but a matrix over {size} orbitals has {2 * whole} or "
            f"{whole}, and its upper triangle {2 * upper} or {upper}"
        )
    raise Doubt(
        f"it is ambiguous how the {len(free)} columns make a matrix over {size} orbitals: neither "
        "a header, nor Kramers-Kronig, nor the signs of its diagonal single out one way"
    )


def _untitled(table: Table) -> list[Column]:
    """ω is first, after any row numbers; and a complex cell tells its own parts."""
    roles = [""] * table.values.shape[1]
    for k in table.imaginary:
        roles[k - 1 : k + 1] = "re", "im"
    grid = int(has_row_numbers(table.values))
    roles[: grid + 1] = ["-"] * grid + ["omega"]
    if grid + 1 in table.imaginary:
        roles[grid + 1] = "-"
    return [Column(role) for role in roles]


def _is_borne_out(table: Table, columns: list[EntryColumn]) -> bool:
    """Whether the diagonal entries would each be read that way in a table of their own."""
    values = table.values / [column.factor for column in columns]
    values = values[np.isfinite(values).all(axis=1)]
    grid = [column.role for column in columns].index("omega")
    real, imaginary = _diagonal(columns, "re"), _diagonal(columns, "im")
    if imaginary[0] in table.imaginary or len(values) < 2:  # neither leaves anything to tell
        return True
    if has_both_signs(values[:, imaginary]):
        return False
    if real:
        pairs = zip(real, imaginary, strict=True)
        return all(_are_re_and_im(values[:, [grid, *pair]]) for pair in pairs)
    # Re Δ of a diagonal entry must not pass for the next entry.
    present = [k for k, column in enumerate(columns) if column.entry and values[:, k].any()]
    suspects = [pair for pair in permutations(present, 2) if set(pair) & set(imaginary)]
    return not any(is_pair(values, grid, *pair) for pair in suspects)


def _are_re_and_im(values: Array) -> bool:
    """Of the columns after ω."""
    if values[:, 1].any() and are_alike(values[:, 1], values[:, 2]):
        return False
    try:
        return guess_roles(values, ()) == ["omega", "re", "im"]
    except Doubt:
        return False
