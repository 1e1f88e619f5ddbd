"""TOML as people type it, and tables of it checked against their keys."""

import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import MISSING, fields
from functools import reduce
from operator import or_
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, create_model

from gpuamea.base.errors import InputError
from gpuamea.io.inputs.text import meant_key, plain_characters, unknown_key


class Table(BaseModel):
    """A key that is not given is left to the default of the class that the table describes."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)

    def given(self, *names: str) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in type(self).model_fields
            if name in self.model_fields_set and (name in names or not names)
        }


Keys = dict[str, Any]  # for each key its type, and None or, if it is required, ...


def keys_of(cls: type, names: Collection[str] = ()) -> Keys:
    """The fields of a dataclass, or those with these names."""
    chosen = (own for own in fields(cls) if own.name in names or not names)
    return {own.name: (own.type, ... if own.default is MISSING else None) for own in chosen}


def table_with(*keys: Keys) -> type[Table]:
    """Of two entries for one key, the later holds."""
    return create_model("Table", __base__=Table, **reduce(or_, keys))


_Kind = TypeVar("_Kind", bound=Table)
_ASSIGNMENT = re.compile(r"(?m)^([^#=\n]*=[ \t]*)([^#\n]*?)(?=[ \t]*(#|$))")
# .5 or 5. within a list or an inline table; or else a string or a comment, which is kept.
_BARE_POINT = re.compile(
    r"""("[^"\n]*"|'[^'\n]*'|#.*)|(?<![\w.])(?:\.\d+|\d+\.)(?:[eE][-+]?\d+)?(?![\w.])"""
)


def parse(text: str) -> dict[str, Any]:
    # In a path, a single backslash is Windows' separator and not an escape.
    text = re.sub(
        r'(?im)^(\s*file\s*=\s*)("[^"\n]*")',
        lambda m: m[1] + re.sub(r"\\+(?!u[0-9a-f]{4})", "/", m[2]),
        text,
    )
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            text = _ASSIGNMENT.sub(_as_toml, plain_characters(text))
            return tomllib.loads(_BARE_POINT.sub(_with_both_digits, text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid TOML: {error}") from None


def _as_toml(match: re.Match[str]) -> str:
    """A value as people type it: .5, 5., 0,5, True, or a word without quotes."""
    value = match[2]
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", value):
        raise InputError(
            f"{match[0].strip()} is ambiguous; write it with a decimal point or without the comma"
        )
    if re.fullmatch(r"[-+]?(\d+[.,]\d*|[.,]\d+)([eE][-+]?\d+)?", value):
        value = repr(float(value.replace(",", ".")))
    elif re.fullmatch(r"[A-Za-z][\w./-]*", value):
        value = f'"{value}"'
    return match[1] + value


def _with_both_digits(match: re.Match[str]) -> str:
    return match[1] or repr(float(match[0]))


def plain_key(key: str) -> str:
    return key.strip().lower().replace("-", "_")


def _stray(key: str, kind: type[Table], place: str, homes: Mapping[str, type[Table]]) -> str:
    if not meant_key(key, kind.model_fields):
        for home, other in homes.items():
            if home != place and (meant := meant_key(key, other.model_fields)):
                spelling = "" if meant == key else f", as {meant!r}"
                return f"unknown key {key!r}; it belongs under {home}{spelling}"
    return unknown_key(key, kind.model_fields)


def validate(
    kind: type[_Kind], table: dict[str, Any], place: str, homes: Mapping[str, type[Table]]
) -> _Kind:
    """`homes` are the tables in which an unknown key may belong."""
    lowered = {plain_key(key): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"a key appears twice in {place}, spelled in two ways")
    for key, value in lowered.items():
        if key not in kind.model_fields:
            raise InputError(f"in {place}: {_stray(key, kind, place, homes)}")
        annotation = str(kind.model_fields[key].annotation)
        if isinstance(value, bool) and "bool" not in annotation:
            remedy = "; give a number" if re.match(r"(<class ')?(int|float)", annotation) else ""
            raise InputError(f"in {place}: {key} cannot be true or false{remedy}")
        if isinstance(value, str) and key != "file":
            lowered[key] = value.strip().lower()
    try:
        return kind.model_validate(lowered)
    except ValidationError as error:
        first = error.errors()[0]
        wrong = f"is {first['input']!r}, but {first['msg'].lower()}"
        cause = "is missing" if first["type"] == "missing" else wrong
        raise InputError(f"in {place}: {first['loc'][0]} {cause}") from None
