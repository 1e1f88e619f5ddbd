"""A result for one set of baths, with all that is known about its errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpuamea.analysis.samples import by_part
from gpuamea.arrays import Array


@dataclass(frozen=True, eq=False)
class Finding:
    """`error` is statistical, and `truncation` the last change of a truncated solver.

    `misses[k]` is how far these baths put the k-th stand-in for the impurity from its value with
    the true leads. The stand-ins are free of interactions; see stand_ins.py.
    """

    value: Array
    error: Array
    truncation: Array
    misses: Array

    def __getitem__(self, index: object) -> "Finding":
        key = index if isinstance(index, tuple) else (index,)
        parts = (np.asarray(part[key]) for part in (self.value, self.error, self.truncation))
        return Finding(*parts, self.misses[:, *key])  # type: ignore[call-arg]

    def reshaped(self, function: Callable[[Array], Array]) -> "Finding":
        """By a function that picks entries along the last axes."""
        return Finding(*(function(part) for part in vars(self).values()))


Findings = dict[str, Finding]


def derived(function: Callable[..., Array], *inputs: Finding, same_noise: bool = False) -> Finding:
    """An elementwise function of findings. Their noise is taken to be independent; or, with
    `same_noise`, to add up in the worst way."""
    values = [finding.value for finding in inputs]
    with np.errstate(divide="ignore", invalid="ignore"):
        value = np.asarray(function(*values))
        shifts = np.array(
            [
                function(*values[:k], values[k] + 1e-3 * finding.error, *values[k + 1 :]) - value
                for k, finding in enumerate(inputs)
            ]
        )
        order = 1 if same_noise else 2
        return Finding(
            value,
            by_part(lambda part: np.asarray(1e3 * np.linalg.norm(part, order, axis=0)), shifts),
            value - function(*(finding.value - finding.truncation for finding in inputs)),
            function(*(finding.value + finding.misses for finding in inputs)) - value,
        )
