"""The solvers without noise behind one door, and the choice between them and trajectories."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuamea.base.limits import available_memory
from gpuamea.base.options import Method
from gpuamea.lindblad.questions import Question, Transient
from gpuamea.lindblad.system import Dynamics
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.ci import sizing
from gpuamea.solvers.trajectories import translation
from gpuamea.statistics.outcome import Outcome

_USUAL_PAIRS = 4
_FAR_QUICKER = 8
_AFFORDABLE = 600.0  # seconds, without a time limit
_QUICK = 3.0  # seconds, below which a result without noise is preferred in any case


def estimates(questions: Sequence[Question], tolerance: float | None) -> tuple[float, float]:
    """Seconds of one core by configuration interaction, and by trajectories."""
    if isinstance(questions[0], Transient):
        return float("inf"), 0.0  # far from the steady state, the expansion converges slowly
    by_jumps = sum(translation.seconds(question, tolerance) for question in questions)
    return _seconds_by_ci(questions), by_jumps


def _seconds_by_ci(questions: Sequence[Question]) -> float:
    dynamics = questions[0].dynamics
    interactions = int(np.count_nonzero(dynamics.interaction)) // 2
    pairs = _USUAL_PAIRS + (interactions > 1) if interactions else 2
    if interactions and isinstance(questions[0], Transient):
        pairs = min(pairs + 1, sizing.most_pairs(dynamics))
    fits = all(sizing.memory(question, pairs) < available_memory() / 2 for question in questions)
    # The K before it and the one after it may be needed too.
    by_ci = 3 * sum(sizing.seconds(question, pairs) for question in questions)
    return by_ci if fits else float("inf")


def ci_is_affordable(questions: Sequence[Question], time_limit: float | None) -> bool:
    """With signed baths it gives the better answer, so it need not be the quicker."""
    return _seconds_by_ci(questions) < max(time_limit or _AFFORDABLE, _QUICK)


def cheapest(questions: Sequence[Question], tolerance: float | None) -> Method:
    by_ci, by_jumps = estimates(questions, tolerance)
    return Method("ci", fallback=True) if by_ci < max(by_jumps, _QUICK) else Method()


def ci_is_far_quicker(questions: Sequence[Question], tolerance: float | None) -> bool:
    by_ci, by_jumps = estimates(questions, tolerance)
    return by_jumps > _FAR_QUICKER * max(by_ci, 2)


class Deterministic:
    """Keeps the solver of the latest system, since the next question is usually about that too."""

    def __init__(self, ranks: Ranks, threads: int) -> None:
        self.ranks, self.threads = ranks, threads
        self._dynamics: Dynamics | None = None
        self._solvers: dict[str, Any] = {}

    def check(self, question: Question, method: Method) -> None:
        if method.name == "exact":
            from gpuamea.solvers.exact import solver as answers

            self.ranks.from_root(lambda: answers.check(question))
        else:
            from gpuamea.solvers.ci import convergence as solver

            self.ranks.on_each(
                lambda: solver.check(question, method.excitations, self.ranks.node_size)
            )

    def answer(
        self,
        question: Question,
        method: Method,
        tolerance: float | None,
        seconds: float | None,
        report: Callable[[str], None],
    ) -> Outcome:
        """`seconds` is how long it may expect to take. Raises CutShort if it has no answer."""
        from threadpoolctl import threadpool_limits

        from gpuamea.solvers.ci import convergence as solver
        from gpuamea.solvers.exact import solver as answers

        if question.dynamics is not self._dynamics:
            self._dynamics = question.dynamics
            self._solvers = {
                "exact": answers.Solver(question.dynamics),
                "ci": solver.Solver(question.dynamics, self.ranks, self.threads),
            }
        own, began = self._solvers[method.name], time.monotonic()

        def left() -> float:
            spent = max(self.ranks.all_gather(time.monotonic() - began))
            return math.inf if seconds is None else seconds - spent

        if method.name == "exact":
            with threadpool_limits(self.threads):
                outcome: Outcome = self.ranks.from_root(lambda: own.answer(question))
        else:
            outcome = own.answer(question, tolerance, method.excitations, left, report)
        return self.ranks.from_root(
            lambda: replace(outcome, tolerance=tolerance, seconds=time.monotonic() - began)
        )
