"""The currents of leads that share a bath, from the Green's functions of their orbitals."""

from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.quadrature import nodes_and_weights, stencils, surprises
from gpuamea.models.leads.lead import LeadSum
from gpuamea.models.problem import Problem
from gpuamea.observables.dyson import Dyson, Layout

_MOST_PANELS, _MANY_PANELS = 2000, 300  # by judgement; many get two nodes each, and not three
_RESOLVED = 0.03  # by judgement: the largest part of G that a grid's neighbours may fail to foresee


def current_density(
    delta_retarded: Array, delta_keldysh: Array, retarded: Array, keldysh: Array
) -> Array:
    """tr[Im Δ^R Im G^K − Im Δ^K Im G^R]/2π, whose integral is the current from a lead into the
    modes that it touches. All are [..., a, b], and the Δ are imaginary parts already."""
    traces = np.sum(delta_retarded * keldysh.mT - delta_keldysh * retarded.mT, axis=(-2, -1))
    return np.asarray(traces.imag / (2 * np.pi))


def sharing(problem: Problem) -> list[LeadSum]:
    return [reservoir.members for reservoir in problem.reservoirs if len(reservoir.numbers) > 1]


def needs_keldysh(problem: Problem) -> bool:
    """Otherwise the spectrum alone decides how leads share their current."""
    return not all(leads.are_proportional(keldysh=False) for leads in sharing(problem))


class SharedCurrents:
    """What each lead passes to the others of its bath, and its part of what they pass on.

    Meir and Wingreen's currents add up to the bath's only for a perfect fit. So their sum is taken
    away, in proportion to each lead's ∫Γ A. G is given on the grid `own` and interpolated.
    """

    def __init__(self, problem: Problem, layout: Layout, own: Array) -> None:
        self.problem, self.own, self.keldysh = problem, own, needs_keldysh(problem)
        edges = problem.all_leads.breakpoints()
        edges = np.union1d(edges[:: 1 + len(edges) // _MOST_PANELS], np.clip(own, *edges[[0, -1]]))
        inside = (edges >= own[0]) & (edges <= own[-1])
        if not self.keldysh and np.count_nonzero(inside) > 1:
            edges = edges[inside]
        self.omega, self.weights = nodes_and_weights(edges, 3 if len(edges) < _MANY_PANELS else 2)
        self.dyson = Dyson(problem, layout, self.omega)
        self._stencils = stencils(own, np.clip(self.omega, own[0], own[-1]))

    def __call__(self, retarded: Array, commutator: Array, keldysh: Array) -> Array:
        """[sample, (particles, energy, share of each bath), lead], from arrays [sample, frequency,
        entry]."""
        retarded = self._interpolated(retarded)
        dressed = self.dyson.dressed(retarded, self._interpolated(commutator))
        sigma = np.zeros(())
        if self.keldysh:
            sigma = self.dyson.sigma_keldysh(retarded, self._interpolated(keldysh))
        return self._flows(dressed, sigma)

    def unresolved(self, retarded: Array) -> Array:
        """[(particles, energy, share of each bath), lead]: about what peaks that are narrower than
        the grid's steps may add. Such a peak hides from Im G, but its flanks show in Re G.
        `retarded` is [frequency, entry], without noise."""
        problem, own = self.problem, self.own
        flows = np.zeros((2 + len(problem.reservoirs), len(problem.leads)))
        green = self.dyson.on_orbitals(self.dyson.layout.matrices(retarded[None]))
        for reservoir in problem.reservoirs:
            local = _on_channels(green, reservoir.contacts)[0]
            size, miss = (np.linalg.norm(g, axis=(1, 2)) for g in (local, surprises(own, local)))
            weight = np.where(miss > _RESOLVED * size, miss, 0) * np.gradient(own) / np.pi
            if not weight.any():
                continue
            parts = _parts_by_lead(reservoir.members, own)
            gamma, keldysh = -np.trace(parts, axis1=-2, axis2=-1).real
            share = gamma / np.maximum(gamma.sum(axis=0), 1e-300)
            drive = (share * keldysh.sum(axis=0) - keldysh) / 2  # 2Γ (f − the mean f)
            flows[:2, list(reservoir.numbers)] += [drive @ weight, drive @ (weight * own)]
        return flows

    def _interpolated(self, values: Array) -> Array:
        if not values.size:
            return np.zeros((len(values), len(self.omega), 0))
        terms = zip(*self._stencils, strict=True)
        return np.asarray(sum(values[:, places] * weight[:, None] for places, weight in terms))

    @cached_property
    def _members(self) -> list[Array]:
        return [_parts_by_lead(own.members, self.omega) for own in self.problem.reservoirs]

    def _flows(self, dressed: Array, sigma_keldysh: Array) -> Array:
        problem, keldysh = self.problem, self.dyson.keldysh(dressed, sigma_keldysh)
        flows = np.zeros((len(dressed), 2 + len(problem.reservoirs), len(problem.leads)))
        for bath, (reservoir, parts) in enumerate(
            zip(problem.reservoirs, self._members, strict=True)
        ):
            numbers = list(reservoir.numbers)
            local = [_on_channels(g, reservoir.contacts)[:, None] for g in (dressed, keldysh)]
            density = current_density(parts[0], parts[1], *local)
            own = np.stack([density @ self.weights, density @ (self.weights * self.omega)], axis=1)
            coupled = np.sum(parts[0] * local[0].mT, axis=(-2, -1)).imag @ self.weights
            if not self.keldysh:
                coupled = np.broadcast_to(reservoir.members.heights(), coupled.shape)
            share = coupled / coupled.sum(axis=-1, keepdims=True)
            flows[:, :2, numbers] += own - share[:, None] * own.sum(axis=-1, keepdims=True)
            flows[:, 2 + bath, numbers] = share
        return flows


def _parts_by_lead(members: LeadSum, omega: Array) -> Array:
    """[(Im Δ^R, Im Δ^K), member, frequency, channel, channel]"""
    return np.stack([lead.matrix_parts(omega) for lead in members.leads], axis=1)


def _on_channels(functions: Array, contacts: Array) -> Array:
    """T† G T, summed over the spins. One spin of the `functions` may stand for both."""
    readers = np.einsum("sac,sbd->sabcd", contacts.conj(), contacts)
    if functions.shape[1] == 1:
        readers = readers.sum(axis=0, keepdims=True)
    return np.asarray(np.tensordot(functions, readers, ((1, 3, 4), (0, 1, 2))))
