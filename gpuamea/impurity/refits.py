"""One size with signed baths: fitted, solved, and fitted more cautiously if they overshoot."""

import math
from dataclasses import replace

import numpy as np

from gpuamea.errors import NotSolved
from gpuamea.fit.contour import MOST_CAUTION
from gpuamea.fit.focus import Focus
from gpuamea.impurity.baths import Baths, assembled, recipes
from gpuamea.impurity.problem import Problem
from gpuamea.impurity.solving import Asker, SizeSolver, Solved
from gpuamea.options import Effort, Method
from gpuamea.trees import fingerprint

_GAIN = 0.5  # a refit is less faithful, so it must shrink the overshoot to this part, or end it


def signed_baths(asker: Asker, problem: Problem, size: int, focus: Focus, name: str) -> Baths:
    """Each lead is fitted once. A file keeps the fits under the `name` of their stages."""
    steps = recipes(problem, size, focus, signed=True)
    keys = [fingerprint(vars(step.request)) for step in steps]
    requests = {key: step.request for key, step in zip(keys, steps, strict=True)}
    fits = dict(zip(requests, asker.fits(list(requests.values()), name), strict=True))
    return assembled(steps, [fits[key][-1] for key in keys])


def attempt_name(name: str, focus: Focus) -> str:
    return f"{name}, signed" + (f", refit {focus.caution}" if focus.caution else "")


def solve_guarded(
    asker: Asker,
    problem: Problem,
    size: int,
    name: str,
    method: Method,
    effort: Effort,
    focus: Focus,
) -> Solved:
    """The first attempt without an overshoot, or else the one with the least. Raises NotSolved."""
    best: Solved | None = None
    solvers: list[SizeSolver] = []
    for caution in range(focus.caution, MOST_CAUTION + 1):
        own = replace(focus, caution=caution)
        stages = attempt_name(name, own)
        try:
            baths = signed_baths(asker, problem, size, own, stages)
            solvers.append(SizeSolver(asker, problem, baths, stages, method, effort, own))
            solved = solvers[-1].solve()
        except NotSolved:
            if best is None and caution == MOST_CAUTION:
                asker.discard(outcome for solver in solvers for outcome in solver.asked)
                raise
            continue
        if best is None or _excess(solved) <= max(_GAIN * _excess(best), 1):
            best = solved
        spent = sum(outcome.seconds for outcome in solved.asked)
        stopped = not _is_finished(solved) or asker.seconds_left(math.inf) < spent
        if effort.spare or stopped or _excess(best) <= 1:
            break
    assert best is not None
    asker.discard(o for solver in solvers for o in solver.asked if o not in best.asked)
    if best.focus and best.focus.caution > focus.caution and not effort.spare:
        asker.note("a signed bath overshot, and was fitted again with a softer Fermi edge")
    return best


def _is_finished(solved: Solved) -> bool:
    return bool(np.isfinite(solved.findings["occupation"].value).all()) and all(
        outcome.stopped_by == "tolerance" for outcome in solved.asked
    )


def _excess(solved: Solved) -> float:
    if not _is_finished(solved):
        return math.inf
    return max((overshoot.excess for overshoot in solved.overshoots), default=0.0)
