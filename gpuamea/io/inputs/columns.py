"""Columns of numbers from a text file, with whatever separators, titles and comments it has."""

import io
import re
from array import array
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.base.limits import MAX_TABLE_ROWS
from gpuamea.io.inputs.text import plain_characters, read_text

# #N/A and #DIV/0! are no comments, but a spreadsheet's NaN.
_COMMENT = re.compile(r"(?P<cell>#[A-Z/0]+[!?]|#N/A)|#|!|%|//|^\s*@")
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+]\d{3}$)")  # Fortran drops the E of 1.0E-100
_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|inf|nan)"
# Complex numbers as Fortran and C++ write them; and as NumPy, Julia and MATLAB do.
_PAIR = re.compile(r"\(\s*([^(),;\s]+)\s*,\s*([^(),;\s]+)\s*\)")
_SUM = re.compile(rf"\(?([-+]?{_REAL}) ?(?:\+(?=-))?([-+]) ?({_REAL})(?:j|im|i)\b\)?")
_IMAGINARY = re.compile(rf"(?<![\w.+-])\(?([-+]?{_REAL})j\b\)?")
_ROW = re.compile(r'(?m)^[ \t"(]*[-+−.\d]')
_NOT_PLAIN = re.compile(r"[^-+.\deE \t\n,]")
_GARBLED = re.compile(r"\*{3,}.*|[-+.]*\d\S*|[-+]?\w\.\d+|#[A-Z/0]+[!?]?")  # what was a number
_MARK = "\x01"  # stands before an imaginary part


@dataclass(frozen=True)
class Table:
    """A complex cell has become two columns; the second of each is listed in `imaginary`."""

    values: Array  # [row, column]; not all need be finite
    lines: Array  # of each row
    header: list[str]  # the lines above the first row
    labels: int  # columns of words after the numbers, which were left out
    imaginary: tuple[int, ...]
    remarks: str

    def fault(self, cause: str, row: int = 0) -> InputError:
        return InputError(f"line {self.lines[row]}: {cause}")


def read_columns(path: Path) -> Table:
    text = read_text(path)
    rows_beyond = islice(_ROW.finditer(text), MAX_TABLE_ROWS, None)
    if text.count("\n") >= MAX_TABLE_ROWS and any(rows_beyond):
        raise InputError(f"{path} has too many rows; the limit is {MAX_TABLE_ROWS}")
    try:
        return _table(text)
    except InputError as error:
        raise InputError(f"{path}{error}") from None


def _table(text: str) -> Table:
    header: list[str] = []
    start, no_table = 0, " has no table: at least two rows of two numbers, ω and Γ, are needed"
    for line in io.StringIO(text):
        cells = _cells(plain_characters(line))
        if cells and not _is_title(cells):
            break
        header.append(plain_characters(line).rstrip("\n"))
        start += len(line)
    else:
        raise InputError(no_table)
    width = len(_without_labels(cells))
    body = text[start:]
    values, lines, words = _plain_rows(body, width) or _rows(body, width, len(header))
    if len(values) < 2:
        raise InputError(no_table)
    _refuse_broken_first_row(header, values)
    imaginary = tuple(k for k, cell in enumerate(cells) if cell.startswith(_MARK))
    remarks = f"; text from line {words} on was left out" if words else ""
    return Table(values, lines + len(header), header, len(cells) - width, imaginary, remarks)


def _plain_rows(text: str, width: int) -> tuple[Array, Array, int] | None:
    """The quick way, for numbers and nothing else."""
    text = text.rstrip()
    if not _NOT_PLAIN.search(text):
        with suppress(ValueError):
            delimiter = "," if "," in text else None
            values = np.loadtxt(io.BytesIO(text.encode()), delimiter=delimiter, ndmin=2)
            if values.shape == (text.count("\n") + 1, width):
                return values, np.arange(1, len(values) + 1), 0
    return None


def _rows(text: str, width: int, above: int) -> tuple[Array, Array, int]:
    """The values, their lines within the text, and the file's line at which words follow them."""
    values, lines, words, interruption = array("d"), array("q"), 0, ""
    for number, line in enumerate(map(plain_characters, io.StringIO(text)), 1):
        if not (cells := _cells(line)):
            continue
        place = f", line {above + number}"
        if all(_number(cell) is None for cell in cells):
            if not words:
                words, interruption = above + number, line.strip()[:40]
            continue
        if words:
            raise InputError(
                f", line {words}: {interruption!r} interrupts the table; keep one data set in a "
                "file, and start comments with #"
            )
        for cell in (cells := _without_labels(cells)):
            if (value := _number(cell)) is None:
                shown = repr(cell.lstrip(_MARK)[:40]) if cell else "an empty cell"
                raise InputError(f"{place}: {shown} is not a number; mend or remove the row")
            values.append(value)
        if len(cells) != width:
            raise InputError(f"{place}: {len(cells)} columns, but line {above + 1} has {width}")
        lines.append(number)
    return np.array(values).reshape(-1, width), np.array(lines), words


def _without_labels(cells: list[str]) -> list[str]:
    end = len(cells)
    while end > 2 and cells[end - 1][:1].isalpha() and _number(cells[end - 1]) is None:
        end -= 1
    return cells[:end]


def _is_title(cells: list[str]) -> bool:
    """Above the data: a lone count, a line that starts with a word, or one that is mostly words."""
    numbers = [_number(cell) for cell in cells]
    return len(cells) == 1 or numbers[0] is None or 2 * numbers.count(None) > len(cells)


def _refuse_broken_first_row(header: list[str], values: Array) -> None:
    """The last title is a row if it is made of digits, or if its numbers go on from those below."""
    titles = [(number, cells) for number, line in enumerate(header, 1) if (cells := _cells(line))]
    if not titles or len(titles[-1][1]) > values.shape[1] + 1:
        return
    number, cells = titles[-1]
    if len(cells) > values.shape[1] and None not in map(_number, cells[1:]):
        cells = cells[1:]  # a word before a whole row
    numbers = [_number(cell) for cell in cells]
    garbled = all(map(_GARBLED.fullmatch, cells)) and "." in "".join(cells)
    with np.errstate(invalid="ignore"):
        expected, step = 2 * values[0] - values[1], np.abs(values[1] - values[0])
    near = [
        abs(value - expected[k]) <= step[k] * (1.5 if k else 0.5)
        for k, value in enumerate(numbers[: values.shape[1]])
        if value is not None
    ]
    if len(cells) == 1 and numbers[0] is not None:
        broken = near[0] and numbers[0] != len(values)
    else:
        broken = garbled or (len(cells) == values.shape[1] and bool(near) and all(near))
    if broken:
        raise InputError(
            f", line {number}: {header[number - 1].strip()[:40]!r} looks like a broken row of the "
            "table; mend it, or start it with # if it is a title"
        )


def _cells(line: str) -> list[str]:
    """Decimal commas have become points. Empty cells at either end are dropped."""
    end = next((mark.start() for mark in _COMMENT.finditer(line) if not mark["cell"]), None)
    line = line[:end].strip()
    gap = ";" if ";" in line else '" "' if line.endswith((')"', 'j"')) else " "
    if "j" in line or "i" in line:
        line = _SUM.sub(rf" \1{gap}{_MARK}\2\3 ", line)
        line = _IMAGINARY.sub(rf" 0{gap}{_MARK}\1 ", line).strip()
    if "(" in line:
        line = _PAIR.sub(rf" \1{gap}{_MARK}\2 ", line).strip()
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
        return float(cell.lstrip(_MARK))
    except ValueError:
        repaired = _BARE_EXPONENT.sub("e", cell)
        return _number(repaired) if repaired != cell else None
