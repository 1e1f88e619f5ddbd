"""System files: a Lindblad system in JSON."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array, finite_array
from gpuamea.base.errors import InputError, instance
from gpuamea.io.inputs.text import plain_characters, read_text, unknown_key
from gpuamea.lindblad.system import LindbladSystem

_MATRICES = ("hamiltonian", "gamma1", "gamma2")
_KEYS = (*_MATRICES, "interactions", "about", "comment", "description", "name", "source")
_STRING = r'("(?:[^"\\\n]|\\.)*")'
_LIMIT = 8 * 2**20


def read_system(path: str | Path) -> LindbladSystem:
    """Reads `{"hamiltonian": ..., "gamma1": ..., "gamma2": ..., "interactions": [[i, j, U], ...]}`.

    A matrix is a list of rows, or `{"real": rows, "imag": rows}`.

    Args:
        path: A JSON file.

    Returns:
        The `LindbladSystem`.

    >>> text = '{"hamiltonian": [[0]], "gamma1": [[0.3]], "gamma2": [[0.1]]}'
    >>> _ = Path("level.json").write_text(text)
    >>> read_system("level.json").modes
    1
    """
    text = read_text(Path(instance("path", path, (str, os.PathLike), "a file's name")), _LIMIT)
    try:
        return _system(_parse(text))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str) -> Any:
    """JSON, with comments and trailing commas allowed."""

    def keep_strings(match: re.Match[str]) -> str:
        return match[1] or "\n" * match[0].count("\n")

    def attempt(source: str) -> Any:
        source = re.sub(_STRING + r"|//.*|#.*|/\*(?s:.*?)\*/", keep_strings, source)
        source = re.sub(_STRING + r"|,(?=\s*[\]}])", keep_strings, source)
        return json.loads(source, object_pairs_hook=_without_repeats)

    try:
        try:
            return attempt(text.lstrip("\ufeff"))
        except json.JSONDecodeError:
            return attempt(plain_characters(text))
    except json.JSONDecodeError as error:
        raise InputError(
            f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}"
        ) from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(
            "not valid JSON: it is nested too deeply or has an overlong number"
        ) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key.strip().lower() in table:
            raise InputError(f"the key {key!r} appears twice; keep one")
        table[key.strip().lower()] = value
    return table


def _system(tree: Any) -> LindbladSystem:
    if not isinstance(tree, dict):
        raise InputError(f"a system must be an object with the keys {', '.join(_MATRICES)}")
    for key in tree:
        if key not in _KEYS and not key.startswith(("_", "$")):
            raise InputError(unknown_key(key, _KEYS[:4]))
    for key in _MATRICES:
        if tree.get(key) is None:
            remedy = "" if key == "hamiltonian" else "; give a matrix of zeros if there is none"
            raise InputError(f"{key} is missing{remedy}")
    interactions = tree.get("interactions") or []
    if not isinstance(interactions, list):
        raise InputError("interactions must be a list of [i, j, U]")
    pairs = [
        [unquoted(part) for part in entry] if isinstance(entry, list) else entry
        for entry in interactions
    ]
    hamiltonian, gamma1, gamma2 = (matrix(key, tree[key]) for key in _MATRICES)
    return LindbladSystem(hamiltonian, gamma1, gamma2, pairs)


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
    for key in value:
        if key not in ("real", "imag"):
            raise InputError(f"in {name}: {unknown_key(key, ('real', 'imag'))}")
    given = [key for key in value if value[key] is not None]
    parts = {key: finite_array(f"{name}.{key}", value[key], float) for key in given}
    if len(parts) == 2 and (real := parts["real"].shape) != (imag := parts["imag"].shape):
        raise InputError(f"{name}.real has shape {real}, but {name}.imag has {imag}")
    return np.asarray(parts.get("real", 0) + 1j * parts.get("imag", 0))
