"""One size with signed baths: fitted, solved, and fitted more cautiously if they overshoot."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, TypeVar

from gpuamea.base.errors import NotSolved
from gpuamea.base.serialisation import fingerprint
from gpuamea.baths.plans import Baths, assembled, recipes
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.signed.contour import MOST_CAUTION
from gpuamea.models.problem import Problem
from gpuamea.statistics.outcome import Outcome
from gpuamea.studies.steps.one_size import Asker
from gpuamea.uncertainty.guards import Overshoot, is_useless

_GAIN = 0.5  # a refit is less faithful, so it must shrink the overshoot to this part, or end it


class Attempt(Protocol):
    @property
    def overshoots(self) -> tuple[Overshoot, ...]: ...

    @property
    def finished(self) -> bool: ...


Tried = TypeVar("Tried", bound=Attempt)
# From the baths, their scales and the name of their stages. It lists each outcome as it gets it.
Solve = Callable[[Baths, EnergyScales, str, list[Outcome]], Tried]


def signed_baths(
    asker: Asker, problem: Problem, size: int, scales: EnergyScales, name: str
) -> Baths:
    """Each lead is fitted once. A file keeps the fits under the `name` of their stages."""
    steps = recipes(problem, size, scales, signed=True)
    keys = [fingerprint(vars(step.request)) for step in steps]
    requests = {key: step.request for key, step in zip(keys, steps, strict=True)}
    fits = dict(zip(requests, asker.fits(list(requests.values()), name), strict=True))
    return assembled(steps, [fits[key][-1] for key in keys])


def attempt_name(name: str, scales: EnergyScales) -> str:
    return f"{name}, signed" + (f", refit {scales.caution}" if scales.caution else "")


def solve_guarded(
    asker: Asker,
    problem: Problem,
    size: int,
    name: str,
    scales: EnergyScales,
    solve: Solve[Tried],
    spare: bool,
) -> Tried:
    """The first attempt without an overshoot, or else the one with the least. A `spare` size is
    fitted again only if it has no answer. Raises NotSolved."""
    best: Tried | None = None
    asked: dict[int, list[Outcome]] = {}
    chosen = scales.caution
    try:
        for caution in range(scales.caution, MOST_CAUTION + 1):
            own, asked[caution] = replace(scales, caution=caution), []
            stages = attempt_name(name, own)
            try:
                baths = signed_baths(asker, problem, size, own, stages)
                tried = solve(baths, own, stages, asked[caution])
            except NotSolved:
                if best is None and caution == MOST_CAUTION:
                    raise
                continue
            if best is None or _excess(tried) <= max(_GAIN * _excess(best), 1):
                best, chosen = tried, caution
            spent = sum(outcome.seconds for outcome in asked[caution])
            stopped = not tried.finished or asker.seconds_left(math.inf) < spent
            # A softer Fermi edge cures only what that edge has caused.
            hopeless = caution > scales.caution and is_useless(best.overshoots)
            if spare or stopped or hopeless or _excess(best) <= 1:
                break
    finally:
        for caution, outcomes in asked.items():
            asker.discard(outcomes if best is None or caution != chosen else ())
    assert best is not None
    if chosen > scales.caution and not spare:
        asker.note("a signed bath overshot, and was fitted again with a softer Fermi edge")
    return best


def _excess(tried: Attempt) -> float:
    if not tried.finished:
        return math.inf
    return max((overshoot.excess for overshoot in tried.overshoots), default=0.0)
