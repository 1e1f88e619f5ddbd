"""One auxiliary IRLM: its current, and the dot's spectrum."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuamea.analysis.samples import Samples, jackknife
from gpuamea.arrays import Array
from gpuamea.fit.bath import AuxiliaryBath
from gpuamea.models.baths import current_density
from gpuamea.models.irlm import current_operator
from gpuamea.models.problem import Problem, auxiliary_system
from gpuamea.studies.context import Context, binning_of
from gpuamea.studies.results import IrlmResult, with_errors
from gpuamea.studies.spectra import Frequencies, sample_stages, spectral_function
from gpuamea.system import Dynamics
from gpuamea.trajectories.measurement import Measurement
from gpuamea.trajectories.steady import SteadyState


@dataclass(frozen=True, eq=False)
class AuxiliaryIrlm:
    problem: Problem
    baths: tuple[AuxiliaryBath, ...]

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(auxiliary_system(self.problem, self.baths))

    @property
    def dot(self) -> int:
        return self.dynamics.system.modes // 2

    def measurements(self, burn_in: float = 0.0) -> list[Measurement]:
        steady = SteadyState(
            dynamics=self.dynamics, operators=(current_operator(self.dynamics.system),)
        )
        if self._frequencies is None:
            return [steady]
        modes = (self.dot, self.dot - 1) if self._checks_current else (self.dot,)
        return [
            steady,
            self._frequencies.measurement(modes, burn_in, lambda g, _: spectral_function(g[:, 0])),
        ]

    def solve(self, context: Context, name: str, share: float) -> IrlmResult:
        frequencies = self._frequencies
        steady, *spectrum = sample_stages(context, self.measurements, name, share)
        occupation = steady.samples["one_body"][self.dot, self.dot].real
        result = IrlmResult(
            sites=self.dynamics.system.modes,
            chi=sum(bath.chi for bath in self.baths),
            baths=self.baths,
            binning=binning_of(steady),
            **with_errors(current=steady.samples["observables"][0], occupation=occupation),
        )
        if frequencies is None:
            return result
        retarded, keldysh = spectrum[0].samples["retarded"], spectrum[0].samples["keldysh"]
        result = replace(result, spectrum=frequencies.spectrum(retarded[:, 0], keldysh[:, 0]))
        if self._checks_current:
            own = slice(len(frequencies.own))
            result = _checked(
                result, self._contact_current(frequencies.own, retarded[own, 1], keldysh[own, 1])
            )
        return result

    @cached_property
    def _frequencies(self) -> Frequencies | None:
        options = self.problem.spectrum
        return None if options is None else Frequencies(self.dynamics, self.problem, options)

    @property
    def _checks_current(self) -> bool:
        left, right = (lead.fermi_edges() for lead in self.problem.leads)
        return bool(
            self.problem.spectrum and self.problem.spectrum.current_check
        ) and not np.array_equal(left, right)

    def _contact_current(self, omega: Array, retarded: Samples, keldysh: Samples) -> Samples:
        from scipy.integrate import simpson

        delta = np.imag(self.baths[0].hybridization(omega))
        return jackknife(
            lambda r, k: simpson(current_density(delta[0], delta[1], r, k), x=omega),
            retarded,
            keldysh,
        )


def _checked(result: IrlmResult, contact: Samples) -> IrlmResult:
    # The integral leaves out the far tails, which may cost a hundredth.
    allowed = 5 * np.hypot(contact.error, result.current_error) + 0.01 * abs(result.current)
    warning = (
        "the current from the contact's Green's functions disagrees with the measured one; is "
        "the time window too short?"
    )
    differs = abs(contact.mean - result.current) > allowed
    return replace(
        result, warnings=(warning,) if differs else (), **with_errors(contact_current=contact)
    )
