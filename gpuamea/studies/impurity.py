"""Impurity problems: fit the leads, solve each size, extrapolate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gpuamea.analysis.extrapolation import Extrapolation, extrapolate
from gpuamea.fit.bath import AuxiliaryBath, FitOptions
from gpuamea.models.anderson import Anderson
from gpuamea.models.baths import stand_in_bath
from gpuamea.models.irlm import Irlm, biased_chains, current_operator, landauer_current
from gpuamea.models.problem import (
    Problem,
    SpectrumOptions,
    bath_sizes,
    fitted_leads,
    irlm_bath_sites,
)
from gpuamea.options import Sampling
from gpuamea.relaxation import steady_density
from gpuamea.studies.anderson import AuxiliaryAnderson
from gpuamea.studies.context import Context, shares
from gpuamea.studies.fitting import fit_problems
from gpuamea.studies.irlm import AuxiliaryIrlm
from gpuamea.studies.results import AndersonResult, ImpurityResult, IrlmResult
from gpuamea.studies.session import run_study
from gpuamea.studies.spectra import Frequencies
from gpuamea.system import Dynamics
from gpuamea.trees import stored

_EXTRAPOLATED = (
    "current",
    "occupation",
    "double_occupancy",
    "currents",
    "conserved_currents",
    "spectral",
)


def run(problem: Problem, sampling: Sampling | None = None) -> AndersonResult | IrlmResult:
    """Solves an impurity between leads in its steady state."""
    return cast(AndersonResult | IrlmResult, run_study(ImpurityStudy(problem), sampling))


def current(
    *,
    interaction: float = 2.0,
    hopping: float = 0.5,
    bias: float = 1.2,
    temperature: float = 0.025,
    sites: int = 13,
    fit: FitOptions | None = None,
    sampling: Sampling | None = None,
) -> IrlmResult:
    """The current of the paper's IRLM, with μ_L = −μ_R = bias/2 and `sites` auxiliary modes."""
    return cast(
        IrlmResult,
        run(chain_problem(interaction, hopping, bias, temperature, [sites], fit), sampling),
    )


def spectrum(
    *,
    interaction: float = 2.0,
    hopping: float = 0.2,
    bias: float = 0.0,
    temperature: float = 0.025,
    sites: int = 13,
    options: SpectrumOptions | None = None,
    fit: FitOptions | None = None,
    sampling: Sampling | None = None,
) -> IrlmResult:
    """A(ω) = −Im G^R(ω)/π of the dot of the paper's IRLM; it is in the result's `spectrum`."""
    problem = chain_problem(interaction, hopping, bias, temperature, [sites], fit)
    return cast(IrlmResult, run(replace(problem, spectrum=options or SpectrumOptions()), sampling))


def chain_problem(
    interaction: float,
    hopping: float,
    bias: float,
    temperature: float,
    sites: Sequence[int],
    fit: FitOptions | None,
) -> Problem:
    return Problem(
        model=Irlm(interaction=interaction, hopping=hopping),
        leads=biased_chains(bias, temperature),
        bath_sites=[irlm_bath_sites(size) for size in sites],
        fit=fit or FitOptions(),
    )


@stored("impurity_study")
@dataclass(frozen=True)
class ImpurityStudy:
    problem: Problem

    def execute(self, context: Context) -> ImpurityResult:
        problem = self.problem
        check_size(context, problem)
        baths = fit_problems(context, [problem])[0]
        if problem.spectrum and problem.spectrum.omega is None and len(baths) > 1:
            common = Frequencies(
                auxiliary(problem, baths[max(baths)]).dynamics, problem, problem.spectrum
            ).own
            problem = replace(problem, spectrum=replace(problem.spectrum, omega=common))
        for measurement in auxiliary(problem, baths[max(baths)]).measurements():
            context.check(measurement)
        sizes = [
            auxiliary(problem, baths[size]).solve(context, f"{size} bath sites", share)
            for size, share in zip(baths, shares([stage_cost(size) for size in baths]), strict=True)
        ]
        if len(sizes) == 1:
            return sizes[0]
        warnings = tuple(warning for size in sizes for warning in size.warnings)
        return replace(
            sizes[-1],
            sizes=tuple(sizes),
            extrapolated=extrapolations(problem, sizes),
            warnings=warnings,
        )


def auxiliary(
    problem: Problem, baths: tuple[AuxiliaryBath, ...]
) -> AuxiliaryAnderson | AuxiliaryIrlm:
    if isinstance(problem.model, Anderson):
        return AuxiliaryAnderson(problem, baths, problem.model)
    return AuxiliaryIrlm(problem, baths)


def check_size(context: Context, problem: Problem) -> None:
    """Refuses a size that cannot fit in memory, before the fit."""
    baths = (stand_in_bath(bath_sizes(problem)[-1]),) * len(fitted_leads(problem))
    context.check(auxiliary(replace(problem, spectrum=None), baths).measurements()[0])


def stage_cost(bath_sites: int) -> float:
    """Roughly in proportion to the time that a size takes; small ones are all overhead."""
    return 50 + 4.5**bath_sites


def extrapolations(problem: Problem, sizes: Sequence[ImpurityResult]) -> dict[str, Extrapolation]:
    """For each observable that at least two sizes have found."""
    found = {}
    for name in _EXTRAPOLATED:
        holders = [size.spectrum if name == "spectral" else size for size in sizes]
        rows = [
            (size, getattr(holder, name), getattr(holder, f"{name}_error"))
            for size, holder in zip(sizes, holders, strict=True)
            if getattr(holder, name, None) is not None
            and np.isfinite(getattr(holder, f"{name}_error")).all()
        ]
        if len({size.chi for size, _, _ in rows}) > 1:
            used, values, errors = zip(*rows, strict=True)
            chi = [size.chi for size in used]
            found[name] = extrapolate(chi, values, errors)
            if name == "current":
                miss = _relative_miss_without_interaction(problem, used)
                found[name] = extrapolate(chi, values, errors, miss * found[name].value)
    return found


def _relative_miss_without_interaction(problem: Problem, sizes: Sequence[ImpurityResult]) -> float:
    """The same baths, extrapolated at U = 0, against Landauer's formula."""
    assert isinstance(problem.model, Irlm)
    currents = []
    for size in sizes:
        dynamics = Dynamics(problem.model.system(*size.baths))
        density = steady_density(dynamics.retarded, dynamics.gain)
        currents.append(np.sum(current_operator(dynamics.system) * density.T).real)
    landauer = landauer_current(problem.model, *problem.leads)
    line = extrapolate([size.chi for size in sizes], currents, np.zeros(len(sizes)))
    return float(line.value / landauer - 1) if landauer else 0.0
