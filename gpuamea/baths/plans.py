"""Which fits a problem needs, and how they become its baths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuamea.baths.requests import FitRequest
from gpuamea.baths.scales import EnergyScales, scales_of
from gpuamea.baths.target import Target
from gpuamea.baths.weights import ColdWeights
from gpuamea.models.bath import AuxiliaryBath, FitOptions
from gpuamea.models.leads.lead import Lead
from gpuamea.models.problem import Problem

# Set by judgement:
_SMALL_BIAS = 0.5  # in units of the leak's onset: below it, baths are shifted and not fitted anew
_MOST_SHIFT = 0.03  # of the narrowest band, which a shift moves too
_MOST_FERMI_WEIGHT = 100  # under the paper's cost, so that the rest of the band still counts


@dataclass(frozen=True)
class Baths:
    """One for each reservoir, all of one size. If they are baths in equilibrium that were shifted
    by a small bias, `unshifted` has those; a current between them is an offset of the fit."""

    baths: tuple[AuxiliaryBath, ...]
    unshifted: tuple[AuxiliaryBath, ...] | None = None


@dataclass(frozen=True)
class Recipe:
    """A reservoir's bath is the requested fit, perhaps mirrored, then perhaps shifted."""

    request: FitRequest
    mirrored: bool = False
    shift: float | None = None


def finest_feature(problem: Problem, scales: EnergyScales) -> float:
    """The narrowest feature in frequency that the fit cares about."""
    return ColdWeights.of(problem.all_leads.fermi_window(), scales).onset


def recipes(
    problem: Problem, bath_sites: int, scales: EnergyScales | None = None, signed: bool = False
) -> list[Recipe]:
    """For each reservoir. A lead with μ < 0 in a symmetric band is the mirror image of the one with
    −μ, which saves a fit and keeps that symmetry exact."""
    cold = problem.fit.cost == "cold"
    scales = (scales or scales_of(problem)) if cold else None
    starts = problem.start if signed or not any(bath.signed for bath in problem.start) else ()
    starts = starts if starts and starts[0].bath_sites == bath_sites else ()
    middle = _common_mu(problem, scales, signed) if scales and not starts else None
    below = bool(signed and scales and sum(scales.transitions) < 0)  # the levels, on the whole
    found = []
    for side, reservoir in enumerate(problem.reservoirs):
        lead, shift, own = reservoir.lead, None, scales
        options, start = fit_options(problem, lead, signed), starts[side] if starts else None
        mu, temperature = lead.thermal() or (0.0, 0.0)
        if middle is not None:
            lead, shift, mu = lead.with_thermal(middle, temperature), mu - middle, middle
        image = lead.mirrored() if start is None else None
        on_far_side = mu < 0 or (mu == 0 and (below or (side == 1 and not cold)))
        mirrored = False
        if image is not None and on_far_side:
            lead, own, mirrored = image, scales and scales.mirrored(), True
        found.append(Recipe(FitRequest(lead, options, bath_sites, start, own), mirrored, shift))
    return found


def assembled(steps: Sequence[Recipe], fits: Sequence[AuxiliaryBath]) -> Baths:
    images = {id(fit): fit.mirrored() for fit in fits}  # a shared fit stays one object
    unshifted = tuple(
        images[id(fit)] if recipe.mirrored else fit for recipe, fit in zip(steps, fits, strict=True)
    )
    if steps[0].shift is None:
        return Baths(unshifted)
    shifted = (bath.shifted(r.shift or 0) for r, bath in zip(steps, unshifted, strict=True))
    return Baths(tuple(shifted), unshifted)


def _common_mu(problem: Problem, scales: EnergyScales, signed: bool) -> float | None:
    """Their mean, if the baths' μ are so close that separate fits would differ by more."""
    states = [reservoir.lead.thermal() for reservoir in problem.reservoirs]
    mus = [state[0] for state in states if state]
    if len(states) < 2 or len(mus) < len(states):
        return None
    narrowest_band = min(np.ptp(lead.band()) for lead in problem.leads)
    limit = min(_SMALL_BIAS * finest_feature(problem, scales), _MOST_SHIFT * narrowest_band)
    if signed:  # a shift moves the band too, which in a warm lead is far worse than their misfit
        limit = min(limit, _SMALL_BIAS * scales.narrowest)
    middle = float(np.mean(mus))
    return float(f"{middle:.12g}") * (abs(middle) > 1e-12 * limit) if np.ptp(mus) <= limit else None


def fit_options(problem: Problem, lead: Lead, signed: bool) -> FitOptions:
    """In a wide band, the paper's cost spends its sites on the band edges, and leaves the Fermi
    edge too soft for the Kondo peak of an orbital with spin."""
    options = replace(problem.fit, rates="signed" if signed else "positive")
    given = (options.fermi_weight, options.window) != (None, None)
    if options.cost == "cold" or given or not problem.model.general().spin:
        return options
    target = Target(lead, options)
    width = max(target.height, -lead.fermi_edges().imag.max())
    weight = float(np.clip((target.width / (2 * width)) ** 2, 1, _MOST_FERMI_WEIGHT))
    return replace(
        options,
        fermi_weight=float(f"{weight:.2g}"),
        fermi_width=options.fermi_width or float(f"{width:.2g}"),
    )
