"""Time series of a steady-state run: blocks, the burn-in, and the binning analysis."""

from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.statistics.samples import Samples
from gpuamea.statistics.tally import Tally

MOST_BLOCKS = 64
LEAST_UNITS = 32
_FALSE_ALARMS = 0.002  # how often the drift test fails on a stationary series
_INDEPENDENT_AFTER = 20  # correlation times, for stretches of one group; by judgement


def append_blocks(tally: Tally, sums: Array, watched: Array) -> Tally:
    """Adds blocks. At MOST_BLOCKS, pairs are joined, so that memory does not grow with the run; the
    variance of the `watched` combinations of features is kept for the binning analysis."""
    tally = replace(tally, sums=np.concatenate([tally.sums, sums], axis=1))
    if tally.sums.shape[1] < MOST_BLOCKS:
        return tally
    variance = block_variance(tally.means()[:, MOST_BLOCKS // 2 :] @ watched, tally.sizes)
    binning = np.vstack([tally.binning.reshape(-1, len(variance)), variance])
    joined = tally.sums[:, ::2] + tally.sums[:, 1::2]
    return replace(tally, sums=joined, repeats=2 * tally.repeats, binning=binning)


def block_variance(means: Array, sizes: Array) -> Array:
    """The variance of one trajectory's block mean, from [group, block, quantity]."""
    centre = np.average(means.mean(axis=1), axis=0, weights=sizes)
    squares = np.sum(sizes[:, None, None] * (means - centre) ** 2, axis=(0, 1))
    return np.asarray(squares / max(means.shape[0] * means.shape[1] - 1, 1))


def rebin(means: Array, length: int) -> Array:
    """Means over runs of `length` blocks; the first few, which do not fill one, are left out."""
    count = means.shape[1] // length
    runs = means[:, -count * length :].reshape(len(means), count, length, -1)
    return np.asarray(runs.mean(axis=2))


def as_units(means: Array, sizes: Array) -> tuple[Array, Array]:
    """[unit, block, quantity] and the units' sizes. A unit is a group; with few groups, a stretch
    of one."""
    stretches = min(-(-LEAST_UNITS // len(means)), means.shape[1])
    length = means.shape[1] // stretches
    kept = means[:, -stretches * length :]
    return kept.reshape(-1, length, means.shape[2]), np.repeat(sizes, stretches)


@dataclass(frozen=True)
class BurnIn:
    blocks: int
    settled: bool
    after_drift: bool = False  # whether half as many had left a drift


def find_burn_in(
    tally: Tally, watched: Array, least_samples: float, noise: float, correlation_times: float = 4
) -> BurnIn:
    """At least `least_samples` and a tenth of the run, doubled until what is left shows no drift
    and the burn-in covers that many of its `correlation_times`. It is not `settled` if that takes
    over half the run."""
    total = tally.sums.shape[1]
    blocks = int(max(np.ceil(least_samples / tally.repeats), np.ceil(total / 10), 2))
    means, drifted = tally.means() @ watched, False
    while 2 * blocks <= total:
        kept = means[:, blocks:]
        memory = correlation_samples(tally, kept, noise) / tally.repeats
        stretch = as_units(kept, tally.sizes)[0].shape[1]
        long_enough = stretch >= max(_INDEPENDENT_AFTER * memory, 2 * least_samples / tally.repeats)
        independent = len(kept) >= LEAST_UNITS or long_enough
        drifting = drifts(kept, tally.sizes, noise)
        if blocks >= correlation_times * memory and independent and not drifting:
            return BurnIn(blocks, True, drifted)
        blocks, drifted = 2 * blocks, drifting
    return BurnIn(total // 2, False)


def correlation_samples(tally: Tally, means: Array, noise: float) -> float:
    """The longest integrated correlation time among the quantities, in samples."""
    units, sizes = as_units(means, tally.sizes)
    single = block_variance(means, tally.sizes)
    if len(tally.binning):
        single = np.maximum(single, tally.binning.max(axis=0))
    long = block_variance(units.mean(axis=1, keepdims=True), sizes)
    return float(np.max(units.shape[1] * tally.repeats * long / (2 * (single + noise**2))))


def drifts(means: Array, sizes: Array, noise: float) -> bool:
    """Compares the first quarter of the series with the rest."""
    cut = max(means.shape[1] // 4, 1)
    early, late = means[:, :cut].mean(axis=1), means[:, cut:].mean(axis=1)
    change = Samples(early - late, sizes, np.full(means.shape[2], noise))
    error = change.error
    if len(means) < LEAST_UNITS:  # too few for a spread of their own
        error = np.sqrt(block_variance(rebin(means, cut), sizes) * 4 / 3 / sizes.sum()) + noise
    limit = -NormalDist().inv_cdf(_FALSE_ALARMS / 2 / means.shape[2])
    widening = 1 + limit**2 / 4 / max(len(means), LEAST_UNITS)  # towards Student's t
    return bool(np.any(np.abs(change.mean) > limit * widening * error))


def binning_errors(tally: Tally, means: Array) -> tuple[Array, Array]:
    """Bin lengths in samples, and [length, quantity] the error of the mean if such bins were
    independent."""
    lengths = [2**level for level in range(len(tally.binning))]
    variances = list(tally.binning)
    for level in range(means.shape[1].bit_length()):
        binned = rebin(means, 2**level)
        if level == 0 or binned.shape[0] * binned.shape[1] >= LEAST_UNITS // 2:
            lengths.append(tally.repeats * 2**level)
            variances.append(block_variance(binned, tally.sizes))
    samples = tally.trajectories * means.shape[1] * tally.repeats
    return np.array(lengths), np.sqrt(np.array(variances) * np.array(lengths)[:, None] / samples)
