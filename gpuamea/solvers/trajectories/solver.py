"""Quantum jumps as a solver. The code that samples is loaded for its use, not to name a cost."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

from gpuamea.lindblad.questions import Question
from gpuamea.solvers.protocol import Solver, Task
from gpuamea.solvers.table import Method
from gpuamea.solvers.trajectories import costs
from gpuamea.statistics.outcome import Outcome

if TYPE_CHECKING:
    from gpuamea.solvers.trajectories.runner import Runner


class Trajectories(Solver):
    title = "trajectories"
    has_noise = True
    takes_signed_rates = False

    @staticmethod
    def seconds(questions: Sequence[Question], tolerance: float | None) -> float:
        return sum(costs.seconds(question, tolerance) for question in questions)

    @cached_property
    def _runner(self) -> "Runner":
        from gpuamea.solvers.trajectories.runner import Runner

        return Runner(self.session)

    def device(self) -> str:
        return self._runner.backend.name

    def check(self, question: Question, method: Method) -> None:
        self._runner.check(question)

    def answer(self, task: Task) -> Outcome:
        return self._runner.answer(task)
