"""Which fits a problem needs, and how they become its baths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.baths.requests import FitRequest
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.signed.matrices import contour_misfits
from gpuamea.baths.target import Target
from gpuamea.baths.transitions import transitions_of
from gpuamea.baths.weights import BLOCKADED, ColdWeights
from gpuamea.models.bath import AuxiliaryBath, FitOptions
from gpuamea.models.leads.lead import LESSER_AND_GREATER, Lead, LeadSum
from gpuamea.models.problem import Problem

_SMALL_BIAS = 0.5  # in units of the leak's onset: below it, baths are shifted and not fitted anew
_MOST_LEVELS = 8
_KONDO_WIDTH = 0.6  # in units of T_K
_DEEPEST = 0.01  # of a level's width: how near to a Fermi edge a dip in Γ is looked for
_SHALLOW = 0.9  # of that width: a Γ above it has no dip
_FAR = 30.0  # times as far as the nearest transition; a signed fit reaches no farther
_UNFED = 1e-4  # of Γ
_FINEST = 0.15  # of a level's width: a few sites can resolve no narrower peak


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


@lru_cache(maxsize=8)
def scales_of(problem: Problem) -> EnergyScales:
    """The widths of the impurity's levels at half filling, its levels when empty or full, and its
    transitions."""
    impurity = problem.model.general()
    damping = np.zeros(impurity.orbitals)
    for orbital in set(problem.lead_orbitals):
        leads = [
            a for a, b in zip(problem.leads, problem.lead_orbitals, strict=True) if b == orbital
        ]
        damping[orbital] = LeadSum(tuple(leads)).resonance_width()
    half_filled = impurity.in_potential(impurity.potential(0.5))
    widths = -np.linalg.eigvals(half_filled - 1j * np.diag(damping)).imag
    narrowest = float(f"{max(widths.min(), 0.03 * widths.max()):.2g}")
    levels = np.linalg.eigvalsh([impurity.in_potential(impurity.potential(n)) for n in (0, 1)])
    resonance = None
    if problem.spectrum or problem.conductance:
        kondo = _KONDO_WIDTH * kondo_temperature(problem, narrowest)
        resonance = float(f"{np.clip(kondo, _FINEST * narrowest, narrowest):.2g}")
    edges = problem.all_leads.fermi_edges()
    isolated = transitions_of(impurity, damping, edges, depth_at_edges(problem))
    broadest = float(f"{widths.max():.2g}")
    scales = EnergyScales(narrowest, broadest, _few(levels, narrowest), resonance, **vars(isolated))
    return replace(scales, forbidden=_forbidden(problem, np.array(scales.transitions), broadest))


def _forbidden(problem: Problem, transitions: Array, broadest: float) -> tuple[float, ...]:
    """Those far outside the Fermi edges of all leads, where none fills the higher state."""
    edges = problem.all_leads.fermi_edges()
    if not (transitions.size and problem.model.general().interaction.any()):
        return ()
    nearest = np.abs(transitions[:, None] - edges.real).min()
    scale = np.linalg.norm([nearest, broadest, edges.imag.min() / np.pi])
    beyond = transitions - np.clip(transitions, edges.real.min(), edges.real.max())
    lesser, greater = LESSER_AND_GREATER @ np.array(problem.all_leads.imaginary_parts(transitions))
    fed = np.where(beyond > 0, lesser, greater) > _UNFED * broadest
    return tuple(transitions[(np.abs(beyond) > _FAR * scale) & ~fed].tolist())


def allowed_transitions(problem: Problem) -> Array | None:
    """If U is so large that it only forbids some states: the transitions among the others."""
    scales = scales_of(problem)
    return np.array(scales.allowed) if scales.forbidden else None


def depth_at_edges(problem: Problem) -> float:
    """Below 1 if Γ has a dip or a gap at the Fermi edges: its mean there on a logarithmic scale, as
    it enters the Kondo effect, over the width of a level."""
    leads = problem.all_leads
    width, edges = leads.resonance_width(), np.unique(leads.fermi_edges())
    lowest = np.clip(-edges.imag.max() / np.pi, _DEEPEST * width, width / 2)
    distances = np.geomspace(lowest, width, 12)
    gamma = -leads.imaginary_parts(np.add.outer(edges.real, [*distances, *-distances]).ravel())[0]
    return float(min(gamma.mean() / (_SHALLOW * width), 1))


def kondo_temperature(problem: Problem, width: float) -> float:
    """Haldane's estimate for levels of that `width`: the lowest over the orbitals that hold a
    moment, or else infinite."""
    impurity, mu = problem.model.general(), np.real(problem.all_leads.fermi_window()).mean()
    levels, strengths = np.diag(impurity.hamiltonian).real - mu, np.diag(impurity.interaction)
    moment = (levels < -width) & (levels + strengths > width)
    levels, strengths = levels[moment], strengths[moment]
    exponent = np.pi * levels * (levels + strengths) / (2 * width * strengths)
    return float(np.min(np.sqrt(strengths * width / 2) * np.exp(exponent), initial=np.inf))


def common_scales(problems: Sequence[Problem]) -> EnergyScales:
    """One for all points of a sweep, so that those with the same leads can share their fits.
    Leaks are pinned only at transitions that do not move."""
    each = [scales_of(problem) for problem in problems]
    narrowest = min(scales.narrowest for scales in each)
    levels = np.concatenate([scales.levels for scales in each])
    resonance = min((scales.resonance for scales in each if scales.resonance), default=None)
    broadest = max(scales.broadest for scales in each)
    common = EnergyScales(narrowest, broadest, _few(levels, narrowest), resonance)
    if len({(scales.transitions, scales.widths) for scales in each}) > 1:
        return common
    return replace(common, transitions=each[0].transitions, widths=each[0].widths)


def _few(levels: Array, width: float) -> tuple[float, ...]:
    """Rounded, so that levels that should be equal or opposite are."""
    levels = np.unique(np.round(np.round(levels / width, 6), 1))
    if len(levels) > _MOST_LEVELS:
        levels = np.round(np.linspace(levels[0], levels[-1], _MOST_LEVELS), 3)
    return tuple((levels * width + 0.0).tolist())


def finest_feature(problem: Problem, scales: EnergyScales) -> float:
    """The narrowest feature in frequency that the fit cares about."""
    return ColdWeights.of(problem.all_leads.fermi_window(), scales).onset


def misfits(
    problem: Problem, baths: Sequence[AuxiliaryBath], steady: bool = True
) -> tuple[float, float]:
    """How far the baths are from the leads where it matters, however they were fitted: on the
    contour of a signed fit, and in its pins."""
    scales = replace(scales_of(problem), drained=steady)
    pairs = zip(problem.reservoirs, baths, strict=True)
    if problem.model.general().orbitals > 1:
        # Outside of blockade the broadest level fluctuates, and blurs the weak transitions too.
        edges = problem.all_leads.fermi_edges().real
        beyond = np.abs(scales.transitions - np.clip(scales.transitions, edges.min(), edges.max()))
        blurred = np.maximum(
            scales.widths, scales.broadest * (beyond < BLOCKADED * scales.broadest)
        )
        scales = replace(scales, widths=tuple(blurred.tolist()))
    each = [contour_misfits(reservoir.lead, scales, bath) for reservoir, bath in pairs]
    on_contour, in_pins = np.sqrt(np.mean(np.square(each), axis=0)).tolist()
    return on_contour, in_pins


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
        mirrored = image is not None and (
            mu < 0 or (mu == 0 and (below or (side == 1 and not cold)))
        )
        if image is not None and mirrored:
            lead, own = image, scales and scales.mirrored()
        found.append(Recipe(FitRequest(lead, options, bath_sites, start, own), mirrored, shift))
    return found


def assembled(steps: Sequence[Recipe], fits: Sequence[AuxiliaryBath]) -> Baths:
    images = {id(fit): fit.mirrored() for fit in fits}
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
    limit = min(_SMALL_BIAS * finest_feature(problem, scales), 0.03 * narrowest_band)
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
    weight = float(np.clip((target.width / (2 * width)) ** 2, 1, 100))
    return replace(
        options,
        fermi_weight=float(f"{weight:.2g}"),
        fermi_width=options.fermi_width or float(f"{width:.2g}"),
    )
