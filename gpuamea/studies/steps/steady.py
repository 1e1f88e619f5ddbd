"""Step 3: the steady state of one problem, with its errors and warnings. It is solved at the sizes
that it names, or at growing sizes until it meets its accuracy."""

from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError, NotSolved
from gpuamea.base.interruptions import CutShort
from gpuamea.base.messages import Kind, Warnings
from gpuamea.base.options import Effort
from gpuamea.models.problem import Problem
from gpuamea.runtime.session import Session
from gpuamea.solvers.table import AUTO
from gpuamea.studies.steps.fits import BathsBySize, fit_in_advance
from gpuamea.studies.steps.plan import FIRST_TRUSTED_SIZE, Plan, check_size, needs_signed_baths
from gpuamea.studies.steps.sizes import (
    FELL_BACK,
    on_common_frequencies,
    solve_one_size,
    solve_sizes,
)
from gpuamea.uncertainty.guards import warnings_of
from gpuamea.uncertainty.solved import Solved
from gpuamea.uncertainty.steady import SteadyErrors

PATIENCE = 600.0  # seconds for one size, without a time limit
_GROWTH, _SIGNED_GROWTH = 2.3, 1.9  # of the time, with each mode
_FIRST_SIGNED = 2  # one site cannot have a negative rate
_SMALL_BATCH = 64  # trajectories; at these tolerances, most of the work is their burn-in
# The next size is sampled to this part of the goal. If the last was still far off, this part of its
# systematic error will do, up to the loosest relative tolerance. Set by judgement.
_OF_GOAL, _OF_SYSTEMATIC, _LOOSEST = 0.25, 0.02, 0.05
_ENDINGS = {"signal": "a signal ended the run", "time_limit": "the time limit ended the run"}


class Solution(NamedTuple):
    errors: SteadyErrors
    warnings: Warnings
    accuracy_reached: float | None = None


def solve_steady(session: Session, plan: Plan, positive: BathsBySize) -> Solution:
    """`positive` is what `fit_in_advance` gives."""
    if plan.problem.accuracy is not None:
        return _to_accuracy(session, replace(plan, effort=Effort(batch=_SMALL_BATCH)))
    errors = SteadyErrors(plan.problem, solve_sizes(session, plan, positive), plan.compare)
    return Solution(errors, errors.warnings())


def _to_accuracy(session: Session, plan: Plan) -> Solution:
    """A size that is still far off is sampled only well enough to show that."""
    problem, signed, ledger = plan.problem, plan.method.signed, session.ledger
    goal, reached, ending = problem.accuracy or 0.0, np.inf, "no larger bath can be held"
    solved: dict[int, Solved] = {}
    best: SteadyErrors | None = None
    first = min(_FIRST_SIGNED, problem.most_bath_sites) if signed else 1
    for size in range(first, problem.most_bath_sites + 1):
        own = replace(plan, problem=replace(plan.problem, bath_sites=size, accuracy=None))
        began, asked = ledger.seconds, len(ledger.outcomes)
        try:
            check_size(session, own.problem, plan.method)
            with session.interruptible() if solved else nullcontext():
                (positive,) = fit_in_advance(session, [own])
            found = solve_one_size(session, own, positive, size)
        except (CutShort, InputError, NotSolved) as obstacle:
            ledger.discard(ledger.outcomes[asked:] if signed else ())
            if solved:
                is_cut = isinstance(obstacle, CutShort)
                ending = _ENDINGS[str(obstacle)] if is_cut else str(obstacle).split(";")[0]
                break
            if not (signed and isinstance(obstacle, NotSolved)) or needs_signed_baths(problem):
                raise
            session.log.note(FELL_BACK)
            return _to_accuracy(session, replace(plan, method=problem.solver(AUTO)))
        endings = {outcome.stopped_by for outcome in found.outcomes.values()} - {"tolerance"}
        candidate = SteadyErrors(own.problem, solved | {size: found})
        error, systematic, scale = _main_errors(candidate)
        if best is None or not endings or np.max(error + systematic) < reached:
            for earlier in solved.values() if signed else ():
                ledger.discard(earlier.asked)
            solved[size], best, reached = found, candidate, float(np.max(error + systematic))
        else:
            ledger.discard(found.outcomes.values())
        if endings:
            ending = _ENDINGS["signal" if "signal" in endings else "time_limit"]
            break
        if reached <= goal and size >= FIRST_TRUSTED_SIZE and not warnings_of(found.overshoots):
            break
        growth = _SIGNED_GROWTH if signed else _GROWTH
        next_seconds = (ledger.seconds - began) * growth**problem.modes_per_site
        # One size alone gives only a guess of its error, so a second is always tried.
        if size > first and next_seconds > session.seconds_left(PATIENCE):
            ending = "the next size needs a longer --time-limit"
            break
        wanted = min(max(_OF_GOAL * goal, _OF_SYSTEMATIC * float(np.max(systematic))), _LOOSEST)
        effort = replace(plan.effort, tolerance=float(f"{wanted * scale:.2g}") or None)
        plan = replace(on_common_frequencies(plan, found.auxiliary), effort=effort)
    assert best is not None
    missed = Kind.GOAL_MISSED.warning(
        f"the accuracy of {goal:.2g} was not met: the total error is {reached:.2g} of the "
        f"result with {best.largest} bath sites, and {ending}"
    )
    return Solution(best, best.warnings() + (() if reached <= goal else (missed,)), reached)


def _main_errors(errors: SteadyErrors) -> tuple[Array, Array, float]:
    """The statistical and the systematic error of each main result, relative to its largest entry;
    and the smallest of those entries."""
    problem, found = errors.problem, errors.found[errors.largest]
    names = [name for name in _main_results(problem) if name in found]
    sizes = np.array([max(np.abs(found[name].value).max(), 1e-300) for name in names])
    statistical = np.array([_largest_part(found[name].error) for name in names])
    systematic = np.array([_largest_part(errors.systematic(n, errors.largest)) for n in names])
    return statistical / sizes, systematic / sizes, float(sizes.min())


def _main_results(problem: Problem) -> list[str]:
    """The functions that are asked for; else the currents under bias; else the occupations."""
    kind = "spin" if problem.model.general().spin else "charge"
    functions = {
        "spectrum": "spectral",
        "susceptibility": f"static_{kind}_susceptibility",
        "matsubara": "matsubara_green",
    }
    aims = [aim for aim in functions if getattr(problem, aim) and problem.aim in (None, aim)]
    if aims:
        return [functions[aim] for aim in aims]
    if problem.driven and problem.aim != "occupations":
        return ["currents"]
    return ["occupation", "double_occupancy"]


def _largest_part(errors: Array) -> float:
    return float(np.maximum(errors.real, errors.imag).max())
