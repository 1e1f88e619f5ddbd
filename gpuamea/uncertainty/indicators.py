"""The indicators to a systematic error, from a problem, its baths and its estimates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuamea.baths.scales import allowed_transitions, depth_at_edges, scales_of
from gpuamea.baths.signed.matrices import contour_misfits
from gpuamea.baths.weights import BLOCKADED
from gpuamea.models.bath import AuxiliaryBath
from gpuamea.models.problem import Problem
from gpuamea.statistics.estimates import Estimate
from gpuamea.uncertainty.budget import Indicators

_LEAST_DEPTH = 0.1
_FORBIDDING = 8.0  # the U that a huge one counts as, over the distance of its level; with a margin
_OCCUPATIONS = ("occupation", "occupations")
_PROBABILITIES = (*_OCCUPATIONS, "double_occupancy", "pair_density", "distribution")


@dataclass(frozen=True)
class Setting:
    """What all results of one size share. `partners` is the mean occupation of the modes that a
    particle interacts with. See `Indicators` for the rest."""

    strength: float
    polarisation: float
    partners: float
    misfit: float
    pin_misfit: float
    shrinkage: float
    steady: bool

    @staticmethod
    def of(
        problem: Problem,
        baths: Sequence[AuxiliaryBath],
        smaller: Sequence[AuxiliaryBath] | None,
        partners: float,
        steady: bool = True,
    ) -> "Setting":
        misfit, pin_misfit = _misfits(problem, baths, steady)
        shrinkage = misfit / max(_misfits(problem, smaller, steady)[0], 1e-300) if smaller else 1.0
        # A misfit is relative to the whole lead, but in a dip it competes with less.
        depth = max(depth_at_edges(problem), _LEAST_DEPTH) if steady else 1.0
        return Setting(
            _strength(problem) / depth,
            _polarisation(problem),
            partners,
            misfit / depth,
            pin_misfit / depth,
            shrinkage,
            steady,
        )

    def indicators(self, name: str, estimate: Estimate, smaller: Estimate | None) -> Indicators:
        """For the result with this `name`."""
        change, size = np.full(estimate.value.shape, np.nan), np.abs(estimate.value)
        if smaller is not None:
            noise = np.abs(estimate.error) ** 2 + np.abs(smaller.error) ** 2
            change = np.sqrt(np.maximum(np.abs(estimate.value - smaller.value) ** 2 - noise, 0))
        is_probability = name in _PROBABILITIES
        fraction = np.sqrt(np.abs(size * (1 - size))) * is_probability
        hartree, away, there = estimate.misses
        return Indicators(
            change=change,
            misfit=np.array(self.misfit),
            pin_misfit=np.array(self.pin_misfit),
            shrinkage=np.array(self.shrinkage),
            is_probability=np.array(is_probability),
            fraction=fraction,
            moment=fraction * self.polarisation * (name in _OCCUPATIONS),
            magnitude=size * (not is_probability),
            strength=np.array(self.strength),
            steady=np.array(self.steady),
            hartree=hartree,
            partners=np.abs((1 - self.partners) * away + self.partners * there),
            in_time=np.array(0.0),
            truncation=np.abs(estimate.truncation),
        )


def kind_of_baths(problem: Problem, signed: bool) -> str:
    """Each kind has its own factors."""
    return "signed" if signed else "paper" if problem.fit.cost == "paper" else "positive"


def _temperature(problem: Problem) -> float:
    return float(-problem.all_leads.fermi_edges().imag.max() / np.pi)


def _strength(problem: Problem) -> float:
    """U/πΓ, or its like for several orbitals and at high temperature."""
    interaction = problem.model.general().two_body.norms.max()
    width = np.hypot(scales_of(problem).narrowest, _temperature(problem))
    if (allowed := allowed_transitions(problem)) is not None:
        # A level at the distance x has the exchange of a half-filled one with U = 4x.
        nearest = np.abs(allowed[:, None] - problem.all_leads.fermi_edges().real).min()
        interaction = min(interaction, _FORBIDDING * np.hypot(nearest, width))
    return float(interaction / (np.pi * width))


def _polarisation(problem: Problem) -> float:
    """From 0 to 1: how far a splitting polarises a moment, against T, T_K and the bias."""
    scales, bias = scales_of(problem), np.ptp(problem.all_leads.fermi_edges().real)
    if scales.kondo is None or not scales.splitting:
        return 0.0
    rivals = [scales.splitting, 4 * scales.kondo, 2 * _temperature(problem), bias / 2]
    return float(scales.splitting / np.linalg.norm(rivals))


def _misfits(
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
