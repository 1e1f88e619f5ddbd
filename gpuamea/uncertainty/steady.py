"""From the estimates of several sizes to the result that users get."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gpuamea import results
from gpuamea.base.arrays import Array
from gpuamea.models.problem import Problem
from gpuamea.observables.auxiliary import SPECTRA, STEADY
from gpuamea.observables.spectra import FUNCTIONS, SELF_ENERGY, chosen_orbitals, is_dressed
from gpuamea.statistics.estimates import Estimates, derived
from gpuamea.statistics.extrapolation import Extrapolation, extrapolate
from gpuamea.studies.steps.one_size import Solved
from gpuamea.uncertainty import diagnostics
from gpuamea.uncertainty.budget import ErrorBudget, Indicators, budget, over_frequencies
from gpuamea.uncertainty.factors import FACTORS
from gpuamea.uncertainty.guards import FRACTIONS, NOT_NEGATIVE, outside_range
from gpuamea.uncertainty.indicators import Setting, kind_of_baths

_OF_FREQUENCY = (*FUNCTIONS, *SELF_ENERGY)
_SHOWN = ("spectral", "distribution")  # the functions that a sweep has too
_INTERNAL = ("spectral_weight", "energy_currents")
_KINDS: dict[str, type[results.ImpurityResult]] = {
    "anderson": results.AndersonResult,
    "irlm": results.IrlmResult,
}


class Assembly:
    """`solved` has the problem's sizes, and perhaps smaller ones to compare the largest with."""

    def __init__(
        self, problem: Problem, solved: Mapping[int, Solved], compared: bool = True
    ) -> None:
        self.problem, self.solved, self.largest = problem, solved, problem.sizes[-1]
        self.signed = solved[self.largest].signed
        self.found = {size: self._named(own.estimates) for size, own in solved.items()}
        frequencies = solved[self.largest].auxiliary.frequencies
        self.omega = frequencies.all[frequencies.reported] if problem.spectrum else None
        self._settings = {self.largest: self._setting(self.largest)}
        self.budgets = {name: self._budget(name, self.largest) for name in self.found[self.largest]}
        interacting = problem.model.general().interaction.any()
        self.uncompared = compared and interacting and self._below(self.largest) is None

    def _below(self, size: int) -> int | None:
        """The next smaller size that has a result."""
        finished = (
            s for s, found in self.found.items() if np.isfinite(found["occupation"].value).all()
        )
        return max((other for other in finished if other < size), default=None)

    def _setting(self, size: int) -> Setting:
        own, below = self.solved[size], self._below(size)
        partners = own.auxiliary.stand_ins(own.estimates["occupation"].value).partners.mean()
        smaller = self.solved[below].baths if below else None
        return Setting.of(self.problem, own.baths, smaller, float(partners))

    def _named(self, found: Estimates) -> Estimates:
        model, spectrum = self.problem.model, self.problem.spectrum
        chosen = bool(spectrum and spectrum.orbitals)
        named = {name: estimate for name, estimate in found.items() if name not in _INTERNAL}
        for name in named.keys() & _OF_FREQUENCY:
            named[name] = named[name].reshaped(lambda values: model.per_orbital(values, chosen))
        if weight := named.get("quasiparticle_weight"):
            named["quasiparticle_weight"] = weight.reshaped(
                lambda values: model.per_orbital(values[..., None], chosen)[..., 0]
            )
        if "noise" in named and self.problem.driven:
            named["fano"] = derived(
                lambda s, i: s / np.abs(i), named["noise"], named["currents"][0]
            )
        return model.named(named)

    def indicators(self, name: str, size: int) -> Indicators:
        if size not in self._settings:
            self._settings[size] = self._setting(size)
        smaller = self.found[below][name] if (below := self._below(size)) else None
        return self._settings[size].indicators(name, self.found[size][name], smaller)

    def _budget(self, name: str, size: int) -> ErrorBudget:
        found = budget(
            self.indicators(name, size), FACTORS[kind_of_baths(self.problem, self.signed)]
        )
        if name in _OF_FREQUENCY and self.omega is not None:
            return found.widened(over_frequencies(self.omega))
        return found

    def systematic(self, name: str, size: int) -> Array:
        """A smaller size is as far off as it is from the largest, and that from the truth."""
        own, best = self.found[size][name].value, self.found[self.largest][name].value
        total = self.budgets[name].systematic + np.abs(own - best)
        if size != self.largest and not np.isfinite(best).all():
            total = self._budget(name, size).systematic
        if self.signed:
            total = np.maximum(total, outside_range(name, own))
        if name in FRACTIONS:
            total = np.minimum(total, np.maximum(own, 1 - own))
        return np.asarray(total * (1 + 1j) if np.iscomplexobj(own) else total)

    def best_estimate(self, name: str) -> Array:
        """The largest size, corrected as far as the stand-ins can be trusted. The correction does
        not lead out of the physical range, but a value that is outside of it stays there."""
        value = self.found[self.largest][name].value
        corrected = _physical(name, value + self.budgets[name].correction)
        overshoots = self.signed and name in (*FRACTIONS, *NOT_NEGATIVE)
        return np.where(overshoots & (outside_range(name, value) > 0), value, corrected)

    def warnings(self) -> tuple[str, ...]:
        main = self.solved[self.largest]
        free = main.auxiliary.stand_ins(main.estimates["occupation"].value)
        found = list(diagnostics.steady_warnings(self.problem, main, free))
        if self.uncompared and np.isfinite(main.estimates["occupation"].value).all():
            found.append(diagnostics.UNCOMPARED)
        return tuple(found)

    def result(self) -> results.ImpurityResult:
        sizes = [self._size_result(size) for size in self.problem.sizes]
        result = replace(sizes[-1], warnings=self.warnings(), best=self._best_estimates())
        if len(sizes) == 1:
            return result
        return replace(result, sizes=tuple(sizes), extrapolated=self.extrapolations())

    def _best_estimates(self) -> dict[str, Any]:
        names = (name for name in self.budgets if name not in _OF_FREQUENCY or name in _SHOWN)
        found = {name: self.best_estimate(name) for name in names}
        return {name: value.item() if value.ndim == 0 else value for name, value in found.items()}

    def extrapolations(self) -> dict[str, Extrapolation]:
        """For each real result that at least two sizes have found."""
        limits = {}
        for name in self.budgets:
            rows = {size: self.found[size][name] for size in self.problem.sizes}
            rows = {size: row for size, row in rows.items() if np.isfinite(row.error).all()}
            chi = [sum(bath.chi for bath in self.solved[size].baths) for size in rows]
            if (name in _OF_FREQUENCY and name != "spectral") or len(set(chi)) < 2:
                continue
            found = list(rows.values())
            values, errors = [row.value for row in found], [row.error for row in found]
            misses = np.nan_to_num([row.misses[0] for row in found])
            line = extrapolate(chi, values, errors, extrapolate(chi, misses, errors).value)
            if self.problem.fit.cost == "paper" or self.largest not in rows:
                value = _physical(name, line.value)
                systematic = line.systematic_error + np.abs(value - line.value)
                limits[name] = replace(line, value=value, systematic_error=systematic)
                continue
            own = self.budgets[name]
            limits[name] = Extrapolation(
                self.best_estimate(name),
                found[-1].error,
                own.systematic,
                own.truncation,
                own.from_sizes,
                own.from_stand_ins,
                line.slope,
                truncation=own.truncation,
                bath_size=own.from_sizes,
                stand_ins=own.from_stand_ins,
            )
        return limits

    def _size_result(self, size: int) -> results.ImpurityResult:
        problem, solved = self.problem, self.solved[size]
        groups: list[dict[str, Any]] = [{}, {}, {}]
        for name, estimate in self.found[size].items():
            group = groups[1 if name in FUNCTIONS else 2 if name in SELF_ENERGY else 0]
            group |= results.triple(
                name, estimate.value, estimate.error, self.systematic(name, size)
            )
        outcomes, spectrum = solved.outcomes, None
        if self.omega is not None:
            sampled = outcomes[SPECTRA].method == "trajectories"
            times = solved.auxiliary.frequencies.times() if sampled else None
            spectrum = results.Spectrum(
                omega=self.omega,
                orbitals=chosen_orbitals(problem),
                t_max=None if times is None else float(times[-1]),
                dt=None if times is None else float(times[1]),
                **groups[1],
            )
        return _KINDS.get(problem.model.kind, results.ImpurityResult)(
            sites=solved.auxiliary.embedding.system.modes,
            bath_sites=size,
            chi=sum(bath.chi for bath in solved.baths),
            baths=solved.baths,
            bath_temperatures=diagnostics.bath_temperatures(problem, solved.baths),
            leads=lead_states(problem),
            rates=results.rates_of(solved.signed),
            binning=results.binning_of(outcomes[STEADY]),
            spectrum=spectrum,
            self_energy=results.SelfEnergy(**groups[2]) if is_dressed(problem) else None,
            **results.solver_fields(list(outcomes.values())),
            **groups[0],
        )


def lead_states(problem: Problem) -> tuple[results.LeadState, ...]:
    return tuple(
        results.LeadState(orbital, *(lead.thermal() or (None, None)))
        for lead, orbital in zip(problem.leads, problem.lead_orbitals, strict=True)
    )


def _physical(name: str, values: Array) -> Array:
    if name in FRACTIONS:
        return np.asarray(np.clip(values, 0, 1))
    return np.asarray(np.maximum(values, 0) if name in NOT_NEGATIVE else values)
