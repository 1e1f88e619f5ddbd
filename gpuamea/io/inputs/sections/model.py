"""[model] in a problem file."""

from collections.abc import Mapping
from typing import Any

from gpuamea.base.errors import InputError, one_of
from gpuamea.io.inputs.text import unknown_key
from gpuamea.io.inputs.toml import Table, keys_of, plain_key, table_with, validate
from gpuamea.io.inputs.values import matrix, two_body_entries
from gpuamea.models.anderson import Anderson
from gpuamea.models.impurity import Impurity, Model
from gpuamea.models.irlm import Irlm
from gpuamea.models.kanamori import Kanamori


class ImpurityKeys(Table):
    hamiltonian: list[Any] | dict[str, Any]
    interaction: list[Any] | None = None
    kanamori: dict[str, Any] | None = None
    coulomb: list[Any] | dict[str, Any] | None = None
    spin: bool = True
    field: float = 0.0


KanamoriKeys = table_with(keys_of(Kanamori))
_MODELS: dict[str, type[Table]] = {
    "anderson": table_with(keys_of(Anderson)),
    "irlm": table_with(keys_of(Irlm)),
    "impurity": ImpurityKeys,
}
_OF_SEVERAL_ORBITALS = ("kanamori", "coulomb", "hamiltonian", "hund", "inter_orbital")


def read_model(table: dict[str, Any], homes: Mapping[str, type[Table]]) -> Model:
    """`homes` are the tables in which an unknown key may belong."""
    rest = {key: value for key, value in table.items() if key.strip().lower() != "kind"}
    kinds = [str(value).strip().lower() for key, value in table.items() if key not in rest]
    if not kinds:
        known = {key for kind in _MODELS.values() for key in kind.model_fields}
        if strays := [key for key in rest if key.lower() not in known]:
            raise InputError(f"in [model]: {unknown_key(strays[0], ['kind'])}")
        raise InputError('in [model]: kind is missing; give "anderson", "irlm" or "impurity"')
    kind = one_of("kind in [model]", kinds[0], tuple(_MODELS))
    if kind == "impurity":
        return _impurity(validate(ImpurityKeys, rest, "[model]", homes).given(), homes)
    if strays := [key for key in rest if plain_key(key) in _OF_SEVERAL_ORBITALS]:
        raise InputError(
            f'in [model]: kind = "{kind}" takes no {strays[0]}; use kind = "impurity", with a '
            "hamiltonian over the orbitals"
        )
    given = validate(_MODELS[kind], rest, "[model]", homes).given()
    return Irlm(**given) if kind == "irlm" else Anderson(**given)


def _impurity(given: dict[str, Any], homes: Mapping[str, type[Table]]) -> Impurity:
    if "kanamori" in given:
        keys = validate(KanamoriKeys, given["kanamori"], "[model.kanamori]", homes)
        given["kanamori"] = Kanamori(**keys.given())
    given["coulomb"] = two_body_entries("coulomb", given.get("coulomb"))
    return Impurity(matrix("hamiltonian", given.pop("hamiltonian")), **given)
