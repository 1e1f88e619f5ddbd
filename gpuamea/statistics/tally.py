"""All that a run remembers of its measurements: sums over groups, which are fixed sets of
trajectories with consecutive numbers."""

from dataclasses import dataclass, field

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.serialisation import stored

# By judgement. More groups give better errors and controls, but a larger tally.
_GROUP_SIZE, _GROUP_COUNTS = 64, (256, 1024)


def group_starts(trajectories: int) -> Array:
    """Where each group begins. Ranks play no part, so sums repeat on any number of them."""
    groups = min(trajectories, int(np.clip(trajectories // _GROUP_SIZE, *_GROUP_COUNTS)))
    return np.arange(groups + 1) * trajectories // groups


@stored("tally")
@dataclass(frozen=True, eq=False)
class Tally:
    """`sums[group, slot]` adds up `repeats` measurements of each of the group's `sizes`
    trajectories.

    A slot is a block of time in the steady state, and otherwise a time since the start of a
    realisation.
    """

    sizes: Array
    sums: Array
    repeats: int
    jumps: int = 0
    next_check: int = 0  # the length of the run before which the error is not looked at
    binning: Array = field(default_factory=lambda: np.zeros((0, 0)))  # variances of shorter blocks

    @property
    def trajectories(self) -> int:
        return int(self.sizes.sum())

    @property
    def weights(self) -> Array:
        """The measurements in a slot of each group. An empty tally counts as one repeat."""
        return np.asarray(self.sizes * float(max(self.repeats, 1)))

    def means(self) -> Array:
        return np.asarray(self.sums / self.weights[:, None, None])
