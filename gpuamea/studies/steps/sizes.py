"""A problem at several bath sizes: those asked for, and the one that their error estimate needs."""

from dataclasses import replace

import numpy as np

from gpuamea.base.errors import NotSolved
from gpuamea.models.problem import Problem
from gpuamea.observables.auxiliary import Auxiliary
from gpuamea.runtime.session import Session
from gpuamea.solvers.asking import check
from gpuamea.solvers.table import AUTO
from gpuamea.studies.steps.fits import BathsBySize, fit_baths, with_sizes
from gpuamea.studies.steps.one_size import solve_baths
from gpuamea.studies.steps.plan import Plan, needs_signed_baths
from gpuamea.studies.steps.refits import signed_baths, solve_size
from gpuamea.uncertainty.guards import is_useless
from gpuamea.uncertainty.solved import Solved

FELL_BACK = "signed baths gave no settled and physical answer, so positive ones took over"
_UNSETTLED = 0.02  # the relative truncation error beyond which trajectories may do better
_MAIN_RESULTS = ("occupation", "currents", "spectral", "spin_susceptibility", "matsubara_green")
_LEAST_SYSTEMATIC = 1e-3  # relative; a comparison needs no more precision than that
_OVERHEAD, _GROWTH_PER_SITE = 50, 4.5  # of a size's time, roughly; they only share out a limit


def size_cost(bath_sites: int) -> float:
    return _OVERHEAD + _GROWTH_PER_SITE**bath_sites


def comparison_sizes(problem: Problem) -> list[int]:
    """Any that is solved only to be compared with the largest. Without interaction the stand-ins
    know the error exactly."""
    smaller = problem.sizes[-1] - 1
    if not problem.model.general().two_body:
        return []
    return [smaller] if smaller and smaller not in problem.sizes else []


def solve_sizes(session: Session, plan: Plan, positive: BathsBySize) -> dict[int, Solved]:
    """Where signed baths fail and were not asked for by name, positive ones take over."""
    if plan.method.signed:
        problem, first = plan.problem, len(session.ledger.outcomes)
        asked_for, only_signed = problem.solver(AUTO), needs_signed_baths(problem)
        try:
            solved = _in_turn(session, plan, {})
            main = solved[problem.sizes[-1]]
            settled = not asked_for.is_open or _nearly_settled(main)
            if only_signed or (settled and not is_useless(main.overshoots)):
                return solved
        except NotSolved:
            if only_signed:
                raise
        session.ledger.discard(session.ledger.outcomes[first:])
        session.log.note(FELL_BACK)
        plan, fresh = replace(plan, method=asked_for), replace(problem, start=())
        (positive,) = fit_baths(session, [fresh], plan.scales, f"{plan.label}positive")
    return _in_turn(session, plan, positive)


def _in_turn(session: Session, plan: Plan, positive: BathsBySize) -> dict[int, Solved]:
    """The sizes asked for come first, so that a run that is stopped has their results."""
    sizes, smaller = plan.problem.sizes, comparison_sizes(plan.problem) if plan.compare else []
    positive, largest = with_sizes(session, plan, positive, smaller), sizes[-1]
    if len(sizes) > 1:  # the largest is checked first, and gives all their frequencies
        baths = (
            positive.get(largest) or signed_baths(session, plan, largest, _name(plan, largest))[0]
        )
        main = plan.auxiliary(baths.baths)
        for question in main.questions.values():
            check(session, question, plan.method)
        plan = on_common_frequencies(plan, main)
    solved, order = dict[int, Solved](), [*sizes, *smaller]
    for size, effort in zip(order, plan.effort.split(list(map(size_cost, order))), strict=True):
        if size in smaller:
            plan = on_common_frequencies(plan, solved[largest].auxiliary)
            tolerance = effort.tolerance and max(effort.tolerance, _enough(solved[largest]))
            effort = replace(effort, for_comparison=True, tolerance=tolerance)
        solved[size] = solve_one_size(session, replace(plan, effort=effort), positive, size)
    return solved


def solve_one_size(session: Session, plan: Plan, positive: BathsBySize, size: int) -> Solved:
    return solve_size(session, plan, positive, size, _name(plan, size), solve_baths)


def _name(plan: Plan, size: int) -> str:
    return f"{plan.label}{size} bath sites"


def on_common_frequencies(plan: Plan, auxiliary: Auxiliary) -> Plan:
    if auxiliary.omega is None or plan.problem.omega is not None:
        return plan
    return replace(plan, problem=plan.problem.with_omega(auxiliary.omega))


def _nearly_settled(solved: Solved) -> bool:
    if all(outcome.settled for outcome in solved.asked):
        return True
    main = map(solved.estimates.get, _MAIN_RESULTS)
    return not any(
        np.abs(found.truncation).max() > _UNSETTLED * np.abs(found.value).max()
        for found in main
        if found
    )


def _enough(main: Solved) -> float:
    """The tolerance that resolves the smallest systematic error there could be."""
    sizes = []
    for kind, question in main.auxiliary.questions.items():
        if main.auxiliary.aims_at(kind):
            aim = question.main(main.outcomes[kind].samples)[0]
            sizes.append(np.abs(np.nan_to_num(aim.mean)).max())
    return float(f"{_LEAST_SYSTEMATIC * min(sizes, default=0):.1g}")
