"""The indicators of a systematic error, from a problem, its baths and its estimates."""

from dataclasses import replace

import numpy as np

from gpuamea.baths.edges import FermiEdges
from gpuamea.baths.requests import Fits
from gpuamea.baths.scales import allowed_transitions, depth_at_edges, scales_of
from gpuamea.baths.signed.matrices import contour_misfits
from gpuamea.baths.weights import BLOCKADED
from gpuamea.models.problem import Problem
from gpuamea.observables.stand_ins import StandIns
from gpuamea.observables.susceptibility import RESPONSES
from gpuamea.statistics.estimates import Estimate
from gpuamea.uncertainty import thresholds
from gpuamea.uncertainty.budget import Indicators
from gpuamea.uncertainty.guards import OCCUPATIONS, PROBABILITIES


class Setting:
    """The `Indicators` that all results of one size share. `smaller` has the next smaller baths."""

    def __init__(
        self, problem: Problem, baths: Fits, smaller: Fits | None, free: StandIns, steady: bool
    ) -> None:
        misfit, pin_misfit = _misfits(problem, baths, steady)
        self.steady, self.shrinkage = steady, 1.0
        if smaller:
            self.shrinkage = misfit / max(_misfits(problem, smaller, steady)[0], 1e-300)
        # A misfit is relative to the whole lead, but in a dip it competes with less.
        depth = max(depth_at_edges(problem), thresholds.LEAST_DEPTH) if steady else 1.0
        self.misfit, self.pin_misfit = misfit / depth, pin_misfit / depth
        self.strength, self.polarisation = _strength(problem) / depth, _polarisation(problem)
        self.partners = float(free.partners.mean())  # the occupation that a particle meets

    def indicators(self, name: str, estimate: Estimate, smaller: Estimate | None) -> Indicators:
        """For the result with this `name`."""
        change, size = np.full(estimate.value.shape, np.nan), np.abs(estimate.value)
        if smaller is not None:
            noise = np.abs(estimate.error) ** 2 + np.abs(smaller.error) ** 2
            change = np.sqrt(np.maximum(np.abs(estimate.value - smaller.value) ** 2 - noise, 0))
        is_probability = name in PROBABILITIES
        fraction = np.sqrt(np.abs(size * (1 - size))) * is_probability
        if name.removeprefix("static_") in RESPONSES:
            size = size * thresholds.RESPONSE
        hartree, away, there = estimate.misses
        return Indicators(
            change=change,
            misfit=np.array(self.misfit),
            pin_misfit=np.array(self.pin_misfit),
            shrinkage=np.array(self.shrinkage),
            is_probability=np.array(is_probability),
            fraction=fraction,
            moment=fraction * self.polarisation * (name in (*OCCUPATIONS, "one_body")),
            magnitude=size * (not is_probability),
            strength=np.array(self.strength),
            steady=np.array(self.steady),
            hartree=hartree,
            partners=np.abs((1 - self.partners) * away + self.partners * there),
            in_time=np.array(0.0),
            truncation=np.abs(estimate.truncation),
        )


def _strength(problem: Problem) -> float:
    """U/πΓ, or its like for several orbitals and at high temperature."""
    interaction = problem.model.general().two_body.norms.max()
    edges = FermiEdges(problem)
    width = np.hypot(scales_of(problem).narrowest, edges.coldest)
    if (allowed := allowed_transitions(problem)) is not None:
        # A level at the distance x has the exchange of a half-filled one with U = 4x.
        nearest = np.hypot(edges.distance(allowed), width)
        interaction = min(interaction, thresholds.FORBIDDING * nearest)
    return float(interaction / (np.pi * width))


def _polarisation(problem: Problem) -> float:
    """From 0 to 1: how far a splitting polarises a moment, against T, T_K and the bias."""
    scales, edges = scales_of(problem), FermiEdges(problem)
    if scales.kondo is None or not scales.splitting:
        return 0.0
    rivals = np.multiply(thresholds.RIVALS, [scales.kondo, edges.coldest, edges.bias])
    return float(scales.splitting / np.linalg.norm([scales.splitting, *rivals]))


def _misfits(problem: Problem, baths: Fits, steady: bool) -> tuple[float, float]:
    """How far the baths are from the leads where it matters, however they were fitted: on the
    contour of a signed fit, and in its pins."""
    scales = replace(scales_of(problem), drained=steady)
    pairs = zip(problem.reservoirs, baths, strict=True)
    if problem.model.general().orbitals > 1:
        # Outside of blockade the broadest level fluctuates, and blurs the weak transitions too.
        beyond = np.abs(FermiEdges(problem).beyond(np.array(scales.transitions)))
        fluctuating = beyond < BLOCKADED * scales.broadest
        blurred = np.maximum(scales.widths, np.where(fluctuating, scales.broadest, 0))
        scales = replace(scales, widths=tuple(blurred.tolist()))
    each = [contour_misfits(reservoir.lead, scales, bath) for reservoir, bath in pairs]
    on_contour, in_pins = np.sqrt(np.mean(np.square(each), axis=0)).tolist()
    return on_contour, in_pins
