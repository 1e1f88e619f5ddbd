"""Configuration interaction as a solver. Most of it is loaded only for an answer."""

import math
import time
from collections.abc import Sequence

from gpuamea.base.limits import available_memory, require_memory
from gpuamea.lindblad.questions import Question
from gpuamea.solvers.ci import sizing
from gpuamea.solvers.protocol import Solver, Task
from gpuamea.solvers.table import Method
from gpuamea.statistics.outcome import Outcome

_ALL_LEVELS = 3  # times the cost of the usual K, for those before it and perhaps the next


class ConfigurationInteraction(Solver):
    title = "configuration interaction"
    truncates = True

    @staticmethod
    def seconds(questions: Sequence[Question], tolerance: float | None) -> float:
        pairs, sizes = sizing.usual_pairs(questions[0]), sizing.Sizing(questions[0].dynamics)
        if max(sizes.memory(question, pairs) for question in questions) >= available_memory() / 2:
            return math.inf
        return _ALL_LEVELS * sum(sizes.seconds(question, pairs) for question in questions)

    def check(self, question: Question, method: Method) -> None:
        dynamics, ranks = question.dynamics, self.session.ranks
        pairs = min(method.excitations or sizing.LEAST_TRUSTED, sizing.most_pairs(dynamics))
        if not dynamics.interaction:
            pairs = min(pairs, 2)
        needed = sizing.Sizing(dynamics).memory(question, pairs)
        available = (
            math.inf if needed < sizing.SURELY_FREE else available_memory() / ranks.node_size
        )
        what = f"{self.title} with {dynamics.system.modes} modes and K = {pairs}"
        remedy = "use fewer bath sites or --excitations, or use --method trajectories"
        ranks.on_each(lambda: require_memory(needed, what, remedy, available))

    def answer(self, task: Task) -> Outcome:
        from gpuamea.solvers.ci.convergence import Convergence
        from gpuamea.solvers.ci.product.engine import Engine

        session, question, began = self.session, task.question, time.monotonic()
        pairs = task.method.excitations
        kept = self.kept_for(
            question.dynamics,
            lambda own: Convergence(
                own, pairs, session.ranks, Engine(session.threads), task.starts
            ),
        )

        def seconds_left() -> float:
            spent = max(session.ranks.all_gather(time.monotonic() - began))
            return (task.seconds or math.inf) - spent

        def report(text: str) -> None:
            session.log.report(f"{task.name}: {text}", 0)

        try:
            outcome = kept.answer(question, task.effort, seconds_left, report)
        finally:
            kept.engine.rest()
        return session.ranks.from_root(lambda: outcome)
