"""What no physical answer does, and one from signed baths may: they can overshoot."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.base.messages import Kind, ResultWarning
from gpuamea.baths.scales import scales_of
from gpuamea.baths.signed.resolution import Resolution
from gpuamea.models.leads.lead import fermi
from gpuamea.models.problem import Problem
from gpuamea.observables.auxiliary import SPECTRA, STEADY, Auxiliary, Outcomes
from gpuamea.observables.stand_ins import StandIns
from gpuamea.statistics.estimates import Estimate, Estimates
from gpuamea.uncertainty import thresholds

OCCUPATIONS = ("occupation", "occupations")
FRACTIONS = (*OCCUPATIONS, "double_occupancy")  # always within [0, 1]
# Their errors scale as √(n(1 − n)).
PROBABILITIES = (*FRACTIONS, "one_body", "pair_density", "distribution")
NOT_NEGATIVE = (
    "spectral",
    "pair_density",
    "noise",
    "fano",
    "spin_correlation",
    "charge_correlation",
)


@dataclass(frozen=True)
class Overshoot:
    """`excess` is its size, in units of what is let pass."""

    kind: Kind
    excess: float
    text: str


def warnings_of(found: Iterable[Overshoot]) -> list[ResultWarning]:
    """For the worst of them, if it is not harmless."""
    worst = max(found, key=lambda overshoot: overshoot.excess, default=None)
    if worst is None or worst.excess <= thresholds.HARMLESS:
        return []
    remedy = "The result is not physical; use more bath sites, or --rates positive"
    return [worst.kind.warning(f"a signed bath overshoots: {worst.text}. {remedy}")]


def is_useless(found: Iterable[Overshoot]) -> bool:
    return any(overshoot.excess > thresholds.USELESS for overshoot in found)


def clipped(name: str, values: Array) -> Array:
    """To what is possible for the result with this name."""
    if name in FRACTIONS:
        return np.asarray(np.clip(values, 0, 1))
    return np.asarray(np.maximum(values, 0) if name in NOT_NEGATIVE else values)


def outside_range(name: str, values: Array) -> Array:
    """How far the result with this name lies outside of what is possible. Its error is no less."""
    if name in FRACTIONS:
        return np.asarray(np.abs(values - clipped(name, values)))
    if name == "self_energy_retarded":
        return np.asarray(np.maximum(values.imag, 0))
    return np.asarray(np.maximum(-values, 0) if name in NOT_NEGATIVE else np.zeros(values.shape))


def off_equilibrium(
    problem: Problem, omega: Array, correlation: Estimate, response: Estimate
) -> Array:
    """How far a symmetric correlation S is from Im χ = tanh(ω/2T) S beyond the noise, if the leads
    are in equilibrium. A bath that cannot resolve T shows here. The error of S is no less."""
    if not (state := problem.all_leads.thermal()):
        return np.zeros(len(omega))
    ratio = 1 - 2 * fermi(omega, state[1])
    ratio = np.where(omega == 0, float(state[1] == 0), ratio)  # at T = 0, S(0) vanishes too
    noise = np.hypot(ratio * correlation.error, response.error.imag)
    miss = np.abs(ratio * correlation.value - response.value.imag)
    miss = np.maximum(miss - thresholds.THEOREM_ERRORS * noise, 0)
    return np.asarray(np.divide(miss, np.abs(ratio), np.zeros(len(omega)), where=ratio != 0))


def overshoots(auxiliary: Auxiliary, outcomes: Outcomes, found: Estimates) -> list[Overshoot]:
    """`found` is in the general form."""
    problem, occupation = auxiliary.problem, found["occupation"].value
    if not np.isfinite(occupation).all():
        return []
    double = np.diagonal(found["pair_density"].value) if problem.model.general().spin else None
    everything = (
        *probabilities(occupation, double),
        *_causality(auxiliary, outcomes),
        *_against_the_field(problem, occupation),
        *negative_values(found),
        *_against_the_probe(problem, found),
        *growing_levels(auxiliary.stand_ins(found["one_body"].value)),
        *_growing_moment(auxiliary, outcomes),
    )
    return [overshoot for overshoot in everything if overshoot.excess > 1]


def probabilities(occupation: Array, double: Array | None = None) -> Iterator[Overshoot]:
    """With the `double` occupancies, `occupation` is [orbital, spin]."""
    worst = float(occupation.flat[np.abs(occupation - 0.5).argmax()])
    outside = abs(worst - 0.5) - 0.5
    text = f"an occupation is {worst:.5g}, outside [0, 1]"
    yield Overshoot(Kind.OUT_OF_RANGE, outside / thresholds.PROBABILITY, text)
    if double is not None and outside <= thresholds.PROBABILITY:
        empty = 1 - occupation.sum(axis=1) + double
        lowest = float(np.min([empty, *(occupation.T - double), double]))
        text = f"a state of an orbital has the probability {lowest:.2g}"
        yield Overshoot(Kind.OUT_OF_RANGE, -lowest / thresholds.PROBABILITY, text)


def _against_the_field(problem: Problem, occupation: Array) -> Iterator[Overshoot]:
    """In equilibrium, a magnetisation follows its field, unless the leads add one."""
    field = problem.model.general().field
    if field and problem.all_leads.thermal() and not problem.is_polarised:
        up, down = occupation.sum(axis=0)
        excess = float(np.sign(field) * (down - up) / thresholds.MAGNETISATION)
        text = f"the magnetisation of {up - down:.2g} points against the field"
        yield Overshoot(Kind.AGAINST_FIELD, excess, text)


def _against_the_probe(problem: Problem, found: Estimates) -> Iterator[Overshoot]:
    """In equilibrium, a static susceptibility is positive. Its scale is the peak of |χ|."""
    for kind in ("spin", "charge") if problem.all_leads.thermal() else ():
        if (static := found.get(f"static_{kind}_susceptibility")) and static.value < 0:
            peak = max(np.abs(found[f"{kind}_susceptibility"].value).max(), -static.value)
            rounding = thresholds.ROUNDED_RESPONSE / scales_of(problem).broadest
            excess = float(-static.value / (thresholds.SPECTRUM * peak + rounding))
            text = f"the static {kind} susceptibility is negative, {static.value:.2g}"
            yield Overshoot(Kind.AGAINST_FIELD, excess, text)


def _causality(auxiliary: Auxiliary, outcomes: Outcomes) -> Iterator[Overshoot]:
    """Im Σ ≤ 0, as a matrix. Far from the peaks, |G| counts as 1/U."""
    if SPECTRA not in outcomes or not auxiliary.layout.block:
        return
    problem, frequencies = auxiliary.problem, auxiliary.frequencies
    answers = [outcomes[SPECTRA].samples[name].mean[None] for name in ("retarded", "commutator")]
    if not np.isfinite(answers).all():
        return
    dyson = auxiliary.dyson
    sigma, dressed = dyson.sigma(*answers)[0], dyson.dressed(*answers)[0]
    gain = np.linalg.eigvalsh((sigma - adjoint(sigma)) / 2j)[..., -1].max(axis=0)
    width = scales_of(problem).narrowest
    least = 1 / (problem.model.general().two_body.strength + width)
    size = np.clip(np.abs(dressed).max(axis=(0, 2, 3)), least, 1 / width)
    effect = gain * size * frequencies.relevance**2
    at = effect.argmax()
    passing = thresholds.SPECTRUM if problem.spectrum else thresholds.SPECTRUM_IN_CURRENTS
    text = f"Im Σ is +{gain[at]:.2g} at ω = {frequencies.all[at]:.3g}, which is not causal"
    yield Overshoot(Kind.ACAUSAL, float(effect[at]) / passing, text)


def negative_values(found: Estimates) -> Iterator[Overshoot]:
    """Of the spectrum and the noise. In equilibrium at T = 0 the noise vanishes, so it may be below
    zero within its errors."""
    if (spectral := found.get("spectral")) and np.isfinite(spectral.value).all():
        lowest, highest = spectral.value.min(), np.abs(spectral.value).max()
        text = f"the spectrum falls to {lowest:.2g}"
        yield Overshoot(Kind.ACAUSAL, float(-lowest / (thresholds.SPECTRUM * highest or 1)), text)
    if (noise := found.get("noise")) and noise.value < 0:
        allowed = abs(noise.truncation) + np.abs(noise.misses).max() / thresholds.HARMLESS
        excess = float(-noise.value / max(allowed, thresholds.NOISE * -noise.value))
        text = f"the noise is negative, {noise.value:.2g}"
        yield Overshoot(Kind.OUT_OF_RANGE, excess, text)


def growing_levels(free: StandIns) -> Iterator[Overshoot]:
    """Where a bath's Γ is negative, it amplifies a level. The levels are those that a particle sees
    when its partners are away, and when they are there."""
    likely = np.array([1 - free.partners.mean(), free.partners.mean()]) > thresholds.LIKELY
    resonances = free.resonances[1:][likely].ravel()
    fastest = resonances[resonances.imag.argmax()]
    excess = float(fastest.imag / (thresholds.GROWTH * scales_of(free.problem).narrowest))
    text = f"it makes a mode at ω = {fastest.real:.3g} grow with the rate {fastest.imag:.2g}"
    yield Overshoot(Kind.GROWING_MODE, excess, text)


def _growing_moment(auxiliary: Auxiliary, outcomes: Outcomes) -> Iterator[Overshoot]:
    """A mode that grows with the rate r adds −1/r to an occupation's correlation time, which is
    positive in any steady state. Times shorter than the fit resolves show nothing."""
    times = outcomes[STEADY].samples.get("correlation_times")
    if times is not None and (time := -float(times.mean.min())) > 0:
        problem = auxiliary.problem
        finest = Resolution.of(problem.all_leads, scales_of(problem)).finest
        text = f"the impurity's moment grows instead of relaxing, in a time of about {time:.2g}"
        yield Overshoot(Kind.GROWING_MODE, time * finest * thresholds.HARMLESS, text)
