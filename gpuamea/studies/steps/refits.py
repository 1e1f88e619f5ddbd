"""One size with its kind of bath. Signed baths are fitted here, and again if they overshoot."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, TypeVar

from gpuamea.base.errors import NotSolved
from gpuamea.baths.plans import Baths
from gpuamea.baths.scales import scales_of
from gpuamea.baths.signed.contour import MOST_CAUTION
from gpuamea.runtime.session import Session
from gpuamea.statistics.outcome import Outcome
from gpuamea.studies.steps.fits import BathsBySize, fit_baths
from gpuamea.studies.steps.plan import Plan
from gpuamea.uncertainty.guards import Overshoot, is_useless

_GAIN = 0.5  # a refit is less faithful, so it must shrink the overshoot to this part, or end it


class Attempt(Protocol):
    @property
    def overshoots(self) -> tuple[Overshoot, ...]: ...

    @property
    def finished(self) -> bool: ...


Tried = TypeVar("Tried", bound=Attempt)


def signed_baths(session: Session, plan: Plan, size: int, name: str) -> tuple[Baths, str]:
    """With the name of their stages, under which a file keeps them."""
    scales = plan.scales or scales_of(plan.problem)
    name += f", signed, refit {scales.caution}" if scales.caution else ", signed"
    return fit_baths(session, [plan.problem], scales, name, size)[0][size], name


def solve_size(
    session: Session,
    plan: Plan,
    positive: BathsBySize,
    size: int,
    name: str,
    solve: Callable[[Session, Plan, Baths, str], Tried],
) -> Tried:
    """With signed baths: the first attempt without an overshoot, or else the one with the least. A
    size for comparison is fitted again only if it has no answer. Raises NotSolved."""
    if not plan.method.signed:
        return solve(session, plan, positive[size], name)
    scales, ledger = plan.scales or scales_of(plan.problem), session.ledger
    best: Tried | None = None
    of_best: list[Outcome] = []
    refitted = False
    for caution in range(scales.caution, MOST_CAUTION + 1):
        own, first = replace(plan, scales=replace(scales, caution=caution)), len(ledger.outcomes)
        try:
            tried = solve(session, own, *signed_baths(session, own, size, name))
        except Exception as error:
            ledger.discard(ledger.outcomes[first:])
            if not isinstance(error, NotSolved) or (best is None and caution == MOST_CAUTION):
                raise
            continue
        asked = ledger.outcomes[first:]
        if best is None or _excess(tried) <= max(_GAIN * _excess(best), 1):
            ledger.discard(of_best)
            best, of_best, refitted = tried, asked, caution > scales.caution
        else:
            ledger.discard(asked)
        stopped = not tried.finished or session.seconds_left() < sum(o.seconds for o in asked)
        # A softer Fermi edge cures only what that edge has caused.
        hopeless = caution > scales.caution and is_useless(best.overshoots)
        if plan.effort.for_comparison or stopped or hopeless or _excess(best) <= 1:
            break
    assert best is not None
    if refitted and not plan.effort.for_comparison:
        session.log.note("a signed bath overshot, and was fitted again with a softer Fermi edge")
    return best


def _excess(tried: Attempt) -> float:
    if not tried.finished:
        return math.inf
    return max((overshoot.excess for overshoot in tried.overshoots), default=0.0)
