"""A solver's answer to one question."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from gpuamea.base.arrays import Array
from gpuamea.base.messages import Kind, Warnings
from gpuamea.base.options import Effort
from gpuamea.base.serialisation import stored
from gpuamea.statistics.samples import Samples, exact

ENDINGS = ("tolerance", "time_limit", "signal")  # from the most complete to the least
_NO_RESULT = {
    "signal": "stopped before the first measurement",
    "time_limit": "the time limit ended the run before the first measurement; give it more time, "
    "or use smaller baths or another --method",
}


@stored("outcome")
@dataclass(frozen=True, eq=False)
class Outcome:
    """Without any data, the values are NaN. A truncated method also gives its `coarser` answer,
    from the truncation before; the difference is its error."""

    samples: dict[str, Samples]
    details: dict[str, Array] = field(default_factory=dict)
    warnings: Warnings = ()
    stopped_by: str = "tolerance"
    tolerance: float | None = None
    trajectories: int = 0
    simulated_time: float = 0.0
    seconds: float = 0.0
    method: str = ""  # the name of its solver
    coarser: dict[str, Samples] | None = None
    excitations: int | None = None
    settled: bool = True
    precision: str | None = None  # of the trajectories
    provisional: bool = False  # its burn-in came from a steady state that was unfinished

    @staticmethod
    def blank(zeros: dict[str, Array], ending: str, method: str) -> "Outcome":
        """In the shapes of these arrays, for work that has ended before its answer."""
        samples = {name: exact(values) * math.nan for name, values in zeros.items()}
        warning = Kind.NO_RESULT.warning(_NO_RESULT[ending])
        return Outcome(samples, {}, (warning,), ending, method=method)

    def meets(self, tolerance: float | None) -> bool:
        """Whether it is the finished answer for that tolerance."""
        return self.stopped_by == "tolerance" and self.tolerance == tolerance and self.settled


def last_ending(outcomes: Sequence[Outcome]) -> str:
    """The least complete way in which one of them ended."""
    return max((o.stopped_by for o in outcomes), key=ENDINGS.index, default=ENDINGS[0])


def with_burn_in(effort: Effort, steady: Outcome) -> Effort:
    """For a further question on the system of that steady state."""
    burn_in = float(steady.details.get("burn_in", 0.0))
    return replace(effort, burn_in=burn_in, provisional=steady.stopped_by != "tolerance")
