"""Trees of earlier file formats, as the present one would hold them."""

from typing import Any

# By the last version that lacks them: the fields of each stored class whose default is not what
# such a file meant.
_MEANT: dict[int, dict[str, dict[str, Any]]] = {
    1: {
        "fit_options": {"cost": "paper"},
        "impurity_study": {"first_format": True},
        "iv_study": {"first_format": True},
        "evolve_study": {"first_format": True},
    },
    2: {"fit_options": {"rates": "positive"}},
}
_RENAMED = {"focus": "scales", "forced": "commutator"}


def migrated(tree: Any, version: int) -> Any:
    if not isinstance(tree, dict | list):
        return tree
    if isinstance(tree, list):
        return [migrated(item, version) for item in tree]
    added: dict[str, Any] = {}
    for last, classes in _MEANT.items():
        if version <= last:
            added |= classes.get(tree.get("type", ""), {})
    return added | {_RENAMED.get(key, key): migrated(item, version) for key, item in tree.items()}
