"""One auxiliary Anderson impurity: occupations, and from its self-energy spectrum and currents."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuamea.analysis.samples import Samples, jackknife
from gpuamea.arrays import Array
from gpuamea.fit.bath import AuxiliaryBath
from gpuamea.leads.lead import LeadSum
from gpuamea.models.anderson import Anderson, keldysh_self_energy
from gpuamea.models.baths import current_density
from gpuamea.models.problem import Problem
from gpuamea.quadrature import nodes_and_weights
from gpuamea.studies.context import Context, binning_of
from gpuamea.studies.results import AndersonResult, SelfEnergy, with_errors
from gpuamea.studies.spectra import Frequencies, sample_stages, spectral_function
from gpuamea.system import Dynamics
from gpuamea.trajectories.measurement import Measurement
from gpuamea.trajectories.steady import SteadyState

_MOST_PANELS = 2000


@dataclass(frozen=True, eq=False)
class AuxiliaryAnderson:
    """Arrays are [..., frequency, spin] until reported. Without a field, one spin is measured."""

    problem: Problem
    baths: tuple[AuxiliaryBath, ...]
    model: Anderson

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.model.system(self.baths[0]))

    @property
    def dots(self) -> tuple[int, int]:
        return 0, self.dynamics.system.modes // 2

    def measurements(self, burn_in: float = 0.0) -> list[Measurement]:
        numbers = tuple(
            np.diag(row) + 0j for row in np.eye(self.dynamics.system.modes)[list(self.dots)]
        )
        steady = SteadyState(dynamics=self.dynamics, densities=(self.dots,), operators=numbers)
        if self.problem.spectrum is None:
            return [steady]
        modes = self.dots if self.model.field else self.dots[:1]
        return [
            steady,
            self._frequencies.measurement(
                modes, burn_in, lambda g, f: spectral_function(self._retarded(g, f))
            ),
        ]

    def solve(self, context: Context, name: str, share: float) -> AndersonResult:
        steady, *spectrum = sample_stages(context, self.measurements, name, share)
        occupation = steady.samples["observables"]
        result = AndersonResult(
            sites=self.dynamics.system.modes,
            chi=self.baths[0].chi,
            baths=self.baths,
            binning=binning_of(steady),
            **with_errors(occupation=occupation, double_occupancy=steady.samples["densities"][0]),
        )
        if self.problem.spectrum is None:
            return result
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._with_spectrum(
                result, *(spectrum[0].samples[key] for key in ("retarded", "forced", "keldysh"))
            )

    def _with_spectrum(
        self, result: AndersonResult, green: Samples, forced: Samples, keldysh: Samples
    ) -> AndersonResult:
        frequencies = self._frequencies
        auxiliary_keldysh = self.baths[0].hybridization(frequencies.all)[1]
        physical_keldysh = 1j * self._leads.imaginary_parts(frequencies.all)[1][:, None]
        sigma = jackknife(self.model.retarded_self_energy, green, forced)
        sigma_keldysh = jackknife(
            lambda r, k: keldysh_self_energy(r, k, auxiliary_keldysh), green, keldysh
        )
        retarded = self._retarded(green, forced)
        dressed_keldysh = jackknife(
            lambda r, s: np.abs(r) ** 2 * (physical_keldysh + s), retarded, sigma_keldysh
        )
        currents = self._currents(sigma, sigma_keldysh)
        reported = {
            "self_energy_retarded": sigma,
            "self_energy_keldysh": sigma_keldysh,
            "auxiliary_spectral": spectral_function(green),
            "auxiliary_retarded": green,
            "auxiliary_keldysh": keldysh,
        }
        return replace(
            result,
            spectrum=frequencies.spectrum(_by_spin(retarded), _by_spin(dressed_keldysh)),
            self_energy=SelfEnergy(
                **with_errors(
                    **{key: _by_spin(s)[:, frequencies.reported] for key, s in reported.items()}
                )
            ),
            **with_errors(currents=currents[0], conserved_currents=currents[1]),
        )

    @cached_property
    def _frequencies(self) -> Frequencies:
        assert self.problem.spectrum is not None
        return Frequencies(self.dynamics, self.problem, self.problem.spectrum)

    @cached_property
    def _leads(self) -> LeadSum:
        return LeadSum(tuple(self.problem.leads))

    @cached_property
    def _delta(self) -> Array:
        return self._leads.retarded(self._frequencies.all)

    def _retarded(self, green: Samples, forced: Samples) -> Samples:
        """G^R with the physical leads."""
        omega, model = self._frequencies.all, self.model
        dressed = jackknife(
            lambda g, f: model.dressed(omega, self._delta, model.retarded_self_energy(g, f)),
            green,
            forced,
        )
        return replace(dressed, floor=green.floor)

    def _currents(self, sigma: Samples, sigma_keldysh: Samples) -> Samples:
        """Meir-Wingreen, as it comes and made to add up to zero. It is integrated on a grid that
        resolves the leads; the self-energies are smooth, and interpolated."""
        from scipy.interpolate import CubicSpline

        own, edges = self._frequencies.own, self._leads.breakpoints()
        edges = np.union1d(
            edges[:: 1 + len(edges) // _MOST_PANELS], np.clip(own, edges[0], edges[-1])
        )
        omega, weights = nodes_and_weights(edges, 3)
        delta = self._leads.retarded(omega)
        parts = np.array([lead.imaginary_parts(omega) for lead in self._leads.leads])
        spline = CubicSpline(own, np.eye(len(own)))(np.clip(omega, own[0], own[-1]))

        def currents(retarded_part: Array, keldysh_part: Array) -> Array:
            retarded = self.model.dressed(omega, delta, _interpolate(spline, retarded_part))
            keldysh = np.abs(retarded) ** 2 * (
                1j * parts[:, 1].sum(axis=0)[:, None] + _interpolate(spline, keldysh_part)
            )
            densities = (
                current_density(r, k, retarded.mean(axis=-1), keldysh.mean(axis=-1))
                for r, k in parts
            )
            direct = np.stack([2 * density @ weights for density in densities], axis=-1)
            # Each lead takes a part of the imbalance, by how strongly it couples to the dot.
            coupled = retarded.mean(axis=-1).imag @ (parts[:, 0] * weights).T
            imbalance = direct.sum(axis=-1, keepdims=True) / coupled.sum(axis=-1, keepdims=True)
            return np.stack([direct, direct - coupled * imbalance], axis=1)

        return jackknife(currents, sigma[: len(own)], sigma_keldysh[: len(own)])


def _interpolate(weights: Array, values: Array) -> Array:
    return np.asarray(np.tensordot(values, weights, (1, 1)).mT)


def _by_spin(samples: Samples) -> Samples:
    """[spin, frequency], with both spins."""
    both = samples[:, [0, -1]]
    return Samples(both.values.mT, both.weights, both.floor.T)
