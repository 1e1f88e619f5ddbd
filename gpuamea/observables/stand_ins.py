"""Impurities without interaction that stand in for the real one, to see what the baths get wrong.

They can be solved with the true leads and with the baths, by one integral each. The first has the
Hartree potential of the measured occupations; at U = 0 it is the impurity itself. The other two
have the levels that a particle sees when its partners are away, and when they are there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array, adjoint, inverse
from gpuamea.base.quadrature import nodes_and_weights, refine
from gpuamea.baths.scales import allowed_transitions
from gpuamea.models.bath import AuxiliaryBath
from gpuamea.models.leads.lead import LESSER_AND_GREATER, distribution
from gpuamea.models.problem import Problem
from gpuamea.statistics.estimates import STAND_INS

# Of the integrals, set by judgement:
_MOST_BREAKPOINTS = 500  # of the leads; more are thinned
_ORDER, _TRIAL_ORDER = 5, 3  # the nodes of a panel, and those that decide whether to halve it
_FAR = 1e5  # times the farthest feature; a tail of 1/ω² beyond it holds about the inverse of this
_PANEL_MISS = 3e-6  # the spectral weight by which a panel may differ from its halves
_MOST_HALVINGS, _MOST_HALVED = 12, 300  # rounds, and panels in each
_LEAST_BOUND = 1e-4  # a missing weight below this is the integral's error, and no bound state


@dataclass(frozen=True)
class Terminals:
    """Δ^R and Im Δ^K of each reservoir, as [reservoir, frequency]."""

    retarded: Array
    keldysh: Array

    @staticmethod
    def true(problem: Problem, omega: Array) -> "Terminals":
        leads = [reservoir.lead for reservoir in problem.reservoirs]
        return Terminals(
            np.array([lead.retarded(omega) for lead in leads]),
            np.array([lead.imaginary_parts(omega)[1] for lead in leads]),
        )

    @staticmethod
    def fitted(baths: Sequence[AuxiliaryBath], omega: Array) -> "Terminals":
        retarded, keldysh = zip(*(bath.hybridization(omega) for bath in baths), strict=True)
        return Terminals(np.array(retarded), np.imag(keldysh))

    def on_orbitals(self, problem: Problem) -> tuple[Array, Array]:
        """Δ^R and Δ^K as [frequency, a, b]."""
        orbitals = np.eye(problem.model.general().orbitals)
        touched = orbitals[list(problem.contacts)]
        retarded, keldysh = (
            (part.T @ touched)[..., None] * orbitals for part in vars(self).values()
        )
        return retarded, 1j * keldysh


def green(hamiltonian: Array, omega: Array, delta: Array) -> Array:
    """[..., frequency, a, b]: (ω − h − Δ)⁻¹, for h as [..., a, b]."""
    return inverse(
        omega[:, None, None] * np.eye(delta.shape[-1]) - delta - hamiltonian[..., None, :, :]
    )


class StandIns:
    """`occupations` are [spin, orbital]. Arrays are [stand-in, spin, ...]."""

    def __init__(
        self, problem: Problem, baths: Sequence[AuxiliaryBath], occupations: Array
    ) -> None:
        self.problem, self.baths, impurity = problem, baths, problem.model.general()
        self.occupations = np.clip(np.nan_to_num(occupations, nan=0.5), 0, 1)
        strengths = impurity.two_body.density_part
        mean = impurity.potential(self.occupations)
        total = np.maximum(np.abs(strengths).sum(axis=1), 1e-300)
        self.partners = (np.abs(strengths) @ self.occupations.ravel() / total).reshape(mean.shape)
        swing = np.copysign(np.linalg.norm(strengths, axis=1), strengths.sum(axis=1))
        swing = swing.reshape(mean.shape)
        away, there = mean - swing * self.partners, mean + swing * (1 - self.partners)
        potentials = np.array([mean, away, there])
        if (allowed := allowed_transitions(problem)) is not None:  # no particle sees a huge U
            bare = np.einsum("saa->sa", impurity.one_body()).real
            clipped = np.clip(bare + potentials, allowed.min(), allowed.max()) - bare
            potentials = np.where(swing != 0, clipped, potentials)
        self.hamiltonians = impurity.in_potential(potentials)

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        """Panels resolve the leads, the baths and their resonances; then they are halved where the
        true spectrum is not yet integrated well."""
        edges = self.problem.all_leads.breakpoints()
        edges = np.union1d(edges[:: 1 + len(edges) // _MOST_BREAKPOINTS], edges[-1])
        poles = np.concatenate([self.resonances.ravel(), *(b.poles() for b in self.baths)])
        far = _FAR * max(np.abs(poles).max(), np.abs(edges).max())
        edges = refine(np.concatenate([[-far], edges, [far]]), np.unique(poles), 1.0)
        suspects = np.arange(len(edges) - 1)
        for _ in range(_MOST_HALVINGS):
            low, high = edges[suspects], edges[suspects + 1]
            middles = (low + high) / 2
            whole, left, right = self._weight(
                np.array([low, low, middles]), np.array([high, middles, high])
            )
            split = middles[np.abs(left + right - whole) > _PANEL_MISS][:_MOST_HALVED]
            if not split.size:
                break
            edges = np.union1d(edges, split)
            places = np.searchsorted(edges, split)
            suspects = np.union1d(places - 1, places)
        return nodes_and_weights(edges, _ORDER)

    @cached_property
    def resonances(self) -> Array:
        """Of the stand-ins with the baths."""
        orbitals = self.hamiltonians.shape[-1]
        ends = orbitals + np.cumsum([bath.bath_sites for bath in self.baths])
        matrix = np.zeros((*self.hamiltonians.shape[:2], ends[-1], ends[-1]), complex)
        matrix[..., :orbitals, :orbitals] = self.hamiltonians
        for bath, contact, end in zip(self.baths, self.problem.contacts, ends, strict=True):
            own = slice(end - bath.bath_sites, end)
            matrix[..., own, own] = bath.matrix()
            matrix[..., own, contact] = bath.coupling
            matrix[..., contact, own] = bath.coupling.conj()
        return np.linalg.eigvals(matrix)

    def _weight(self, low: Array, high: Array) -> Array:
        """The true spectral weight between each pair of frequencies."""
        nodes, weights = nodes_and_weights(np.array([0.0, 1.0]), _TRIAL_ORDER)
        omega = (low[..., None] + (high - low)[..., None] * nodes).ravel()
        delta = Terminals.true(self.problem, omega).on_orbitals(self.problem)[0]
        spectral = -np.einsum("ksfaa->f", green(self.hamiltonians, omega, delta)).imag / np.pi
        return np.asarray(spectral.reshape(*low.shape, -1) @ weights * (high - low))

    @cached_property
    def _true(self) -> dict[str, Array]:
        return self._integrals(Terminals.true(self.problem, self._grid[0]))

    @property
    def bound_weight(self) -> Array:
        """[stand-in, spin, orbital]: the spectral weight that lies outside all bands."""
        return np.asarray(np.einsum("ksaa->ksa", self._true["missing"]).real)

    def misses(self) -> dict[str, Array]:
        """True less auxiliary: `occupation` [stand-in, spin, a]; `pairs`, for ⟨n n⟩ of any two
        modes (spin, a); and `particles`, `energy` and `noise` as [stand-in, reservoir]."""
        true, fitted = self._true, self._integrals(Terminals.fitted(self.baths, self._grid[0]))
        misses = {name: true[name] - fitted[name] for name in ("particles", "energy", "noise")}
        misses["occupation"] = np.einsum("ksaa->ksa", true["density"] - fitted["density"]).real
        before = self.occupations.ravel()
        after = before + misses["occupation"].reshape(STAND_INS, -1)
        exchange = np.abs(true["density"]) ** 2 - np.abs(fitted["density"]) ** 2
        exchange = np.einsum("ksab,st->ksatb", exchange, np.eye(len(self.occupations)))
        direct = after[:, None] * after[..., None] - np.outer(before, before)
        return misses | {"pairs": direct - exchange.reshape(direct.shape)}

    def _true_and_fitted(self, omega: Array) -> tuple[Terminals, Terminals]:
        return Terminals.true(self.problem, omega), Terminals.fitted(self.baths, omega)

    def spectra(self, omega: Array) -> Iterator[tuple[Array, Array]]:
        """The diagonal G^R and G^K as [spin, frequency, orbital]: with the true leads, then with
        the baths. Only the first stand-in has its peaks near the real ones, so they are its own."""
        for terminals in self._true_and_fitted(omega):
            delta, delta_keldysh = terminals.on_orbitals(self.problem)
            retarded = green(self.hamiltonians[0], omega, delta)
            keldysh = retarded @ delta_keldysh @ adjoint(retarded)
            yield np.einsum("...aa->...a", retarded), np.einsum("...aa->...a", keldysh)

    def misses_in_time(self, times: Array) -> tuple[Array, Array]:
        """|δG^<(t)| + |δG^>(t)| of the first stand-in, and the same for their rates of change. Both
        are [time, spin, orbital], at times after 0."""
        omega, contacts = self._grid[0], list(self.problem.contacts)
        spectra = []
        for terminals in self._true_and_fitted(omega):
            retarded = green(self.hamiltonians[0], omega, terminals.on_orbitals(self.problem)[0])
            parts = [terminals.retarded.imag, terminals.keldysh]
            rates = np.tensordot(LESSER_AND_GREATER, parts, 1)
            spectra.append(np.einsum("sfar,prf->psaf", np.abs(retarded[..., contacts]) ** 2, rates))
        miss = (spectra[0] - spectra[1]) / np.pi
        detuning = omega - np.einsum("saa->sa", self.hamiltonians[0]).real[..., None]
        # They are taken as straight between the nodes, which holds however fast the phase turns.
        slopes = np.diff([miss, miss * detuning]) / np.diff(omega)
        bends = np.diff(slopes, prepend=0, append=0)
        sizes = np.abs(bends @ np.expm1(-1j * np.outer(omega, times))).sum(axis=1) / times**2
        of_functions, of_rates = np.moveaxis(sizes, -1, 1)
        return of_functions + self.bound_weight[0], of_rates

    def _integrals(self, terminals: Terminals) -> dict[str, Array]:
        (omega, weights), contacts = self._grid, list(self.problem.contacts)
        gamma = -terminals.retarded.imag.T
        filled = distribution((terminals.retarded.imag, terminals.keldysh)).T
        retarded = green(self.hamiltonians, omega, terminals.on_orbitals(self.problem)[0])
        waves = retarded[..., contacts]  # [..., orbital, reservoir]

        def projector(factors: Array) -> Array:
            weighted = waves * (weights[:, None] * gamma / np.pi * factors)[:, None]
            return np.asarray(np.einsum("ksfar,ksfbr->ksab", weighted, waves.conj()))

        missing = np.eye(retarded.shape[-1]) - projector(np.ones_like(filled))
        moment = self.hamiltonians - projector(omega[:, None] + 0 * filled)
        density = projector(filled) + self._bound_filling(missing, moment) * missing

        # |S|² for S = 1 − 2i √Γ G √Γ, in a form that also holds where a signed bath has Γ < 0.
        between = waves[..., contacts, :]
        passing = 4 * gamma[..., None] * gamma[:, None] * np.abs(between) ** 2
        passing += np.eye(len(contacts)) * (1 + 4 * gamma[..., None] * between.imag)
        arriving, holes = ((passing * f[:, None]).sum(axis=-1) for f in (filled, 1 - filled))
        flow = (filled - arriving).sum(axis=1) / (2 * np.pi)
        # Büttiker's formula, with the sums over both channels carried out.
        reflected = np.einsum("...rr->...r", passing)
        noise = arriving * holes + (1 - 2 * reflected) * filled * (1 - filled)
        return {
            "missing": missing,
            "density": density,
            "particles": weights @ flow,
            "energy": (weights * omega) @ flow,
            "noise": weights @ noise.sum(axis=1) / (2 * np.pi),
        }

    def _bound_filling(self, missing: Array, moment: Array) -> Array:
        """Bound states count as filled if their mean energy is below the bands, as empty if it is
        above, and as partly filled if there are some on both sides."""
        weight, energy = (np.einsum("ksaa->ks", part).real for part in (missing, moment))
        low, high = self.problem.all_leads.band()
        filling = (high - energy / np.maximum(weight, 1e-12)) / (high - low)
        return np.where(weight > _LEAST_BOUND, np.clip(filling, 0, 1), 0.5)[..., None, None]
