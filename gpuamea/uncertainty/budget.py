"""The systematic error: how far a result with baths may be from that with the true leads.

Three things are known about it. The stand-ins show exactly what the baths do to an impurity without
interaction. The next smaller baths show how strongly the result answers to a misfit, and the misfit
that is left then says how far it has still to go. And since two sizes can agree by chance, that
misfit also counts by itself. The last two matter the more, the stronger the interaction is.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.uncertainty import thresholds


@dataclass(frozen=True)
class Indicators:
    """What is known about the error of one result. All broadcast against each other."""

    change: Array  # from the next smaller baths, beyond the noise; NaN if there are none
    misfit: Array  # of the baths, on the contour
    pin_misfit: Array
    shrinkage: Array  # the misfit, over that of the smaller baths
    is_probability: Array
    fraction: Array  # √(n(1 − n)) for a probability n, and else 0
    moment: Array  # the same for an occupation that a field polarises, as far as it does
    magnitude: Array  # of any other result
    strength: Array  # of the interaction: U/πΓ, or its like
    steady: Array  # whether the stand-ins are exact without interaction
    hartree: Array  # the miss of the first stand-in
    partners: Array  # the mean miss of the other two
    in_time: Array  # for an evolution, from the first stand-in's miss in G(t)
    truncation: Array


@dataclass(frozen=True)
class Factors:
    """The weights of the `Indicators` with these names, for each kind of bath in factors.py."""

    change: float
    change_of_probability: float
    fraction: float
    moment: float
    magnitude: float
    pin_misfit: float
    free: float  # on the first stand-in's miss without interaction
    hartree: float  # and with a strong one
    partners: float
    in_time: float
    alone: float  # on the misfit's part, where there is no smaller bath
    weak: float  # the strength up to which the first stand-in is good
    shrinkage_power: float
    misfit_power: float
    blockade_power: float  # of 1 + strength: a blockade magnifies a misfit, and shields the charge
    margin: float  # on all that is not exact, for problems unlike those that set the rest


@dataclass(frozen=True, eq=False)
class ErrorBudget:
    """`correction` is what the stand-ins suggest adding to the value."""

    from_sizes: Array
    from_stand_ins: Array
    truncation: Array
    correction: Array

    @property
    def systematic(self) -> Array:
        return np.asarray(np.hypot(self.from_sizes, self.from_stand_ins) + self.truncation)

    def widened(self, omega: Array) -> "ErrorBudget":
        """Along the last axis, that of `omega`: an error does not vanish where two curves cross."""
        order, reach = np.argsort(omega), len(omega) // thresholds.FREQUENCY_PARTS
        back = np.argsort(order)

        def envelope(values: Array) -> Array:
            ascending = np.nan_to_num(values[..., order])
            near = _largest_within(ascending, reach)[..., back]
            return np.asarray(np.maximum(values, thresholds.SPREAD_IN_FREQUENCY * near))

        parts = ("from_sizes", "from_stand_ins", "truncation")
        return replace(self, **{name: envelope(getattr(self, name)) for name in parts})


def _largest_within(values: Array, reach: int) -> Array:
    """The largest value within that many places along the last axis. Each pass doubles the range
    that an entry has seen."""
    largest, seen = values.copy(), 0
    while seen < reach:
        shift, before = min(seen + 1, reach - seen), largest.copy()
        np.maximum(largest[..., shift:], before[..., :-shift], out=largest[..., shift:])
        np.maximum(largest[..., :-shift], before[..., shift:], out=largest[..., :-shift])
        seen += shift
    return largest


def budget(indicators: Indicators, factors: Factors) -> ErrorBudget:
    correlated = indicators.strength / np.hypot(indicators.strength, factors.weak)
    blockade = (1 + indicators.strength) ** factors.blockade_power

    misfit = np.minimum(np.hypot(indicators.misfit, factors.pin_misfit * indicators.pin_misfit), 1)
    delicate = factors.moment * indicators.moment + factors.magnitude * indicators.magnitude
    exposed = factors.fraction * indicators.fraction + blockade * delicate
    floor = misfit**factors.misfit_power * exposed
    on_change = np.where(indicators.is_probability, factors.change_of_probability, factors.change)
    remaining = np.minimum(indicators.shrinkage, 1) ** factors.shrinkage_power
    change = indicators.change * remaining * on_change
    from_sizes = np.where(np.isnan(change), factors.alone * floor, np.hypot(change, floor))
    from_sizes = from_sizes * np.where(indicators.steady, correlated, 1)

    on_hartree = factors.margin * factors.hartree * correlated**2 / blockade
    on_hartree = on_hartree + factors.free * (1 - correlated**2)
    on_partners = factors.margin * factors.partners * correlated
    static = np.hypot(on_hartree * np.abs(indicators.hartree), on_partners * indicators.partners)
    from_stand_ins = np.hypot(static, factors.margin * factors.in_time * indicators.in_time)
    correction = indicators.hartree / (1 + indicators.strength**2) * indicators.steady
    return ErrorBudget(
        factors.margin * from_sizes, from_stand_ins, indicators.truncation, correction
    )
