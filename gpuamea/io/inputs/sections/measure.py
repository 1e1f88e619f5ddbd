"""[measure] in a problem file: the functions of frequency that it asks for."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field

from gpuamea.base.errors import InputError
from gpuamea.base.limits import MAX_FREQUENCIES
from gpuamea.io.inputs.toml import Table
from gpuamea.models.measures import SpectrumOptions, SusceptibilityOptions
from gpuamea.models.problem import Problem

_OF_GRIDS = ("omega", "omega_max", "omega_points", "t_max", "dt")
_OF_SPECTRUM = ("orbitals", "predict_tail", "current_check")


class MeasureKeys(Table):
    spectrum: bool = False
    susceptibility: bool = False
    matsubara: int | None = None
    orbitals: list[int] | int | None = None
    omega: list[float] | None = None
    omega_max: float | None = Field(None, gt=0)
    omega_points: int = Field(401, ge=2, le=MAX_FREQUENCIES)
    t_max: float | None = None
    dt: float | None = None
    predict_tail: bool | None = None
    current_check: bool | None = None


def functions(measure: MeasureKeys, needs_spectrum: bool) -> dict[str, Any]:
    """As arguments of a `Problem`."""
    asked = measure.given("matsubara")
    if measure.spectrum or needs_spectrum:
        asked["spectrum"] = SpectrumOptions(**_grids(measure), **measure.given(*_OF_SPECTRUM))
    if measure.susceptibility:
        asked["susceptibility"] = SusceptibilityOptions(**_grids(measure))
    return asked


def idle_keys(measure: MeasureKeys, problem: Problem) -> Iterator[str]:
    if problem.spectrum:
        if measure.given("current_check") and problem.model.checked_contact is None:
            yield "current_check in [measure] has no effect on this kind of model"
        return
    idle = measure.given(*_OF_SPECTRUM, *(() if problem.susceptibility else _OF_GRIDS)).keys()
    if idle:
        either = "" if idle & set(_OF_SPECTRUM) else " or susceptibility = true"
        yield f"{', '.join(sorted(idle))} in [measure]: no effect without spectrum = true{either}"


def _grids(measure: MeasureKeys) -> dict[str, Any]:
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
    return {"omega": omega, **measure.given("t_max", "dt")}
