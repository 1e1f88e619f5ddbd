"""The frequencies and times at which Green's functions are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.baths.scales import peaks_of, scales_of
from gpuamea.lindblad.system import Dynamics
from gpuamea.lindblad.windows import bandwidth, frequency_grid, time_grid
from gpuamea.models.leads.lead import distribution
from gpuamea.models.measures import SpectrumOptions
from gpuamea.models.problem import Problem
from gpuamea.observables.susceptibility import finest_response

# Set by judgement:
_MOST_PHASE = 100  # radians per time step
_THERMAL_REACH = 15  # in units of T, beyond which a Fermi function is 0 or 1
_BAND_EDGE = 0.1  # of a band; the width with which the grid resolves its ends
_PAST_BANDS, _PAST_LEVELS = 1.5, 2  # the grid reaches to the sum of these multiples of them,
_MOST_BANDWIDTHS = 6  # but with sampling no farther than this, since time steps must resolve it
_SAMPLED_POINTS, _NOISELESS_POINTS, _WINDOW_POINTS = 401, 801, 12  # the last is a least number
_MOST_STEP = 0.1  # of the distance from the nearest feature
SLOPE_REACH = 0.08  # of a level's width; Z comes from the slope of Σ that near to the Fermi edge
_LEAST_MARGIN = 1e-3  # of that width, so that a window at T = 0 without bias is not empty
_LEAST_RELEVANCE = 1e-2  # so that no frequency is ignored
_LEAST_STEPS = 9  # in time


@dataclass(frozen=True, eq=False)
class Frequencies:
    """G is found on the system's `own` grid, for integrals, and then on the `reported` one.

    `window` holds problems whose currents are wanted, if those are all that is wanted and only
    A(ω) between their Fermi edges enters.
    """

    dynamics: Dynamics
    problem: Problem
    sampled: bool
    window: Sequence[Problem] = ()

    @property
    def options(self) -> SpectrumOptions:
        return self.problem.spectrum or SpectrumOptions()

    @cached_property
    def own(self) -> Array:
        leads = self.problem.all_leads
        scales, ends = scales_of(self.problem), np.array(leads.band())
        levels = np.array(scales.levels) - 1j * scales.narrowest
        features = np.append(levels, ends - 1j * _BAND_EDGE * np.ptp(ends))
        if self.problem.susceptibility:  # it shares the grid, and has its peak at zero
            features = np.append(features, -1j * finest_response(self.problem))
        reach = _PAST_BANDS * np.abs(ends).max() + _PAST_LEVELS * np.abs(scales.levels).max()
        if self.sampled:
            reach = min(reach, _MOST_BANDWIDTHS * bandwidth(self.dynamics))
        count = _SAMPLED_POINTS if self.sampled else _NOISELESS_POINTS
        peaks = self._peaks() - 1j * scales.narrowest
        grid = frequency_grid(
            self.dynamics, leads.fermi_edges(), features, reach, count, peaks, self._most_step
        )
        if not self.window:
            return grid
        edges = np.concatenate([problem.all_leads.fermi_edges() for problem in self.window])
        least = (SLOPE_REACH if self.problem.spectrum else _LEAST_MARGIN) * scales.narrowest
        margins = _THERMAL_REACH / np.pi * np.abs(edges.imag) + least
        low, high = np.clip([min(edges.real - margins), max(edges.real + margins)], *grid[[0, -1]])
        if not all(lead.thermal() for lead in self.problem.leads) or not high > low:
            return grid
        inside = grid[(grid > low) & (grid < high)]
        places = np.linspace(0, len(inside) + 1, max(len(inside) + 2, _WINDOW_POINTS))
        points = np.concatenate([[low], inside, [high]])
        return np.asarray(np.interp(places, np.arange(len(points)), points))

    @property
    def _most_step(self) -> float:
        """A huge U spreads the points over many decades. For currents alone, more cost little."""
        return np.inf if self.sampled or self.problem.spectrum else _MOST_STEP

    def _peaks(self) -> Array:
        """One orbital has none but its levels when it is empty, and when it is full."""
        impurity = self.problem.model.general()
        return peaks_of(self.problem) if impurity.orbitals > 1 else np.zeros(0)

    @cached_property
    def all(self) -> Array:
        extra = self.options.omega
        return self.own if extra is None else np.concatenate([self.own, extra])

    @property
    def reported(self) -> slice:
        return slice(0 if self.options.omega is None else len(self.own), None)

    @property
    def relevance(self) -> Array:
        """Within a window, how much the leads' distributions differ."""
        spreads = [np.zeros(len(self.all))]
        for problem in self.window:
            filled = [distribution(lead.imaginary_parts(self.all)) for lead in problem.leads]
            spread = np.ptp(filled, axis=0)
            spreads.append(spread / max(spread.max(), 1e-300))
        largest = np.max(spreads, axis=0)
        uniform = self.problem.spectrum or not largest.any()
        return np.asarray(np.ones_like(largest) if uniform else np.sqrt(largest) + _LEAST_RELEVANCE)

    def times(self) -> Array:
        times = time_grid(self.dynamics, self.options.t_max, self.options.dt)
        if (steps := len(times) - 1) < _LEAST_STEPS:
            raise InputError(
                f"a spectrum needs t_max / dt of at least {_LEAST_STEPS}, but it is {steps}"
            )
        if np.abs(self.all).max() * times[1] > _MOST_PHASE:
            raise InputError(
                f"|omega| must stay below {_MOST_PHASE / times[1]:.3g} with dt = {times[1]:g}, but "
                f"reaches {np.abs(self.all).max():.3g}; the spectrum ends near {self.own[-1]:.3g}"
            )
        return times
