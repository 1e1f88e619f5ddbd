"""Independent estimates of one quantity, from which its mean and its standard error follow."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.serialisation import stored

_BY_CHANCE = 4  # standard errors
_UNLIKE_VARIANCES = 4  # within this factor, counting measurements is safer than trusting errors
_FEW = 10  # "a few units" are at most one in so many; by judgement


@stored("samples")
@dataclass(frozen=True, eq=False)
class Samples:
    """`values[u]` is the mean over unit u, which holds `weights[u]` measurements. A unit is a part
    of a run that is independent of the others, such as a group of trajectories.

    `floor` is an error that their spread cannot show, and is added in quadrature. For complex
    values, errors are complex too: one for the real and one for the imaginary part.
    """

    values: Array
    weights: Array
    floor: Array

    def __post_init__(self) -> None:
        # The order of a sum follows the layout, which a trip through a file or MPI does not keep.
        object.__setattr__(self, "values", np.ascontiguousarray(self.values))
        object.__setattr__(self, "floor", np.asarray(self.floor))

    @property
    def mean(self) -> Array:
        return np.asarray((self._shares * self.values).sum(axis=0))

    @property
    def error(self) -> Array:
        shares, deviations = self._shares, self.values - self.mean
        # Unbiased for units of unequal size, whose variances are inverse to their weights.
        factors = shares**2 / (1 - shares) if len(shares) > 1 else shares * np.nan
        return by_part(
            lambda d, floor: np.asarray(np.sqrt(np.sum(factors * d**2, axis=0) + floor**2)),
            deviations,
            self.floor,
        )

    @property
    def largest_error(self) -> float:
        error = self.error
        return float(np.maximum(error.real, error.imag).max())

    @property
    def _shares(self) -> Array:
        shares: Array = self.weights / self.weights.sum()
        return shares.reshape(-1, *[1] * (self.values.ndim - 1))

    def __getitem__(self, index: object) -> "Samples":
        key = index if isinstance(index, tuple) else (index,)
        return Samples(self.values[:, *key], self.weights, np.asarray(self.floor[key]))

    @property
    def real(self) -> "Samples":
        return Samples(self.values.real, self.weights, self.floor.real)

    @property
    def imag(self) -> "Samples":
        return Samples(self.values.imag, self.weights, self.floor.imag)

    def __mul__(self, factor: float) -> "Samples":
        return Samples(self.values * factor, self.weights, self.floor * abs(factor))


def by_part(function: Callable[..., Array], *arrays: Array) -> Array:
    """Applies a real function to the real and the imaginary parts apart."""
    if not np.iscomplexobj(arrays[0]):
        return function(*arrays)
    real, imag = function(*(a.real for a in arrays)), function(*(a.imag for a in arrays))
    return np.asarray(real + 1j * imag)


def combination(samples: Samples, weights: Array) -> Samples:
    """[...]: the real part of Σ weights[..., x] samples[x], where x is all axes of the samples."""
    shape = weights.shape[: weights.ndim - samples.floor.ndim]
    matrix, floor = weights.reshape(math.prod(shape), samples.floor.size), samples.floor.ravel()
    values = (samples.values.reshape(len(samples.values), floor.size) @ matrix.T).real
    squares = matrix.real**2 @ floor.real**2 + matrix.imag**2 @ floor.imag**2
    return Samples(
        values.reshape(len(values), *shape), samples.weights, np.sqrt(squares).reshape(shape)
    )


def exact(values: Array) -> Samples:
    return Samples(np.array([values, values]), np.ones(2), np.zeros_like(values))


def _is_exact(samples: Samples) -> bool:
    values = samples.values
    return samples.weights.tolist() == [1, 1] and bool((values[0] == values[1]).all())


def jackknife(function: Callable[..., Array], *inputs: Samples) -> Samples:
    """A function of the means of samples with the same units, with their full covariance
    propagated.

    `function` gets and returns arrays with one leading axis, which it must leave alone.
    """
    if all(_is_exact(own) for own in inputs):
        whole = function(*(own.values[:1] for own in inputs))[0]
        with np.errstate(invalid="ignore"):
            return exact(whole + 0 * whole)  # as with noise, an infinite result is NaN
    stacks = []
    for s in inputs:
        mean, shares = s.mean, s._shares
        left_out = (mean - shares * s.values) / (1 - shares)
        stacks.append(np.concatenate([mean[None], left_out]))
    results = function(*stacks)
    whole, weights = results[0], inputs[0].weights
    shares = Samples(results[1:], weights, whole)._shares
    deviations = (whole - results[1:]) * (1 - shares) / shares
    return Samples(
        whole + deviations - np.sum(shares * deviations, axis=0), weights, np.zeros_like(whole)
    )


def combine(runs: Sequence[Samples]) -> Samples:
    """Independent runs as one."""
    total = np.sum([run.weights.sum() for run in runs])
    floors = np.array([run.floor * run.weights.sum() / total for run in runs])
    return Samples(
        np.concatenate([run.values for run in runs]),
        np.concatenate([run.weights for run in runs]),
        by_part(lambda parts: np.linalg.norm(parts, axis=0), floors),
    )


def comparable(
    runs: Sequence[Mapping[str, Samples]], main: Sequence[str]
) -> Sequence[Mapping[str, Samples]]:
    """Independent runs, with weights that can be added. A measurement of one estimator may be worth
    many of another; runs are then weighted by the largest error of their `main` quantities."""

    def variance(samples: Samples) -> float:
        return float(samples.largest_error**2 * samples.weights.sum())

    variances = np.array([max(variance(run[name]) for name in main) for run in runs])
    if not variances.max() > _UNLIKE_VARIANCES * variances.min() > 0:
        return runs
    ratios = variances / variances.min()
    return [
        {name: replace(s, weights=s.weights / ratio) for name, s in run.items()}
        for run, ratio in zip(runs, ratios, strict=True)
    ]


def rare_event_floor(values: Array, size: float) -> Array:
    """`size` where a few units carry all of the spread, or where there is none; else zero.

    There the spread says little about events that have not happened yet.
    """
    return by_part(
        lambda part: np.where(_carried_by_few((part - part.mean(axis=0)) ** 2), size, 0.0), values
    )


def repeated_event_floor(values: Array) -> Array:
    """Where a few units carry all of the spread, the shift of the mean by two more events like the
    largest; else zero. The values are real."""
    deviations = np.abs(values - values.mean(axis=0))
    return np.where(_carried_by_few(deviations**2), 2 * deviations.max(axis=0) / len(values), 0.0)


def unexplained_mean(values: Array) -> Array:
    """Of real values [unit, ...] that vanish on average: the part of their mean that their spread
    cannot account for. It shows that the units have missed some rare kind of event."""
    error = values.std(axis=0) / np.sqrt(max(len(values) - 1, 1))
    return np.asarray(np.maximum(np.abs(values.mean(axis=0)) - _BY_CHANCE * error, 0))


def rarely_nonlinear(values: Array, regressors: Array, rounding: float) -> bool:
    """Whether `values` [unit, row] are one linear function of `regressors` [unit, row, k] in all
    units but a few."""
    flat = regressors.reshape(values.size, -1)
    residuals = values - regressors @ np.linalg.lstsq(flat, values.ravel())[0]
    squares, whole = (np.sum(np.abs(part) ** 2, axis=1) for part in (residuals, values))
    if squares.max() <= (10 * rounding) ** 2 * whole.max():
        return True
    # Broad tails alone, which short runs have, do not pull the median down this far.
    return bool(_carried_by_few(squares) and np.median(squares) < squares.mean() / 10)


def _carried_by_few(squares: Array) -> Array:
    # (Σd²)²/Σd⁴ counts the units that matter; it is a third of them for a normal distribution.
    squares = squares / np.maximum(squares.max(axis=0), 1e-300)
    second, fourth = np.sum(squares, axis=0), np.sum(squares**2, axis=0)
    return np.asarray(second**2 <= len(squares) / _FEW * fourth)
