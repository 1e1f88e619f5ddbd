"""What the spectra of both models share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuamea.analysis.samples import Samples, jackknife
from gpuamea.arrays import Array
from gpuamea.errors import InputError
from gpuamea.leads.lead import LeadSum
from gpuamea.models.problem import Problem, SpectrumOptions
from gpuamea.studies.context import Context, binning_of
from gpuamea.studies.results import Spectrum, with_errors
from gpuamea.system import Dynamics
from gpuamea.trajectories.green import GreenInFrequency
from gpuamea.trajectories.measurement import Measurement, Outcome
from gpuamea.trajectories.windows import frequency_grid, time_grid

_STEADY_SHARE = 0.1  # of the time, for the stage that comes before a spectrum
_MOST_PHASE = 100  # radians per time step


@dataclass(frozen=True, eq=False)
class Frequencies:
    """A spectrum is measured on the system's `own` grid, for integrals, then on the `reported`."""

    dynamics: Dynamics
    problem: Problem
    options: SpectrumOptions

    @cached_property
    def own(self) -> Array:
        return frequency_grid(self.dynamics, LeadSum(tuple(self.problem.leads)).fermi_edges())

    @cached_property
    def all(self) -> Array:
        return (
            self.own
            if self.options.omega is None
            else np.concatenate([self.own, self.options.omega])
        )

    @property
    def reported(self) -> slice:
        return slice(0 if self.options.omega is None else len(self.own), None)

    @cached_property
    def times(self) -> Array:
        times = time_grid(self.dynamics, self.options.t_max, self.options.dt)
        if len(times) < 10:
            raise InputError(
                f"a spectrum needs t_max / dt of at least 9, but it is {len(times) - 1}"
            )
        if np.abs(self.all).max() * times[1] > _MOST_PHASE:
            raise InputError(
                f"|omega| must stay below {_MOST_PHASE / times[1]:.3g} with dt = "
                f"{times[1]:g}, but reaches "
                f"{np.abs(self.all).max():.3g}; the spectrum ends near {self.own[-1]:.3g}"
            )
        return times

    def measurement(
        self,
        modes: tuple[int, ...],
        burn_in: float,
        spectral: Callable[[Samples, Samples], Samples],
    ) -> GreenInFrequency:
        return GreenInFrequency(
            dynamics=self.dynamics,
            modes=modes,
            times=self.times,
            burn_in=burn_in,
            omega=self.all,
            spectral=spectral,
            predict_tail=self.options.predict_tail,
        )

    def spectrum(self, retarded: Samples, keldysh: Samples) -> Spectrum:
        """From G^R and G^K on all frequencies, along their last axis."""
        retarded, keldysh = retarded[..., self.reported], keldysh[..., self.reported]
        with np.errstate(divide="ignore", invalid="ignore"):
            distribution = jackknife(lambda r, k: 0.5 - k.imag / (4 * r.imag), retarded, keldysh)
            found = with_errors(
                spectral=spectral_function(retarded),
                retarded=retarded,
                keldysh=keldysh,
                distribution=distribution,
            )
        return Spectrum(
            omega=self.all[self.reported],
            t_max=float(self.times[-1]),
            dt=float(self.times[1]),
            **found,
        )


def spectral_function(retarded: Samples) -> Samples:
    return retarded.imag * (-1 / np.pi)


def sample_stages(
    context: Context, measurements: Callable[[float], list[Measurement]], name: str, share: float
) -> list[Outcome]:
    """The steady state; then any spectrum in `measurements`, after the burn-in just found."""
    steady, *spectrum = measurements(0.0)
    if not spectrum:
        return [context.sample(f"steady state, {name}", steady, context.tolerance, share)]
    first = context.sample(f"steady state, {name}", steady, None, share * _STEADY_SHARE)
    green = measurements(binning_of(first).burn_in)[1]
    return [first, context.sample(f"spectrum, {name}", green, context.tolerance, share)]
