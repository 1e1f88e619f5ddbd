"""The systematic error: how far a result with baths may be from that with the true leads.

Three things are known about it. The stand-ins show exactly what the baths do to an impurity without
interaction. The next smaller baths show how strongly the result answers to a misfit, and the misfit
that is left then says how far it has still to go. And since two sizes can agree by chance, that
misfit also counts by itself. The last two matter the more, the stronger the interaction is.

tests/impurity/test_calibration.py checks the constants.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuamea.arrays import Array
from gpuamea.impurity.baths import focus_of
from gpuamea.impurity.findings import Finding
from gpuamea.impurity.problem import Problem

_WEAK = 0.6  # the `strength` up to which the first stand-in is good
_HARTREE_FACTORS = 1.1, 0.5  # on that stand-in: without interaction, and with a strong one
_PARTNER_FACTOR = 1.6  # on the mean of the other two
_SIZE_FACTORS = 2.2, 0.8  # on the change from the next smaller bath, and from any below that
_MISFIT_POWER = 1.5
_MISFIT_FACTORS = {"fraction": 0.1, "other": 0.45}
_PAPERS_COST = 2.0  # on the change between sizes: its results creep towards their limit
_WITHOUT_SIZES = 3.0  # on the rest, where there is no smaller bath


@dataclass(frozen=True, eq=False)
class Budget:
    """`correction` is what the stand-ins suggest adding to the value."""

    from_sizes: Array
    from_stand_ins: Array
    truncation: Array
    correction: Array

    @property
    def systematic(self) -> Array:
        return np.asarray(np.hypot(self.from_sizes, self.from_stand_ins) + self.truncation)


@dataclass(frozen=True)
class Setting:
    """`misfits` are those of the baths and of any smaller ones. `partners` is the mean occupation
    of the modes that a particle interacts with."""

    strength: float
    partners: float
    misfits: Sequence[float]
    kind: str


def kind_of_baths(problem: Problem, signed: bool) -> str:
    """Each kind has its own factors."""
    return "signed" if signed else "paper" if problem.fit.cost == "paper" else "positive"


def strength(problem: Problem) -> float:
    """U/πΓ, or its like for several orbitals and at high temperature."""
    interaction = np.linalg.norm(problem.model.general().between_modes(), axis=1).max()
    thermal = -problem.all_leads.fermi_edges().imag.max() / np.pi
    return float(interaction / (np.pi * np.hypot(focus_of(problem).narrowest, thermal)))


def budget(
    finding: Finding,
    smaller: Sequence[Finding],
    setting: Setting,
    is_fraction: bool,
    along: Array | None = None,
) -> Budget:
    """If the last axis runs `along` frequencies, an error does not vanish where two curves
    cross."""
    correlated = setting.strength / np.hypot(setting.strength, _WEAK)
    misfit, change = setting.misfits[0], np.full(finding.value.shape, np.nan)
    for other, its_misfit, factor in zip(smaller, setting.misfits[1:], _SIZE_FACTORS, strict=False):
        noise = np.abs(finding.error) ** 2 + np.abs(other.error) ** 2
        step = np.sqrt(np.maximum(np.abs(finding.value - other.value) ** 2 - noise, 0))
        change = np.fmax(change, factor * step * min(misfit / its_misfit, 1) ** 1.2)
    change = change * (_PAPERS_COST if setting.kind == "paper" else 1)
    size = np.abs(finding.value)
    size = np.sqrt(np.abs(size * (1 - size))) if is_fraction else size
    floor = (
        _MISFIT_FACTORS["fraction" if is_fraction else "other"]
        * size
        * min(misfit, 1) ** _MISFIT_POWER
    )
    from_sizes = correlated * np.where(
        np.isnan(change), _WITHOUT_SIZES * floor, np.hypot(change, floor)
    )

    hartree, away, there = finding.misses
    averaged = (1 - setting.partners) * away + setting.partners * there
    factor = np.interp(correlated**2, [0, 1], np.square(_HARTREE_FACTORS)) ** 0.5
    from_stand_ins = np.hypot(
        factor * np.abs(hartree), _PARTNER_FACTOR * correlated * np.abs(averaged)
    )
    parts = [from_sizes, from_stand_ins, np.abs(finding.truncation)]
    if along is not None:
        parts = [_envelope(part, along) for part in parts]
    return Budget(parts[0], parts[1], parts[2], hartree / (1 + setting.strength**2))


def _envelope(values: Array, omega: Array) -> Array:
    from scipy.ndimage import maximum_filter1d

    order = np.argsort(omega)
    widened = maximum_filter1d(np.nan_to_num(values[..., order]), 1 + 2 * (len(omega) // 50))
    return np.asarray(np.maximum(values, 0.7 * widened[..., np.argsort(order)]))
