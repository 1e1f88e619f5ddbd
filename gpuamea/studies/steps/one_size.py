"""From one set of baths to its estimates. Beside the main run, a derivative needs runs at
neighbouring biases, and a small bias one at rest."""

from dataclasses import replace

from gpuamea.baths.plans import Baths
from gpuamea.lindblad.questions import DEFAULT_TOLERANCE
from gpuamea.observables import transport
from gpuamea.observables.auxiliary import (
    MATSUBARA,
    NOISE,
    RESPONSE,
    SPECTRA,
    STEADY,
    Auxiliary,
    Outcomes,
)
from gpuamea.runtime.session import Session
from gpuamea.solvers.asking import ask, check
from gpuamea.solvers.choice import choose
from gpuamea.solvers.table import Method
from gpuamea.statistics.estimates import derived
from gpuamea.statistics.outcome import with_burn_in
from gpuamea.studies.steps.fits import moved_baths
from gpuamea.studies.steps.plan import Plan
from gpuamea.uncertainty.guards import overshoots
from gpuamea.uncertainty.solved import Solved

# By which the questions share a time limit:
_COSTS = {STEADY: 1.0, SPECTRA: 9.0, NOISE: 9.0, RESPONSE: 9.0, MATSUBARA: 3.0}
_DIFFERENCE = 4  # times the precision that a difference of two runs needs of each


def solve_baths(session: Session, plan: Plan, baths: Baths, name: str) -> Solved:
    """`name` names its stages in a file."""
    problem, main = plan.problem, plan.auxiliary(baths.baths)
    if (method := _method(session, plan, main, name)) != plan.method:
        plan = replace(plan, method=method)
        main = plan.auxiliary(baths.baths)

    # Plan the runs. At rest, one run may give the neighbours' currents too. Under bias, their
    # average takes the place of the main run if that would find nothing else.
    steps = transport.displacements(problem, plan.scales, method.signed, method.has_noise)
    nearby = [near for step in steps.values() for near in step.problems]
    one_run = bool(steps) and transport.from_one_run(problem)
    averaged = bool(steps) and problem.driven and not (problem.has_functions or problem.noise)
    runs = {} if averaged else {name: main.with_nearby(nearby) if one_run else main}
    if not one_run:
        moved = moved_baths(session, plan, baths, nearby, f"{name}, neighbours")
        for number, (near, own) in enumerate(zip(nearby, moved, strict=True), 1):
            runs[f"{name}, neighbour {number}"] = plan.auxiliary(own, near)
    rest = transport.at_rest(problem, baths.unshifted) if main.finds_currents else None
    if rest:
        at_rest = f"{name}, without bias"
        own = baths.unshifted or moved_baths(session, plan, baths, [rest.problem] * 2, at_rest)[0]
        runs[at_rest] = plan.auxiliary(own, rest.problem).with_nearby([problem])

    # Solve them. Each may start from the one before.
    if plan.starts is None and len(runs) > 1:
        plan = replace(plan, starts={})
    effort = replace(plan.effort, for_difference=bool(steps) and problem.driven)
    efforts = effort.split([1] * len(runs))
    with main.embedding.naming_orbitals():
        solved = [
            _solve_run(session, replace(plan, effort=effort), auxiliary, stage)
            for (stage, auxiliary), effort in zip(runs.items(), efforts, strict=True)
        ]

    # Put their estimates together.
    first, found = solved[0], solved[0].estimates
    if one_run:
        with_misses = not plan.effort.for_comparison
        beside = [
            first.auxiliary.nearby_currents(first.outcomes, near, with_misses) for near in nearby
        ]
    else:
        beside = [run.estimates for run in solved[0 if averaged else 1 :][: len(nearby)]]
    if averaged:
        above, below = beside[:2]
        found = {key: derived(lambda a, b: (a + b) / 2, above[key], below[key]) for key in above}
    found = transport.without_offset(problem, found, rest, solved[-1].estimates)
    found = transport.with_heat(problem, found) | transport.derivatives(steps, beside, one_run)
    return replace(
        first,
        estimates=found,
        baths=baths.baths,
        asked=sum((run.asked for run in solved), ()),
        overshoots=sum((run.overshoots for run in solved), ()),
    )


def _method(session: Session, plan: Plan, main: Auxiliary, name: str) -> Method:
    """With positive baths, "auto" chooses anew for each size."""
    effort = plan.effort
    if plan.method.is_open and plan.problem.conductance:
        effort = replace(effort, tolerance=(effort.tolerance or DEFAULT_TOLERANCE) / _DIFFERENCE)
    return choose(session, name, list(main.questions.values()), plan.method, effort)


def _solve_run(session: Session, plan: Plan, auxiliary: Auxiliary, name: str) -> Solved:
    questions, outcomes = auxiliary.questions, Outcomes()
    for question in questions.values():
        check(session, question, plan.method)
    efforts = plan.effort.split([_COSTS[kind] for kind in questions])
    for (kind, question), effort in zip(questions.items(), efforts, strict=True):
        if not auxiliary.aims_at(kind):
            effort = replace(effort, tolerance=None)
        if kind != STEADY:
            effort = with_burn_in(effort, outcomes[STEADY])
        outcomes[kind] = ask(session, f"{kind}, {name}", question, plan.method, effort, plan.starts)
    found = auxiliary.estimates(outcomes, with_misses=not plan.effort.for_comparison)
    return Solved(
        auxiliary,
        outcomes,
        found,
        auxiliary.baths,
        plan.method.signed,
        plan.scales,
        tuple(outcomes.values()),
        tuple(overshoots(auxiliary, outcomes, found)) if auxiliary.guarded else (),
    )
