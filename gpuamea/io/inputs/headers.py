"""What the names of a table's columns say: in its header, or as the user lists them."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from gpuamea.base.errors import InputError
from gpuamea.io.inputs.columns import Table

Names = str | Sequence[str] | None  # of the columns, as the user lists them
NAMES = ("omega", "gamma", "re", "im", "keldysh", "f", "-")
SPECTRA = ("gamma", "im")
_MOST_LINES, _MOST_CHARACTERS = 50, 8000  # of a header that are searched; they only bound the time

_GREEK = {
    "ω": "omega",
    "γ": "gamma",
    "δ": "delta",
    "∆": "delta",
    "π": "pi",
    "τ": "tau",
    "ε": "eps",
    "ρ": "rho",
    "ℑ": "im",
    "ℜ": "re",
    "·": "*",
    "×": "*",
}
_DELTA = r"(?:delta|hybridi[sz]ation|hyb|d)"
# What may follow a name: the kind of function, and then a spin, an orbital or a lead.
_MEMBER = (
    r"(?:r|ret|retarded|a|adv|advanced)?"
    r"(?:up|dn|down|dw|do|left|right|l|imp|bath|lead|tot|total|orb"
    r"|w|omega|of|func|function|part|\d)*"
)
# In the order of precedence, for a name without its factors, brackets and underscores.
_ROLES = {
    "imaginary axis": r"(?:i(?:w|omega|nu)n?|(?:w|omega|nu)n|tau|.*matsubara.*"
    r"|imag(?:inary)?(?:time|freq.*))",
    "omega": r"(?:re|real)?(?:omega|om|w|freq\w*|energy|e|eps\w*)(?:e?f|mu|m?ev)?",
    "-": rf"(?:.*(?:err|std|uncert).*|d(?:gamma|im.*|re.*)|index|idx|row"
    rf"|(?:re|real){_DELTA}?k(?:eldysh)?{_MEMBER})",
    "keldysh": rf"(?:im|imag)?(?:{_DELTA}k|imk|{_DELTA}?keldysh|k){_MEMBER}|{_DELTA}k(?:im|imag)",
    "f": rf"(?:f|nf|fermi|fd|dist\w*|occ\w*)(?:neq|eff)?{_MEMBER}",
    "im": rf"(?:im|imag|imaginary){_DELTA}?{_MEMBER}|{_DELTA}{_MEMBER}(?:im|imag){_MEMBER}",
    "re": rf"(?:re|real){_DELTA}?{_MEMBER}|{_DELTA}{_MEMBER}(?:re|real){_MEMBER}",
    "gamma": rf"(?:gamma|gam|delta|hybridi[sz]ation|hyb){_MEMBER}",
    # These may differ from Γ by a factor, or be another function altogether.
    "?": r".*(?:gamma|delta|hyb|dos|rho|spec|density|sigma|pi(?!n)).*|im.*|[aj]\(\)",
}
_FACTOR = r"(?:pi|\d+\.?\d*(?:\*?pi)?)"
_UNIT = re.compile(r"[(\[/_ ]\s*(?:in )?(m?ev|ry|ha|hartree|k(?=[)\]])|[gt]hz)\b\s*[)\]]?")


@dataclass(frozen=True)
class Column:
    """The file holds `factor` times what the `role` says. An empty role is a name without meaning
    to us, and "?" one that we must not guess at."""

    role: str
    factor: float = 1.0
    name: str = ""
    unit: str = ""


def named_column(name: str) -> Column:
    text = name.strip(" \"'$").lower().translate(str.maketrans(_GREEK))
    unit = match[1] if (match := _UNIT.search(text)) else ""
    text = re.sub(r"^\d+[:)]|^[(\[]\d+[)\]]", "", _UNIT.sub("", text))
    if re.search(r"[(\[]\s*(i\s*\*?(w|omega)|tau|(w|omega)_?n)", text):
        return Column("imaginary axis", name=name)
    text = re.sub(r"[(\[]\s*(w|omega|e|eps)(\s*\+\s*i?\w+\+?)?\s*[)\]]|\[[\d, :]+\]", "\0", text)
    lone = text in ("a\0", "j\0")
    factor, text = _factors(re.sub(r"[\s\0\\{}\[\]()]", "", text))
    text = text + "()" if lone else re.sub(r"[_.-]|\^(?!\d)", "", text)
    role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, text)), "")
    return Column("?" if not role and abs(factor) != 1 else role, factor, name.strip(), unit)


def _factors(text: str) -> tuple[float, str]:
    """Splits off a sign, and numbers or π that multiply or divide the rest."""

    def value(word: str) -> float:
        number = float(word.removesuffix("pi").rstrip("*") or 1)
        return number * (math.pi if "pi" in word else 1) or math.nan

    factor, text = -1.0 if text.startswith("-") else 1.0, text.lstrip("+-")
    if match := re.match(rf"({_FACTOR})(?:/({_FACTOR}))?\*?(?=[a-z])", text):
        factor, text = factor * value(match[1]) / value(match[2] or "1"), text[match.end() :]
    while match := re.search(rf"([*/])({_FACTOR})$", text):
        factor *= value(match[2]) ** (1 if match[1] == "*" else -1)
        text = text[: match.start()]
    return (factor, text) if math.isfinite(factor) else (1.0, "gamma?")


def header_columns(table: Table) -> list[Column] | None:
    """From the last line above the data that names all columns, with one entry for each."""
    count = table.values.shape[1]
    for line in reversed(table.header[-_MOST_LINES:]):
        for cells in _splits(line[:_MOST_CHARACTERS]):
            columns = [named_column(cell) for cell in cells]
            if not {column.role for column in columns} & {"omega", "imaginary axis"}:
                continue
            if len(cells) - table.labels == count - len(table.imaginary) and table.imaginary:
                return _by_part(table, columns)
            if len(cells) - table.labels == count:
                return columns[:count]
    return None


def _splits(line: str) -> list[list[str]]:
    text = re.sub(r"(?i)^[#!%/@ \t]*((columns?|cols?|format)\s*[:=])?\s*", "", line)
    text = re.sub(r"\[[\d, :]+\]", "", text.rstrip(" \t;,|"))
    found = [
        next(csv.reader([text], delimiter=mark, skipinitialspace=True), []) for mark in ";\t,|"
    ]
    # With spaces between the names, those within one name are closed first.
    joined = re.sub(r"\s*([*/])\s*|\s+(?=[(\[](?!\d+[)\]]|1/))", r"\1", text)
    joined = re.sub(
        r"(?i)(?<=[-(\[])\s+|(?<=\d[:)])\s+|\s+(?=(function|part|up|down|dn)\b)", "", joined
    )
    joined = re.sub(
        r"(?i)(?<![a-z])(re|im|real|imag)(part)?\s+(?=delta|δ|Δ|hyb|sigma|g\b)", r"\1", joined
    )
    joined = re.sub(r"(?i)(?<![\w*/])(\(?-?\(?(?:1/)?(?:pi|π)\)?)\s+(?=\S)", r"\1*", joined)
    return [*found, joined.split(), re.split(r"\s{2,}", text), text.split()]


def _by_part(table: Table, cells: Sequence[Column]) -> list[Column]:
    """From one name for each cell, where some cells are complex."""
    columns, names = list[Column](), iter(cells)
    while len(columns) < table.values.shape[1]:
        column = next(names, Column("-"))
        if len(columns) + 1 not in table.imaginary:
            columns.append(column)
        elif column.role in (*SPECTRA, "re"):
            columns += [replace(column, role="re"), replace(column, role="im")]
        else:
            columns += [Column("-"), column] if column.role == "keldysh" else [column, Column("-")]
    return columns


def split_names(names: str | Sequence[str]) -> list[str]:
    if isinstance(names, str):
        return re.split(r"[,;\s]+", names.strip(", "))
    return [str(name) for name in names]


def listed_columns(
    table: Table, names: str | Sequence[str], header: list[Column] | None
) -> list[Column]:
    """Those that the user lists. A factor in the header holds, unless the list has its own."""
    columns = []
    for name in split_names(names):
        word = name.strip().lower()
        factor, role = (1.0, "-") if word in ("-", "_", "") else _factors(word)
        role = re.sub(r"_?\d_?\d$", "", role)  # the indices of a matrix's entry
        if role not in NAMES:
            raise InputError(f"--columns has {name!r}, but the names are {', '.join(NAMES)}")
        columns.append(Column(role, factor, name))
    count = table.values.shape[1]
    if len(columns) > count:
        raise InputError(f"--columns has {len(columns)} names, but the table has {count} columns")
    parts = [column.role for column in columns]
    whole_cells = len(columns) <= count - len(table.imaginary) and "re" not in parts
    if table.imaginary and whole_cells:
        columns = _by_part(table, columns)
    elif 1 in table.imaginary and parts[:2] != ["omega", "-"] and len(columns) < count:
        columns.insert(1, Column("-"))
    columns += [Column("-")] * (count - len(columns))
    for k, named in enumerate(header or ()):
        if abs(columns[k].factor) == 1 and named.role not in ("", "?"):
            columns[k] = replace(columns[k], factor=math.copysign(named.factor, columns[k].factor))
    return columns


def mentions_pi(table: Table) -> bool:
    return any(
        re.search(r"(?i)(/|over|by)\s*\(?\s*2?\s*\\?(pi\b|π)", line) for line in table.header
    )
