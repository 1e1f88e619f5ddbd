"""Problem files: a model, its leads, and how to solve it, in TOML."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import Field

from gpuamea.base.errors import InputError, one_of
from gpuamea.base.limits import MAX_FREQUENCIES
from gpuamea.base.messages import Kind, ResultWarning
from gpuamea.base.options import SAMPLING_FIELDS, Sampling
from gpuamea.base.paths import as_path
from gpuamea.io.inputs import toml
from gpuamea.io.inputs.problem_file import LOOP_KEYS, PROBLEM_KEYS, ProblemFile
from gpuamea.io.inputs.systems import matrix, unquoted
from gpuamea.io.inputs.text import read_text, unknown_key
from gpuamea.io.inputs.toml import Table, keys_of, table_with
from gpuamea.models.anderson import Anderson
from gpuamea.models.bath import FitOptions
from gpuamea.models.impurity import Impurity, Model
from gpuamea.models.irlm import Irlm
from gpuamea.models.lattice import DEFAULT_TEMPERATURE, Bethe
from gpuamea.models.leads.lead import Lead
from gpuamea.models.leads.shapes import FlatBand, Lorentzian, Semicircle
from gpuamea.models.measures import SpectrumOptions
from gpuamea.models.problem import Problem

_LIMIT = 2**20
_SHAPES: dict[str, Callable[..., Lead]] = {
    "semicircle": Semicircle,
    "flat": FlatBand,
    "lorentzian": Lorentzian,
}
_COLDEST = 5e-4  # of Γ; a default temperature below it suggests another unit of energy
_OF_ANY_LEAD = ("file", "columns", "shape", "mu", "temperature", "orbital")  # the rest is a shape's


class _File(Table):
    model: dict[str, Any]
    leads: list[dict[str, Any]] | dict[str, Any] = Field(default_factory=list)
    lattice: dict[str, Any] | None = None
    solver: dict[str, Any] = Field(default_factory=dict)
    measure: dict[str, Any] = Field(default_factory=dict)
    title: str = ""


class _Impurity(Table):
    hamiltonian: list[Any] | dict[str, Any]
    interaction: list[Any] | None = None
    spin: bool = True
    field: float = 0.0


class _Lead(Table):
    file: str | None = None
    columns: list[str] | str | None = None
    shape: Literal[*_SHAPES] | None = None  # type: ignore[valid-type]
    gamma: float | None = None
    half_width: float | None = None
    edge_width: float | None = None
    centre: float | str | None = None
    center: float | str | None = None
    mu: float = 0.0
    temperature: float = DEFAULT_TEMPERATURE
    orbital: int | None = None


class _Lattice(Table):
    kind: Literal["bethe"] = "bethe"
    half_width: float = 1.0
    temperature: float | None = None
    filling: float | None = None
    iterations: int | None = None
    convergence: float | None = None
    mixing: float | None = None


class _Measure(Table):
    spectrum: bool = False
    orbitals: list[int] | int | None = None
    omega: list[float] | None = None
    omega_max: float | None = Field(None, gt=0)
    omega_points: int = Field(401, ge=2, le=MAX_FREQUENCIES)
    t_max: float | None = None
    dt: float | None = None
    predict_tail: bool | None = None
    current_check: bool | None = None


_ONLY_IN_A_CALL = ("output", "force", "communicator", "progress")
_FIT_KEYS = keys_of(FitOptions)
SolverKeys = table_with(
    keys_of(Problem, PROBLEM_KEYS),
    {"bath_sites": (int | list[int], None)},
    keys_of(Sampling, [name for name in SAMPLING_FIELDS if name not in _ONLY_IN_A_CALL]),
    {"fit_window" if name == "window" else name: key for name, key in _FIT_KEYS.items()},
)
_HOMES: dict[str, type[Table]] = {
    "[solver]": SolverKeys,
    "[measure]": _Measure,
    "[[leads]]": _Lead,
    "[lattice]": _Lattice,
}
_MODELS: dict[str, type[Table]] = {
    "anderson": table_with(keys_of(Anderson)),
    "irlm": table_with(keys_of(Irlm)),
    "impurity": _Impurity,
}
_validate = partial(toml.validate, homes=_HOMES)


def read_problem(path: str | Path) -> ProblemFile:
    """Reads a problem file.

    Args:
        path: A TOML file. Paths in it are relative to its folder.

    Returns:
        Its `problem` and its `sampling`, with `notes` on how tables were read, and `warnings`.

    >>> text = '[model]\\nkind = "anderson"\\ninteraction = 3\\n[[leads]]\\nshape = "flat"'
    >>> _ = Path("dot.toml").write_text(text)
    >>> read_problem("dot.toml").problem.model
    Anderson(interaction=3.0, level=None, field=0.0)
    """
    path = as_path(path)
    text = read_text(path, _LIMIT)
    try:
        return _problem_file(_validate(_File, toml.parse(text), "the file"), path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _problem_file(file: _File, path: Path) -> ProblemFile:
    solver = _validate(SolverKeys, file.solver, "[solver]")
    measure = _validate(_Measure, file.measure, "[measure]")
    lattice = None if file.lattice is None else _validate(_Lattice, file.lattice, "[lattice]")
    model, notes, paths = _model(file.model), list[str](), [path]
    listed = file.leads if isinstance(file.leads, list) else [file.leads]
    tables, warnings = (
        [_lead_table(table, k) for k, table in enumerate(listed, 1)],
        list[ResultWarning](),
    )
    leads = [_lead(table, k, paths, notes, warnings) for k, table in enumerate(tables, 1)]
    if not leads and not lattice:
        raise InputError("in the file: leads is missing")
    bethe = Bethe(**lattice.given("half_width", "temperature"), leads=leads) if lattice else None
    problem = Problem(
        model=model,
        leads=leads or [Semicircle()],
        orbitals=_orbitals(tables, model),
        fit=FitOptions(**solver.given("fit_window", *_FIT_KEYS)),
        spectrum=_spectrum(measure) if measure.spectrum or lattice else None,
        **solver.given(*PROBLEM_KEYS),
    )
    warnings += _temperature_warnings(tables, leads, lattice)
    warnings += map(Kind.IDLE_SETTING.warning, _idle_keys(problem, measure, lattice))
    return ProblemFile(
        problem,
        Sampling(**solver.given(*SAMPLING_FIELDS)),
        tuple(notes),
        tuple(warnings),
        tuple(paths),
        bethe,
        lattice.given(*LOOP_KEYS) if lattice else {},
        tuple(solver.given()),
    )


def _idle_keys(problem: Problem, measure: _Measure, lattice: _Lattice | None) -> Iterator[str]:
    model = problem.model
    if problem.spectrum is None and (idle := measure.given().keys() - {"spectrum"}):
        yield f"{', '.join(sorted(idle))} in [measure]: no effect without spectrum = true"
    if problem.spectrum and measure.given("current_check") and model.checked_contact is None:
        yield "current_check in [measure] has no effect on this kind of model"
    if lattice and lattice.filling is not None and vars(model).get("level") is not None:
        yield "level in [model] has no effect, since filling sets it"


def _model(table: dict[str, Any]) -> Model:
    rest = {key: value for key, value in table.items() if key.strip().lower() != "kind"}
    kinds = [str(value).strip().lower() for key, value in table.items() if key not in rest]
    if not kinds:
        known = {key for kind in _MODELS.values() for key in kind.model_fields}
        if strays := [key for key in rest if key.lower() not in known]:
            raise InputError(f"in [model]: {unknown_key(strays[0], ['kind'])}")
        raise InputError('in [model]: kind is missing; give "anderson", "irlm" or "impurity"')
    kind = one_of("kind in [model]", kinds[0], tuple(_MODELS))
    given = _validate(_MODELS[kind], rest, "[model]").given()
    if kind == "impurity":
        return Impurity(matrix("hamiltonian", given.pop("hamiltonian")), **given)
    return Irlm(**given) if kind == "irlm" else Anderson(**given)


def _lead_table(table: dict[str, Any], number: int) -> _Lead:
    for key, value in table.items():
        several = key.lower() == "orbital" and isinstance(value, list) and len(value) > 1
        if (
            several
            or key.lower() == "couplings"
            or (key.lower() == "orbitals" and isinstance(value, list))
        ):
            raise InputError(
                f"in lead {number}: {key} is {value}, but a lead touches one orbital. One that is "
                "shared needs `couplings`, which this version does not have; a lead for each "
                "orbital would leave out their interference"
            )
    return _validate(_Lead, table, f"lead {number}")


def _orbitals(tables: list[_Lead], model: Model) -> list[int] | None:
    given = [table.orbital for table in tables]
    if all(orbital is None for orbital in given):
        return None
    if None in given and model.general().orbitals > 1:
        raise InputError(f"in lead {given.index(None) + 1}: orbital is missing")
    return [orbital or 0 for orbital in given]


def _lead(
    lead: _Lead, number: int, paths: list[Path], notes: list[str], warnings: list[ResultWarning]
) -> Lead:
    numbers = {key: value for key, value in lead.given().items() if key not in _OF_ANY_LEAD}
    for key in numbers.keys() & {"centre", "center"}:
        numbers[key] = unquoted(numbers[key])  # as for any other key
    try:
        if (lead.file is None) == (lead.shape is None):
            raise InputError("give either file or shape")
        if lead.file is not None:
            from gpuamea.io.inputs.members import split_name
            from gpuamea.io.inputs.tables import read_and_describe

            if numbers:
                raise InputError(f"{min(numbers)} goes with shape, not with file")
            name = paths[0].parent / Path(lead.file).expanduser()
            tabulated, note, doubts = read_and_describe(
                name, lead.mu, lead.temperature, lead.columns
            )
            notes.append(note)
            warnings += [Kind.LEAD_TABLE.warning(f"in lead {number}: {text}") for text in doubts]
            paths.append(split_name(name)[0])
            return tabulated
        if lead.columns is not None:
            raise InputError("columns goes with file, not with shape")
        if lead.shape != "flat" and "edge_width" in numbers:
            raise InputError("edge_width goes with the flat shape only")
        return _SHAPES[str(lead.shape)](mu=lead.mu, temperature=lead.temperature, **numbers)
    except InputError as error:
        raise InputError(f"in lead {number}: {error}") from None


def _temperature_warnings(
    tables: list[_Lead], leads: list[Lead], lattice: _Lattice | None
) -> Iterator[ResultWarning]:
    widths = [lead.resonance_width() for lead in leads]
    for number, (table, lead) in enumerate(zip(tables, leads, strict=True), 1):
        if lead.thermal() is None and (idle := table.given("mu", "temperature")):
            yield Kind.IDLE_SETTING.warning(
                f"lead {number} has a distribution of its own, so there is no effect of "
                f"{' and '.join(idle)}"
            )
        elif lead.thermal() and not table.given("temperature"):
            yield from default_temperature_warning(f"lead {number}", sum(widths), "Γ")
    if lattice and not leads and lattice.temperature is None:
        yield from default_temperature_warning("the lattice", lattice.half_width, "D")


def default_temperature_warning(owner: str, scale: float, symbol: str) -> Iterator[ResultWarning]:
    if not _COLDEST < (ratio := DEFAULT_TEMPERATURE / scale) < 1:
        yield Kind.DEFAULT_TEMPERATURE.warning(
            f"{owner} was given no temperature, and the default T = {DEFAULT_TEMPERATURE:g} is "
            f"{ratio:.3g} {symbol} in this unit of energy; give temperature"
        )


def _spectrum(measure: _Measure) -> SpectrumOptions:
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
    options = measure.given("t_max", "dt", "predict_tail", "current_check", "orbitals")
    return SpectrumOptions(omega=omega, **options)
