"""From a time evolution at two bath sizes to the errors and warnings that users get."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.messages import Warnings
from gpuamea.baths.scales import EnergyScales, scales_of
from gpuamea.observables.lead_currents import Flows
from gpuamea.observables.quench import Quench
from gpuamea.observables.stand_ins import StandIns
from gpuamea.statistics.estimates import Estimates, estimates_of
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import Samples
from gpuamea.uncertainty import diagnostics, guards, thresholds
from gpuamea.uncertainty.budget import Indicators, budget
from gpuamea.uncertainty.factors import FACTORS
from gpuamea.uncertainty.indicators import Setting

_OVER_TIME = ("change", "fraction", "moment", "magnitude", "in_time", "truncation")


@dataclass(frozen=True, eq=False)
class Evolved:
    """A quench with its answer."""

    quench: Quench
    outcome: Outcome
    scales: EnergyScales | None = None  # of the fit, if the baths are signed

    @cached_property
    def _samples(self) -> dict[str, Samples]:
        return self.quench.physical(self.outcome.samples)

    @property
    def finished(self) -> bool:
        return self.has_result and self.outcome.stopped_by == "tolerance"

    @property
    def has_result(self) -> bool:
        return bool(np.isfinite(self._samples["occupation"].mean).all())

    @cached_property
    def stand_ins(self) -> StandIns:
        """For the steady state that the last time suggests."""
        quench, last = self.quench, self._samples["one_body"].mean[-1]
        by_spin = last.reshape(quench.embedding.orbital_modes.shape * 2)
        return StandIns(quench.problem, quench.baths, np.einsum("sasb->sab", by_spin))

    @cached_property
    def overshoots(self) -> tuple[guards.Overshoot, ...]:
        if not (self.has_result and any(bath.signed for bath in self.quench.baths)):
            return ()
        occupation, pairs = (self._samples[name].mean for name in ("occupation", "pair_density"))
        found = (*guards.probabilities(occupation), *guards.growing_levels(self.stand_ins))
        if pairs.size:
            found += (*guards.probabilities(pairs),)
        return tuple(overshoot for overshoot in found if overshoot.excess > 1)

    def estimates(self, with_misses: bool = True) -> Estimates:
        """Time is their first axis."""
        outcome, misses = self.outcome, self._misses() if with_misses else {}
        coarser = self.quench.physical(outcome.coarser or outcome.samples)
        return estimates_of(self._samples, coarser, misses)

    def _misses(self) -> dict[str, Array]:
        """The sizes of those in the steady state. They build up in a level's lifetime, and a
        current fills the orbitals as they do."""
        quench, steady = self.quench, self.stand_ins.misses()
        rate, (first, second) = 2 * scales_of(quench.problem).broadest, quench.pairs
        built_up = -np.expm1(-rate * quench.times)
        occupation = np.abs(steady["occupation"]).reshape(len(steady["pairs"]), -1)

        def in_time(miss: Array, course: Array) -> Array:
            return np.asarray(np.einsum("k...,t->kt...", np.abs(miss), course))

        filling = rate * occupation.sum(axis=1, keepdims=True)
        return {
            "occupation": in_time(occupation, built_up),
            "one_body": in_time(np.sqrt(occupation[:, None] * occupation[..., None]), built_up),
            "pair_density": in_time(steady["pairs"][:, first, second], built_up),
            "currents": in_time(steady["particles"], built_up)
            + in_time(filling, (1 - built_up) * (quench.times > 0)),
        }


class EvolutionErrors:
    """`smaller` is the run with one bath site less."""

    def __init__(self, main: Evolved, smaller: Evolved | None, signed: bool) -> None:
        self.main, self.signed = main, signed
        self.smaller = smaller if smaller and smaller.has_result else None
        self.found = main.estimates()
        self._before = self.smaller.estimates(with_misses=False) if self.smaller else {}
        quench, baths = main.quench, self.smaller.quench.baths if self.smaller else None
        self._setting = Setting(quench.problem, quench.baths, baths, main.stand_ins, steady=False)

    @cached_property
    def _in_time(self) -> dict[str, Array]:
        """What the first stand-in's misses in G(t) suggest for each result."""
        quench = self.main.quench
        some = quench.times[1 :: 1 + len(quench.times) // thresholds.MOST_TIMES]

        def at_all_times(values: Array) -> Array:
            columns = values.reshape(len(some), -1).T
            found = np.transpose([np.interp(quench.times, some, own) for own in columns])
            return np.asarray(found * (quench.times > 0)[:, None])

        of_functions, of_rates = self.main.stand_ins.misses_in_time(some)
        occupation, (first, second) = at_all_times(of_functions), quench.pairs
        touching = np.array([np.sum(np.abs(own) ** 2, axis=-1) for own in quench.problem.contacts])
        return {
            "occupation": occupation,
            "one_body": np.sqrt(occupation[:, None] * occupation[..., None]),
            "pair_density": (occupation[:, first] + occupation[:, second]) / 2,
            "currents": at_all_times(np.tensordot(of_rates, touching, ((1, 2), (1, 2)))),
        }

    def indicators(self, name: str) -> Indicators:
        counts_as = "occupation" if name == "one_body" else name
        found = self._setting.indicators(counts_as, self.found[name], self._before.get(name))
        found = replace(found, in_time=self._in_time[name])
        return replace(found, **{key: _over_time(getattr(found, key)) for key in _OVER_TIME})

    def systematic(self, name: str) -> Array:
        factors = FACTORS["signed evolution" if self.signed else "positive evolution"]
        total = budget(self.indicators(name), factors).systematic
        return np.asarray(np.maximum(total, guards.outside_range(name, self.found[name].value)))

    def currents(self) -> Flows:
        """Out of each bath."""
        found = self.found["currents"]
        return Flows(found.value, found.error, self.systematic("currents"))

    def fields(self) -> dict[str, Any]:
        """The systematic errors. A bath's own modes stand for nothing physical, so theirs are
        NaN."""
        quench = self.main.quench
        modes, size = quench.embedding.orbital_modes.ravel(), quench.embedding.system.modes
        one_body = np.full((len(quench.times), size, size), np.nan)
        one_body[:, modes[:, None], modes] = self.systematic("one_body")
        one_body[:, modes, modes] = self.systematic("occupation")
        return {
            "one_body_systematic": one_body * (1 + 1j),
            "occupation_systematic": np.einsum("tii->ti", one_body),
            "pair_density_systematic": self.systematic("pair_density"),
            "orbital_modes": modes,
            "spins": len(quench.embedding.orbital_modes),
        }

    def warnings(self) -> Warnings:
        main, problem, baths = self.main, self.main.quench.problem, self.main.quench.baths
        found = guards.warnings_of(main.overshoots)
        found += diagnostics.bath_warnings(problem, baths, main.stand_ins, main.scales)
        if self.smaller is None and main.has_result:
            found.append(diagnostics.UNCOMPARED)
        return tuple(found)


def _over_time(values: Array) -> Array:
    """An error does not vanish where two curves cross, or where the value does."""
    ahead = np.concatenate([0 * values[:1], values[2:], values[-1:]])[: len(values)]
    near = np.maximum(np.maximum.accumulate(values), ahead)
    return np.asarray(np.maximum(values, thresholds.SPREAD_IN_TIME * near))
