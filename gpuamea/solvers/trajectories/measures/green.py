"""Green's functions against time and against frequency, with their control variates."""

import weakref
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from gpuamea.base import fourier
from gpuamea.base.arrays import Array
from gpuamea.base.limits import MAX_TIMES
from gpuamea.base.messages import Kind, ResultWarning
from gpuamea.lindblad.questions import DEFAULT_TOLERANCE, Spectra
from gpuamea.lindblad.windows import resolving_step, slowest_decay
from gpuamea.solvers.trajectories.measures.correlations import Column, Correlations
from gpuamea.solvers.trajectories.measures.estimator import Estimator
from gpuamea.statistics.controls import apply_controls, independent_places
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import Samples, jackknife
from gpuamea.statistics.tally import Tally

_FREQUENCIES_AT_ONCE = 128
# The controls leave noise that depends on the parent's state, such as the direction of a local
# moment. For a dot with U = 4Γ, a spacing of 2 leaves 2.6 times less of it in a second than 0.5.
# 5 is a little better there, but worse for the IRLM.
_CONTROLLED_SPACING = 2.0
_FADED = 2e-3  # |G^R| at the end of a window; the default one leaves less than exp(−7.5)
_END_PARTS = 20  # the end of a window is the last of so many parts; by judgement
_BY_CHANCE = 4  # standard errors, up to which G at that end may be noise


def regressed(values: Array, controls: Array, weights: Array) -> Array:
    """A regression of its own at each time or frequency, for arrays [group, point, quantity]."""
    values, controls = (array.swapaxes(0, 1)[:, :, None] for array in (values, controls))
    return apply_controls(values, controls, 1 / float(weights.mean())).swapaxes(0, 1)


@dataclass(frozen=True, eq=False, kw_only=True)
class GreenInTime(Correlations):
    """Finds `greater`, `lesser` and `density`, each as [time, i, j]."""

    @cached_property
    def oversampling(self) -> int:
        steps = len(self.times) - 1
        resolving = self.times[1] / resolving_step(self.dynamics)
        factor = int(np.ceil(max(resolving, 2 * fourier.SPLINE_DEGREE / steps)))
        return factor if self.control_variates and self.modes and factor * steps < MAX_TIMES else 1

    def error_and_goal(self, tally: Tally, tolerance: float | None) -> tuple[float, float]:
        found = self.evaluate(tally).samples.values()
        return max(s.largest_error for s in found if s.values.size), tolerance or DEFAULT_TOLERANCE

    def evaluate(self, tally: Tally) -> Outcome:
        weights, kept = tally.weights, slice(None, None, self.oversampling)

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
                rows = np.searchsorted(column.modes, np.array(self.modes)[present])
                part = column.green[:, kept][..., rows]
                if self.controlled:
                    drifts = column.drifts()[:, kept]
                    part = regressed(part, drifts[..., independent_places(drifts)], weights)
                values[:, :, present, index] = part
            found[name] = samples(values, least)
        means = self._by_component(tally.means())
        density = means[:, kept, 2 * len(self.modes) :, : len(self.densities)].mT
        return Outcome({**found, "density": samples(density, max(self.rounding, 1e-7))})


@dataclass(frozen=True, eq=False, kw_only=True)
class GreenInFrequency(Correlations):
    """Answers the question `Spectra`."""

    question: Spectra

    _spacing_factor: ClassVar[float] = 0.5  # G^R(0) is the same for every parent

    def best_estimator(self, basis: Array) -> Estimator:
        estimator = super().best_estimator(basis)
        if self.is_exact:
            return estimator
        return replace(estimator, spacing=_CONTROLLED_SPACING)

    def error_and_goal(self, tally: Tally, tolerance: float | None) -> tuple[float, float]:
        main = self.question.main(self._samples(tally, self.question.aim_needs_keldysh))
        return main[0].largest_error, tolerance or self.question.default_tolerance(main)

    @property
    def result_size(self) -> float:
        """Of a spectrum, or of a current that follows from it."""
        return max(self.relaxation.time, self.dynamics.energy_scale)

    def evaluate(self, tally: Tally) -> Outcome:
        return Outcome(self._samples(tally, True), warnings=tuple(self._window_warnings(tally)))

    def _samples(self, tally: Tally, with_keldysh: bool) -> dict[str, Samples]:
        found = self._retarded(tally)
        samples = {"retarded": found[..., 0], "commutator": found[..., 1]}
        if with_keldysh:
            half, other = self._transform(tally, +1)[..., 0], self.question.transposed()
            off_diagonal = np.arange(len(other)) != other
            samples["keldysh"] = Samples(
                half.values - half.values[..., other].conj(),
                half.weights,
                2 * half.floor.imag * (1j + off_diagonal),
            )
        return samples

    def _retarded(self, tally: Tally) -> Samples:
        """The last look at the error has already found the result."""
        if not any(sums() is tally.sums for sums, _ in self._last):
            self._last.clear()
            self._last.append((weakref.ref(tally.sums), self._transform(tally, -1)))
        return self._last[0][1]

    @cached_property
    def _last(self) -> list[tuple[weakref.ref[Array], Samples]]:
        return []

    @property
    def omega(self) -> Array:
        return self.question.omega

    @cached_property
    def _fourier(self) -> Array:
        return fourier.fourier_weights(self.times, self.omega)

    def _entries(self, column: Column, rows: list[int]) -> Array:
        """[group, time, i and then (G_ij, F_ij)]"""
        chosen = column.modes[:, None] == rows
        parts = [column.green @ chosen, column.commutator @ chosen[column.rows]]
        return np.stack(parts, axis=-1).reshape(*column.green.shape[:2], -1)

    def _transform(self, tally: Tally, sign: int) -> Samples:
        """[frequency, entry, (G, F)]: ∫_0^∞ dt exp(iωt) (G^> + sign G^<), group by group."""
        weights, entries = tally.weights, self.question.entries
        found = np.zeros((len(weights), len(self.omega), len(entries), 2), complex)
        floor = np.zeros(found.shape[1:])
        for index, mode in enumerate(self.modes):
            places = [place for place, (_, j) in enumerate(entries) if j == mode]
            rows = [entries[place][0] for place in places]
            column = self._column(tally, index, 1, sign)
            series = self._entries(column, rows)
            values = np.tensordot(self._fourier, series, (1, 1)).swapaxes(0, 1)
            if self.is_exact:
                values = self._entries(self._without_interaction(column), rows)
            elif self.controlled:
                for part, controls in self._controls(column):
                    values[:, part] = regressed(values[:, part], controls, weights)
            if self.question.predict_tail and tally.repeats and not self.is_exact:
                values = values + jackknife(self._tails, Samples(series, weights, series[0])).values
            found[:, :, places] = values.reshape(*values.shape[:2], -1, 2)
            start = series[:, 0].mean(axis=0).reshape(-1, 2)
            least = self._least_error(column, weights)
            floor[:, places] = self._floor(found.mean(axis=0)[:, places], start, least)
        return Samples(found, weights, floor * (1 + 1j))

    def _floor(self, mean: Array, start: Array, least: float) -> Array:
        """Of the `mean` [frequency, entry, (G, F)] for one source, which at t = 0 has the `start`.
        `least` is a relative error."""
        return np.asarray(np.abs(mean).max(axis=0) * least)

    def _controls(self, column: Column) -> Iterator[tuple[slice, Array]]:
        """Some frequencies, and their controls as [group, frequency, control].

        These are the equations of motion dy/dt = −i f under the transform that G itself gets:
        ω ŷ − f̂ − i y(0) + i exp(iωT) y(T). The last term holds the few heavy realisations that the
        roulette lets get to the end. We leave it out, so that the controls take their noise out of
        G. Where the window cuts off signal, that also adds a rough tail, which is better than none;
        so the term stays only if a tail is predicted.
        """
        moving, motion = column.equations()
        kept = independent_places(moving)
        kind = np.complex64 if self.single_precision else complex
        moving, motion = (
            part[..., kept].swapaxes(0, 1).astype(kind, order="C") for part in (moving, motion)
        )
        for first in range(0, len(self.omega), _FREQUENCIES_AT_ONCE):
            part = slice(first, first + _FREQUENCIES_AT_ONCE)
            omega, weights = self.omega[part, None], self._fourier[part]
            by_parts = omega * weights
            by_parts[:, 0] -= 1j
            if self.question.predict_tail:
                by_parts[:, -1:] += 1j * np.exp(1j * omega * self.times[-1])
            controls = np.tensordot(by_parts.astype(kind), moving, 1)
            controls -= np.tensordot(weights.astype(kind), motion, 1)
            yield part, controls.astype(complex).swapaxes(0, 1)

    def _without_interaction(self, column: Column) -> Column:
        """Against frequency. The best use of the controls is then known: it leaves the solution of
        the equation of motion from G(0)."""
        resolvent = np.linalg.inv(
            self.omega[:, None, None] * np.eye(len(column.modes)) - column.retarded
        )
        green = 1j * np.tensordot(column.green[:, 0], resolvent, (1, 2))
        return replace(column, green=green, commutator=0 * green[..., column.rows])

    def _tails(self, stack: Array) -> Array:
        tails = [
            [fourier.predicted_tail(s, self.sample_step, self.omega) for s in both.T]
            for both in stack
        ]
        return np.array(tails).mT

    def _window_warnings(self, tally: Tally) -> Iterator[ResultWarning]:
        yield from self.step_warnings()
        if self.is_exact:
            return
        remedy = (
            "the rest was predicted"
            if self.question.predict_tail
            else "raise the spectrum's t_max, or turn on its predict_tail"
        )
        for index in range(len(self.modes)):
            if finding := self._signal_cut_off(tally, index):
                yield Kind.SHORT_WINDOW.warning(
                    f"the time window of {self.times[-1]:.4g} {finding} at its end; {remedy}"
                )

    def _signal_cut_off(self, tally: Tally, index: int) -> str | None:
        """What is left of source number `index` at the end of the window, unless it has faded.

        G(t) is far noisier than the spectrum, so its noise can hide a signal that matters. If the
        window is too short for the slowest pole, G must therefore be shown to have faded.
        """
        mode = self.modes[index]
        last = replace(tally, sums=tally.sums[:, -max(self.slots // _END_PARTS, 2) :])
        tail = self._entries(self._column(last, index, 1, -1), [mode])[..., 0]
        green = Samples(tail, tally.weights, np.zeros_like(tail[0]))
        damping = np.exp(-self.omega.imag.min() * self.times[-last.sums.shape[1]])
        signal, noise = damping * np.abs(green.mean), damping * _BY_CHANCE * np.abs(green.error)
        if np.max(signal - noise) > _FADED:
            return f"cuts off signal: |G^R| of mode {mode} is still {signal.max():.2g}"
        expected = damping * np.exp(-slowest_decay(self.dynamics) * self.times[-1])
        if (possible := min(expected, np.max(signal + noise))) > _FADED:
            return f"may cut off signal: |G^R| of mode {mode} can still be {possible:.2g}"
        return None
