"""Two-time functions in the steady state, from multi-states (ψ, c†ψ, cψ, ..., nψ, ...)."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from gpuamea.analysis import fourier
from gpuamea.analysis.controls import apply_controls
from gpuamea.analysis.samples import Samples, jackknife, rare_event_floor
from gpuamea.analysis.tally import Tally
from gpuamea.arrays import Array
from gpuamea.fock.operators import Operator, OperatorSet, ladder
from gpuamea.fock.patterns import Term
from gpuamea.limits import MAX_TIMES
from gpuamea.relaxation import Relaxation, relaxation
from gpuamea.trajectories.measurement import Outcome, Realisations, Start
from gpuamea.trajectories.steady import BURN_IN, DEFAULT_TOLERANCE
from gpuamea.trajectories.windows import resolving_step

_ROULETTE_CUTOFF = 0.13  # of the signal that a realisation starts with
_RELATIVE_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class Correlations(Realisations):
    """For each j in `modes`, the features are G^>_ij(t) for all i of j's charge, the same with c_i
    replaced by e_i c_i for the interacting i, and then both again for G^<. For each of the single
    modes j in `densities`, they are ⟨n_i(t) n_j⟩. Real and imaginary parts alternate.
    """

    modes: tuple[int, ...]
    times: Array
    burn_in: float = 0.0
    roulette: bool = True

    _spacing_factor: ClassVar[float] = 2.0  # G(0) is as noisy as the parent, which must forget it

    @cached_property
    def relaxation(self) -> Relaxation:
        return relaxation(self.dynamics)

    @cached_property
    def start(self) -> Start:
        return Start.with_density(self.dynamics, self.relaxation.density)

    def branching_times(self, realisations: Array) -> Array:
        """When a parent gives birth to these. A `burn_in` that a time limit cut short is made
        up."""
        relaxation_time = self.relaxation.time
        first = max(self.burn_in, float(f"{BURN_IN * relaxation_time:.2g}"))
        spacing = float(f"{min(self._spacing_factor * relaxation_time, 2 * self.times[-1]):.2g}")
        return np.asarray(first + spacing * realisations)

    @property
    def roulette_cutoff(self) -> float:
        return (
            _ROULETTE_CUTOFF
            * float(np.sqrt(len(self.modes) + len(self.densities) / 2))
            * self.roulette
        )

    @property
    def oversampling(self) -> int:
        return 1

    @property
    def sample_step(self) -> float:
        return float(self.times[1]) / self.oversampling

    @property
    def slots(self) -> int:
        return (len(self.times) - 1) * self.oversampling + 1

    @cached_property
    def controlled(self) -> bool:
        """The controls integrate over time, so they need a step that resolves the spectrum."""
        fine = (
            self.sample_step <= 1.1 * resolving_step(self.dynamics)
            and self.slots > fourier.SPLINE_DEGREE
        )
        return self.control_variates and fine

    def excitations(self, basis: Array) -> tuple[Operator, ...]:
        unit = np.eye(self.dynamics.system.modes)
        odd = (
            ladder(self.dynamics, basis, unit[mode], shift)
            for mode in self.modes
            for shift in (1, -1)
        )
        return (*odd, *(Operator((Term.density(modes),), np.ones(1)) for modes in self.densities))

    @cached_property
    def _width(self) -> int:
        interacting = self.dynamics.interacting
        return max(
            len(self.densities),
            *(len(c) + len(np.intersect1d(c, interacting)) for c in self.dynamics.charges),
        )

    def feature_count(self) -> int:
        return 2 * (2 * len(self.modes) + len(self.densities)) * self._width

    def record_size(self, plan: OperatorSet) -> int:
        return self.feature_count()

    def features(self, plan: OperatorSet, records: Array) -> Array:
        values = self._by_component(records)
        for index, mode in enumerate(self.modes):
            modes = self.dynamics.charges[self.dynamics.charge_of(mode)]
            for component, phase in ((2 * index, -1j), (2 * index + 1, 1j)):
                part = values[:, :, component]
                part[..., : len(modes)] = part[..., : len(modes)] @ (
                    phase * plan.basis[np.ix_(modes, modes)].T
                )
                part[..., len(modes) :] *= phase * self.dynamics.energy_scale
        return records

    def _by_component(self, features: Array) -> Array:
        return features.view(complex).reshape(*features.shape[:2], -1, self._width)

    def _column(self, tally: Tally, index: int, greater: float, lesser: float) -> "Column":
        """greater · G^> + lesser · G^< for the source mode number `index`."""
        sums = self._by_component(tally.sums)
        counts = max(tally.repeats, 1) * tally.sizes[:, None, None]
        values = sums[:, :, 2 * index] * (greater / counts) + sums[:, :, 2 * index + 1] * (
            lesser / counts
        )
        modes = self.dynamics.charges[self.dynamics.charge_of(self.modes[index])]
        rows = np.flatnonzero(np.isin(modes, self.dynamics.interacting))
        green, forced = values[..., : len(modes)], values[..., len(modes) : len(modes) + len(rows)]
        return Column(
            modes,
            rows,
            self.dynamics.retarded[np.ix_(modes, modes)],
            self.sample_step,
            green,
            forced,
        )

    @property
    def _least_error(self) -> float:
        """Relative to the largest value: what the integrals over time, in splines, leave open."""
        return 1e-5 if self.controlled else max(self.rounding, 1e-7)

    def _weights(self, tally: Tally) -> Array:
        return np.asarray(tally.sizes * float(max(tally.repeats, 1)))


@dataclass(frozen=True)
class Column:
    """G_ij(t) for one j, as [group, time, i] over `modes`; and F_ij(t) for the interacting
    `rows`."""

    modes: Array
    rows: Array
    retarded: Array
    dt: float
    green: Array
    forced: Array

    def defects(self) -> Array:
        return fourier.motion_defects(self.green, self.forced, self.retarded, self.rows, self.dt)


def _controlled(values: Array, controls: Array) -> Array:
    """A regression of its own at each time or frequency, for arrays [group, point, quantity]."""
    return apply_controls(
        values.swapaxes(0, 1)[:, :, None], controls.swapaxes(0, 1)[:, :, None]
    ).swapaxes(0, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class GreenInTime(Correlations):
    """Finds `greater`, `lesser` and `density`, each as [time, i, j]."""

    @cached_property
    def oversampling(self) -> int:
        steps = len(self.times) - 1
        factor = int(
            np.ceil(
                max(
                    self.times[1] / resolving_step(self.dynamics), 2 * fourier.SPLINE_DEGREE / steps
                )
            )
        )
        return factor if self.control_variates and self.modes and factor * steps < MAX_TIMES else 1

    def error_and_goal(self, tally: Tally, tolerance: float | None) -> tuple[float, float]:
        found = self.evaluate(tally).samples.values()
        return max(s.largest_error for s in found if s.values.size), tolerance or DEFAULT_TOLERANCE

    def evaluate(self, tally: Tally) -> Outcome:
        weights, kept = self._weights(tally), slice(None, None, self.oversampling)

        def samples(plain: Array, values: Array) -> Samples:
            floor = rare_event_floor(plain, 1 / weights.sum()) + self._least_error * (1 + 1j)
            return Samples(values, weights, floor)

        found = {}
        for name, factors in (("greater", (1, 0)), ("lesser", (0, 1))):
            plain = np.zeros(
                (len(weights), len(self.times), len(self.modes), len(self.modes)), complex
            )
            values = plain.copy()
            for index in range(len(self.modes)):
                column = self._column(tally, index, *factors)
                present = np.isin(self.modes, column.modes)
                part = column.green[:, kept][
                    ..., np.searchsorted(column.modes, np.array(self.modes)[present])
                ]
                plain[:, :, present, index] = part
                if self.controlled:
                    part = _controlled(
                        part,
                        fourier.accumulated_defects(column.defects(), column.retarded, column.dt)[
                            :, kept
                        ],
                    )
                values[:, :, present, index] = part
            found[name] = samples(plain, values)
        density = self._by_component(tally.means())[
            :, kept, 2 * len(self.modes) :, : len(self.densities)
        ].mT
        return Outcome({**found, "density": samples(density, density)})


@dataclass(frozen=True, eq=False, kw_only=True)
class GreenInFrequency(Correlations):
    """Finds `retarded`, `keldysh` and `forced` (G^R with c_j(t) replaced by e_j c_j), each as
    [frequency, j]. `spectral` makes the main result of the first and the last."""

    omega: Array
    spectral: Callable[[Samples, Samples], Samples]
    predict_tail: bool = False

    _spacing_factor: ClassVar[float] = 0.5  # G^R(0) is the same for every parent

    def error_and_goal(self, tally: Tally, tolerance: float | None) -> tuple[float, float]:
        found = self._transform(tally, -1)
        spectral = self.spectral(found[..., 0], found[..., 1])
        return spectral.largest_error, tolerance or _RELATIVE_TOLERANCE * float(spectral.mean.max())

    def evaluate(self, tally: Tally) -> Outcome:
        found, summed = self._transform(tally, -1), self._transform(tally, +1)[..., 0]
        keldysh = Samples(2j * summed.values.imag, summed.weights, 2j * summed.floor.imag)
        samples = {"retarded": found[..., 0], "forced": found[..., 1], "keldysh": keldysh}
        return Outcome(samples, warnings=tuple(self._window_warnings(tally)))

    @cached_property
    def _fourier(self) -> Array:
        return fourier.fourier_weights(self.times, self.omega)

    def _own(self, column: Column, index: int) -> Array:
        """[group, time, (G_jj, F_jj)]"""
        own = column.modes == self.modes[index]
        return np.stack([column.green @ own, column.forced @ own[column.rows]], axis=-1)

    def _transform(self, tally: Tally, sign: int) -> Samples:
        """[frequency, j, (G, F)]: ∫_0^∞ dt exp(iωt) (G^> + sign G^<), group by group."""
        weights, columns = self._weights(tally), []
        for index in range(len(self.modes)):
            column = self._column(tally, index, 1, sign)
            series = self._own(column, index)
            values = np.tensordot(self._fourier, series, (1, 1)).swapaxes(0, 1)
            if self.controlled:
                defects = np.ascontiguousarray(column.defects().swapaxes(0, 1))
                for first in range(0, len(self.omega), 512):
                    part = slice(first, first + 512)
                    phases = np.exp(1j * np.outer(self.omega[part], self.times[1:]))
                    values[:, part] = _controlled(
                        values[:, part], np.tensordot(phases, defects, 1).swapaxes(0, 1)
                    )
            if self.predict_tail and tally.repeats:
                values = values + jackknife(self._tails, Samples(series, weights, series[0])).values
            columns.append(values)
        values = np.stack(columns, axis=2)
        floor = np.abs(values.mean(axis=0)).max(axis=0) * self._least_error * (1 + 1j)
        return Samples(values, weights, np.broadcast_to(floor, values.shape[1:]))

    def _tails(self, stack: Array) -> Array:
        tails = [
            [fourier.predicted_tail(s, self.sample_step, self.omega) for s in both.T]
            for both in stack
        ]
        return np.array(tails).mT

    def _window_warnings(self, tally: Tally) -> Iterator[str]:
        if self.sample_step > 2 * resolving_step(self.dynamics):
            yield (
                f"dt = {self.sample_step:g} does not resolve the spectrum, which needs "
                f"{resolving_step(self.dynamics):.2g}"
            )
        if self.control_variates and not self.controlled:
            yield "dt is too long for the control variates, so they were left out"
        last = slice(-max(self.slots // 20, 2), None)
        for index, mode in enumerate(self.modes):
            tail = self._own(self._column(tally, index, 1, -1), index)[:, last, 0]
            green = Samples(tail, self._weights(tally), np.zeros_like(tail[0]))
            if np.max(np.abs(green.mean) - 4 * np.abs(green.error)) > 2e-3:
                remedy = (
                    "the rest was predicted"
                    if self.predict_tail
                    else "raise --t-max or use --predict-tail"
                )
                yield (
                    f"the time window of {self.times[-1]:.4g} cuts off signal: |G^R| of "
                    f"mode {mode} "
                    f"is still {np.abs(green.mean).max():.2g} at its end; {remedy}"
                )
