"""The density matrix itself as a solver. It names no cost, since `ci` with all pairs gives the same
answer sooner. What needs SciPy is loaded only when it is used."""

from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from gpuamea.lindblad.questions import Question
from gpuamea.solvers.protocol import Solver, Task
from gpuamea.solvers.table import Method
from gpuamea.statistics.outcome import Outcome

if TYPE_CHECKING:
    from gpuamea.solvers.exact.answers import DensityMatrix


class Exact(Solver):
    title = "the exact method"
    _latest: "DensityMatrix | None" = None  # the next question is usually about the same system

    def check(self, question: Question, method: Method) -> None:
        from gpuamea.solvers.exact.answers import check

        self.session.ranks.from_root(lambda: check(question))

    def answer(self, task: Task) -> Outcome:
        from gpuamea.solvers.exact.answers import DensityMatrix

        if self._latest is None or self._latest.dynamics is not task.question.dynamics:
            self._latest = DensityMatrix(task.question.dynamics)
        with threadpool_limits(self.session.threads):
            latest = self._latest
            return self.session.ranks.from_root(lambda: latest.answer(task.question))
