"""Green's functions against time and against frequency, with their control variates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from gpuamea.analysis import fourier
from gpuamea.analysis.controls import apply_controls
from gpuamea.analysis.samples import Samples, jackknife
from gpuamea.analysis.tally import Tally
from gpuamea.arrays import Array
from gpuamea.limits import MAX_TIMES
from gpuamea.trajectories.correlations import Column, Correlations
from gpuamea.trajectories.measurement import Outcome
from gpuamea.trajectories.steady import DEFAULT_TOLERANCE
from gpuamea.trajectories.windows import resolving_step

_RELATIVE_TOLERANCE = 0.01


def _controlled(values: Array, controls: Array, weights: Array) -> Array:
    """A regression of its own at each time or frequency, for arrays [group, point, quantity]."""
    values, controls = (array.swapaxes(0, 1)[:, :, None] for array in (values, controls))
    return apply_controls(values, controls, 1 / float(weights.mean())).swapaxes(0, 1)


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

        def samples(values: Array, least: Array | float) -> Samples:
            # Any entry may hide an event that no realisation has had yet.
            floor = (1 / weights.sum() + least) * (1 + 1j)
            return Samples(values, weights, np.broadcast_to(floor, values.shape[1:]))

        found = {}
        for name, factors in (("greater", (1, 0)), ("lesser", (0, 1))):
            values = np.zeros((len(weights), len(self.times), *[len(self.modes)] * 2), complex)
            least = np.zeros(len(self.modes))
            for index in range(len(self.modes)):
                column = self._column(tally, index, *factors)
                least[index] = self._least_error(column, weights)
                present = np.isin(self.modes, column.modes)
                part = column.green[:, kept][
                    ..., np.searchsorted(column.modes, np.array(self.modes)[present])
                ]
                if self.controlled:
                    drift = fourier.accumulated_defects(
                        column.defects(), column.retarded, column.dt
                    )
                    part = _controlled(part, drift[:, kept], weights)
                values[:, :, present, index] = part
            found[name] = samples(values, least)
        density = self._by_component(tally.means())[
            :, kept, 2 * len(self.modes) :, : len(self.densities)
        ].mT
        return Outcome({**found, "density": samples(density, max(self.rounding, 1e-7))})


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
        weights, columns, least = self._weights(tally), [], []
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
                        values[:, part], np.tensordot(phases, defects, 1).swapaxes(0, 1), weights
                    )
            if self.predict_tail and tally.repeats:
                values = values + jackknife(self._tails, Samples(series, weights, series[0])).values
            columns.append(values)
            least.append([self._least_error(column, weights)])
        values = np.stack(columns, axis=2)
        floor = np.abs(values.mean(axis=0)).max(axis=0) * np.array(least) * (1 + 1j)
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
