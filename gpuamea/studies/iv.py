"""The current against the bias, extrapolated to χ = 0."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpuamea.arrays import finite_array
from gpuamea.errors import InputError
from gpuamea.fit.bath import FitOptions
from gpuamea.limits import MAX_SWEEP_POINTS
from gpuamea.models.irlm import Irlm, in_scaling_regime, landauer_current, self_dual_current
from gpuamea.models.problem import Problem
from gpuamea.options import Sampling
from gpuamea.studies.context import Context, shares
from gpuamea.studies.fitting import fit_problems
from gpuamea.studies.impurity import chain_problem, check_size, extrapolations, stage_cost
from gpuamea.studies.irlm import AuxiliaryIrlm
from gpuamea.studies.results import IrlmResult, IvPoint, IvResult, IvSize
from gpuamea.studies.session import run_study
from gpuamea.trees import stored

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
) -> IvResult:
    """I(V) of the paper's IRLM for each hopping: each size is sampled, then I(χ) is extrapolated
    along a straight line to χ = 0."""
    hoppings, biases = (
        finite_array(n, v, float).ravel().tolist()
        for n, v in (("hopping", hopping), ("bias", bias))
    )
    if not 1 <= len(hoppings) * len(biases) <= MAX_SWEEP_POINTS:
        raise InputError(
            f"a sweep must have 1 to {MAX_SWEEP_POINTS} points, but has "
            f"{len(hoppings) * len(biases)}"
        )
    sizes = tuple(np.ravel(np.array(sites, object)).tolist())
    study = IvStudy(
        float(interaction),
        tuple(hoppings),
        tuple(biases),
        float(temperature),
        sizes,
        fit or FitOptions(),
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

    def execute(self, context: Context) -> IvResult:
        places = [(hopping, bias) for hopping in self.hopping for bias in self.bias]
        problems = [
            chain_problem(self.interaction, *place, self.temperature, self.sites, self.fit)
            for place in places
        ]
        check_size(context, problems[0])
        fitted = fit_problems(context, problems)
        parts = iter(shares([stage_cost(size) for baths in fitted for size in baths]))
        points = []
        for number, ((hopping, bias), problem, baths) in enumerate(
            zip(places, problems, fitted, strict=True), 1
        ):
            name = f"point {number} (V = {bias:g})"
            sizes = [
                AuxiliaryIrlm(problem, baths[n]).solve(
                    context, f"{name}, {n} bath sites", next(parts)
                )
                for n in baths
            ]
            points.append(self._point(hopping, bias, problem, sizes))
        warnings = tuple(self._warnings(points))
        return IvResult(
            interaction=self.interaction,
            temperature=self.temperature,
            points=tuple(points),
            warnings=warnings,
        )

    def _point(
        self, hopping: float, bias: float, problem: Problem, sizes: list[IrlmResult]
    ) -> IvPoint:
        line = extrapolations(problem, sizes).get("current")
        value, error, systematic, *parts = (
            float(getattr(line, name, np.nan))
            for name in ("value", "error", "systematic_error", *_PARTS)
        )
        exact = np.nan
        if self.interaction == 2:
            exact = self_dual_current(bias, hopping)
        elif self.interaction == 0:
            exact = landauer_current(Irlm(hopping=hopping), *problem.leads)
        return IvPoint(
            bias=bias,
            hopping=hopping,
            extrapolated=value,
            extrapolated_error=error,
            systematic_error=systematic,
            systematic_parts=dict(zip(_PARTS, parts, strict=True)),
            exact=exact,
            sizes=tuple(
                IvSize(
                    sites=size.sites,
                    chi=size.chi,
                    current=size.current,
                    current_error=size.current_error,
                )
                for size in sizes
                if np.isfinite(size.current)
            ),
        )

    def _warnings(self, points: list[IvPoint]) -> Iterator[str]:
        if any(np.isnan(point.extrapolated) for point in points):
            yield (
                "an extrapolation needs at least two sizes; where there are fewer, only the raw "
                "currents are given"
            )
        if self.interaction == 2 and not all(
            in_scaling_regime(point.bias, point.hopping) for point in points
        ):
            yield (
                "the closed form holds only in the scaling regime, J' ≤ 0.5 and |V| ≤ 2, and "
                "some points lie outside it"
            )
