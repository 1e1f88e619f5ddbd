"""Impurities without interaction that stand in for the real one, to see what the baths get wrong.

They can be solved with the true leads and with the baths, by one integral each. The first has the
Hartree potential of the measured occupations, and Fock's too if the interaction has more than terms
U n n; at U = 0 it is the impurity itself. The other two have the levels that a particle sees when
its partners are away, and when they are there.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.base.quadrature import nodes_and_weights, refine, stencils
from gpuamea.baths.scales import allowed_transitions
from gpuamea.models.bath import AuxiliaryBath
from gpuamea.models.problem import Problem
from gpuamea.observables.terminals import Terminals, green
from gpuamea.statistics.estimates import STAND_INS

# Of the integrals, set by judgement:
_MOST_BREAKPOINTS = 500  # of the leads; more are thinned
_ORDER, _TRIAL_ORDER = 5, 3  # the nodes of a panel, and those that decide whether to halve it
_FAR = 1e5  # times the farthest feature; a tail of 1/ω² beyond it holds about the inverse of this
_PANEL_MISS = 3e-6  # the spectral weight by which a panel may differ from its halves
_MOST_HALVINGS, _MOST_HALVED = 12, 300  # rounds, and panels in each
_LEAST_BOUND = 1e-4  # a missing weight below this is the integral's error, and no bound state


class StandIns:
    """`one_body` is the measured ⟨c_a†c_b⟩ as [spin, a, b]. Arrays are [stand-in, spin, ...]."""

    def __init__(self, problem: Problem, baths: Sequence[AuxiliaryBath], one_body: Array) -> None:
        self.problem, self.baths, impurity = problem, baths, problem.model.general()
        occupations = np.einsum("saa->sa", one_body).real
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
        if not impurity.two_body.is_density_density and np.isfinite(one_body).all():
            self.hamiltonians += impurity.in_mean_field(one_body.mT) - impurity.in_potential(mean)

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
        ends = orbitals + np.cumsum([bath.modes for bath in self.baths])
        matrix = np.zeros((*self.hamiltonians.shape[:2], ends[-1], ends[-1]), complex)
        matrix[..., :orbitals, :orbitals] = self.hamiltonians
        for bath, contacts, end in zip(self.baths, self.problem.contacts, ends, strict=True):
            own, hopping = slice(end - bath.modes, end), bath.columns @ adjoint(contacts)
            matrix[..., own, own] = bath.matrix()
            matrix[..., own, :orbitals], matrix[..., :orbitals, own] = hopping, adjoint(hopping)
        return np.linalg.eigvals(matrix)

    def _weight(self, low: Array, high: Array) -> Array:
        """The true spectral weight between each pair of frequencies."""
        nodes, weights = nodes_and_weights(np.array([0.0, 1.0]), _TRIAL_ORDER)
        omega = (low[..., None] + (high - low)[..., None] * nodes).ravel()
        delta = Terminals.true(self.problem, omega).delta
        spectral = -np.einsum("ksfaa->f", green(self.hamiltonians, omega, delta)).imag / np.pi
        return np.asarray(spectral.reshape(*low.shape, -1) @ weights * (high - low))

    @cached_property
    def _terminals(self) -> tuple[Terminals, Terminals]:
        """On its grid."""
        return self._true_and_fitted(self._grid[0])

    def _true_and_fitted(self, omega: Array) -> tuple[Terminals, Terminals]:
        problem = self.problem
        return Terminals.true(problem, omega), Terminals.fitted(problem, self.baths, omega)

    @cached_property
    def _true(self) -> dict[str, Array]:
        return self._integrals(self._terminals[0])

    @property
    def bound_weight(self) -> Array:
        """[stand-in, spin, orbital]: the spectral weight that lies outside all bands."""
        return np.asarray(np.einsum("ksaa->ksa", self._true["missing"]).real)

    def misses(self) -> dict[str, Array]:
        """True less auxiliary: `one_body` [stand-in, spin, a, b], and its diagonal as `occupation`;
        `pairs`, for ⟨n n⟩ of any two modes (spin, a); `particles` and `energy` as [stand-in,
        reservoir]; and the `noise` of the first lead, if the problem asks for it."""
        true, fitted = self._true, self._integrals(self._terminals[1])
        misses = {name: true[name] - fitted[name] for name in ("particles", "energy", "noise")}
        misses["one_body"] = (true["density"] - fitted["density"]).mT
        misses["occupation"] = np.einsum("ksaa->ksa", misses["one_body"]).real
        before = self.occupations.ravel()
        after = before + misses["occupation"].reshape(STAND_INS, -1)
        exchange = np.abs(true["density"]) ** 2 - np.abs(fitted["density"]) ** 2
        exchange = np.einsum("ksab,st->ksatb", exchange, np.eye(len(self.occupations)))
        direct = after[:, None] * after[..., None] - np.outer(before, before)
        return misses | {"pairs": direct - exchange.reshape(direct.shape)}

    def spectra(self, omega: Array) -> Iterator[tuple[Array, Array]]:
        """The diagonal G^R and G^K as [spin, frequency, orbital]: with the true leads, then with
        the baths. Only the first stand-in has its peaks near the real ones, so they are its own."""
        for terminals in self._true_and_fitted(omega):
            retarded = green(self.hamiltonians[0], omega, terminals.delta)
            keldysh = retarded @ terminals.delta_keldysh @ adjoint(retarded)
            yield np.einsum("...aa->...a", retarded), np.einsum("...aa->...a", keldysh)

    def _functions(self, hamiltonians: Array) -> Iterator[Array]:
        """[(G^R, filled, empty), ..., frequency, a, b] on its grid: with the true leads, then with
        the baths. The last two are the parts G Γ^≶ G†/π of the spectrum."""
        for terminals in self._terminals:
            retarded = green(hamiltonians, self._grid[0], terminals.delta)
            waves = terminals.waves(retarded)
            parts = (terminals.times(waves, own) @ adjoint(waves) for own in terminals.rates)
            yield np.array([retarded, *(part / np.pi for part in parts)])

    def misses_in_time(self, times: Array) -> tuple[Array, Array]:
        """|δG^<(t)| + |δG^>(t)| of the first stand-in, and the same for their rates of change. Both
        are [time, spin, orbital], at times after 0."""
        omega, (true, fitted) = self._grid[0], self._functions(self.hamiltonians[0])
        miss = np.einsum("psfaa->psaf", (true - fitted)[1:]).real
        detuning = omega - np.einsum("saa->sa", self.hamiltonians[0]).real[..., None]
        # They are taken as straight between the nodes, which holds however fast the phase turns.
        slopes = np.diff([miss, miss * detuning]) / np.diff(omega)
        bends = np.diff(slopes, prepend=0, append=0)
        sizes = np.abs(bends @ np.expm1(-1j * np.outer(omega, times))).sum(axis=1) / times**2
        of_functions, of_rates = np.moveaxis(sizes, -1, 1)
        return of_functions + self.bound_weight[0], of_rates

    def static_bubble_misses(self) -> Array:
        """[stand-in]: in the static susceptibility of its whole charge, −2 Re ∫ tr(filled G^R)."""
        true, fitted = (
            -2 * np.einsum("ksfab,ksfba->kf", filled, retarded).real @ self._grid[1]
            for retarded, filled, _ in self._functions(self.hamiltonians)
        )
        return np.asarray(true - fitted)

    def bubble_misses(self, frequencies: Array) -> tuple[Array, Array]:
        """The first stand-in's, in that susceptibility and in the symmetric correlation."""
        true, fitted = (
            np.array([_bubbles(self._grid[0], functions, omega) for omega in frequencies])
            for functions in self._functions(self.hamiltonians[0])
        )
        return (true - fitted)[:, 0], (true - fitted)[:, 1].real

    def _integrals(self, terminals: Terminals) -> dict[str, Array]:
        omega, weights = self._grid
        waves = terminals.waves(green(self.hamiltonians, omega, terminals.delta))
        filled, empty = (terminals.times(waves, own) for own in terminals.rates)

        def projector(driven: Array, factors: Array) -> Array:
            weighted = driven * (factors / np.pi)[:, None, None]
            return np.asarray(np.einsum("ksfar,ksfbr->ksab", weighted, waves.conj()))

        missing = np.eye(waves.shape[-2]) - projector(filled + empty, weights)
        moment = self.hamiltonians - projector(filled + empty, weights * omega)
        density = projector(filled, weights) + self._bound_filling(missing, moment) * missing

        flow = np.zeros((STAND_INS, len(omega), len(self.baths)))
        noise = np.zeros((STAND_INS, len(omega)))
        if not self.problem.has_one_bath:
            between = terminals.between_channels(waves)
            flow = terminals.flows(between).sum(axis=1)
            if self.problem.noise:
                noise = terminals.noise(between, self.problem.membership[:, 0]).sum(axis=1)
        return {
            "missing": missing,
            "density": density,
            "particles": weights @ flow,
            "energy": (weights * omega) @ flow,
            "noise": noise @ weights,
        }

    def _bound_filling(self, missing: Array, moment: Array) -> Array:
        """Bound states count as filled if their mean energy is below the bands, as empty if it is
        above, and as partly filled if there are some on both sides."""
        weight, energy = (np.einsum("ksaa->ks", part).real for part in (missing, moment))
        low, high = self.problem.all_leads.band()
        filling = (high - energy / np.maximum(weight, 1e-12)) / (high - low)
        return np.where(weight > _LEAST_BOUND, np.clip(filling, 0, 1), 0.5)[..., None, None]


def _bubbles(grid: Array, functions: Array, omega: float) -> tuple[complex, complex]:
    """χ(ω) = −∫ dν tr filled(ν) [G^R(ν + ω) + G^R(ν − ω)†], and the symmetric correlation
    π ∫ dν tr filled(ν) [empty(ν + ω) + empty(ν − ω)]. The nodes resolve both factors."""
    halves = []
    for shift in (omega, -omega):
        nodes = np.union1d(grid, grid - shift)
        filled = _interpolated(functions[1], grid, nodes)
        others = _interpolated(functions[::2], grid, nodes + shift)
        halves.append(np.trapezoid(np.einsum("sfab,psfba->pf", filled, others), nodes))
    (above, emitted), (below, absorbed) = halves
    return -above - below.conjugate(), np.pi * (emitted + absorbed)


def _interpolated(values: Array, grid: Array, points: Array) -> Array:
    """Of [..., frequency, a, b], along straight lines."""
    places, weights = stencils(grid, np.clip(points, grid[0], grid[-1]), count=2)
    return np.asarray(np.sum(values[..., places, :, :] * weights[..., None, None], axis=-4))
