"""Step 4: the result. From estimates and their errors to the fields that users get."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuamea import results
from gpuamea.base.arrays import Array
from gpuamea.base.messages import ResultWarning
from gpuamea.models.leads.lead import Lead
from gpuamea.models.problem import Problem
from gpuamea.observables.auxiliary import SPECTRA, STEADY
from gpuamea.observables.matsubara import matsubara_frequencies
from gpuamea.observables.spectra import (
    FUNCTIONS,
    GREEN_MATRICES,
    SELF_ENERGY,
    SELF_ENERGY_MATRICES,
    chosen_orbitals,
    is_dressed,
)
from gpuamea.runtime.session import Session
from gpuamea.solvers.table import Method
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import by_part
from gpuamea.studies.steps.steady import Solution
from gpuamea.uncertainty.diagnostics import bath_temperatures
from gpuamea.uncertainty.steady import SteadyErrors

_BY_MODEL: dict[str, type[results.ImpurityResult]] = {
    "anderson": results.AndersonResult,
    "irlm": results.IrlmResult,
}


def impurity_result(solution: Solution) -> results.ImpurityResult:
    errors = solution.errors
    sizes = [_of_size(errors, size) for size in errors.problem.sizes]
    best = {name: _plain(errors.best_estimate(name)) for name in errors.with_best_estimates()}
    result = replace(
        sizes[-1], warnings=solution.warnings, best=best, accuracy_reached=solution.accuracy_reached
    )
    if len(sizes) == 1:
        return result
    return replace(result, sizes=tuple(sizes), extrapolated=errors.extrapolations())


def _of_size(errors: SteadyErrors, size: int) -> results.ImpurityResult:
    problem, solved = errors.problem, errors.solved[size]
    numbers: dict[str, Any] = {}
    functions: dict[str, Any] = {}
    self_energy: dict[str, Any] = {}
    groups = dict.fromkeys(FUNCTIONS + GREEN_MATRICES, functions)
    groups |= dict.fromkeys(SELF_ENERGY + SELF_ENERGY_MATRICES, self_energy)
    for name, found in errors.found[size].items():
        fields = triple(name, found.value, found.error, errors.systematic(name, size))
        groups.get(name, numbers).update(fields)
    if problem.matsubara:
        numbers["matsubara_frequencies"] = matsubara_frequencies(problem)
    if problem.spectrum and errors.omega is not None:
        sampled = is_sampled(solved.outcomes[SPECTRA])
        times = solved.auxiliary.frequencies.times().tolist() if sampled else [None, None]
        numbers["spectrum"] = results.Spectrum(
            omega=errors.omega,
            orbitals=chosen_orbitals(problem),
            t_max=times[-1],
            dt=times[1],
            **functions,
        )
    return _BY_MODEL.get(problem.model.kind, results.ImpurityResult)(
        sites=solved.auxiliary.embedding.system.modes,
        bath_sites=size,
        chi=sum(bath.chi for bath in solved.baths),
        baths=solved.baths,
        bath_temperatures=bath_temperatures(problem, solved.baths),
        leads=lead_states(problem),
        omega=errors.omega,
        rates=rates_of(solved.signed),
        binning=binning_of(solved.outcomes[STEADY]),
        self_energy=results.SelfEnergy(**self_energy) if is_dressed(problem) else None,
        **_solver_fields(list(solved.outcomes.values())),
        **numbers,
    )


def summary(session: Session, warnings: Iterable[ResultWarning]) -> dict[str, Any]:
    """The fields of a result that say how it was solved, with the study's own `warnings`."""
    kept = session.ledger.kept
    of_solvers = [warning for outcome in kept for warning in outcome.warnings]
    fields = {
        "warnings": tuple(dict.fromkeys([*of_solvers, *warnings])),
        "notes": tuple(session.log.notes),
    }
    return fields | (_solver_fields(kept) if kept else {})


def _solver_fields(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    return {
        "method": main_method([outcome.method for outcome in outcomes]),
        "excitations": max(outcome.excitations or 0 for outcome in outcomes) or None,
    }


def is_sampled(outcome: Outcome) -> bool:
    return Method(outcome.method).has_noise


def main_method(names: Sequence[str]) -> str:
    """If any of them has noise, the whole counts as that."""
    return next((name for name in names if Method(name).has_noise), names[0])


def triple(
    name: str, value: Array, error: Array, systematic: Array | None = None
) -> dict[str, Any]:
    parts = zip(results.SUFFIXES, (value, error, systematic), strict=True)
    return {name + suffix: _plain(part) for suffix, part in parts if part is not None}


def _plain(values: Array) -> Any:
    return values.item() if values.ndim == 0 else values


def answered(name: str, outcome: Outcome, key: str, index: Any = ...) -> dict[str, Any]:
    """The fields for one of a solver's answers. Its systematic error is that of the truncation."""
    samples, change = outcome.samples[key][index], None
    if Method(outcome.method).truncates:
        coarser = (outcome.coarser or outcome.samples)[key][index]
        change = by_part(np.abs, samples.mean - coarser.mean)
    return triple(name, samples.mean, samples.error, change)


def rates_of(*signed: bool) -> str:
    """If any bath is signed, the rates count as that."""
    return "signed" if any(signed) else "positive"


def binning_of(outcome: Outcome) -> results.Binning | None:
    if "burn_in" not in (details := outcome.details):
        return None
    return results.Binning(float(details["burn_in"]), details["bin_time"], details["bin_error"])


def lead_states(problem: Problem) -> tuple[results.LeadState, ...]:
    return tuple(map(_lead_state, problem.leads, problem.touched))


def _lead_state(lead: Lead, orbitals: tuple[int, ...]) -> results.LeadState:
    mu, temperature = lead.thermal() or (None, None)
    return results.LeadState(
        orbital=orbitals[0] if len(orbitals) == 1 else None,
        mu=mu,
        temperature=temperature,
        orbitals=orbitals if len(orbitals) > 1 else None,
        couplings=None if lead.couplings is None else np.array(lead.couplings),
        polarization=lead.polarization or None,
    )
