"""When baths cannot do the job, whatever the error bars say."""

from collections.abc import Iterator

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.messages import Kind, ResultWarning
from gpuamea.base.quadrature import nodes_and_weights
from gpuamea.baths.edges import FermiEdges
from gpuamea.baths.plans import finest_feature
from gpuamea.baths.requests import Fits
from gpuamea.baths.scales import (
    EnergyScales,
    allowed_transitions,
    depth_at_edges,
    kondo_temperature,
    scales_of,
)
from gpuamea.baths.signed.contour import resolution_for
from gpuamea.baths.signed.resolution import Resolution
from gpuamea.lindblad.questions import DEFAULT_TOLERANCE
from gpuamea.models.bath import AuxiliaryBath
from gpuamea.models.leads.lead import Lead, distribution, graded_breakpoints
from gpuamea.models.problem import Problem
from gpuamea.observables.stand_ins import StandIns
from gpuamea.statistics.estimates import Estimates
from gpuamea.uncertainty import thresholds
from gpuamea.uncertainty.guards import warnings_of
from gpuamea.uncertainty.solved import Solved

UNCOMPARED = Kind.UNCOMPARED.warning(
    "no smaller bath was solved, so the systematic errors are only a rough guess"
)
_LARGER = "use more bath sites"


def bath_temperatures(problem: Problem, baths: Fits) -> Array:
    reach = thresholds.EDGE_REACH * finest_feature(problem, scales_of(problem))
    pairs = zip(problem.reservoirs, baths, strict=True)
    return np.array([_temperature(reservoir.lead, bath, reach) for reservoir, bath in pairs])


def _temperature(lead: Lead, bath: AuxiliaryBath, reach: float) -> float:
    """The T' at which a Fermi function would miss the lead's distribution as much as the bath's
    does, within `reach` of the edges: ∫ (f_T' − f_T)² dω ≈ (ln 4 − 1)(T' − T)²/(T' + 0.8 T)."""
    edges = np.unique(lead.fermi_window())
    ends = np.array([edges[0].real - reach, edges[-1].real + reach])
    omega, weights = nodes_and_weights(graded_breakpoints(ends, np.append(edges, bath.poles())), 3)
    parts = lead.total().imaginary_parts(omega)
    fitted = np.sum([bath.along(axis).hybridization(omega) for axis in np.eye(lead.size)], axis=0)
    weights = weights * (np.abs(omega[:, None] - edges.real).min(axis=1) < reach) * (parts[0] < 0)
    misses = distribution(fitted.imag) - distribution(parts)
    excess = len(edges) * weights @ misses**2 / (np.log(4) - 1)
    own = -edges.imag.max() / np.pi
    return float(own + excess / 2 + np.sqrt(excess**2 / 4 + 1.8 * excess * own))


def default_tolerance_warnings(problem: Problem) -> Iterator[ResultWarning]:
    """A current is an energy, so a fixed tolerance on it suits only units in which Γ is near 1."""
    width, (least, most) = scales_of(problem).broadest, thresholds.SUITED_WIDTHS
    aims_at_currents = problem.spectrum is None and problem.aim in (None, "currents")
    if not problem.has_one_bath and aims_at_currents and not least < width < most:
        yield Kind.UNSUITED_DEFAULT.warning(
            f"no tolerance was given, and the default of {DEFAULT_TOLERANCE:g} is far too "
            f"{'loose' if width < 1 else 'tight'} for currents of the order of "
            f"{width / 5:.1g}; set --tolerance or --accuracy"
        )


def huge_interaction_warnings(problem: Problem) -> Iterator[ResultWarning]:
    """For positive baths."""
    interaction = problem.model.general().two_body.strength
    huge = interaction > thresholds.HUGE_INTERACTION * scales_of(problem).broadest
    if huge and allowed_transitions(problem) is not None:
        yield Kind.HUGE_INTERACTION.warning(
            "U is so large that it only forbids some states. Positive baths may fill those all the "
            "same, and trajectories are slow in proportion to U; use --method ci with its signed "
            "baths"
        )


def bath_warnings(
    problem: Problem, baths: Fits, free: StandIns, signed_for: EnergyScales | None
) -> Iterator[ResultWarning]:
    """Of any study. `signed_for` has the scales of their fit, if the baths are signed."""
    if signed_for is None:
        yield from huge_interaction_warnings(problem)
        yield from _too_warm(problem, baths)
    else:
        yield from _too_coarse(problem, baths, signed_for.caution)
    yield from _moment_in_a_dip(problem)
    yield from _outside_band(problem, free)


def steady_warnings(problem: Problem, solved: Solved) -> Iterator[ResultWarning]:
    found, free, scales = solved.estimates, solved.stand_ins, solved.scales or scales_of(problem)
    yield from warnings_of(solved.overshoots)
    yield from bath_warnings(problem, solved.baths, free, scales if solved.signed else None)
    yield from _sum_rules(problem, free, found)
    if (spectral := found.get("spectral")) and not solved.signed:
        lowest = np.nan_to_num(spectral.value + thresholds.NEGATIVE_ERRORS * spectral.error).min()
        if lowest < -thresholds.NEGATIVE_PART * np.nan_to_num(spectral.value).max():
            yield Kind.ACAUSAL.warning(
                f"the spectrum falls to {lowest:.2g}, so its self-energy is not causal; use a "
                "tighter --tolerance, or another number of bath sites"
            )


def _too_warm(problem: Problem, baths: Fits) -> Iterator[ResultWarning]:
    impurity, edges = problem.model.general(), FermiEdges(problem)
    scales, features = scales_of(problem), {}
    if problem.has_functions or problem.driven or problem.conductance:
        # A field or a bias ends the Kondo effect at a higher energy than its own.
        kondo = kondo_temperature(problem, scales)
        cutoffs = kondo, abs(impurity.field), edges.bias / thresholds.BIAS_PER_FEATURE
        features["the scale of the Kondo effect"] = max(cutoffs)
    levels = np.append(scales.levels, np.linalg.eigvalsh(impurity.half_filled))
    width = max(scales.narrowest, edges.distance(levels) / thresholds.DISTANCE_PER_FEATURE)
    features["the width of the level at the Fermi edge"] = width
    name, finest = min(features.items(), key=lambda feature: feature[1])
    warmest, own = bath_temperatures(problem, baths).max(), edges.warmest
    if warmest > max(thresholds.WARMER_THAN_LEADS * own, thresholds.WARMER_THAN_FEATURE * finest):
        size = f"about {finest:.2g}" if finest > own / thresholds.FAR_LOWER else "far lower"
        yield Kind.WARM_BATH.warning(
            f"the bath is too warm: its effective temperature is {warmest:.2g}, where the leads "
            f"have {own + 0.0:.2g} and {name} is {size}; {_LARGER}"
        )


def _moment_matters(problem: Problem) -> bool:
    """Without a field, the charge in equilibrium hardly feels what a moment does."""
    scales = scales_of(problem)
    delicate = problem.has_functions or problem.driven or problem.conductance or scales.splitting
    return scales.kondo is not None and bool(delicate)


def _moment_in_a_dip(problem: Problem) -> Iterator[ResultWarning]:
    if _moment_matters(problem) and depth_at_edges(problem) < thresholds.DIP:
        yield Kind.DIP.warning(
            "Γ has a dip or a gap at the Fermi edge, where the ripples of a bath decide how the "
            "impurity's moment relaxes; compare several numbers of bath sites"
        )


def _too_coarse(problem: Problem, baths: Fits, caution: int) -> Iterator[ResultWarning]:
    """The sites of a signed bath cover a limited range of energies, from the largest downwards."""
    if not _moment_matters(problem):
        return
    for reservoir, bath in zip(problem.reservoirs, baths, strict=True):
        needed = Resolution.of(reservoir.lead, scales_of(problem))
        reached = resolution_for(needed, bath.bath_sites, caution).finest
        if reached > thresholds.UNRESOLVED * needed.finest:
            yield Kind.COARSE_BATH.warning(
                f"the bath is too coarse: it resolves the Fermi edge to about {reached:.2g}, where "
                f"the impurity feels {needed.finest:.2g}; {_LARGER}"
            )
            return


def _outside_band(problem: Problem, free: StandIns) -> Iterator[ResultWarning]:
    interacting = problem.model.general().two_body
    if (bound := free.bound_weight[0].max()) > thresholds.BOUND_WEIGHT:
        unless = ", unless the interaction does" if interacting else ""
        yield Kind.BOUND_STATE.warning(
            f"{bound:.0%} of an orbital's weight lies outside the band of the leads, in a bound "
            f"state. No lead sets its occupation{unless}, so the result rests on the tails of the "
            "baths; widen the band, or add a weak wide lead"
        )
        return
    levels = np.einsum("ksaa->ksa", free.hamiltonians[1:]).real
    likely = np.array([1 - free.partners, free.partners]) > thresholds.LIKELY
    edges = problem.all_leads.breakpoints()
    gamma, inside = (-problem.all_leads.imaginary_parts(at)[0] for at in (levels[likely], edges))
    if interacting and np.any(outside := gamma < thresholds.OUTSIDE_BAND * inside.max()):
        yield Kind.OUTSIDE_BAND.warning(
            f"the impurity has weight outside the band of the leads, near ω = "
            f"{levels[likely][outside][0]:.3g}, where only the tails of the baths act on it; "
            "compare with a larger --outside-weight"
        )


def _sum_rules(problem: Problem, free: StandIns, found: Estimates) -> Iterator[ResultWarning]:
    if weight := found.get("spectral_weight"):
        excess = np.abs(weight.value - 1) - thresholds.SUM_RULE_ERRORS * weight.error
        if np.nanmax(excess, initial=0) > thresholds.SUM_RULE_PART:
            worst = weight.value.flat[np.nanargmax(excess)]
            bound = free.bound_weight.max() > thresholds.BOUND_WEIGHT and worst < 1
            cause = "a bound state holds the rest" if bound else _LARGER
            yield Kind.SUM_RULE.warning(
                f"a sum rule fails: the spectrum integrates to {worst:.3g}, not to 1; {cause}"
            )
    if contact := found.get("contact_current"):
        current = found["currents"][0]
        allowed = thresholds.CONTACT_ERRORS * np.hypot(contact.error, current.error)
        allowed += thresholds.CONTACT_PART * abs(current.value)
        allowed += abs(current.truncation) + abs(contact.truncation) + abs(current.misses[0])
        if abs(contact.value - current.value) > allowed:
            yield Kind.CURRENT_CHECK.warning(
                "the current from the contact's Green's functions disagrees with the measured one; "
                "is the time window too short?"
            )
