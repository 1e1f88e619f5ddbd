"""The frequencies and times at which Green's functions are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.baths.scales import scales_of
from gpuamea.lindblad.system import Dynamics
from gpuamea.lindblad.windows import bandwidth, frequency_grid, time_grid
from gpuamea.models.leads.lead import distribution
from gpuamea.models.problem import Problem, SpectrumOptions

_MOST_PHASE = 100  # radians per time step
_THERMAL_REACH = 15  # in units of T, beyond which a Fermi function is 0 or 1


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
        # At weak coupling, the peaks are at the levels of the empty and the full impurity.
        features = np.append(
            np.array(scales.levels) - 1j * scales.narrowest, ends - 0.1j * np.ptp(ends)
        )
        reach = 1.5 * np.abs(ends).max() + 2 * np.abs(scales.levels).max()
        if self.sampled:
            reach = min(reach, 6 * bandwidth(self.dynamics))
        grid = frequency_grid(
            self.dynamics, leads.fermi_edges(), features, reach, 401 if self.sampled else 801
        )
        if not self.window:
            return grid
        edges = np.concatenate([problem.all_leads.fermi_edges() for problem in self.window])
        least = (0.08 if self.problem.spectrum else 1e-3) * scales.narrowest  # Z needs a slope
        margins = _THERMAL_REACH / np.pi * np.abs(edges.imag) + least
        low, high = np.clip([min(edges.real - margins), max(edges.real + margins)], *grid[[0, -1]])
        if not all(lead.thermal() for lead in self.problem.leads) or not high > low:
            return grid
        inside = grid[(grid > low) & (grid < high)]
        places = np.linspace(0, len(inside) + 1, max(len(inside) + 2, 12))
        points = np.concatenate([[low], inside, [high]])
        return np.asarray(np.interp(places, np.arange(len(points)), points))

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
        return np.asarray(np.ones_like(largest) if uniform else np.sqrt(largest) + 1e-2)

    def times(self) -> Array:
        times = time_grid(self.dynamics, self.options.t_max, self.options.dt)
        if len(times) < 10:
            raise InputError(
                f"a spectrum needs t_max / dt of at least 9, but it is {len(times) - 1}"
            )
        if np.abs(self.all).max() * times[1] > _MOST_PHASE:
            raise InputError(
                f"|omega| must stay below {_MOST_PHASE / times[1]:.3g} with dt = {times[1]:g}, but "
                f"reaches {np.abs(self.all).max():.3g}; the spectrum ends near {self.own[-1]:.3g}"
            )
        return times
