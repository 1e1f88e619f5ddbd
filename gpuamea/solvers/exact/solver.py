"""The density matrix itself as a solver. It names no cost, since `ci` with all pairs gives the same
answer sooner. What needs SciPy is loaded only when it is used."""

from threadpoolctl import threadpool_limits

from gpuamea.lindblad.questions import Question
from gpuamea.solvers.protocol import Solver, Task
from gpuamea.solvers.table import Method
from gpuamea.statistics.outcome import Outcome


class Exact(Solver):
    title = "the exact method"

    def check(self, question: Question, method: Method) -> None:
        from gpuamea.solvers.exact.answers import check

        self.session.ranks.from_root(lambda: check(question))

    def answer(self, task: Task) -> Outcome:
        from gpuamea.solvers.exact.answers import DensityMatrix

        kept = self.kept_for(task.question.dynamics, DensityMatrix)
        with threadpool_limits(self.session.threads):
            return self.session.ranks.from_root(lambda: kept.answer(task.question))
