"""Numbers, matrices and two-body entries as JSON and TOML hold them, which know no complex ones."""

from typing import Any

import numpy as np

from gpuamea.base.arrays import Array, finite_array
from gpuamea.base.errors import InputError
from gpuamea.io.inputs.text import unknown_key

_PARTS = ("real", "imag")
_DEEPEST = 4  # lists within lists, as in a Coulomb tensor


def unquoted(value: Any) -> Any:
    """A number in quotes as that number, and anything else as it is."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def matrix(name: str, value: Any) -> Array:
    """From a list of rows, or a table with `real` and `imag`."""
    if not isinstance(value, dict):
        return finite_array(name, value, float)
    given = _parts(name, value)
    parts = {key: finite_array(f"{name}.{key}", part, float) for key, part in given.items()}
    if len(parts) == 2 and (real := parts["real"].shape) != (imag := parts["imag"].shape):
        raise InputError(f"{name}.real has shape {real}, but {name}.imag has {imag}")
    return np.asarray(parts.get("real", 0) + 1j * parts.get("imag", 0))


def numbers(name: str, value: Any, depth: int = _DEEPEST) -> Any:
    """With each table of `real` and `imag` as complex numbers. Anything wrong stays as it is, for
    the class that takes it to refuse."""
    if isinstance(value, dict):
        return matrix(name, value).tolist()
    if isinstance(value, list) and depth:
        return [numbers(name, item, depth - 1) for item in value]
    if isinstance(value, bool):
        raise InputError(f"{name} must hold only numbers, but has {str(value).lower()}")
    return unquoted(value)


def two_body_entries(name: str, value: Any) -> Any:
    """A table of `real` and `imag` has a list of entries for each, with indices of its own."""
    if not isinstance(value, dict):
        return numbers(name, value)
    entries: list[Any] = []
    for key, part in _parts(name, value).items():
        match numbers(f"{name}.{key}", part):
            case [[list(), *_], *_]:  # a whole tensor
                return numbers(name, value)
            case list(rows):
                entries += rows if key == "real" else map(_times_i, rows)
            case _:
                raise InputError(f"{name}.{key} must be a list of entries: four indices, and V")
    return entries


def _times_i(entry: Any) -> Any:
    match entry:
        case [*indices, int() | float() | complex() as strength]:
            return [*indices, 1j * strength]
    return entry


def _parts(name: str, table: dict[str, Any]) -> dict[str, Any]:
    lowered = {key.strip().lower(): part for key, part in table.items()}
    for key in lowered:
        if key not in _PARTS:
            raise InputError(f"in {name}: {unknown_key(key, _PARTS)}")
    if len(lowered) < len(table):
        raise InputError(f"a key appears twice in {name}, spelled in two ways")
    return {key: part for key, part in lowered.items() if part is not None}
