"""A result for one set of baths, with all that is known about its errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.statistics.samples import Samples, by_part

STAND_INS = 3
_NUDGE = 1e-3  # of an error, to propagate it: linear, yet far above rounding


@dataclass(frozen=True, eq=False)
class Estimate:
    """`error` is statistical, and `truncation` the last change of a truncated solver.

    `misses[k]` is how far these baths put the k-th stand-in for the impurity from its value with
    the true leads. The stand-ins are free of interactions; see observables/stand_ins.py.
    """

    value: Array
    error: Array
    truncation: Array
    misses: Array

    def __getitem__(self, index: object) -> "Estimate":
        key = index if isinstance(index, tuple) else (index,)
        parts = (np.asarray(part[key]) for part in (self.value, self.error, self.truncation))
        return Estimate(*parts, self.misses[:, *key])  # type: ignore[call-arg]

    def reshaped(self, function: Callable[[Array], Array]) -> "Estimate":
        """By a function that picks entries along the last axes."""
        return Estimate(*(function(part) for part in vars(self).values()))

    def doubted(self, shift: Array) -> "Estimate":
        """For a real value that may be off by `shift`. That adds to the size of its truncation."""
        larger = np.where(np.abs(shift) > np.abs(self.truncation), shift, self.truncation)
        total = np.abs(shift) + np.abs(self.truncation)
        return replace(self, truncation=np.copysign(total, larger))


Estimates = dict[str, Estimate]


def estimates_of(
    samples: Mapping[str, Samples], coarser: Mapping[str, Samples], misses: Mapping[str, Array]
) -> Estimates:
    found = {}
    for name, own in samples.items():
        mean = own.mean
        miss = misses.get(name, np.zeros((STAND_INS, *mean.shape)))
        found[name] = Estimate(mean, own.error, mean - coarser[name].mean, miss)
    return found


def derived(
    function: Callable[..., Array], *inputs: Estimate, same_noise: bool = False
) -> Estimate:
    """An elementwise function of estimates. Their noise is taken to be independent; or, with
    `same_noise`, to add up in the worst way."""

    def total(shifts: Array) -> Array:
        return np.asarray(1 / _NUDGE * np.linalg.norm(shifts, 1 if same_noise else 2, axis=0))

    values = [estimate.value for estimate in inputs]
    with np.errstate(divide="ignore", invalid="ignore"):
        value = np.asarray(function(*values))
        shifts = []
        for k, estimate in enumerate(inputs):
            nudged = values[k] + _NUDGE * estimate.error
            shifts.append(function(*values[:k], nudged, *values[k + 1 :]) - value)
        return Estimate(
            value,
            by_part(total, np.array(shifts)),
            value - function(*(estimate.value - estimate.truncation for estimate in inputs)),
            function(*(estimate.value + estimate.misses for estimate in inputs)) - value,
        )
