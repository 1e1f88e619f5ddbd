"""Problem files: a model, its leads, and how to solve it, in TOML."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gpuamea.errors import InputError, one_of
from gpuamea.fit.bath import FitOptions
from gpuamea.leads.lead import Lead
from gpuamea.leads.shapes import FlatBand, Semicircle
from gpuamea.limits import MAX_FREQUENCIES
from gpuamea.models.anderson import Anderson
from gpuamea.models.irlm import Irlm
from gpuamea.models.problem import Problem, SpectrumOptions
from gpuamea.options import Sampling
from gpuamea.storage.tables import read_and_describe
from gpuamea.storage.text import plain_characters, read_text, unknown_key

_LIMIT = 2**20


@dataclass(frozen=True)
class ProblemFile:
    problem: Problem
    sampling: Sampling
    notes: tuple[str, ...]  # on how the leads' tables were read


class _Table(BaseModel):
    """A key that is not given is left to the default of the class that the table describes."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, defer_build=True)

    def given(self, *names: str) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in self.model_fields_set
            if name in names or not names
        }


class _File(_Table):
    model: dict[str, Any]
    leads: list[dict[str, Any]] | dict[str, Any]
    solver: dict[str, Any] = Field(default_factory=dict)
    measure: dict[str, Any] = Field(default_factory=dict)
    title: str = ""


class _Anderson(_Table):
    interaction: float
    level: float | None = None
    field: float | None = None


class _Irlm(_Table):
    interaction: float | None = None
    hopping: float | None = None
    hopping_right: float | None = None
    level: float | None = None


class _Lead(_Table):
    file: str | None = None
    shape: Literal["semicircle", "flat"] | None = None
    gamma: float | None = None
    half_width: float | None = None
    edge_width: float | None = None
    mu: float = 0.0
    temperature: float = 0.025


class _Solver(_Table):
    bath_sites: int | list[int] = 4
    tolerance: float | None = None
    time_limit: float | None = None
    trajectories: int | None = None
    seed: int | None = None
    threads: int | None = None
    device: str | None = None
    precision: str | None = None
    control_variates: bool | None = None
    roulette: bool | None = None
    optimizer: str | None = None
    fit_window: float | None = None
    outside_weight: float | None = None
    fermi_weight: float | None = None
    fermi_width: float | None = None
    rate_penalty: float | None = None


class _Measure(_Table):
    spectrum: bool = False
    omega: list[float] | None = None
    omega_max: float | None = Field(None, gt=0)
    omega_points: int = Field(401, ge=2, le=MAX_FREQUENCIES)
    t_max: float | None = None
    dt: float | None = None
    predict_tail: bool | None = None
    current_check: bool | None = None


_Kind = TypeVar("_Kind", bound=_Table)


def read_problem(path: str | Path) -> ProblemFile:
    """Reads a problem file. Paths in it are relative to its folder."""
    text = read_text(Path(path), _LIMIT)
    try:
        file = _validate(_File, _parse(text), "the file")
        solver = _validate(_Solver, file.solver, "[solver]")
        measure = _validate(_Measure, file.measure, "[measure]")
        model, notes = _model(file.model), list[str]()
        tables = file.leads if isinstance(file.leads, list) else [file.leads]
        leads = [
            _lead(table, number, Path(path).parent, notes) for number, table in enumerate(tables, 1)
        ]
        fit = FitOptions(window=solver.fit_window, **solver.given(*vars(FitOptions())))
        problem = Problem(
            model=model,
            leads=leads,
            bath_sites=solver.bath_sites,
            fit=fit,
            spectrum=_spectrum(measure),
        )
        return ProblemFile(problem, Sampling(**solver.given(*vars(Sampling()))), tuple(notes))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse(text: str) -> dict[str, Any]:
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
            return tomllib.loads(
                re.sub(
                    r"(?m)^([^#=\n]*=[ \t]*)([^#\n]*?)(?=[ \t]*(#|$))",
                    _as_toml,
                    plain_characters(text),
                )
            )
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


def _validate(kind: type[_Kind], table: dict[str, Any], place: str) -> _Kind:
    lowered = {key.strip().lower().replace("-", "_"): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise InputError(f"a key appears twice in {place}, spelled in two ways")
    for key, value in lowered.items():
        if key not in kind.model_fields:
            homes = [
                name
                for name, other in (
                    ("[solver]", _Solver),
                    ("[measure]", _Measure),
                    ("[[leads]]", _Lead),
                )
                if key in other.model_fields
            ]
            raise InputError(
                f"in {place}: "
                + (
                    f"unknown key {key!r}; it belongs under {homes[0]}"
                    if homes
                    else unknown_key(key, kind.model_fields)
                )
            )
        if isinstance(value, bool) and "bool" not in str(kind.model_fields[key].annotation):
            raise InputError(f"in {place}: {key} cannot be true or false")
        if isinstance(value, str) and key != "file":
            lowered[key] = value.strip().lower()
    try:
        return kind.model_validate(lowered)
    except ValidationError as error:
        first = error.errors()[0]
        cause = (
            "is missing"
            if first["type"] == "missing"
            else f"is {first['input']!r}, but {first['msg'].lower()}"
        )
        raise InputError(f"in {place}: {first['loc'][0]} {cause}") from None


def _model(table: dict[str, Any]) -> Anderson | Irlm:
    rest = {key: value for key, value in table.items() if key.strip().lower() != "kind"}
    kinds = [str(value).strip().lower() for key, value in table.items() if key not in rest]
    if not kinds:
        strays = [
            key for key in rest if key.lower() not in _Anderson.model_fields | _Irlm.model_fields
        ]
        raise InputError(
            "in [model]: "
            + (
                unknown_key(strays[0], ["kind"])
                if strays
                else 'kind is missing; give "anderson" or "irlm"'
            )
        )
    if one_of("kind in [model]", kinds[0], ("anderson", "irlm")) == "irlm":
        return Irlm(**_validate(_Irlm, rest, "[model]").given())
    return Anderson(**_validate(_Anderson, rest, "[model]").given())


def _lead(table: dict[str, Any], number: int, folder: Path, notes: list[str]) -> Lead:
    lead = _validate(_Lead, table, f"lead {number}")
    numbers = lead.given("gamma", "half_width", "edge_width")
    try:
        if (lead.file is None) == (lead.shape is None):
            raise InputError("give either file or shape")
        if lead.file is not None:
            if numbers:
                raise InputError(f"{min(numbers)} goes with shape, not with file")
            tabulated, note = read_and_describe(
                folder / Path(lead.file).expanduser(), lead.mu, lead.temperature
            )
            notes.append(note)
            return tabulated
        if lead.shape == "semicircle" and "edge_width" in numbers:
            raise InputError("edge_width goes with the flat shape only")
        shape = FlatBand if lead.shape == "flat" else Semicircle
        return shape(mu=lead.mu, temperature=lead.temperature, **numbers)
    except InputError as error:
        raise InputError(f"in lead {number}: {error}") from None


def _spectrum(measure: _Measure) -> SpectrumOptions | None:
    if not measure.spectrum:
        return None
    if (measure.omega_max is None and measure.given("omega_points")) or (
        measure.omega and measure.omega_max
    ):
        raise InputError(
            "in [measure]: give either omega, or omega_max with or without omega_points"
        )
    omega = (
        np.linspace(-measure.omega_max, measure.omega_max, measure.omega_points)
        if measure.omega_max
        else measure.omega
    )
    return SpectrumOptions(
        omega=omega, **measure.given("t_max", "dt", "predict_tail", "current_check")
    )
