"""The spectra that a problem asks for, as [orbital, spin, frequency]."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.quadrature import simpson_weights
from gpuamea.baths.edges import FermiEdges
from gpuamea.baths.scales import scales_of
from gpuamea.lindblad.questions import Answers
from gpuamea.models.problem import Problem
from gpuamea.observables.dyson import Dyson
from gpuamea.observables.frequencies import SLOPE_REACH, Frequencies
from gpuamea.observables.meir_wingreen import current_density
from gpuamea.observables.stand_ins import StandIns
from gpuamea.observables.symmetry import mirror_places, symmetric_orbitals, symmetrised
from gpuamea.statistics.estimates import STAND_INS
from gpuamea.statistics.samples import Samples, jackknife

AUXILIARY = ("spectral", "retarded", "keldysh")  # reported for the auxiliary system too
FUNCTIONS = (*AUXILIARY, "distribution")
SELF_ENERGY = (
    "self_energy_retarded",
    "self_energy_keldysh",
    *(f"auxiliary_{name}" for name in AUXILIARY),
)
# As [spin, a, b, frequency], for several orbitals that have a Σ.
GREEN_MATRICES = ("retarded_matrix", "keldysh_matrix")
SELF_ENERGY_MATRICES = ("self_energy_retarded_matrix", "self_energy_keldysh_matrix")


def chosen_orbitals(problem: Problem) -> tuple[int, ...]:
    if problem.spectrum is None:
        return ()
    everything = range(problem.model.general().orbitals)
    return tuple(problem.spectrum.orbitals or problem.model.spectrum_orbitals or everything)


def is_dressed(problem: Problem) -> bool:
    """Whether all interacting orbitals are measured, so that the true leads can be put back."""
    acting = np.flatnonzero(problem.model.interacting().any(axis=1))
    return problem.spectrum is not None and set(acting) <= set(chosen_orbitals(problem))


def checked_contact(problem: Problem) -> tuple[int, ...]:
    contact = problem.model.checked_contact
    if contact is None or not (problem.spectrum and problem.spectrum.current_check):
        return ()
    left, right = (lead.fermi_edges() for lead in problem.leads)
    return () if np.array_equal(left, right) else (contact,)


class SpectrumReader:
    """`dyson` is on all the `frequencies`."""

    def __init__(self, dyson: Dyson, frequencies: Frequencies) -> None:
        self.problem, self.layout, self.frequencies = dyson.problem, dyson.layout, frequencies
        self.chosen, self.dressed = chosen_orbitals(self.problem), is_dressed(self.problem)
        self._dyson = dyson

    def spectral(self, answers: Answers) -> Samples:
        """On all frequencies."""
        return self._symmetric(self._retarded(answers)).imag * (-1 / np.pi)

    def samples(self, answers: Answers) -> dict[str, Samples]:
        with np.errstate(divide="ignore", invalid="ignore"):
            found = self._functions(answers)
        own, numbers = self.frequencies.own, self._contact_current(answers)
        if not self.frequencies.window:
            weight = jackknife(lambda a: np.trapezoid(a[..., : len(own)], own), found["spectral"])
            numbers["spectral_weight"] = weight
        if self.dressed:
            sigma = found["self_energy_retarded"]
            numbers["quasiparticle_weight"] = self._quasiparticle_weight(sigma)
        return numbers | {name: own[..., self.frequencies.reported] for name, own in found.items()}

    def _quasiparticle_weight(self, sigma: Samples) -> Samples:
        """Z = 1/(1 − ∂ Re Σ/∂ω), from a straight line around the middle of the Fermi edges."""
        own, reach = self.frequencies.own, SLOPE_REACH * scales_of(self.problem).narrowest
        distances = np.abs(own - FermiEdges(self.problem).middle)
        near = np.flatnonzero(distances <= max(reach, np.sort(distances)[2]))  # at least three
        offsets = own[near] - own[near].mean()
        return jackknife(
            lambda s: 1 / (1 - s.real @ offsets / (offsets @ offsets)), sigma[..., near]
        )

    def misses(self, free: StandIns) -> dict[str, Array]:
        """With the true leads put back, a free impurity has none."""
        omega = self.frequencies.all[self.frequencies.reported]
        with np.errstate(divide="ignore", invalid="ignore"):
            true, fitted = free.spectra(omega)
            pairs = zip(FUNCTIONS, _of_arrays(*true), _of_arrays(*fitted), strict=True)
            found = {name: with_leads - with_baths for name, with_leads, with_baths in pairs}
        if self.dressed:
            found = _as_auxiliary(found)
        for_all = {name: np.array([miss] * STAND_INS) for name, miss in found.items()}
        return {name: np.moveaxis(miss[..., self.chosen], -1, 1) for name, miss in for_all.items()}

    @cached_property
    def _symmetry(self) -> tuple[Array, Array]:
        chosen = np.isin(self.chosen, list(symmetric_orbitals(self.problem)))
        return mirror_places(self.frequencies.all), chosen

    def _symmetric(self, samples: Samples, keldysh: bool = False) -> Samples:
        places, orbitals = self._symmetry
        return symmetrised(samples, places, orbitals, keldysh) if orbitals.any() else samples

    def _auxiliary(self, samples: Samples) -> Samples:
        picked = samples[:, self.layout.diagonal(self.chosen)]
        return Samples(
            np.moveaxis(picked.values, 1, -1), picked.weights, np.moveaxis(picked.floor, 0, -1)
        )

    def _diagonal(self, matrices: Array) -> Array:
        spins = np.arange(self.problem.model.general().spins) % self.layout.spins
        return np.moveaxis(matrices[..., self.chosen, self.chosen][:, spins], -1, 1)

    def _retarded(self, answers: Answers) -> Samples:
        auxiliary = self._auxiliary(answers["retarded"])
        if not self.dressed:
            return auxiliary
        inputs = answers["retarded"], answers["commutator"]
        dressed = jackknife(lambda g, f: self._diagonal(self._dyson.dressed(g, f)), *inputs)
        return replace(dressed, floor=auxiliary.floor)

    def _keldysh(self, answers: Answers) -> Samples:
        if not self.dressed:
            return self._auxiliary(answers["keldysh"])
        dyson = self._dyson

        def dressed(g: Array, f: Array, k: Array) -> Array:
            keldysh = dyson.keldysh(dyson.dressed(g, f), dyson.sigma_keldysh(g, k))
            return np.asarray(1j * self._diagonal(keldysh).imag)

        return jackknife(dressed, answers["retarded"], answers["commutator"], answers["keldysh"])

    def _functions(self, answers: Answers) -> dict[str, Samples]:
        """On all frequencies."""
        retarded = self._symmetric(self._retarded(answers))
        found = _of_samples(retarded, self._symmetric(self._keldysh(answers), keldysh=True))
        if not self.dressed:
            return found
        dyson, green, keldysh = self._dyson, answers["retarded"], answers["keldysh"]
        found["self_energy_retarded"] = jackknife(
            lambda g, f: self._diagonal(dyson.whole_sigma(g, f)), green, answers["commutator"]
        )
        found["self_energy_keldysh"] = jackknife(
            lambda g, k: 1j * self._diagonal(dyson.sigma_keldysh(g, k)).imag, green, keldysh
        )
        if self.problem.model.general().orbitals > 1:
            found |= self._matrices(answers)
        return found | _as_auxiliary(_of_samples(self._auxiliary(green), self._auxiliary(keldysh)))

    def _matrices(self, answers: Answers) -> dict[str, Samples]:
        dyson = self._dyson

        def all_four(g: Array, f: Array, k: Array) -> Array:
            dressed, sigma_keldysh = dyson.dressed(g, f), dyson.sigma_keldysh(g, k)
            keldysh = dyson.keldysh(dressed, sigma_keldysh)
            functions = dressed, keldysh, dyson.whole_sigma(g, f), sigma_keldysh
            return np.stack([self.layout.reported(own) for own in functions], axis=1)

        found = jackknife(all_four, answers["retarded"], answers["commutator"], answers["keldysh"])
        return {name: found[k] for k, name in enumerate(GREEN_MATRICES + SELF_ENERGY_MATRICES)}

    def _contact_current(self, answers: Answers) -> dict[str, Samples]:
        """The first bath's current from the Green's functions of its contact, as a check."""
        if not (contact := checked_contact(self.problem)):
            return {}
        own, place = self.frequencies.own, self.layout.diagonal(contact)[0, 0]
        delta = np.imag(self.layout.embedding.baths[0].hybridization(own))[..., None, None]
        weights = simpson_weights(own)
        current = jackknife(
            lambda r, k: current_density(delta[0], delta[1], r, k) @ weights,
            *(answers[name][: len(own), place, None, None] for name in ("retarded", "keldysh")),
        )
        return {"contact_current": current}


def _of_arrays(retarded: Array, keldysh: Array) -> tuple[Array, ...]:
    """The `FUNCTIONS`, from G^R and G^K."""
    return -retarded.imag / np.pi, retarded, keldysh, 0.5 - keldysh.imag / (4 * retarded.imag)


def _of_samples(retarded: Samples, keldysh: Samples) -> dict[str, Samples]:
    """Only the distribution is not linear, and needs a jackknife."""
    spectral = retarded.imag * (-1 / np.pi)
    distribution = jackknife(lambda r, k: _of_arrays(r, k)[-1], retarded, keldysh)
    return dict(zip(FUNCTIONS, (spectral, retarded, keldysh, distribution), strict=True))


def _as_auxiliary(functions: dict[str, Any]) -> dict[str, Any]:
    return {f"auxiliary_{name}": functions[name] for name in AUXILIARY}
