"""NumPy's .npz and .npy files as tables: each array is a column, and its name is the header.
An array of matrices is a column for each entry, with the indices after its name."""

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
from gpuamea.io.inputs.hybridization.entries import MOST_ORBITALS
from gpuamea.io.inputs.members import begins_with, chosen_part, is_scalar, listed, split_place

_ZIP, _SINGLE = b"PK", b"\x93NUMPY"
_ANONYMOUS = re.compile(r"(?i)arr_\d+|data|table|values?|[xy]")
_MOST_COLUMNS = 64
_Cell = tuple[str, Array]  # a title, and a real or complex column


def is_numpy_file(path: Path) -> bool:
    return begins_with(path, _ZIP + b"\x03\x04", _ZIP + b"\x05\x06", _SINGLE)


def read_numpy_table(
    path: Path, place: str, told: bool, size: int | None
) -> tuple[Table, tuple[str, ...]]:
    """And any warnings. `place` may name the array that is Δ; or users have `told` the columns.
    A `size` demands so many orbitals."""
    arrays, (chosen, orbital) = _arrays(path), split_place(place)
    if chosen and chosen not in arrays:
        raise InputError(f"{path} has no array {chosen!r}; it holds {listed(list(arrays))}")
    roles = {name: named_column(name).role for name in arrays}
    grid = next((name for name in arrays if roles[name] in ("omega", "imaginary axis")), None)
    rows = len(arrays[grid]) if grid else max(max(own.shape) for own in arrays.values())
    kept = [name for name in arrays if rows in arrays[name].shape]
    grids = (name for name in kept if name != chosen and _is_monotonic(arrays[name]))
    first = grid or next(grids, None)
    if chosen:
        beside = ("omega", "imaginary axis", "f", "keldysh")
        kept = [name for name in kept if name in (chosen, first) or roles[name] in beside]
    _check_names(path, arrays, kept, grid, chosen, told)
    if rows > MAX_TABLE_ROWS:
        raise InputError(f"{path} has too many rows; the limit is {MAX_TABLE_ROWS}")

    by_row = {name: np.moveaxis(arrays[name], arrays[name].shape.index(rows), 0) for name in kept}
    if chosen and orbital and not _holds_matrices(by_row[chosen]):
        raise InputError(f"{path}: {chosen} is no matrix, so it has no orbital {orbital}")
    by_row, warnings = _chosen_parts(path, by_row, orbital, size)
    whole = any(map(_holds_matrices, by_row.values()))
    if whole and (told or not first):
        raise InputError(
            f"{path} holds matrices, which are known by their names and not by columns; save them "
            "with np.savez(file, omega=..., delta=...)"
        )
    cells: list[_Cell] = []
    for name, values in by_row.items():
        is_table = values.ndim <= 2 and values.size <= _MOST_COLUMNS * rows
        if not (is_table or (_holds_matrices(values) and values.shape[1] <= MOST_ORBITALS)):
            raise InputError(
                f"{path}: {name} has the shape {arrays[name].shape}, which is neither a table nor "
                f"matrices over up to {MOST_ORBITALS} orbitals"
            )
        title = name
        if name == first and not grid and (chosen or whole):
            title = "omega"
        elif name == chosen or (values.ndim == 3 and _ANONYMOUS.fullmatch(name)):
            title = name if roles[name] in SPECTRA else "Delta"
        cells += _cells(re.sub(r"[;\n]", " ", title), values)
    unused = [name for name in arrays if name not in kept]
    remarks = f"; its arrays are {listed(kept)}" + (f", without {listed(unused)}" if unused else "")
    return _table(cells, remarks), warnings


def _holds_matrices(values: Array) -> bool:
    return bool(values.ndim == 3 and values.shape[1] == values.shape[2])


def _chosen_parts(
    path: Path, arrays: dict[str, Array], orbital: int | None, size: int | None
) -> tuple[dict[str, Array], tuple[str, ...]]:
    """And any warnings. Δ^R stays a matrix if Δ^K must, and the other way round."""
    matrices = {name: values for name, values in arrays.items() if _holds_matrices(values)}
    if orbital is None and size is None and not all(map(is_scalar, matrices.values())):
        return arrays, ()
    parts, warnings = dict(arrays), tuple[str, ...]()
    for name, values in matrices.items():
        parts[name], found = chosen_part(path, name, values, orbital, size)
        warnings += found
    return parts, warnings


def _cells(title: str, values: Array) -> list[_Cell]:
    """A column stays complex if it, or the matrix that it belongs to, has an imaginary part."""
    if values.ndim == 3:
        values = values if values.imag.any() else values.real
        return [(f"{title}_{a}{b}", values[:, a, b]) for a, b in np.ndindex(values.shape[1:])]
    parts = values.reshape(len(values), -1).T
    title = title if len(parts) == 1 else "column"
    return [(title, part if part.imag.any() else part.real) for part in parts]


def _table(cells: list[_Cell], remarks: str) -> Table:
    columns, imaginary = list[Array](), []
    for _, values in cells:
        columns.append(values.real)
        if np.iscomplexobj(values):
            imaginary.append(len(columns))
            columns.append(values.imag)
    lines, header = np.arange(1, len(columns[0]) + 1), ";".join(title for title, _ in cells)
    values = np.column_stack(columns).astype(float)
    return Table(values, lines, [header], 0, tuple(imaginary), remarks)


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
