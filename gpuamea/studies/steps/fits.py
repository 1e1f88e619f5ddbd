"""Step 2: the baths. `baths/` says which fits are needed, and the runtime runs them."""

from collections.abc import Sequence
from dataclasses import replace

from gpuamea.base.serialisation import fingerprint
from gpuamea.baths.plans import Baths, assembled, fit_options, recipes
from gpuamea.baths.requests import FamilyRequest, FitRequest, Fits, ResponseRequest
from gpuamea.baths.scales import EnergyScales, scales_of
from gpuamea.models.problem import Problem
from gpuamea.runtime.fitting import fit_all
from gpuamea.runtime.session import Session
from gpuamea.studies.steps.plan import Plan

BathsBySize = dict[int, Baths]


def fit_baths(
    session: Session,
    problems: Sequence[Problem],
    scales: EnergyScales | None = None,
    name: str | None = None,
    signed_size: int | None = None,
) -> list[BathsBySize]:
    """Positive baths of all sizes up to each problem's largest, or of that of its `start`; or
    signed ones of one size. Each lead is fitted once. A file keeps the fits under any `name`."""
    needed = [
        recipes(problem, signed_size or problem.sizes[-1], scales, signed=bool(signed_size))
        for problem in problems
    ]
    requests = {recipe.request.key: recipe.request for own in needed for recipe in own}
    fits = dict(zip(requests, fit_all(session, list(requests.values()), name), strict=True))
    found = []
    for own in needed:
        by_size = zip(*(fits[recipe.request.key] for recipe in own), strict=True)
        found.append({baths[0].bath_sites: assembled(own, baths) for baths in by_size})
    return found


def fit_in_advance(session: Session, plans: Sequence[Plan]) -> list[BathsBySize]:
    """Signed baths depend on the answers, and so do the sizes for an accuracy. Those are fitted on
    the way, and get none here."""
    if plans[0].method.signed or plans[0].problem.accuracy:
        return [{} for _ in plans]
    return fit_baths(session, [plan.problem for plan in plans], plans[0].scales)


def with_sizes(session: Session, plan: Plan, baths: BathsBySize, sizes: list[int]) -> BathsBySize:
    """A positive fit from a `start` gives no smaller sizes."""
    missing = [size for size in sizes if size not in baths]
    if plan.method.signed or not missing:
        return baths
    fresh = replace(plan.problem, start=(), bath_sites=missing)
    return fit_baths(session, [fresh], plan.scales)[0] | baths


def fit_families(
    session: Session, problems: Sequence[Problem], sizes: set[int], scales: EnergyScales
) -> list[BathsBySize]:
    """Positive baths that move smoothly from problem to problem: leads that differ only in μ and T
    are fitted as one family."""
    needed = [recipes(problem, max(sizes), scales) for problem in problems]
    families: dict[str, dict[str, FitRequest]] = {}
    for own in needed:
        for recipe in own:
            family, member = recipe.request.family_keys
            families.setdefault(family, {}).setdefault(member, recipe.request)
    orders = [(size, family) for size in sorted(sizes, reverse=True) for family in families]
    requests = [FamilyRequest(list(families[family].values()), size) for size, family in orders]
    fits = {}
    for (size, family), baths in zip(orders, fit_all(session, requests), strict=True):
        for member, bath in zip(families[family], baths, strict=True):
            fits[size, family, member] = bath
    return [
        {size: assembled(own, [fits[size, *r.request.family_keys] for r in own]) for size in sizes}
        for own in needed
    ]


def moved_baths(
    session: Session, plan: Plan, baths: Baths, nearby: Sequence[Problem], name: str
) -> list[Fits]:
    """For pairs of problems with a little more or less μ or T. Baths that are shifted already are
    shifted further, and others move with the minimum of their fit."""
    problem, moved = plan.problem, [list(baths.baths) for _ in nearby]
    scales = (plan.scales or scales_of(problem)) if problem.fit.cost == "cold" else None
    requests, places = [], []
    for side, (reservoir, bath) in enumerate(zip(problem.reservoirs, baths.baths, strict=True)):
        for first in range(0, len(nearby), 2):
            leads = tuple(near.reservoirs[side].lead for near in nearby[first : first + 2])
            before, after = reservoir.lead.thermal(), [lead.thermal() for lead in leads]
            if baths.unshifted and before and all(a and a[1] == before[1] for a in after):
                for k, state in enumerate(after, first):
                    moved[k][side] = bath.shifted((state or before)[0] - before[0])
            elif any(fingerprint(lead) != fingerprint(reservoir.lead) for lead in leads):
                options = fit_options(problem, reservoir.lead, plan.method.signed)
                requests.append(ResponseRequest(reservoir.lead, leads, options, bath, scales))
                places.append((side, first))
    pairs = fit_all(session, requests, name if plan.method.signed else None)
    for (side, first), pair in zip(places, pairs, strict=True):
        moved[first][side], moved[first + 1][side] = pair
    return [tuple(own) for own in moved]
