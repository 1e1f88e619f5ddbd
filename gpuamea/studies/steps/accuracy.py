"""Climbing the bath sizes until the total error is small enough."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError, NotSolved
from gpuamea.base.interruptions import CutShort
from gpuamea.base.options import Effort, Method
from gpuamea.models.problem import Problem
from gpuamea.results import ImpurityResult
from gpuamea.runtime.context import Context
from gpuamea.studies.steps.one_size import Solved
from gpuamea.studies.steps.sizes import (
    FELL_BACK,
    Ladder,
    check_size,
    fit_problems,
    needs_signed_baths,
    on_common_frequencies,
)
from gpuamea.uncertainty.guards import warnings_of
from gpuamea.uncertainty.steady import Assembly

PATIENCE = 600.0  # seconds for one size, without a time limit
_STATISTICAL_SHARE = 0.25  # of the goal
_GROWTH = 2.3  # of the time, with each mode
_FIRST_TRUSTED = 3  # bath sites
_FIRST_SIGNED = 2  # one site cannot have a negative rate
_SMALL_BATCH = 64  # trajectories; at these tolerances, most of the work is their burn-in
_ENDINGS = {"signal": "a signal ended the run", "time_limit": "the time limit ended the run"}


def climb(
    context: Context, problem: Problem, method: Method, label: str = ""
) -> tuple[Assembly, ImpurityResult]:
    """A size that is still far off is sampled only well enough to show that."""
    goal, solved = problem.accuracy or 0.0, dict[int, Solved]()
    effort, reached, ending = Effort(batch=_SMALL_BATCH), np.inf, "no larger bath can be held"
    assembly: Assembly | None = None
    first = min(_FIRST_SIGNED, problem.most_bath_sites) if method.signed else 1
    for size in range(first, problem.most_bath_sites + 1):
        own = replace(problem, bath_sites=size, accuracy=None)
        try:
            check_size(context, own, method)
            with context.interruptible() if solved else nullcontext():
                baths = {} if method.signed else fit_problems(context, [own])[0]
            began = context.seconds
            found = Ladder(context, own, method, label).solve_size(size, baths, effort)
        except CutShort as cut:
            if not solved:
                raise
            ending = _ENDINGS[cut.reason]
            break
        except (InputError, NotSolved) as obstacle:
            may_fall_back = method.signed and not needs_signed_baths(problem)
            if not solved and may_fall_back and isinstance(obstacle, NotSolved):
                context.note(FELL_BACK)
                return climb(context, problem, problem.solver("auto"), label)
            if not solved:
                raise
            ending = str(obstacle).split(";")[0]
            break
        endings = {outcome.stopped_by for outcome in found.outcomes.values()} - {"tolerance"}
        candidate = Assembly(own, solved | {size: found})
        error, systematic, scale = _main_errors(own, candidate)
        if assembly is None or not endings or np.max(error + systematic) < reached:
            for earlier in solved.values() if method.signed else ():
                context.discard(earlier.asked)
            solved[size], assembly, reached = found, candidate, float(np.max(error + systematic))
        else:
            context.discard(found.outcomes.values())
        physical = not warnings_of(found.overshoots)
        if reached <= goal and size >= _FIRST_TRUSTED and physical and not endings:
            break
        spent = context.seconds - began
        modes = len(problem.reservoirs) * problem.model.general().spins
        if endings:
            ending = _ENDINGS["signal" if "signal" in endings else "time_limit"]
            break
        # One size alone gives only a guess of its error, so a second is always tried.
        if size > first and spent * _GROWTH**modes > context.seconds_left(PATIENCE):
            ending = "the next size needs a longer --time-limit"
            break

        problem = on_common_frequencies(problem, found.auxiliary)
        wanted = max(_STATISTICAL_SHARE * goal, 0.02 * float(np.max(systematic)))
        effort = replace(effort, tolerance=float(f"{min(wanted, 0.05) * scale:.2g}") or None)
    assert assembly is not None
    result = replace(assembly.result(), accuracy=goal, accuracy_reached=reached)
    if not reached <= goal:
        warning = (
            f"the accuracy of {goal:.2g} was not met: the total error is {reached:.2g} of the "
            f"result with {result.bath_sites} bath sites, and {ending}"
        )
        result = replace(result, warnings=(*result.warnings, warning))
    return assembly, result


def _main_errors(problem: Problem, assembly: Assembly) -> tuple[Array, Array, float]:
    """The statistical and the systematic error of each main result, relative to its largest entry;
    and the smallest of those entries."""
    found, names = assembly.found[assembly.largest], ["occupation", "double_occupancy"]
    if problem.spectrum and problem.aim in (None, "spectrum"):
        names = ["spectral"]
    elif problem.driven and problem.aim != "occupations":
        names = ["currents"]
    names = [name for name in names if name in found]
    scales = np.array([max(np.abs(found[name].value).max(), 1e-300) for name in names])
    errors = np.array([np.max(found[name].error) for name in names])
    systematic = np.array([np.max(assembly.systematic(name, assembly.largest)) for name in names])
    return errors / scales, systematic / scales, float(scales.min())
