"""Configuration interaction as a solver. What needs SciPy is loaded only for an answer."""

import math
import time
from collections.abc import Sequence

from gpuamea.base.limits import available_memory, require_memory
from gpuamea.lindblad.questions import Question
from gpuamea.solvers.ci import sizing
from gpuamea.solvers.protocol import Solver, Task
from gpuamea.solvers.table import Method
from gpuamea.statistics.outcome import Outcome


class ConfigurationInteraction(Solver):
    title = "configuration interaction"
    truncates = True

    @staticmethod
    def seconds(questions: Sequence[Question], tolerance: float | None) -> float:
        pairs = sizing.usual_pairs(questions[0])
        if any(sizing.memory(question, pairs) >= available_memory() / 2 for question in questions):
            return math.inf
        # The K before it and the one after it may be needed too.
        return 3 * sum(sizing.seconds(question, pairs) for question in questions)

    def check(self, question: Question, method: Method) -> None:
        dynamics, ranks = question.dynamics, self.session.ranks
        pairs = min(method.excitations or sizing.LEAST_TRUSTED, sizing.most_pairs(dynamics))
        if not dynamics.interaction:
            pairs = min(pairs, 2)
        needed, available = sizing.memory(question, pairs), available_memory() / ranks.node_size
        what = f"{self.title} with {dynamics.system.modes} modes and K = {pairs}"
        remedy = "use fewer bath sites or --excitations, or use --method trajectories"
        ranks.on_each(lambda: require_memory(needed, what, remedy, available))

    def answer(self, task: Task) -> Outcome:
        from gpuamea.solvers.ci.convergence import Convergence

        session, question, began = self.session, task.question, time.monotonic()
        kept = self.kept_for(
            question.dynamics, lambda own: Convergence(own, session.ranks, session.threads)
        )

        def seconds_left() -> float:
            spent = max(session.ranks.all_gather(time.monotonic() - began))
            return (task.seconds or math.inf) - spent

        def report(text: str) -> None:
            session.log.report(f"{task.name}: {text}", 0)

        tolerance, pairs = task.effort.tolerance, task.method.excitations
        outcome = kept.answer(question, tolerance, pairs, seconds_left, report)
        return session.ranks.from_root(lambda: outcome)
