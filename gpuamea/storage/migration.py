"""Trees of earlier file formats, as the present one would hold them."""

from typing import Any

# For each stored class, the fields that version 1 lacks and whose default is not what it meant.
_MEANT_BY_VERSION_1: dict[str, dict[str, Any]] = {
    "fit_options": {"cost": "paper"},
    "impurity_study": {"first_format": True},
    "iv_study": {"first_format": True},
    "evolve_study": {"first_format": True},
}


def migrated(tree: Any, version: int) -> Any:
    if version > 1 or not isinstance(tree, dict | list):
        return tree
    if isinstance(tree, list):
        return [migrated(item, version) for item in tree]
    added = _MEANT_BY_VERSION_1.get(tree.get("type", ""), {})
    return added | {key: migrated(item, version) for key, item in tree.items()}
