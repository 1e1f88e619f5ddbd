"""Trees of earlier file formats, as the present one would hold them."""

from typing import Any

from gpuamea.base.messages import kind_of

_RENAMED = {"focus": "scales", "forced": "commutator"}
_DROPPED = ("first_format", "by_lead", "transformed_equations")
_STUDIES = ("impurity_study", "iv_study", "evolve_study")  # of which io/old_studies.py has others


def migrated(tree: Any, version: int) -> Any:
    if isinstance(tree, list):
        return [migrated(item, version) for item in tree]
    if not isinstance(tree, dict):
        return tree
    kept = {_RENAMED.get(key, key): item for key, item in tree.items() if key not in _DROPPED}
    found = {key: migrated(item, version) for key, item in kept.items()}
    kind = tree.get("type")
    if kind == "fit_options" and version <= 2:  # their defaults are not what such a file meant
        found = {"rates": "positive", "cost": "paper"} | found
    if kind == "outcome" and version == 1:
        found = {"method": "trajectories"} | found
    if "affords_ci" in found:
        found["signed_choice"] = "ci" if found.pop("affords_ci") else None
    # A file of version 2 marks a study that it took over from version 1.
    if kind in _STUDIES and tree.get("first_format", version == 1):
        found["type"] = f"{kind}_1"
    elif kind == "impurity_study" and version == 2:
        found["type"] = "impurity_study_2"
    elif kind == "evolve_study" and not tree.get("by_lead", version > 2):
        found["type"] = "evolve_study_2"
    if kind and "warnings" in found:  # plain text becomes a warning of unknown kind
        found["warnings"] = [kind_of(text).warning(text) for text in found["warnings"]]
    return found
