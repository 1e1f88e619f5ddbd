"""From a time evolution at two bath sizes to the errors and warnings that users get."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.observables.lead_currents import Flows
from gpuamea.observables.quench import Evolved
from gpuamea.uncertainty import diagnostics
from gpuamea.uncertainty.budget import Indicators, budget
from gpuamea.uncertainty.factors import FACTORS
from gpuamea.uncertainty.guards import outside_range, warnings_of
from gpuamea.uncertainty.indicators import Setting

_OVER_TIME = ("change", "fraction", "moment", "magnitude", "in_time", "truncation")
_MOST_TIMES = 200


class QuenchErrors:
    """`smaller` is the run with one bath site less."""

    def __init__(self, main: Evolved, smaller: Evolved | None, signed: bool) -> None:
        self.main, self.signed = main, signed
        self.smaller = smaller if smaller and smaller.has_result else None
        self.found = main.estimates()
        self._before = self.smaller.estimates(with_misses=False) if self.smaller else {}
        self._setting = Setting.of(
            main.quench.problem,
            main.quench.baths,
            self.smaller.quench.baths if self.smaller else None,
            float(main.stand_ins.partners.mean()),
            steady=False,
        )

    @cached_property
    def _in_time(self) -> dict[str, Array]:
        """What the first stand-in's misses in G(t) suggest for each result."""
        quench = self.main.quench
        some = quench.times[1 :: 1 + len(quench.times) // _MOST_TIMES]

        def at_all_times(values: Array) -> Array:
            columns = values.reshape(len(some), -1).T
            found = np.transpose([np.interp(quench.times, some, own) for own in columns])
            return np.asarray(found * (quench.times > 0)[:, None])

        of_functions, of_rates = self.main.stand_ins.misses_in_time(some)
        occupation, (first, second) = at_all_times(of_functions), quench.pairs
        return {
            "occupation": occupation,
            "one_body": np.sqrt(occupation[:, None] * occupation[..., None]),
            "pair_density": (occupation[:, first] + occupation[:, second]) / 2,
            "currents": at_all_times(of_rates.sum(axis=1)[:, list(quench.problem.contacts)]),
        }

    def indicators(self, name: str) -> Indicators:
        counts_as = "occupation" if name == "one_body" else name
        indicators = self._setting.indicators(counts_as, self.found[name], self._before.get(name))
        indicators = replace(indicators, in_time=self._in_time[name])
        return replace(
            indicators, **{key: _over_time(getattr(indicators, key)) for key in _OVER_TIME}
        )

    def systematic(self, name: str) -> Array:
        factors = FACTORS["signed evolution" if self.signed else "positive evolution"]
        total = budget(self.indicators(name), factors).systematic
        return np.asarray(np.maximum(total, outside_range(name, self.found[name].value)))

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
        }

    def warnings(self) -> tuple[str, ...]:
        main, quench = self.main, self.main.quench
        found = [
            *warnings_of(main.overshoots),
            *diagnostics.bath_warnings(quench.problem, quench.baths, main.stand_ins, main.scales),
        ]
        uncompared = self.smaller is None and main.has_result
        return (*found, diagnostics.UNCOMPARED) if uncompared else tuple(found)


def _over_time(values: Array) -> Array:
    """An error does not vanish where two curves cross, or where the value does."""
    ahead = np.concatenate([0 * values[:1], values[2:], values[-1:]])[: len(values)]
    return np.asarray(np.maximum(values, np.maximum(np.maximum.accumulate(values), ahead) / 2))
