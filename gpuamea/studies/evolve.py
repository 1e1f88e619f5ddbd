"""Observables against time, after a start from a pattern of occupations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError, NotSolved, positive, whole
from gpuamea.base.options import Effort, Method, Sampling
from gpuamea.base.serialisation import stored
from gpuamea.baths.plans import Baths, scales_of
from gpuamea.baths.scales import EnergyScales
from gpuamea.lindblad.questions import Transient
from gpuamea.lindblad.system import Dynamics, LindbladSystem, interacting_pairs
from gpuamea.lindblad.windows import even_times
from gpuamea.models.embedding import placeholder_bath
from gpuamea.models.problem import Problem
from gpuamea.observables.lead_currents import Flows, needs_own_baths, of_each_lead, with_own_baths
from gpuamea.observables.quench import Evolved, Quench
from gpuamea.results import EvolutionResult, answered, rates_of, triple
from gpuamea.runtime.context import Context
from gpuamea.runtime.session import run_study
from gpuamea.statistics.outcome import Outcome
from gpuamea.studies.arguments import (
    FIT_KEYS,
    ProblemSource,
    impurity_file,
    system_file,
    with_options,
)
from gpuamea.studies.steps.method import advise, planned
from gpuamea.studies.steps.one_size import shares
from gpuamea.studies.steps.refits import solve_guarded
from gpuamea.studies.steps.sizes import positive_baths, stage_cost
from gpuamea.uncertainty.evolution import QuenchErrors
from gpuamea.uncertainty.steady import lead_states

_DEFAULT_TIME = 10.0
_MAIN_SHARE = 0.3  # of the time, where a dearer evolution with a bath for each lead follows


def evolve(
    system: LindbladSystem | ProblemSource,
    occupations: Sequence[int] | None = None,
    *,
    t_max: float | None = None,
    dt: float | None = None,
    method: str | None = None,
    excitations: int | None = None,
    sampling: Sampling | None = None,
    rates: str | None = None,
    **settings: Any,
) -> EvolutionResult:
    """⟨c_i†c_j⟩(t) under dρ/dt = −i[H, ρ] + 𝒟ρ, from a state with given occupations.

    Args:
        system: A `LindbladSystem`, a `Problem`, or the name of a file with either. A problem's
            baths start in their own steady state, and are coupled to the impurity at time 0.
        occupations: 0 or 1 for each mode of a system, or for each orbital of a problem with spin
            up first; by default all are empty.
        t_max: The last time; 10 by default.
        dt: The step in time; by default a fiftieth of that.
        method: "trajectories" (the default), "ci", "exact" or "auto".
        excitations: For "ci", the number of particle-hole pairs.
        sampling: The tolerance, the hardware and the output file.
        rates: For a problem, as for `run`.
        settings: Any field of `Sampling`; for a problem, `bath_sites` and those of `FitOptions`.

    Returns:
        A result with `times`, and over them `occupation`, `one_body` and `pair_density`. For a
        problem it has the `currents` out of each lead, and the impurity's `orbital_modes`.

    >>> level = LindbladSystem([[0.0]], gamma1=[[0.5]], gamma2=[[0.0]])
    >>> evolve(level, [1], t_max=1, dt=1, method="exact").occupation.round(3).tolist()
    [[1.0], [0.368]]
    """
    sampling, changes = with_options(evolve, sampling, settings, ("bath_sites", "fit", *FIT_KEYS))
    changes |= {"rates": rates}
    if isinstance(system, str | Path) and Path(system).suffix.lower() != ".toml":
        system = system_file(system, sampling)
    warnings: tuple[str, ...] = ()
    if isinstance(system, LindbladSystem):
        if idle := [name for name, value in changes.items() if value is not None]:
            raise InputError(f"{idle[0]} is for fitted baths, and a system has none to fit")
        count, rate = system.modes, Dynamics(system).energy_scale
        chosen = Method.of(method, excitations, "trajectories")
    else:
        file = impurity_file(system, sampling, method=method, excitations=excitations, **changes)
        system, sampling, warnings = file.problem, file.sampling, file.warnings
        if len(system.sizes) > 1 or system.accuracy is not None:
            raise InputError("a time evolution takes one value of bath_sites, and no accuracy")
        count, rate = system.model.general().one_body()[..., 0].size, scales_of(system).broadest
        chosen = system.solver("trajectories")
    listed = (
        [0] * count if occupations is None else np.ravel(np.array(occupations, object)).tolist()
    )
    if len(listed) != count:
        raise InputError(f"occupations must have {count} entries, but has {len(listed)}")
    pattern = tuple(whole("an occupation", n, 0, 1) for n in listed)
    if t_max is None and rate and not 0.3 < _DEFAULT_TIME * rate < 1e3:
        warnings += (
            f"t_max was not given and is {_DEFAULT_TIME:g}, but this system changes on a time of "
            f"about {1 / rate:.2g}; set --t-max",
        )
    last = _DEFAULT_TIME if t_max is None else positive("t_max", t_max)
    times = even_times(last, last / 50 if dt is None else dt)
    study = EvolveStudy(
        system, pattern, times, chosen.name, chosen.excitations, warnings, by_lead=True
    )
    return run_study(study, sampling)


@stored("evolve_study")
@dataclass(frozen=True, eq=False)
class EvolveStudy:
    system: LindbladSystem | Problem
    occupations: tuple[int, ...]
    times: Array
    method: str
    excitations: int | None = None
    warnings: tuple[str, ...] = ()
    first_format: bool = False
    by_lead: bool = False  # in earlier files, the currents are those of the baths

    def execute(self, context: Context) -> EvolutionResult:
        method, effort = Method(self.method, self.excitations), Effort(tolerance=context.tolerance)
        warnings = context.warn_early(self.warnings)
        if isinstance(self.system, Problem):
            apart = self.by_lead and needs_own_baths(self.system)
            errors = self.of_problem(context, self.system, _MAIN_SHARE if apart else 1.0)
            fields, flows = _fields(errors.main.outcome) | errors.fields(), errors.currents()
            fields |= triple("bath_currents", *flows)
            if apart:
                each, doubts = self._apart(context, errors)
                flows, warnings = of_each_lead(self.system, flows, each), warnings + doubts
            elif self.by_lead:
                flows = of_each_lead(self.system, flows, None)
            fields |= triple("currents", *flows)
            fields |= {"leads": lead_states(self.system), "rates": rates_of(errors.signed)}
            warnings += () if self.first_format else errors.warnings()
        else:
            question = Transient(
                dynamics=Dynamics(self.system),
                densities=interacting_pairs(self.system),
                density=np.diag(self.occupations) + 0j,
                times=self.times,
            )
            method = context.prepare("evolution", [question], method, effort)
            fields = _fields(context.ask("evolution", question, method, effort))
            warnings += self.system.sign_warnings(fields["occupation"])
        return EvolutionResult(times=self.times, warnings=warnings, **fields)

    def _apart(self, context: Context, main: QuenchErrors) -> tuple[Flows, tuple[str, ...]]:
        """The currents with a bath for each lead, and the warnings that only those earn."""
        shared, method = main.main.quench.problem, Method(self.method, self.excitations)
        blank = Flows(*np.full((3, len(self.times), len(shared.leads)), np.nan))
        try:
            problem = with_own_baths(shared)
            if not shared.model.general().interaction.any():  # it is then exact, and quick
                method = Method("ci")
            elif main.main.outcome.method != "trajectories":
                method = Method("ci", self.excitations)
            method = replace(method, signed=main.signed)
            found = self._at_two_sizes(context, problem, method, "evolution of each lead", 1.0)
        except (InputError, NotSolved) as error:
            return blank, (
                f"only the sum of the leads' currents, bath_currents, is known: {error}",
            )
        if problem.sizes != shared.sizes:
            context.note(
                f"the current of each lead comes from baths with {problem.sizes[0]} site(s)"
            )
        outcome = found.main.outcome
        context.discard([outcome])  # it does not say how the rest was solved
        doubts = [
            text for text in (*outcome.warnings, *found.warnings()) if text not in main.warnings()
        ]
        return found.currents(), tuple(f"for the current of each lead, {text}" for text in doubts)

    def of_problem(self, context: Context, problem: Problem, share: float = 1.0) -> QuenchErrors:
        (largest,), effort = problem.sizes, Effort(tolerance=context.tolerance)
        stand_ins = (placeholder_bath(largest),) * len(problem.reservoirs)
        question = Quench(problem, stand_ins, self.occupations, self.times).question
        method = planned(context, problem, Method(self.method, self.excitations), question)
        if problem.method is None and method.name == "trajectories":
            advise(context, problem, question)
        method = context.prepare("evolution", [question], method, effort)
        return self._at_two_sizes(context, problem, method, "evolution", share)

    def _at_two_sizes(
        self, context: Context, problem: Problem, method: Method, label: str, share: float
    ) -> QuenchErrors:
        """At its size, and with one site less for the systematic errors."""
        (largest,), effort = problem.sizes, Effort(tolerance=context.tolerance)
        sizes = [largest] if self.first_format or largest == 1 else [largest, largest - 1]
        baths = {} if method.signed else positive_baths(context, problem, sizes)
        runs = []
        for size, part in zip(sizes, shares([stage_cost(size) for size in sizes]), strict=True):
            own = replace(effort, share=share * part, spare=size < largest)
            solve = partial(self._evolved, context, problem, method, own)
            name = f"{label}, {size} bath sites" if own.spare else label
            if method.signed:
                # A start in a state that no lead empties must stay there.
                scales = replace(scales_of(problem), drained=False)
                runs.append(solve_guarded(context, problem, size, name, scales, solve, own.spare))
            else:
                runs.append(solve(baths[size], None, name, []))
        return QuenchErrors(runs[0], runs[1] if runs[1:] else None, method.signed)

    def _evolved(
        self,
        context: Context,
        problem: Problem,
        method: Method,
        effort: Effort,
        baths: Baths,
        scales: EnergyScales | None,
        name: str,
        asked: list[Outcome],
    ) -> Evolved:
        quench = Quench(problem, baths.baths, self.occupations, self.times)
        context.check(quench.question, method)
        asked.append(context.ask(name, quench.question, method, effort))
        return Evolved(quench, asked[-1], scales)


def _fields(outcome: Outcome) -> dict[str, Any]:
    one_body = answered("one_body", outcome, "one_body")
    diagonals = {
        name.replace("one_body", "occupation"): np.einsum("tii->ti", values).real
        for name, values in one_body.items()
    }
    return one_body | diagonals | answered("pair_density", outcome, "densities")
