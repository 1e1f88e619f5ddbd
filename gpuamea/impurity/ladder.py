"""A problem at several bath sizes: those asked for, and those that their error estimate needs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuamea.fit.requests import FitRequest
from gpuamea.fit.weights import Focus
from gpuamea.impurity.auxiliary import Auxiliary
from gpuamea.impurity.baths import Baths, assembled, recipes
from gpuamea.impurity.embedding import stand_in_bath
from gpuamea.impurity.problem import Problem
from gpuamea.impurity.solving import Asker, SizeSolver, Solved, shares
from gpuamea.options import Effort, Method
from gpuamea.trees import fingerprint

BathsBySize = dict[int, Baths]


def smaller_sizes(problem: Problem) -> list[int]:
    """Any that is solved only to be compared with the largest. Without interaction the stand-ins
    know the error exactly."""
    largest = problem.sizes[-1]
    if not problem.model.general().interaction.any():
        return []
    return [largest - 1] if largest > 1 and largest - 1 not in problem.sizes else []


def stage_cost(bath_sites: int) -> float:
    """Roughly in proportion to the time that a size takes; small ones are all overhead."""
    return 50 + 4.5**bath_sites


def check_size(asker: Asker, problem: Problem, method: Method) -> None:
    """Refuses a size that cannot fit in memory, before the fit."""
    baths = (stand_in_bath(problem.sizes[-1]),) * len(problem.reservoirs)
    asker.check(Auxiliary(replace(problem, spectrum=None, aim=None), baths).steady, method)


def fit_problems(
    asker: Asker, problems: Sequence[Problem], focus: Focus | None = None
) -> list[BathsBySize]:
    """All sizes up to the largest, or that of `start`. Each lead is fitted once."""
    needed = [recipes(problem, problem.sizes[-1], focus) for problem in problems]
    keys = [[fingerprint(vars(recipe.request)) for recipe in own] for own in needed]
    requests: dict[str, FitRequest] = {}
    for own, names in zip(needed, keys, strict=True):
        requests |= {key: recipe.request for key, recipe in zip(names, own, strict=True)}
    ladders = dict(zip(requests, asker.fits(list(requests.values())), strict=True))
    return [
        {
            fits[0].bath_sites: assembled(own, fits)
            for fits in zip(*(ladders[key] for key in names), strict=True)
        }
        for own, names in zip(needed, keys, strict=True)
    ]


def solve_sizes(
    asker: Asker,
    problem: Problem,
    baths: BathsBySize,
    method: Method,
    effort: Effort,
    *,
    label: str = "",
    focus: Focus | None = None,
    compare: bool = True,
    first_format: bool = False,
) -> dict[int, Solved]:
    """The sizes asked for come first, so that a run that is stopped has their results."""
    spare = smaller_sizes(problem) if compare and not first_format else []
    if missing := [size for size in spare if size not in baths]:
        fresh = replace(problem, start=(), bath_sites=missing)
        baths = fit_problems(asker, [fresh], focus)[0] | baths
    largest = problem.sizes[-1]
    sampled = method.name == "trajectories"
    main = Auxiliary(problem, baths[largest].baths, sampled, first_format=first_format)
    if len(problem.sizes) > 1:
        for question in main.questions.values():
            asker.check(question, method)
        problem = on_common_frequencies(problem, main)

    solved: dict[int, Solved] = {}
    order, left = [*problem.sizes, *spare], effort.share
    for size, part in zip(order, shares([stage_cost(size) for size in order]), strict=True):
        own = replace(effort, share=left * part)
        left = (left - own.share) / max(1 - own.share, 1e-9)
        if size in spare:
            problem = on_common_frequencies(problem, solved[largest].auxiliary)
            own = replace(own, spare=True, tolerance=_spare_tolerance(effort, solved[largest]))
        name = f"{label}{size} bath sites"
        solver = SizeSolver(asker, problem, baths[size], name, method, own, focus, first_format)
        solved[size] = solver.solve()
    return solved


def on_common_frequencies(problem: Problem, auxiliary: Auxiliary) -> Problem:
    if problem.spectrum is None or problem.spectrum.omega is not None:
        return problem
    return replace(problem, spectrum=replace(problem.spectrum, omega=auxiliary.frequencies.own))


def _spare_tolerance(effort: Effort, main: Solved) -> float | None:
    """A comparison needs no more precision than the smallest systematic error there could be."""
    if effort.tolerance is None:
        return None
    aimed = (name for name in main.outcomes if main.auxiliary.aims_at(name))
    sizes = [
        np.abs(
            np.nan_to_num(main.auxiliary.questions[n].main(main.outcomes[n].samples)[0].mean)
        ).max()
        for n in aimed
    ]
    return max(effort.tolerance, float(f"{1e-3 * min(sizes, default=0):.1g}"))
