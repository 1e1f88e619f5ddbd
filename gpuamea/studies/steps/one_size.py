"""One size of a problem, from its baths to its estimates: with the runs that a small bias and a
derivative need beside the main one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from gpuamea.base.options import Effort, Method
from gpuamea.base.serialisation import fingerprint
from gpuamea.baths.plans import Baths, fit_options, scales_of
from gpuamea.baths.requests import Fits, Request, ResponseRequest
from gpuamea.baths.scales import EnergyScales
from gpuamea.lindblad.questions import DEFAULT_TOLERANCE, Question
from gpuamea.models.bath import AuxiliaryBath
from gpuamea.models.problem import Problem
from gpuamea.observables import transport
from gpuamea.observables.auxiliary import NOISE, SPECTRA, STEADY, Auxiliary, Outcomes
from gpuamea.observables.meir_wingreen import at_rest
from gpuamea.statistics.estimates import Estimate, Estimates, derived
from gpuamea.statistics.outcome import Outcome, with_burn_in
from gpuamea.uncertainty.guards import Overshoot, overshoots

_SHARES = {STEADY: 1.0, SPECTRA: 9.0, NOISE: 9.0}  # of the time


class Asker(Protocol):
    """What a run offers; see runs/context.py."""

    def choose(self, name: str, questions: Sequence[Question], effort: Effort) -> Method: ...

    def affords_ci(self, questions: Sequence[Question]) -> bool: ...

    def advise(self, questions: Sequence[Question], effort: Effort) -> None: ...

    def check(self, question: Question, method: Method) -> None: ...

    def fits(self, requests: Sequence[Request], name: str | None = None) -> tuple[Fits, ...]: ...

    def note(self, text: str) -> None: ...

    def warn_early(self, warnings: Iterable[str]) -> tuple[str, ...]: ...

    def discard(self, outcomes: Iterable[Outcome]) -> None: ...

    def seconds_left(self, unlimited: float) -> float: ...

    def ask(self, name: str, question: Question, method: Method, effort: Effort) -> Outcome: ...


@dataclass(frozen=True, eq=False)
class Solved:
    """`estimates` are in the general form. `auxiliary` and `outcomes` are those of the main run,
    and `asked` has the outcomes of all. `scales` is that of the fit."""

    auxiliary: Auxiliary
    outcomes: Outcomes
    estimates: Estimates
    baths: tuple[AuxiliaryBath, ...]
    signed: bool = False
    scales: EnergyScales | None = None
    asked: tuple[Outcome, ...] = ()
    overshoots: tuple[Overshoot, ...] = ()

    @property
    def finished(self) -> bool:
        return bool(np.isfinite(self.estimates["occupation"].value).all()) and all(
            outcome.stopped_by == "tolerance" for outcome in self.asked
        )


def shares(costs: Sequence[float]) -> list[float]:
    """For steps with these costs, each one's part of what the earlier ones have left."""
    return [cost / sum(costs[index:]) for index, cost in enumerate(costs)]


@dataclass(eq=False)
class SizeSolver:
    """`name` names its stages in a file, and `effort.share` is its part of the time."""

    asker: Asker
    problem: Problem
    baths: Baths
    name: str
    method: Method
    effort: Effort
    scales: EnergyScales | None = None
    first_format: bool = False
    asked: list[Outcome] = field(default_factory=list)
    _overshoots: list[Overshoot] = field(default_factory=list, init=False)
    _runs_left: int = field(default=1, init=False)
    _share_left: float = field(default=1.0, init=False)

    def solve(self) -> Solved:
        problem, baths = self.problem, self.baths.baths
        main = self._auxiliary(problem, baths)
        if self.method.name == "auto":
            # A difference of two runs needs each of them far more precisely.
            tolerance = self.effort.tolerance or DEFAULT_TOLERANCE
            effort = (
                replace(self.effort, tolerance=tolerance / 4)
                if problem.conductance
                else self.effort
            )
            self.method = self.asker.choose(self.name, list(main.questions.values()), effort)
            main = self._auxiliary(problem, baths)
        elif self._sampled:
            self.asker.advise(list(main.questions.values()), self.effort)
        steps = transport.displacements(problem, self.method, self.scales)
        nearby = [near for step in steps.values() for near in step.problems]
        same_answers = bool(steps) and transport.from_one_run(problem)
        from_neighbours = bool(steps) and problem.driven and not (problem.spectrum or problem.noise)
        self._share_left = self.effort.share
        self._runs_left = (
            (not from_neighbours) + len(nearby) * (not same_answers) + bool(self._rest)
        )

        if same_answers:
            solved = self._run(replace(main, nearby=nearby), "")
            beside = [
                solved.auxiliary.estimates(solved.outcomes, self._with_misses, near)
                for near in nearby
            ]
        else:
            runs = [] if from_neighbours else [self._run(main, "")]
            for number, (near, moved) in enumerate(
                zip(nearby, self._moved_baths(nearby, "neighbours"), strict=True)
            ):
                runs.append(
                    self._run(self._auxiliary(near, moved, plain=True), f", neighbour {number + 1}")
                )
            solved, beside = runs[0], [run.estimates for run in runs[len(runs) - len(nearby) :]]
        found = solved.estimates
        if from_neighbours:
            found = {n: derived(lambda a, b: (a + b) / 2, found[n], beside[1][n]) for n in found}
        found = transport.with_heat(problem, self._without_offset(found))
        found |= transport.derivatives(steps, beside, same_answers)
        return replace(
            solved,
            estimates=found,
            baths=baths,
            signed=self.method.signed,
            scales=self.scales,
            asked=tuple(self.asked),
            overshoots=tuple(self._overshoots),
        )

    @property
    def _sampled(self) -> bool:
        return self.method.name == "trajectories"

    @property
    def _with_misses(self) -> bool:
        return not self.effort.spare

    @property
    def _guarded(self) -> bool:
        return self.method.signed and not self.effort.spare

    def _auxiliary(self, problem: Problem, baths: Fits, plain: bool = False) -> Auxiliary:
        problem = (
            replace(problem, spectrum=None, aim=None) if plain and problem.spectrum else problem
        )
        return Auxiliary(
            problem,
            baths,
            self._sampled,
            first_format=self.first_format,
            with_noise=not plain,
            guarded=self._guarded,
        )

    def _run(self, auxiliary: Auxiliary, suffix: str) -> Solved:
        questions, outcomes = auxiliary.questions, Outcomes()
        for question in questions.values():
            self.asker.check(question, self.method)
        effort, total = self.effort, sum(_SHARES[name] for name in questions)
        part = self._share_left / self._runs_left  # of the time that is left now
        for name, question in questions.items():
            share = min(part * _SHARES[name] / total, 1.0)
            tolerance = self.effort.tolerance if auxiliary.aims_at(name) else None
            stage = f"{name}, {self.name}{suffix}"
            outcome = self.asker.ask(
                stage, question, self.method, replace(effort, tolerance=tolerance, share=share)
            )
            self.asked.append(outcome)
            outcomes[name], rest = outcome, max(1 - share, 1e-9)
            part, self._share_left = (part - share) / rest, (self._share_left - share) / rest
            total -= _SHARES[name]
            effort = with_burn_in(effort, outcomes[STEADY])
        self._runs_left -= 1
        estimates = auxiliary.estimates(outcomes, self._with_misses)
        if auxiliary.guarded:
            self._overshoots += overshoots(auxiliary, outcomes, estimates)
        return Solved(auxiliary, outcomes, estimates, auxiliary.baths)

    def _moved_baths(self, nearby: list[Problem], purpose: str) -> list[Fits]:
        """Shifted further if they are shifted already, and else moved with the minimum."""
        problem, moved = self.problem, [list(self.baths.baths) for _ in nearby]
        scales = (self.scales or scales_of(problem)) if problem.fit.cost == "cold" else None
        requests, places = [], []
        for side, (reservoir, bath) in enumerate(
            zip(problem.reservoirs, self.baths.baths, strict=True)
        ):
            for first in range(0, len(nearby), 2):
                leads = tuple(near.reservoirs[side].lead for near in nearby[first : first + 2])
                before, after = reservoir.lead.thermal(), [lead.thermal() for lead in leads]
                if self.baths.unshifted and before and all(a and a[1] == before[1] for a in after):
                    for k, state in enumerate(after, first):
                        moved[k][side] = bath.shifted((state or before)[0] - before[0])
                elif any(fingerprint(lead) != fingerprint(reservoir.lead) for lead in leads):
                    options = fit_options(problem, reservoir.lead, self.method.signed)
                    requests.append(ResponseRequest(reservoir.lead, leads, options, bath, scales))
                    places.append((side, first))
        name = f"{self.name}, {purpose}" if self.method.signed else None
        for (side, first), pair in zip(places, self.asker.fits(requests, name), strict=True):
            moved[first][side], moved[first + 1][side] = pair
        return [tuple(baths) for baths in moved]

    @cached_property
    def _rest(self) -> tuple[Problem, float] | None:
        """The problem without bias, if its baths would drive a current although its leads do not;
        and the weight with which that offset is taken away."""
        problem, unshifted = self.problem, self.baths.unshifted
        if not unshifted:
            return at_rest(problem)
        edges, impurity = problem.all_leads.fermi_edges(), problem.model.general()
        if not problem.driven or np.ptp(edges.imag):
            return None
        mirrored = all(
            np.array_equal(m, m[::-1, ::-1]) for m in (impurity.hamiltonian, impurity.interaction)
        )
        mirrored &= len(unshifted) == 2 and sum(problem.contacts) == impurity.orbitals - 1
        if mirrored and unshifted[0] is unshifted[1]:
            return None
        mu, temperature = edges.real.mean(), 0.0 - edges[0].imag / np.pi
        return replace(
            problem, leads=[lead.with_thermal(mu, temperature) for lead in problem.leads]
        ), 1.0

    def _without_offset(self, found: Estimates) -> Estimates:
        problem = self.problem
        flows = [name for name in ("currents", "energy_currents") if name in found]
        if self._rest and flows:
            rest, weight = self._rest
            baths = self.baths.unshifted or self._moved_baths([rest, rest], "without bias")[0]
            auxiliary = replace(self._auxiliary(rest, baths, plain=True), nearby=[problem])
            offset = self._run(auxiliary, ", without bias").estimates
            return found | {
                n: derived(lambda a, b: a - weight * b, found[n], offset[n]) for n in flows
            }
        if problem.driven:
            return found
        # No current flows in equilibrium. The paper's procedure reports the one between the baths.
        kept = float(problem.fit.cost == "paper")
        return found | {name: _in_equilibrium(found[name], kept) for name in flows}


def _in_equilibrium(flow: Estimate, kept: float) -> Estimate:
    value = kept * flow.value + 0.0
    return Estimate(value, flow.error, 0 * value, 0 * flow.misses - value)
