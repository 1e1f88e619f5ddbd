"""Green's functions at complex frequencies μ + iω_n, of which there may be thousands."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.fourier import SPLINE_DEGREE
from gpuamea.base.limits import MAX_TIMES
from gpuamea.base.quadrature import stencils
from gpuamea.lindblad.questions import Spectra
from gpuamea.lindblad.windows import resolving_step
from gpuamea.solvers.trajectories.measures.correlations import Column
from gpuamea.solvers.trajectories.measures.green import GreenInFrequency
from gpuamea.statistics.samples import Samples
from gpuamea.statistics.tally import Tally

_DAMPED = 12  # e-foldings of exp(iωt), which leave less than the splines' error
# G is analytic within π/2 of the real line in ln ω_n. Interpolation from so many nodes, with this
# ratio between them, is good to 1e-7.
_STENCIL, _NODE_RATIO = 6, 1.1
# Of a spline's slope at t = 0, relative and at the resolving step. It is largest for the F of a
# weak interaction, where 0.04 was seen.
_SLOPE_ERROR = 0.05


def damped_times(question: Spectra) -> Array:
    """The question's times, as far as its lowest frequency feels them. High frequencies need the
    slope at t = 0, so the steps are halved, which makes that a hundred times more accurate."""
    times = question.times()
    felt = int(np.count_nonzero(times * question.omega.imag.min() < _DAMPED))
    steps = min(max(felt, SPLINE_DEGREE), len(times) - 1)
    parts = 2 if 2 * steps < MAX_TIMES else 1
    return np.asarray(np.arange(parts * steps + 1) * (times[1] / parts))


@dataclass(frozen=True, eq=False, kw_only=True)
class GreenAboveTheAxis(GreenInFrequency):
    """Answers `Spectra` for complex frequencies. The analysis takes a few of them, and each group's
    result is interpolated to the others."""

    # They give the 1/ω tail of Σ, whose error is otherwise 10 to 1000 times larger. This admits
    # three Kanamori orbitals; many more terms would make a run several times slower.
    _commutator_worth: ClassVar[float] = 3.0

    @cached_property
    def omega(self) -> Array:
        asked = self.question.omega
        lowest, highest = asked.imag.min(), asked.imag.max()
        count = _STENCIL + int(np.log(highest / lowest) / np.log(_NODE_RATIO))
        if len(asked) <= count or lowest == highest:
            return asked
        return np.asarray(asked[0].real + 1j * np.geomspace(lowest, highest, count))

    @cached_property
    def _interpolation(self) -> Array:
        """[asked frequency, node]"""
        asked = self.question.omega
        places, weights = stencils(np.log(self.omega.imag), np.log(asked.imag), _STENCIL)
        matrix = np.zeros((len(asked), len(self.omega)))
        matrix[np.arange(len(asked)), places] = weights
        return matrix

    def _samples(self, tally: Tally, with_keldysh: bool) -> dict[str, Samples]:
        found = super()._samples(tally, False)
        if self.omega is not self.question.omega:
            found = {name: self._interpolated(own) for name, own in found.items()}
        if with_keldysh:
            zeros = np.zeros(found["retarded"].values.shape, complex)
            found["keldysh"] = Samples(zeros, tally.weights, zeros[0])
        return found

    def _interpolated(self, samples: Samples) -> Samples:
        values = (self._interpolation @ samples.values.view(float)).view(complex)
        floor = np.abs(self._interpolation @ samples.floor.real) * (1 + 1j)
        return Samples(values, samples.weights, floor)

    def _floor(self, mean: Array, start: Array, least: float) -> Array:
        """It falls with G and F, so that their ratio keeps its accuracy. A frequency far above 1/dt
        sees only the first step, where the spline's slope is less certain than its integral."""
        omega = self.omega[:, None, None]
        floor = least * np.abs(mean).max(axis=1, keepdims=True)
        if self.is_exact:
            return np.asarray(floor)
        steps = omega.imag * self.sample_step
        from_slope = np.abs(mean - 1j * start / omega) * steps / (1 + steps)
        coarseness = self.sample_step / resolving_step(self.dynamics)
        return np.asarray(floor + min(_SLOPE_ERROR * coarseness**SPLINE_DEGREE, 1) * from_slope)

    def _controls(self, column: Column) -> Iterator[tuple[slice, Array]]:
        """Scaled so that a jump moves them as much as on the real axis, which the ridge assumes."""
        for part, controls in super()._controls(column):
            yield part, controls * (1 + self.omega[part, None].imag * self.sample_step)
