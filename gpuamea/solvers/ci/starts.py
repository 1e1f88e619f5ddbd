"""What one system leaves for a very similar one to start from: its steady states, and the seeds of
its spectra. A start changes the work, and the answer only within the solver's precision."""

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.solvers.ci.expansions.expansion import Expansion

# Of each level. A system that is further off is a worse start than the last K of the system itself:
# see `make bench ARGS=starts`.
_NEAR = 0.05
_MOST_BYTES = 2**24  # of one start, since a checkpoint may have to hold them all


class Starts:
    """`shared` is passed from system to system. This one takes what it finds there under its own
    shape, and leaves its own in that place."""

    def __init__(self, expansion: Expansion, shared: dict[str, Array] | None = None) -> None:
        dynamics, self._shared, self._earlier = expansion.dynamics, shared, {}
        shape = type(expansion).__name__, dynamics.system.modes, len(expansion.group)
        self._prefix = " ".join(map(str, shape)) + ": "
        if shared is None:
            return
        own = {key: shared.pop(key) for key in list(shared) if key.startswith(self._prefix)}
        levels = np.concatenate([own.levels for own in expansion.sets]) * dynamics.energy_scale
        before, shared[self._prefix + "levels"] = own.get(self._prefix + "levels"), levels
        if before is not None and np.all(np.abs(before - levels) <= _NEAR * np.abs(levels)):
            self._earlier = own

    def take(self, name: str) -> Array | None:
        return self._earlier.pop(self._prefix + name, None)

    def wants(self, start: Array) -> bool:
        return self._shared is not None and start.nbytes <= _MOST_BYTES

    def leave(self, name: str, start: Array) -> None:
        if self._shared is not None and self.wants(start):
            self._shared[self._prefix + name] = start
