"""NumPy's .npz and .npy files as tables: each array is a column, and its name is the header."""

import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.base.limits import MAX_FILE_BYTES, MAX_TABLE_ROWS
from gpuamea.io.inputs.columns import Table
from gpuamea.io.inputs.headers import SPECTRA, named_column
from gpuamea.io.inputs.members import begins_with, listed, one_orbital, split_place

_ZIP, _SINGLE = b"PK", b"\x93NUMPY"
_ANONYMOUS = re.compile(r"(?i)arr_\d+|data|table|values?|[xy]")
_MOST_COLUMNS = 64


def is_numpy_file(path: Path) -> bool:
    return begins_with(path, _ZIP + b"\x03\x04", _ZIP + b"\x05\x06", _SINGLE)


def read_numpy_table(path: Path, place: str, told: bool) -> tuple[Table, tuple[str, ...]]:
    """And any warnings. `place` may name the array that is Δ; or users have `told` the columns."""
    arrays, (chosen, orbital) = _arrays(path), split_place(place)
    if chosen and chosen not in arrays:
        raise InputError(f"{path} has no array {chosen!r}; it holds {listed(list(arrays))}")
    roles = {name: named_column(name).role for name in arrays}
    grid = next((name for name in arrays if roles[name] in ("omega", "imaginary axis")), None)
    rows = len(arrays[grid]) if grid else max(max(own.shape) for own in arrays.values())
    kept = [name for name in arrays if rows in arrays[name].shape]
    first = None
    if chosen:
        beside = ("omega", "imaginary axis", "f", "keldysh")
        grids = (name for name in kept if name != chosen and _is_monotonic(arrays[name]))
        first = grid or next(grids, None)
        kept = [name for name in kept if name in (chosen, first) or roles[name] in beside]
    _check_names(path, arrays, kept, grid, chosen, told)
    if rows > MAX_TABLE_ROWS:
        raise InputError(f"{path} has too many rows; the limit is {MAX_TABLE_ROWS}")

    columns, titles, imaginary, warnings = list[Array](), [], [], tuple[str, ...]()
    for name in kept:
        values = np.moveaxis(arrays[name], arrays[name].shape.index(rows), 0)
        if values.ndim == 3 and values.shape[1] == values.shape[2]:
            values, found = one_orbital(path, name, values, orbital)
            warnings += found
        elif name == chosen and orbital:
            raise InputError(f"{path}: {name} is no matrix, so it has no orbital {orbital}")
        if values.ndim > 2 or values.size > _MOST_COLUMNS * rows:
            raise InputError(
                f"{path}: {name} has the shape {arrays[name].shape}, which is no table"
            )
        parts = values.reshape(rows, -1).T
        title = "omega" if name == first and not grid else name
        title = "Delta" if name == chosen and roles[name] not in SPECTRA else title
        for part in parts:
            titles.append(re.sub(r"[;\n]", " ", title) if len(parts) == 1 else "column")
            columns.append(part.real)
            if part.imag.any():
                imaginary.append(len(columns))
                columns.append(part.imag)
    unused = [name for name in arrays if name not in kept]
    remarks = f"; its arrays are {listed(kept)}" + (f", without {listed(unused)}" if unused else "")
    lines, values = np.arange(1, rows + 1), np.column_stack(columns).astype(float)
    return Table(values, lines, [";".join(titles)], 0, tuple(imaginary), remarks), warnings


def _is_monotonic(values: Array) -> bool:
    steps = np.diff(values) if values.ndim == 1 and np.isrealobj(values) else np.zeros(1)
    return bool(np.all(steps > 0) or np.all(steps < 0))


def _check_names(
    path: Path, arrays: dict[str, Array], kept: list[str], grid: str | None, chosen: str, told: bool
) -> None:
    """An array is taken for Δ if its name says so, or if it has none."""
    others = [name for name in kept if name != grid]
    shapes = listed([f"{name} {own.shape}" for name, own in arrays.items()])
    if not others or (chosen and chosen not in kept) or sum(arrays[n].size for n in kept) < 4:
        raise InputError(f"{path} needs arrays of ω and Δ with one length, but holds {shapes}")
    if len(kept) == 1 and arrays[kept[0]].ndim != 2:
        raise InputError(f"{path} has no frequencies; it holds {shapes}")
    named = any(named_column(name).role in SPECTRA for name in others)
    if not (chosen or told or named or all(map(_ANONYMOUS.fullmatch, others))):
        raise InputError(
            f"{path} holds {shapes}, but nothing that is named as a hybridization; if one of them "
            f"is Δ or Γ, choose it, as {path}:NAME"
        )


def _arrays(path: Path) -> dict[str, Array]:
    """Those of numbers, without any axes of length 1 and without single numbers."""
    try:
        size = path.stat().st_size
        if begins_with(path, _ZIP):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        if size > MAX_FILE_BYTES:
            raise InputError(f"{path} is larger than the limit of {MAX_FILE_BYTES // 2**20} MB")
        with path.open("rb") as file:
            loaded = np.load(file, allow_pickle=False)
            members = {"data": loaded} if isinstance(loaded, np.ndarray) else _members(loaded)
    except InputError:
        raise
    except (OSError, ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        if "allow_pickle" not in str(error):
            raise InputError(f"{path} is truncated or damaged ({error})") from None
        members = {}
    found: dict[str, Array] = {}
    for name, values in members.items():
        fields = {key: values[key] for key in values.dtype.names or ()} or {name: values}
        found |= {
            k: v.squeeze() for k, v in fields.items() if v.dtype.kind in "iufc" and v.size > 1
        }
    if not found:
        raise InputError(
            f"{path} holds no plain arrays of numbers; save them with np.savez(file, omega=..., "
            "delta=...), or as text"
        )
    return found


def _members(archive: np.lib.npyio.NpzFile) -> dict[str, Array]:
    """Pickled objects are passed over, and never run."""
    found: dict[str, Array] = {}
    for name in archive.files:
        try:
            member = archive[name]
        except ValueError as error:
            if "allow_pickle" not in str(error):
                raise
        else:
            found |= {name: member} if isinstance(member, np.ndarray) else {}
    return found
