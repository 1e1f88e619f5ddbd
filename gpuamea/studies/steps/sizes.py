"""A problem at several bath sizes: those asked for, and those that their error estimate needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gpuamea.base.errors import NotSolved
from gpuamea.base.options import Effort, Method
from gpuamea.base.serialisation import fingerprint
from gpuamea.baths.plans import Baths, allowed_transitions, assembled, recipes, scales_of
from gpuamea.baths.requests import FitRequest
from gpuamea.baths.scales import EnergyScales
from gpuamea.models.embedding import placeholder_bath
from gpuamea.models.problem import Problem
from gpuamea.observables.auxiliary import Auxiliary
from gpuamea.statistics.outcome import Outcome
from gpuamea.studies.steps.one_size import Asker, SizeSolver, Solved, shares
from gpuamea.studies.steps.refits import attempt_name, signed_baths, solve_guarded
from gpuamea.uncertainty.guards import is_useless

BathsBySize = dict[int, Baths]
FELL_BACK = "signed baths gave no settled and physical answer, so positive ones took over"
_UNSETTLED = 0.02  # the relative truncation error beyond which trajectories may do better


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
    baths = (placeholder_bath(problem.sizes[-1]),) * len(problem.reservoirs)
    asker.check(Auxiliary(replace(problem, spectrum=None, aim=None), baths).steady, method)


def fit_problems(
    asker: Asker,
    problems: Sequence[Problem],
    scales: EnergyScales | None = None,
    name: str | None = None,
) -> list[BathsBySize]:
    """Positive baths of all sizes up to the largest, or of that of `start`. Each lead is fitted
    once."""
    needed = [recipes(problem, problem.sizes[-1], scales) for problem in problems]
    keys = [[_key(recipe.request) for recipe in own] for own in needed]
    requests: dict[str, FitRequest] = {}
    for own, names in zip(needed, keys, strict=True):
        requests |= {key: recipe.request for key, recipe in zip(names, own, strict=True)}
    ladders = dict(zip(requests, asker.fits(list(requests.values()), name), strict=True))
    return [
        {
            fits[0].bath_sites: assembled(own, fits)
            for fits in zip(*(ladders[key] for key in names), strict=True)
        }
        for own, names in zip(needed, keys, strict=True)
    ]


def _key(request: FitRequest) -> str:
    return fingerprint(vars(request) | {"scales": request.scales and request.scales.without_pins()})


def solve_sizes(
    asker: Asker,
    problem: Problem,
    baths: BathsBySize,
    method: Method,
    effort: Effort,
    *,
    label: str = "",
    scales: EnergyScales | None = None,
    compare: bool = True,
    first_format: bool = False,
) -> dict[int, Solved]:
    """`baths` are the positive ones. Signed baths are fitted on the way; where they fail and were
    not asked for by name, positive ones take over."""
    spare = smaller_sizes(problem) if compare and not first_format else []
    ladder = Ladder(asker, problem, method, label, scales, first_format)
    if method.signed:
        asked_for, only_signed = problem.solver("auto"), needs_signed_baths(problem)
        try:
            main = ladder.solve({}, effort, spare)[problem.sizes[-1]]
            settled = asked_for.name != "auto" or _nearly_settled(main)
            if only_signed or (settled and not is_useless(main.overshoots)):
                return ladder.solved
        except NotSolved:
            if only_signed:
                raise
        asker.discard(outcome for own in ladder.solved.values() for outcome in own.asked)
        asker.note(FELL_BACK)
        ladder = Ladder(asker, problem, asked_for, label, scales)
        (baths,) = fit_problems(asker, [replace(problem, start=())], scales, f"{label}positive")
    return ladder.solve(_completed(asker, problem, baths, spare, scales), effort, spare)


def needs_signed_baths(problem: Problem) -> bool:
    """Positive ones cannot keep a state empty that a huge U forbids."""
    return problem.fit.rates == "signed" or allowed_transitions(problem) is not None


def positive_baths(asker: Asker, problem: Problem, sizes: Sequence[int]) -> BathsBySize:
    return _completed(asker, problem, fit_problems(asker, [problem])[0], sizes, None)


def _completed(
    asker: Asker,
    problem: Problem,
    baths: BathsBySize,
    sizes: Sequence[int],
    scales: EnergyScales | None,
) -> BathsBySize:
    """A fit from a `start` gives no smaller sizes."""
    if missing := [size for size in sizes if size not in baths]:
        fresh = replace(problem, start=(), bath_sites=missing)
        return fit_problems(asker, [fresh], scales)[0] | baths
    return baths


def _nearly_settled(solved: Solved) -> bool:
    if all(outcome.settled for outcome in solved.asked):
        return True
    main = (solved.estimates.get(name) for name in ("occupation", "currents", "spectral"))
    return not any(
        np.abs(found.truncation).max() > _UNSETTLED * np.abs(found.value).max()
        for found in main
        if found
    )


@dataclass(eq=False)
class Ladder:
    """`label` goes before the names of its stages."""

    asker: Asker
    problem: Problem
    method: Method
    label: str = ""
    scales: EnergyScales | None = None
    first_format: bool = False
    solved: dict[int, Solved] = field(default_factory=dict, init=False)

    def solve(self, baths: BathsBySize, effort: Effort, spare: list[int]) -> dict[int, Solved]:
        """The sizes asked for come first, so that a run that is stopped has their results."""
        sizes = self.problem.sizes
        if len(sizes) > 1:
            main = self._auxiliary(sizes[-1], baths)
            for question in main.questions.values():
                self.asker.check(question, self.method)
            self.problem = on_common_frequencies(self.problem, main)

        order, left = [*sizes, *spare], effort.share
        for size, part in zip(order, shares([stage_cost(size) for size in order]), strict=True):
            own = replace(effort, share=left * part)
            left = (left - own.share) / max(1 - own.share, 1e-9)
            if size in spare:
                largest = self.solved[sizes[-1]]
                self.problem = on_common_frequencies(self.problem, largest.auxiliary)
                own = replace(own, spare=True, tolerance=_spare_tolerance(effort, largest))
            self.solved[size] = self.solve_size(size, baths, own)
        return self.solved

    def solve_size(self, size: int, baths: BathsBySize, effort: Effort) -> Solved:
        asker, problem, method, name = self.asker, self.problem, self.method, self._name(size)

        def solve(
            own: Baths, scales: EnergyScales | None, stages: str, asked: list[Outcome]
        ) -> Solved:
            return SizeSolver(
                asker, problem, own, stages, method, effort, scales, self.first_format, asked
            ).solve()

        if not method.signed:
            return solve(baths[size], self.scales, name, [])
        return solve_guarded(asker, problem, size, name, self._signed_scales, solve, effort.spare)

    def _name(self, size: int) -> str:
        return f"{self.label}{size} bath sites"

    @property
    def _signed_scales(self) -> EnergyScales:
        return self.scales or scales_of(self.problem)

    def _auxiliary(self, size: int, baths: BathsBySize) -> Auxiliary:
        if self.method.signed:
            scales = self._signed_scales
            name = attempt_name(self._name(size), scales)
            baths = {size: signed_baths(self.asker, self.problem, size, scales, name)}
        sampled = self.method.name == "trajectories"
        return Auxiliary(self.problem, baths[size].baths, sampled, first_format=self.first_format)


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
