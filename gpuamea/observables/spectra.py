"""The spectra that a problem asks for, as [orbital, spin, frequency]."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.baths.scales import scales_of
from gpuamea.lindblad.questions import Answers
from gpuamea.models.problem import Problem
from gpuamea.observables.dyson import Dyson, Layout
from gpuamea.observables.frequencies import Frequencies
from gpuamea.observables.meir_wingreen import current_density
from gpuamea.observables.stand_ins import StandIns
from gpuamea.observables.symmetry import mirror_places, symmetric_orbitals, symmetrised
from gpuamea.statistics.samples import Samples, jackknife

# Each reported function, from G^R and G^K.
FUNCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "spectral": lambda retarded, _: -retarded.imag / np.pi,
    "retarded": lambda retarded, _: retarded,
    "keldysh": lambda _, keldysh: keldysh,
    "distribution": lambda retarded, keldysh: 0.5 - keldysh.imag / (4 * retarded.imag),
}
AUXILIARY = ("spectral", "retarded", "keldysh")
SELF_ENERGY = (
    "self_energy_retarded",
    "self_energy_keldysh",
    *(f"auxiliary_{name}" for name in AUXILIARY),
)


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
    def __init__(self, problem: Problem, layout: Layout, frequencies: Frequencies) -> None:
        self.problem, self.layout, self.frequencies = problem, layout, frequencies
        self.chosen, self.dressed = chosen_orbitals(problem), is_dressed(problem)

    @cached_property
    def _dyson(self) -> Dyson:
        return Dyson(self.problem, self.layout, self.frequencies.all)

    def spectral(self, answers: Answers) -> Samples:
        """On all frequencies."""
        return self._symmetric(self._retarded(answers)).imag * (-1 / np.pi)

    def samples(self, answers: Answers) -> dict[str, Samples]:
        with np.errstate(divide="ignore", invalid="ignore"):
            found = self._on_all_frequencies(answers)
        own = self.frequencies.own
        weight = jackknife(lambda a: np.trapezoid(a[..., : len(own)], own), found["spectral"])
        numbers = self._contact_current(answers)
        if not self.frequencies.window:
            numbers["spectral_weight"] = weight
        if self.dressed:
            numbers["quasiparticle_weight"] = self._quasiparticle_weight(
                found["self_energy_retarded"]
            )
        return numbers | {name: own[..., self.frequencies.reported] for name, own in found.items()}

    def _quasiparticle_weight(self, sigma: Samples) -> Samples:
        """Z = 1/(1 − ∂ Re Σ/∂ω), from a straight line around the middle of the Fermi edges."""
        own, middle = self.frequencies.own, np.real(self.problem.all_leads.fermi_window()).mean()
        distances = np.abs(own - middle)
        near = np.flatnonzero(
            distances <= max(0.08 * scales_of(self.problem).narrowest, np.sort(distances)[2])
        )
        offsets = own[near] - own[near].mean()
        return jackknife(
            lambda s: 1 / (1 - s.real @ offsets / (offsets @ offsets)), sigma[..., near]
        )

    def misses(self, free: StandIns) -> dict[str, Array]:
        """With the true leads put back, a free impurity has none."""
        omega = self.frequencies.all[self.frequencies.reported]
        prefix, names = ("auxiliary_", AUXILIARY) if self.dressed else ("", tuple(FUNCTIONS))
        with np.errstate(divide="ignore", invalid="ignore"):
            found = {prefix + name: free.spectrum_misses(omega, FUNCTIONS[name]) for name in names}
        return {name: np.moveaxis(m[..., self.chosen], -1, 1) for name, m in found.items()}

    @cached_property
    def _symmetry(self) -> tuple[Array, Array]:
        chosen = np.isin(self.chosen, list(symmetric_orbitals(self.problem)))
        return mirror_places(self.frequencies.all), chosen

    def _symmetric(self, samples: Samples, keldysh: bool = False) -> Samples:
        return (
            symmetrised(samples, *self._symmetry, keldysh) if self._symmetry[1].any() else samples
        )

    def _functions(self, retarded: Samples, keldysh: Samples) -> dict[str, Samples]:
        return _functions(self._symmetric(retarded), self._symmetric(keldysh, keldysh=True))

    def _auxiliary(self, samples: Samples) -> Samples:
        picked = samples[:, self.layout.diagonal(self.chosen)]
        return Samples(
            np.moveaxis(picked.values, 1, -1), picked.weights, np.moveaxis(picked.floor, 0, -1)
        )

    def _diagonal(self, matrices: Array) -> Array:
        spins = np.arange(self.problem.model.general().spins) % self.layout.spins
        return np.moveaxis(matrices[..., self.chosen, self.chosen][:, spins], -1, 1)

    def _retarded(self, answers: Answers) -> Samples:
        auxiliary, dyson = self._auxiliary(answers["retarded"]), self._dyson
        if not self.dressed:
            return auxiliary
        dressed = jackknife(
            lambda g, f: self._diagonal(dyson.retarded(dyson.sigma(g, f))),
            answers["retarded"],
            answers["commutator"],
        )
        return replace(dressed, floor=auxiliary.floor)

    def _on_all_frequencies(self, answers: Answers) -> dict[str, Samples]:
        green, commutator, summed = (
            answers[name] for name in ("retarded", "commutator", "keldysh")
        )
        plain = self._auxiliary(green), self._auxiliary(summed)
        if not self.dressed:
            return self._functions(*plain)
        auxiliary = _functions(*plain)
        dyson = self._dyson
        hartree = dyson.hartree[:, None, :, None] * np.eye(dyson.hartree.shape[1])

        def keldysh(g: Array, f: Array, k: Array) -> Array:
            retarded = dyson.retarded(dyson.sigma(g, f))
            dressed = dyson.keldysh(retarded, dyson.sigma_keldysh(g, k))
            return np.asarray(1j * self._diagonal(dressed).imag)

        return self._functions(
            self._retarded(answers), jackknife(keldysh, green, commutator, summed)
        ) | {
            "self_energy_retarded": jackknife(
                lambda g, f: self._diagonal(dyson.sigma(g, f) + hartree), green, commutator
            ),
            "self_energy_keldysh": jackknife(
                lambda g, k: 1j * self._diagonal(dyson.sigma_keldysh(g, k)).imag, green, summed
            ),
            **{f"auxiliary_{name}": auxiliary[name] for name in AUXILIARY},
        }

    def _contact_current(self, answers: Answers) -> dict[str, Samples]:
        """The first bath's current from the Green's functions of its contact, as a check."""
        from scipy.integrate import simpson

        if not (contact := checked_contact(self.problem)):
            return {}
        own, place = self.frequencies.own, self.layout.diagonal(contact)[0, 0]
        delta = np.imag(self.layout.embedding.baths[0].hybridization(own))
        current = jackknife(
            lambda r, k: simpson(current_density(delta[0], delta[1], r, k), x=own),
            *(answers[name][: len(own), place] for name in ("retarded", "keldysh")),
        )
        return {"contact_current": current}


def _functions(retarded: Samples, keldysh: Samples) -> dict[str, Samples]:
    return {
        "spectral": retarded.imag * (-1 / np.pi),
        "retarded": retarded,
        "keldysh": keldysh,
        "distribution": jackknife(FUNCTIONS["distribution"], retarded, keldysh),
    }
