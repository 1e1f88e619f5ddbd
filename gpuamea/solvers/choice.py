"""What "auto" means: the choice among the solvers of the table, by what they say they would cost.

A run keeps to its first choice, which its file holds. The root decides, since a cost depends on
the memory that is free.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from gpuamea.base.options import Effort
from gpuamea.lindblad.questions import Question
from gpuamea.runtime.session import Session
from gpuamea.solvers.table import SOLVERS, Method

# In seconds of one core. These weigh a user's patience, and are set by judgement.
_QUICK = 3.0  # below this, a result without noise is preferred in any case
AFFORDABLE = 600.0  # for the sake of signed baths, if there is no time limit
_FAR_QUICKER, _WORTH_A_HINT = 8, 2.0  # a hint needs this factor, over at least this time
_FALLBACK_AFTER = 30.0, 300.0  # the least and the most that is spent before a fallback


def quickest(
    questions: Sequence[Question], tolerance: float | None, *, noise: bool
) -> tuple[float, Method]:
    """Among the solvers with noise, or among those without: its seconds, and itself."""
    methods = (method for method in map(Method, SOLVERS) if method.has_noise == noise)
    costs = [(method.solver.seconds(questions, tolerance), method) for method in methods]
    return min(costs, key=lambda cost: cost[0])


def choose(
    session: Session, name: str, questions: Sequence[Question], method: Method, effort: Effort
) -> Method:
    """The solver for these questions about one system, of which the first has this `name`."""
    if questions[0].dynamics.system.signed and not method.takes_signed_rates:
        method = quickest(questions, effort.tolerance, noise=False)[1]
        session.log.note(
            f"trajectories cannot sample negative rates, so {method.name} solves this system"
        )
        session.ledger.replaces_sampling = True
    elif method.is_open:
        choices = session.archive.settings.setdefault("choices", {})
        if name not in choices:
            choices[name] = session.ranks.from_root(lambda: _cheapest(questions, effort).name)
        method = Method(choices[name], fallback=not Method(choices[name]).has_noise)
        if session.is_live and not effort.for_comparison:
            session.log.note(f"auto chose the method {method.name}, by its estimated cost")
    elif method.has_noise and session.log.is_heard and not effort.for_comparison:
        _hint(session, questions, method, effort)
    return method


def _cheapest(questions: Sequence[Question], effort: Effort) -> Method:
    noisy_seconds, noisy = quickest(questions, effort.tolerance, noise=True)
    if not questions[0].stationary:  # far from the steady state, an expansion converges slowly
        return noisy
    seconds, method = quickest(questions, effort.tolerance, noise=False)
    return method if seconds < max(noisy_seconds, _QUICK) else noisy


def _hint(session: Session, questions: Sequence[Question], method: Method, effort: Effort) -> None:
    if questions[0].stationary and questions[0].dynamics.interaction:
        best = max(quickest(questions, effort.tolerance, noise=False)[0], _WORTH_A_HINT)
        if _FAR_QUICKER * best < method.solver.seconds(questions, effort.tolerance) < math.inf:
            session.log.say("--method auto would probably be far quicker here, and has no noise")


def for_signed_baths(
    session: Session, questions: Sequence[Question], at_any_cost: bool
) -> Method | None:
    """The quickest solver without noise, if it is affordable. Signed baths give the better answer,
    so it need not be quicker than those with noise."""

    def decide() -> str | None:
        seconds, method = quickest(questions, None, noise=False)
        affordable = at_any_cost or seconds < max(session.time_left or AFFORDABLE, _QUICK)
        return method.name if affordable and method.takes_signed_rates else None

    settings = session.archive.settings
    if "signed_choice" not in settings:
        settings["signed_choice"] = session.ranks.from_root(decide)
    return Method(settings["signed_choice"], signed=True) if settings["signed_choice"] else None


def without_noise(question: Question, method: Method) -> Method:
    """The quickest such solver, with the other options of the `method`."""
    return replace(method, name=quickest([question], None, noise=False)[1].name)


def fallback_for(question: Question, tolerance: float | None) -> tuple[float, Method]:
    """How long a solver without noise may try, and the one that then takes over."""
    seconds, method = quickest([question], tolerance, noise=True)
    return min(max(seconds, _FALLBACK_AFTER[0]), _FALLBACK_AFTER[1]), method
