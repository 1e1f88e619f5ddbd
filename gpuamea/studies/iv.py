"""The current of the paper's model against the bias."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuamea.base.arrays import finite_array
from gpuamea.base.errors import InputError, finite
from gpuamea.base.limits import MAX_IV_POINTS
from gpuamea.base.options import Effort, Sampling
from gpuamea.base.serialisation import stored
from gpuamea.models import irlm
from gpuamea.models.bath import FitOptions
from gpuamea.models.problem import Problem
from gpuamea.results import IvPoint, IvResult, IvSize, rates_of
from gpuamea.runtime.context import Context
from gpuamea.runtime.session import run_study
from gpuamea.statistics.extrapolation import Extrapolation
from gpuamea.studies.arguments import FIT_KEYS, fit_with, with_options
from gpuamea.studies.run import chain_problem
from gpuamea.studies.steps.accuracy import climb
from gpuamea.studies.steps.method import planned
from gpuamea.studies.steps.sizes import BathsBySize, check_size, fit_problems, solve_sizes
from gpuamea.uncertainty.steady import Assembly

_SHARED_SITES = 17  # up to which a point is too small to keep several ranks busy
_PARTS = ("scatter", "leave_one_out", "noninteracting")


def iv(
    *,
    interaction: float = 2.0,
    hopping: float | Sequence[float] = 0.5,
    bias: float | Sequence[float] = (0.6, 1.2, 2.0),
    temperature: float = 0.025,
    sites: int | Sequence[int] = (7, 9, 11, 13),
    fit: FitOptions | None = None,
    sampling: Sampling | None = None,
    method: str | None = None,
    excitations: int | None = None,
    accuracy: float | None = None,
    noise: bool = False,
    cost: str | None = None,
    rates: str | None = None,
    **settings: Any,
) -> IvResult:
    """I(V) of the `Irlm` between two chains, beside the closed form where there is one.

    Args:
        interaction: U.
        hopping: J'; there is one curve for each value.
        bias: The values of V.
        temperature: T of both leads.
        sites: The sizes of the auxiliary system to solve, each odd.
        fit: As for `current`, and so are `sampling`, `method`, `excitations`, `accuracy`, `noise`,
            `cost` and `rates`.
        settings: Any field of `Sampling` or `FitOptions`.

    Returns:
        A result with `points`. Each has the current of all `sizes`, and in `extrapolated` the best
        estimate of the limit; under the paper's cost, that is a straight line in χ.

    >>> (point,) = iv(interaction=0, bias=1, sites=(7, 9), method="ci").points
    >>> round(point.extrapolated / point.exact, 2)
    1.0
    """
    sampling, changes = with_options(iv, sampling, settings, FIT_KEYS)
    hoppings, biases = (
        tuple(finite_array(name, values, float).ravel().tolist())
        for name, values in (("hopping", hopping), ("bias", bias))
    )
    if not 1 <= (count := len(hoppings) * len(biases)) <= MAX_IV_POINTS:
        raise InputError(f"a sweep must have 1 to {MAX_IV_POINTS} points, but has {count}")
    study = IvStudy(
        finite("interaction", interaction),
        hoppings,
        biases,
        finite("temperature", temperature),
        tuple(np.ravel(np.array(sites, object)).tolist()),
        fit_with(fit, cost=cost, rates=rates, **changes),
        method,
        excitations,
        accuracy,
        bool(noise),
    )
    return run_study(study, sampling)


@stored("iv_study")
@dataclass(frozen=True)
class IvStudy:
    interaction: float
    hopping: tuple[float, ...]
    bias: tuple[float, ...]
    temperature: float
    sites: tuple[int, ...]
    fit: FitOptions
    method: str | None = None
    excitations: int | None = None
    accuracy: float | None = None
    noise: bool = False
    first_format: bool = False

    def execute(self, context: Context) -> IvResult:
        places = [(hopping, bias) for hopping in self.hopping for bias in self.bias]
        problems = [self._problem(*place) for place in places]
        method = planned(context, problems[0], problems[0].solver("trajectories"))
        fitted: list[BathsBySize] = []
        if self.accuracy is None:
            check_size(context, problems[0], method)
            fitted = [{}] * len(problems) if method.signed else fit_problems(context, problems)

        def solved(
            own: Context, number: int, share: float = 1.0
        ) -> tuple[Assembly, tuple[str, ...]]:
            problem, label = problems[number], f"point {number + 1} (V = {places[number][1]:g}), "
            if not self.first_format:
                own.begin_point(number)
            if self.accuracy is not None:
                last, result = climb(own, problem, method, label)
                return Assembly(
                    replace(last.problem, bath_sites=list(last.solved)), last.solved
                ), result.warnings
            effort, old = Effort(tolerance=own.tolerance, share=share), self.first_format
            sizes = solve_sizes(
                own, problem, fitted[number], method, effort, label=label, first_format=old
            )
            assembly = Assembly(problem, sizes, compared=not old)
            return assembly, assembly.warnings()

        if fitted and not self.first_format and max(self.sites) <= _SHARED_SITES:
            context.in_advance(solved, len(places))
        points, warnings, signed = [], [], []
        for number, (hopping, bias) in enumerate(places):
            assembly, found = solved(context, number, 1 / (len(places) - number))
            signed.append(assembly.signed)
            points.append(self._point(hopping, bias, assembly))
            warnings += [f"at J' = {hopping:g}, V = {bias:g}: {text}" for text in found]
        return IvResult(
            interaction=self.interaction,
            temperature=self.temperature,
            points=tuple(points),
            cost=self.fit.cost,
            rates=rates_of(*signed),
            warnings=(*self._warnings(points), *warnings),
        )

    def _problem(self, hopping: float, bias: float) -> Problem:
        plain = chain_problem(
            self.interaction, hopping, bias, self.temperature, self.sites, self.fit
        )
        return replace(
            plain,
            method=self.method,
            excitations=self.excitations,
            accuracy=self.accuracy,
            noise=self.noise,
        )

    def _point(self, hopping: float, bias: float, assembly: Assembly) -> IvPoint:
        line = assembly.extrapolations().get("current")
        value, error, systematic, *parts = (
            float(getattr(line, name, np.nan))
            for name in ("value", "error", "systematic_error", *_PARTS)
        )
        exact, exact_noise = np.nan, None
        if self.interaction == 2:
            exact = irlm.self_dual_current(bias, hopping)
            exact_noise = irlm.self_dual_noise(bias, hopping) if self.noise else None
        elif self.interaction == 0:
            exact = irlm.landauer_current(irlm.Irlm(hopping=hopping), *assembly.problem.leads)
        sizes = [_size(assembly, size) for size in assembly.problem.sizes]
        return IvPoint(
            bias=bias,
            hopping=hopping,
            extrapolated=value,
            extrapolated_error=error,
            extrapolated_systematic=systematic,
            systematic_error=systematic,
            systematic_parts=dict(zip(_PARTS, parts, strict=True)) | _named_parts(line),
            exact=exact,
            exact_noise=exact_noise,
            sizes=tuple(size for size in sizes if np.isfinite(size.current)),
        )

    def _warnings(self, points: list[IvPoint]) -> Iterator[str]:
        if any(np.isnan(point.extrapolated) for point in points):
            yield (
                "an extrapolation needs at least two sizes; where there are fewer, only the raw "
                "currents are given"
            )
        regimes = (irlm.in_scaling_regime(point.bias, point.hopping) for point in points)
        if self.interaction == 2 and not all(regimes):
            yield (
                "the closed form holds only in the scaling regime, J' ≤ 0.5 and |V| ≤ 2, and "
                "some points lie outside it"
            )


def _named_parts(line: Extrapolation | None) -> dict[str, float]:
    parts = {name: getattr(line, name, None) for name in ("truncation", "bath_size", "stand_ins")}
    return {name: float(part) for name, part in parts.items() if part is not None}


def _size(assembly: Assembly, size: int) -> IvSize:
    found, solved = assembly.found[size], assembly.solved[size]
    numbers = {}
    for name in found.keys() & {"current", "noise", "fano"}:
        numbers[name], numbers[f"{name}_error"] = float(found[name].value), float(found[name].error)
        numbers[f"{name}_systematic"] = float(assembly.systematic(name, size))
    modes = solved.auxiliary.embedding.system.modes
    return IvSize(sites=modes, chi=sum(bath.chi for bath in solved.baths), **numbers)
