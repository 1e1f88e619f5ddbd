"""What a solver of the Lindblad equation must offer. To add one, subclass `Solver` and enter it in
table.py; nothing else asks for its name."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar, cast

from gpuamea.base.arrays import Array
from gpuamea.base.options import Effort
from gpuamea.lindblad.questions import Question
from gpuamea.lindblad.system import Dynamics
from gpuamea.runtime.session import Session
from gpuamea.solvers.table import Method
from gpuamea.statistics.outcome import Outcome

_Kept = TypeVar("_Kept")


@dataclass(frozen=True)
class Task:
    """One question. A result file keeps its outcome as the *stage* with this `name`. `seconds` is
    how long it may take, if there is a limit, and its random numbers must follow from
    the run's `seed` and its own `stream`. Tasks about similar systems may share `starts`, where a
    solver leaves what helps it to begin the next."""

    name: str
    question: Question
    method: Method
    effort: Effort
    seconds: float | None
    seed: int
    stream: int
    starts: dict[str, Array] | None = None

    def unanswered(self, ending: str) -> Outcome:
        return Outcome.blank(self.question.zeros(), ending, self.method.name)


class Solver(ABC):
    """A session makes one of each kind, which may keep what the next question needs again. All
    ranks make the same calls, and must get the same answer."""

    title: ClassVar[str]  # as a note calls it
    has_noise: ClassVar[bool] = False  # it then works in time, and its runs can be merged
    takes_signed_rates: ClassVar[bool] = True
    truncates: ClassVar[bool] = False  # its outcomes then have a `coarser` answer too

    def __init__(self, session: Session) -> None:
        self.session = session
        self._kept: dict[Dynamics, Any] = {}

    def kept_for(self, dynamics: Dynamics, make: Callable[[Dynamics], _Kept]) -> _Kept:
        """Only the latest is kept: the next question is usually about the same system."""
        if dynamics not in self._kept:
            self._kept = {dynamics: make(dynamics)}
        return cast(_Kept, self._kept[dynamics])

    @staticmethod
    def seconds(questions: Sequence[Question], tolerance: float | None) -> float:
        """What these questions about one system would cost on one core. "auto" chooses by it, and
        never takes a solver that leaves it infinite."""
        return math.inf

    @abstractmethod
    def check(self, question: Question, method: Method) -> None:
        """Raises InputError if it cannot answer. This is asked before the fit, so it is quick."""

    @abstractmethod
    def answer(self, task: Task) -> Outcome:
        """The samples that the question's class describes. Those are `exact(values)` without
        noise, and else `Samples` of independent estimates. Raises NotSolved if it finds none. Long
        loops call `look_up`, which raises CutShort when the run must end."""

    def device(self) -> str:
        """Where it will run, given all ranks."""
        return "cuda" if self.session.sampling.device == "cuda" else "cpu"
