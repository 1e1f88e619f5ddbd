"""Columns of numbers from a text file, with whatever separators, titles and comments it has."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpuamea.arrays import Array
from gpuamea.errors import InputError
from gpuamea.limits import MAX_TABLE_ROWS
from gpuamea.storage.text import plain_characters, read_text

# #N/A and #DIV/0! are no comments, but a spreadsheet's NaN.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)|!|%|//|^\s*@")
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+]\d{3}$)")  # Fortran drops the E of 1.0E-100
# Fortran's and C++'s complex numbers.
_PAIR = re.compile(r"\(\s*([^(),;\s]+)\s*,\s*([^(),;\s]+)\s*\)")


@dataclass(frozen=True)
class Table:
    values: Array  # [row, column]
    lines: list[int]  # of each row
    header: list[str]  # the lines above the first row
    labels: int  # columns of words after the numbers, which were left out
    remarks: str


def read_columns(path: Path) -> Table:
    text = plain_characters(read_text(path)).split("\n")
    if len(text) > 2 * MAX_TABLE_ROWS:
        raise InputError(f"{path} has {len(text)} lines; the limit is {MAX_TABLE_ROWS} rows")
    rows: list[list[float]] = []
    lines: list[int] = []
    words: list[int] = []  # lines of text after the first row
    labels = 0
    for number, line in enumerate(text, 1):
        cells = _cells(_COMMENT.split(line, maxsplit=1)[0])
        numbers = [_number(cell) for cell in cells]
        known = [value for value in numbers if value is not None]
        if not cells or (not rows and _is_title(cells, numbers)):
            continue
        if not known:
            words.append(number)
            continue
        if words and rows:
            raise InputError(
                f"{path}, line {words[0]}: {text[words[0] - 1].strip()[:40]!r} "
                "interrupts the table; "
                "keep one data set in a file, and start comments with #"
            )
        while len(cells) > 2 and numbers[-1] is None and cells[-1][:1].isalpha():
            labels += not rows
            del cells[-1], numbers[-1]
        for cell, value in zip(cells, numbers, strict=True):
            if value is None or not math.isfinite(value):
                what = "a number" if value is None else "finite (NaN or infinity)"
                shown = repr(cell[:40]) if cell else "an empty cell"
                raise InputError(
                    f"{path}, line {number}: {shown} is not {what}; mend or remove the row"
                )
        if rows and len(cells) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: {len(cells)} columns, but line {lines[0]} has "
                f"{len(rows[0])}"
            )
        rows.append(known)
        lines.append(number)
    if len(rows) < 2:
        raise InputError(
            f"{path} has no table: at least two rows of two numbers, ω and Γ, are needed"
        )
    remarks = f"; text from line {words[0]} on was left out" if words else ""
    return Table(np.array(rows), lines, text[: lines[0] - 1], labels, remarks)


def _is_title(cells: list[str], numbers: list[float | None]) -> bool:
    """Above the data: a lone count, a line that starts with a word, or one that is mostly words."""
    return len(cells) == 1 or numbers[0] is None or 2 * numbers.count(None) > len(cells)


def _cells(line: str) -> list[str]:
    """Decimal commas have become points. Empty cells at either end are dropped."""
    line = _PAIR.sub(r" \1 \2 ", line).strip() if "(" in line else line.strip()
    if ";" in line or "|" in line:
        cells = re.split(r"[;|]", line)
    elif '"' in line:
        cells = re.findall(r'"[^"]*"|[^\s,"]+', line)
    elif "," not in line or (
        "." not in line and re.search(r"\d\s+[-+]?\d", line) and not re.search(r",\s|\s,", line)
    ):
        cells = line.split()
    else:
        cells = re.split(r"\s*,\s*|\s+", line)
    cells = [cell.strip().strip("\"'").strip().replace(",", ".") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells[next((k for k, cell in enumerate(cells) if cell), 0) :]


def _number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        repaired = _BARE_EXPONENT.sub("e", cell)
        return _number(repaired) if repaired != cell else None
