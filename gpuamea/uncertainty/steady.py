"""From the estimates of several sizes to the errors and warnings of a steady state."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.messages import Warnings
from gpuamea.models.problem import Problem
from gpuamea.observables.spectra import FUNCTIONS, GREEN_MATRICES, SELF_ENERGY, SELF_ENERGY_MATRICES
from gpuamea.observables.susceptibility import RESPONSES
from gpuamea.statistics.estimates import Estimates, derived
from gpuamea.statistics.extrapolation import Extrapolation, extrapolate
from gpuamea.uncertainty import diagnostics
from gpuamea.uncertainty.budget import ErrorBudget, Indicators, budget
from gpuamea.uncertainty.factors import FACTORS
from gpuamea.uncertainty.guards import (
    FRACTIONS,
    NOT_NEGATIVE,
    clipped,
    off_equilibrium,
    outside_range,
)
from gpuamea.uncertainty.indicators import Setting
from gpuamea.uncertainty.solved import Solved

_BY_ORBITAL = (*FUNCTIONS, *SELF_ENERGY)
_OF_FREQUENCY = (*_BY_ORBITAL, *GREEN_MATRICES, *SELF_ENERGY_MATRICES, *RESPONSES)
_SHOWN = ("spectral", "distribution", *RESPONSES)  # the functions that a sweep has too
_INTERNAL = ("spectral_weight", "energy_currents")


class SteadyErrors:
    """`solved` has the problem's sizes, and perhaps smaller ones to compare the largest with."""

    def __init__(
        self, problem: Problem, solved: Mapping[int, Solved], compared: bool = True
    ) -> None:
        self.problem, self.solved, self.largest = problem, solved, problem.sizes[-1]
        self.signed = solved[self.largest].signed
        self.found = {size: self._named(own.estimates) for size, own in solved.items()}
        self.omega = solved[self.largest].auxiliary.omega
        positive = "paper" if problem.fit.cost == "paper" else "positive"
        self._factors = FACTORS["signed" if self.signed else positive]
        self._settings: dict[int, Setting] = {}
        self.budgets = {name: self._budget(name, self.largest) for name in self.found[self.largest]}
        interacting = problem.model.general().two_body
        self.uncompared = compared and bool(interacting) and self._below(self.largest) is None

    def _below(self, size: int) -> int | None:
        """The next smaller size that has a result."""
        finished = (other for other, own in self.solved.items() if own.has_result)
        return max((other for other in finished if other < size), default=None)

    def _named(self, found: Estimates) -> Estimates:
        model, spectrum = self.problem.model, self.problem.spectrum
        chosen = bool(spectrum and spectrum.orbitals)
        named = {name: estimate for name, estimate in found.items() if name not in _INTERNAL}
        for name in named.keys() & _BY_ORBITAL:
            named[name] = named[name].reshaped(lambda values: model.per_orbital(values, chosen))
        if weight := named.get("quasiparticle_weight"):
            named["quasiparticle_weight"] = weight.reshaped(
                lambda values: model.per_orbital(values[..., None], chosen)[..., 0]
            )
        if "noise" in named and self.problem.driven:
            noise, current = named["noise"], named["currents"][0]
            named["fano"] = derived(lambda s, i: s / np.abs(i), noise, current)
        return model.named(named)

    def indicators(self, name: str, size: int) -> Indicators:
        own, below = self.solved[size], self._below(size)
        if size not in self._settings:
            before = self.solved[below].baths if below else None
            setting = Setting(self.problem, own.baths, before, own.stand_ins, steady=True)
            self._settings[size] = setting
        smaller = self.found[below][name] if below else None
        return self._settings[size].indicators(name, self.found[size][name], smaller)

    def _budget(self, name: str, size: int) -> ErrorBudget:
        found = budget(self.indicators(name, size), self._factors)
        if name in _OF_FREQUENCY and self.omega is not None:
            return found.widened(self.omega)
        return found

    def systematic(self, name: str, size: int) -> Array:
        """A smaller size is as far off as it is from the largest, and that from the truth."""
        own, best = self.found[size][name].value, self.found[self.largest][name].value
        total = self.budgets[name].systematic + np.abs(own - best)
        if size != self.largest and not np.isfinite(best).all():
            total = self._budget(name, size).systematic
        if self.signed:
            total = np.maximum(total, outside_range(name, own))
        if name in RESPONSES and name.endswith("correlation") and self.omega is not None:
            response = self.found[size][name.replace("correlation", "susceptibility")]
            miss = off_equilibrium(self.problem, self.omega, self.found[size][name], response)
            total = np.maximum(total, miss)
        if name in FRACTIONS:
            total = np.minimum(total, np.maximum(own, 1 - own))
        if np.iscomplexobj(own):
            return np.asarray(total * (1 + 1j * self._may_be_complex(name, own.shape)))
        return np.asarray(total)

    def _may_be_complex(self, name: str, shape: tuple[int, ...]) -> Array:
        """An occupation is real, and so is χ(0)."""
        if name == "one_body":
            return 1 - np.eye(shape[-1])
        return np.asarray(self.omega != 0 if name in RESPONSES else True)

    def best_estimate(self, name: str) -> Array:
        """The largest size, corrected as far as the stand-ins can be trusted. The correction does
        not lead out of the physical range, but a value that is outside of it stays there."""
        value = self.found[self.largest][name].value
        corrected = clipped(name, value + self.budgets[name].correction)
        overshoots = self.signed and name in (*FRACTIONS, *NOT_NEGATIVE)
        return np.where(overshoots & (outside_range(name, value) > 0), value, corrected)

    def warnings(self) -> Warnings:
        main = self.solved[self.largest]
        found = list(diagnostics.steady_warnings(self.problem, main))
        if self.uncompared and main.has_result:
            found.append(diagnostics.UNCOMPARED)
        return tuple(found)

    def with_best_estimates(self) -> list[str]:
        return [name for name in self.budgets if name not in _OF_FREQUENCY or name in _SHOWN]

    def extrapolations(self) -> dict[str, Extrapolation]:
        """For each real result that at least two sizes have found."""
        limits = {}
        for name in self.budgets:
            rows = {size: self.found[size][name] for size in self.problem.sizes}
            rows = {size: row for size, row in rows.items() if np.isfinite(row.error).all()}
            chi = [sum(bath.chi for bath in self.solved[size].baths) for size in rows]
            is_real = np.isrealobj(self.found[self.largest][name].value)
            if (name in _OF_FREQUENCY and name != "spectral") or not is_real or len(set(chi)) < 2:
                continue
            found = list(rows.values())
            values, errors = [row.value for row in found], [row.error for row in found]
            misses = np.nan_to_num([row.misses[0] for row in found])
            line = extrapolate(chi, values, errors, extrapolate(chi, misses, errors).value)
            if self.problem.fit.cost == "paper" or self.largest not in rows:
                value = clipped(name, line.value)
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
