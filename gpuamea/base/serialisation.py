"""Frozen dataclasses as plain trees of dicts, lists, arrays, numbers and text, and back.

Files, cache keys and JSON output are all made from these trees.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}


def stored(name: str) -> Callable[[_Class], _Class]:
    """Lets a dataclass be rebuilt from a tree. The file format holds `name` and its fields."""

    def register(cls: _Class) -> _Class:
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return register


def to_tree(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {
            field.name: to_tree(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
        return {"type": _NAMES[type(value)], **fields}
    if isinstance(value, dict):
        return {key: to_tree(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_tree(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def from_tree(tree: Any) -> Any:
    if isinstance(tree, list):
        return tuple(from_tree(item) for item in tree)
    if not isinstance(tree, dict):
        return tree
    fields = {key: from_tree(item) for key, item in tree.items() if key != "type"}
    return _CLASSES[tree["type"]](**fields) if "type" in tree else fields


def leaves(tree: Any, path: str = "") -> dict[str, Any]:
    """Every number, array and text of a tree, by its path."""
    if not isinstance(tree, dict | list):
        return {path: tree}
    items = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return {p: leaf for key, item in items for p, leaf in leaves(item, f"{path}/{key}").items()}


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for path, leaf in sorted(leaves(to_tree(value)).items()):
        content = (
            (leaf.shape, leaf.dtype.str, leaf.tobytes()) if isinstance(leaf, np.ndarray) else leaf
        )
        digest.update(repr((path, content)).encode())
    return digest.hexdigest()
