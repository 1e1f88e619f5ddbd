"""The systematic error: how far a result with baths may be from that with the true leads.

Two things are known about it. The stand-ins show exactly what the baths do to an impurity without
interaction. And the next smaller baths show how much the result still moves, which matters the more
the stronger the interaction is. The constants are calibrated in tests/impurity/test_calibration.py.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpuamea.arrays import Array
from gpuamea.impurity.baths import focus_of
from gpuamea.impurity.findings import Finding
from gpuamea.impurity.problem import Problem

_STAND_IN_FACTOR = 1.2
_SIZE_FACTORS = {1: 0.8, 2: 0.2}  # on the change from the bath with that many sites fewer
_PAPERS_COST = 2.5  # on those changes; its results creep towards their limit
_WITHOUT_SIZES = 4.0  # on the stand-ins, where they are all there is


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


def strength(problem: Problem) -> float:
    """U/πΓ, or its like for several orbitals and at high temperature."""
    interaction = np.linalg.norm(problem.model.general().between_modes(), axis=1).max()
    thermal = -problem.all_leads.fermi_edges().imag.max() / np.pi
    return float(interaction / (np.pi * np.hypot(focus_of(problem).narrowest, thermal)))


def budget(
    finding: Finding,
    smaller: Mapping[int, Finding],
    coupling: float,
    cost: str,
    along: Array | None = None,
) -> Budget:
    """`smaller` has the findings with 1 and 2 sites fewer, and `coupling` is the `strength`. If the
    last axis runs `along` frequencies, an error does not vanish where two curves cross."""
    correlated = coupling / np.hypot(coupling, 0.3)
    squares, known = np.zeros(finding.value.shape), np.zeros(finding.value.shape, bool)
    for fewer, other in smaller.items():
        noise = np.abs(finding.error) ** 2 + np.abs(other.error) ** 2
        change = np.abs(finding.value - other.value) ** 2 - noise
        known |= np.isfinite(change)
        squares += _SIZE_FACTORS[fewer] ** 2 * np.nan_to_num(np.maximum(change, 0))
    from_sizes = correlated * np.sqrt(squares) * (_PAPERS_COST if cost == "paper" else 1)

    first, *others = np.abs(finding.misses)
    spread = np.sqrt(
        (1 - correlated / 2) * first**2 + correlated / 4 * np.sum(np.square(others), axis=0)
    )
    from_stand_ins = spread * np.where(
        known, _STAND_IN_FACTOR, _STAND_IN_FACTOR + _WITHOUT_SIZES * correlated
    )
    parts = [from_sizes, from_stand_ins, np.abs(finding.truncation)]
    if along is not None:
        parts = [_envelope(part, along) for part in parts]
    return Budget(parts[0], parts[1], parts[2], finding.misses[0] / (1 + coupling**2))


def _envelope(values: Array, omega: Array) -> Array:
    from scipy.ndimage import maximum_filter1d

    order = np.argsort(omega)
    widened = maximum_filter1d(np.nan_to_num(values[..., order]), 1 + 2 * (len(omega) // 50))
    return np.asarray(np.maximum(values, 0.7 * widened[..., np.argsort(order)]))
