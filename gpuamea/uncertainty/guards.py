"""What no physical answer does, and one from signed baths may: they can overshoot."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.base.messages import Kind, ResultWarning
from gpuamea.baths.scales import scales_of
from gpuamea.baths.signed.resolution import Resolution
from gpuamea.models.problem import Problem
from gpuamea.observables.auxiliary import SPECTRA, STEADY, Auxiliary, Outcomes
from gpuamea.observables.dyson import Dyson
from gpuamea.observables.stand_ins import StandIns
from gpuamea.statistics.estimates import Estimates

FRACTIONS = ("occupation", "occupations", "double_occupancy")
NOT_NEGATIVE = ("spectral", "pair_density", "noise", "fano")
# The overshoots that are let pass. They are of the size of the solvers' own tolerances.
PROBABILITY = 1e-4
_MAGNETISATION = 1e-3
_SPECTRUM = 1e-3  # Im Σ |G|, which is the relative change that it makes in G
_SPECTRUM_IN_CURRENTS = 5e-3
_HARMLESS = 3.0  # an overshoot up to this many times as large only widens the error bars
_USELESS = 100.0  # and with one beyond this, positive baths do better


@dataclass(frozen=True)
class Overshoot:
    """`excess` is its size, in units of what is let pass."""

    kind: Kind
    excess: float
    text: str


def warnings_of(found: Iterable[Overshoot]) -> list[ResultWarning]:
    """For the worst of them, if it is not harmless."""
    worst = max(found, key=lambda overshoot: overshoot.excess, default=None)
    if worst is None or worst.excess <= _HARMLESS:
        return []
    remedy = "The result is not physical; use more bath sites, or --rates positive"
    return [worst.kind.warning(f"a signed bath overshoots: {worst.text}. {remedy}")]


def is_useless(found: Iterable[Overshoot]) -> bool:
    return any(overshoot.excess > _USELESS for overshoot in found)


def outside_range(name: str, values: Array) -> Array:
    """How far the result with this name lies outside of what is possible. Its error is no less."""
    if name in FRACTIONS:
        return np.asarray(np.abs(values - np.clip(values, 0, 1)))
    if name == "self_energy_retarded":
        return np.asarray(np.maximum(values.imag, 0))
    return np.asarray(np.maximum(-values, 0) if name in NOT_NEGATIVE else np.zeros(values.shape))


def overshoots(auxiliary: Auxiliary, outcomes: Outcomes, found: Estimates) -> list[Overshoot]:
    """`found` is in the general form."""
    if not np.isfinite(found["occupation"].value).all():
        return []
    everything = (
        *probabilities(found["occupation"].value, _double_occupancies(auxiliary, found)),
        *_causality(auxiliary, outcomes),
        *_against_the_field(auxiliary.problem, found["occupation"].value),
        *negative_values(found),
        *growing_levels(auxiliary.stand_ins(found["occupation"].value)),
        *_growing_moment(auxiliary, outcomes),
    )
    return [overshoot for overshoot in everything if overshoot.excess > 1]


def _double_occupancies(auxiliary: Auxiliary, found: Estimates) -> Array | None:
    spin = auxiliary.problem.model.general().spin
    return np.diagonal(found["pair_density"].value) if spin else None


def probabilities(occupation: Array, double: Array | None = None) -> Iterator[Overshoot]:
    """With the `double` occupancies, `occupation` is [orbital, spin]."""
    worst = float(occupation.flat[np.abs(occupation - 0.5).argmax()])
    outside = abs(worst - 0.5) - 0.5
    yield Overshoot(
        Kind.OUT_OF_RANGE, outside / PROBABILITY, f"an occupation is {worst:.5g}, outside [0, 1]"
    )
    if double is not None and outside <= PROBABILITY:
        empty = 1 - occupation.sum(axis=1) + double
        lowest = float(np.min([empty, *(occupation.T - double), double]))
        yield Overshoot(
            Kind.OUT_OF_RANGE,
            -lowest / PROBABILITY,
            f"a state of an orbital has the probability {lowest:.2g}",
        )


def _against_the_field(problem: Problem, occupation: Array) -> Iterator[Overshoot]:
    """In equilibrium, a magnetisation follows its field."""
    field = problem.model.general().field
    if field and not problem.driven and all(lead.thermal() for lead in problem.leads):
        up, down = occupation.sum(axis=0)
        yield Overshoot(
            Kind.AGAINST_FIELD,
            float(np.sign(field) * (down - up) / _MAGNETISATION),
            f"the magnetisation of {up - down:.2g} points against the field",
        )


def _causality(auxiliary: Auxiliary, outcomes: Outcomes) -> Iterator[Overshoot]:
    """Im Σ ≤ 0, as a matrix. Far from the peaks, |G| counts as 1/U."""
    if SPECTRA not in outcomes or not auxiliary.layout.block:
        return
    problem, frequencies = auxiliary.problem, auxiliary.frequencies
    answers = [outcomes[SPECTRA].samples[name].mean[None] for name in ("retarded", "commutator")]
    if not np.isfinite(answers).all():
        return
    dyson = Dyson(problem, auxiliary.layout, frequencies.all)
    sigma = dyson.sigma(*answers)[0]
    gain = np.linalg.eigvalsh((sigma - adjoint(sigma)) / 2j)[..., -1].max(axis=0)
    width = scales_of(problem).narrowest
    least = 1 / (problem.model.general().two_body.strength + width)
    size = np.clip(np.abs(dyson.retarded(sigma)).max(axis=(0, 2, 3)), least, 1 / width)
    effect = gain * size * frequencies.relevance**2
    at = effect.argmax()
    yield Overshoot(
        Kind.ACAUSAL,
        float(effect[at]) / (_SPECTRUM if problem.spectrum else _SPECTRUM_IN_CURRENTS),
        f"Im Σ is +{gain[at]:.2g} at ω = {frequencies.all[at]:.3g}, which is not causal",
    )


def negative_values(found: Estimates) -> Iterator[Overshoot]:
    """Of the spectrum and the noise. In equilibrium at T = 0 the noise vanishes, so it may be below
    zero within its errors."""
    if (spectral := found.get("spectral")) and np.isfinite(spectral.value).all():
        lowest, highest = spectral.value.min(), np.abs(spectral.value).max()
        yield Overshoot(
            Kind.ACAUSAL,
            float(-lowest / (_SPECTRUM * highest or 1)),
            f"the spectrum falls to {lowest:.2g}",
        )
    if (noise := found.get("noise")) and noise.value < 0:
        allowed = abs(noise.truncation) + np.abs(noise.misses).max() / _HARMLESS
        yield Overshoot(
            Kind.OUT_OF_RANGE,
            float(-noise.value / max(allowed, 1e-3 * -noise.value)),
            f"the noise is negative, {noise.value:.2g}",
        )


def growing_levels(free: StandIns) -> Iterator[Overshoot]:
    """Where a bath's Γ is negative, it amplifies a level. The levels are those that a particle sees
    when its partners are away, and when they are there."""
    likely = np.array([1 - free.partners.mean(), free.partners.mean()]) > 0.05
    resonances = free.resonances[1:][likely].ravel()
    fastest = resonances[resonances.imag.argmax()]
    yield Overshoot(
        Kind.GROWING_MODE,
        float(fastest.imag / (1e-6 * scales_of(free.problem).narrowest)),
        f"it makes a mode at ω = {fastest.real:.3g} grow with the rate {fastest.imag:.2g}",
    )


def _growing_moment(auxiliary: Auxiliary, outcomes: Outcomes) -> Iterator[Overshoot]:
    """A mode that grows with the rate r adds −1/r to an occupation's correlation time, which is
    positive in any steady state. Times shorter than the fit resolves show nothing."""
    times = outcomes[STEADY].samples.get("correlation_times")
    if times is not None and (shortest := float(times.mean.min())) < 0:
        problem = auxiliary.problem
        finest = Resolution.of(problem.all_leads, scales_of(problem)).finest
        yield Overshoot(
            Kind.GROWING_MODE,
            -shortest * finest * _HARMLESS,
            f"the impurity's moment grows instead of relaxing, in a time of about {-shortest:.2g}",
        )
