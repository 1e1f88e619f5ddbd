"""Names of columns that say which entry of a matrix they hold, as ImD_01 or Delta[0,1]."""

import re
from dataclasses import dataclass, replace

from gpuamea.io.inputs.columns import Table
from gpuamea.io.inputs.headers import Column, header_columns, named_column

Entry = tuple[int, int]
MOST_ORBITALS = 10  # since an index is one digit
RETARDED = ("re", "im", "gamma")
REAL_KELDYSH = "re keldysh"  # a role that only matrices need, since Δ^K_ab is not imaginary

_SUBSCRIPTS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")
_BRACKETED = re.compile(r"_?[(\[{](?:\s*:\s*,)?\s*(\d)\s*(?:[,; ]|\]\[)\s*(\d)\s*[)\]}]")
_LONE_D = re.compile(r"(?<![^\W_])D(?=_?\d_?\d)")
# The last two digits after a letter that are no part of a longer number or of a factor.
_INDICES = re.compile(r"[^\W\d_].*(?<![\d.*/])(\d)_?(\d)(?![\d*]|\.\d)")
_GAMMA = re.compile(r"(?i)gamma|gam|γ")
_PART_OF_GAMMA = re.compile(r"(?i)\b(re|im) (?=gamma|γ)")


@dataclass(frozen=True)
class EntryColumn(Column):
    entry: Entry | None = None


def plain_indices(text: str) -> str:
    """With [0,1], (0,1), [0][1] and ₀₁ as _01, so that no comma is left within a name."""
    return _LONE_D.sub("Delta", _BRACKETED.sub(r"_\1\2", text.translate(_SUBSCRIPTS)))


def indexed_header(table: Table) -> list[Column] | None:
    lines = [_PART_OF_GAMMA.sub(r"\1", plain_indices(line)) for line in table.header]
    return header_columns(replace(table, header=lines))


def mentioned_entries(line: str) -> list[Entry]:
    """In the order in which a line of any form first names them."""
    entries = map(_entry, re.split(r"[\s,;|]+", plain_indices(line)))
    return list(dict.fromkeys(entry for entry in entries if entry))


def _entry(name: str) -> Entry | None:
    match = _INDICES.search(name)
    return (int(match[1]), int(match[2])) if match else None


def with_entries(table: Table, columns: list[Column]) -> list[EntryColumn]:
    """Each with the indices in its name, as they stand there."""
    found = []
    for k, column in enumerate(columns):
        if k + 1 in table.imaginary and columns[k + 1].role == "keldysh":
            column = replace(columns[k + 1], role=REAL_KELDYSH)
        entry = _entry(column.name)
        role = _role_in_matrix(column) if entry else column.role
        found.append(EntryColumn(role, column.factor, column.name, column.unit, entry))
    return found


def _role_in_matrix(column: Column) -> str:
    """Γ_ab and Δ^K_ab have two parts, where a number has only one."""
    if column.role == "?":
        as_delta = named_column(_GAMMA.sub("Delta", column.name)).role
        return {"re": "gamma", "im": "im"}.get(as_delta, "?")
    if column.role == "-":
        as_imaginary = named_column(re.sub(r"(?i)real|re", "im", column.name, count=1)).role
        return REAL_KELDYSH if as_imaginary == "keldysh" else "-"
    return column.role


def name_a_matrix(columns: list[EntryColumn]) -> bool:
    """A table of one function may carry indices too, but not those of two orbitals."""
    entries = {column.entry for column in columns if column.entry and column.role in RETARDED}
    return sum(a == b for a, b in entries) > 1
