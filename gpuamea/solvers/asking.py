"""The one door to the solvers: `check` a question, and `ask` it. An answer that the run's file
holds already is taken from there."""

import time
from contextlib import nullcontext
from dataclasses import replace

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError, NotSolved
from gpuamea.base.interruptions import CutShort, watching
from gpuamea.base.options import Effort
from gpuamea.lindblad.questions import Question
from gpuamea.lindblad.uniqueness import require_unique_steady_state
from gpuamea.runtime.session import Session
from gpuamea.solvers.choice import fallback_for, quickest
from gpuamea.solvers.protocol import Solver, Task
from gpuamea.solvers.table import Method
from gpuamea.statistics.outcome import Outcome


def _solver(session: Session, method: Method) -> Solver:
    if method.name not in session.solvers:
        session.solvers[method.name] = method.solver(session)
    solver: Solver = session.solvers[method.name]
    return solver


def check(session: Session, question: Question, method: Method) -> None:
    """Refuses a question that cannot be answered, before the work that leads up to it."""
    if not session.is_live:
        return
    if not method.is_open:
        _solver(session, method).check(question, method)
        return
    try:
        check(session, question, quickest([question], None, noise=False)[1])
    except InputError:
        check(session, question, quickest([question], None, noise=True)[1])


def device_for(session: Session, method: Method) -> str:
    """For many small runs. It is settled before they are shared out, while all ranks can still see
    who else is on their card. A run that only falls back to sampling takes no card unasked."""
    if not session.is_live:
        return "cpu"
    return _solver(session, Method() if method.is_open else method).device()


def ask(
    session: Session,
    name: str,
    question: Question,
    method: Method,
    effort: Effort,
    starts: dict[str, Array] | None = None,
) -> Outcome:
    """The answer, which a file keeps as the stage with this `name`. For `starts`, see `Task`."""
    stream = session.ledger.next_stream(effort.for_comparison)
    seconds, seed = session.seconds_for(effort.share), session.archive.settings["seed"]
    task = Task(name, question, method, effort, seconds, seed, stream, starts)
    if session.is_live:
        outcome = _answer(session, task)
        session.log.advance(effort.share)
    else:
        outcome = session.archive.outcomes.get(name) or task.unanswered("signal")
    session.ledger.add(outcome, effort.for_comparison)
    return outcome


def _answer(session: Session, task: Task) -> Outcome:
    _drop_provisional(session, task)
    stored, question = session.archive.outcomes.get(task.name), task.question
    if question.stationary and not (stored or task.effort.for_comparison):
        require_unique_steady_state(question.dynamics)
    session.archive.systems[task.name] = question.dynamics.system
    if stored and (task.name in session.done_elsewhere or stored.meets(task.effort.tolerance)):
        return stored
    if session.stopped or session.overdue:
        return _without_answer(session, task, session.ending)
    if stored and Method(stored.method).has_noise:  # a fallback has taken over before
        task = replace(task, method=Method(stored.method))
    return _sample(session, task) if task.method.has_noise else _compute(session, task)


def _drop_provisional(session: Session, task: Task) -> None:
    """A stage that began before its steady state was finished may have branched off too early.
    It starts again once the burn-in is known, unless a looser tolerance asks for a quick end.
    Its result stays in the file until the new one overtakes it."""
    outcomes, effort = session.archive.outcomes, task.effort
    stored = outcomes.get(task.name)
    if not (stored and stored.provisional) or effort.provisional:
        return
    if effort.tolerance and stored.tolerance and effort.tolerance > stored.tolerance:
        return
    session.saver.forget(task.name)
    outcomes[task.name] = replace(stored, provisional=False, stopped_by="time_limit")


def _sample(session: Session, task: Task) -> Outcome:
    """With noise there is a result at any time, so from here on a signal gives that."""
    session.arm()
    solver, settings = _solver(session, task.method), session.archive.settings
    if "run" not in settings:  # a solver may have said more
        where = {"device": solver.device(), "device_detail": solver.title}
        settings["run"] = where | {"ranks": session.ranks.size}
    try:
        with watching(session.reason_to_end):
            outcome = solver.answer(task)
    except CutShort as cut:
        session.agree()
        return _without_answer(session, task, cut.reason)
    return session.close(task.name, replace(outcome, method=task.method.name))


def _compute(session: Session, task: Task) -> Outcome:
    """Without noise there is a result only at the end, so a signal interrupts the work."""
    method, tolerance, began = task.method, task.effort.tolerance, time.monotonic()
    if session.saver.path:  # without a file, Ctrl-C just ends the run
        session.arm()
    session.log.report(f"{task.name}: solving", 0)
    patience, fallback = fallback_for(task.question, tolerance) if method.fallback else (None, None)
    fallback = None if task.effort.for_comparison else fallback
    # Ranks could not agree on where an exception has hit them, so they only look up.
    interrupting = session.signals.interrupting() if session.ranks.size == 1 else nullcontext()
    try:
        with interrupting, watching(session.reason_to_end):
            found = _solver(session, method).answer(replace(task, seconds=task.seconds or patience))
        seconds = session.ranks.from_root(lambda: time.monotonic() - began)
        outcome = replace(found, method=method.name, tolerance=tolerance, seconds=seconds)
    except CutShort as cut:
        outcome = _without_answer(session, task, cut.reason)
    except NotSolved:
        if not (fallback or task.effort.for_comparison):
            raise
        outcome = replace(task.unanswered("signal"), stopped_by="tolerance", settled=False)
    session.cut_short |= outcome.stopped_by != "tolerance"
    if fallback and not outcome.settled and outcome.stopped_by == "tolerance":
        session.log.note(
            f"{method.solver.title} did not settle, so auto fell back to {fallback.solver.title}"
        )
        check(session, task.question, fallback)
        session.agree()
        seconds_left = session.seconds_for(task.effort.share)
        return _sample(session, replace(task, method=fallback, seconds=seconds_left))
    return session.close(task.name, outcome)


def _without_answer(session: Session, task: Task, ending: str) -> Outcome:
    """What the file had, if anything."""
    session.cut_short = True
    outcome = session.archive.outcomes.get(task.name) or task.unanswered(ending)
    return replace(outcome, stopped_by=ending)
