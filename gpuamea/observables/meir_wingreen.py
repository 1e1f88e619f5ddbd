"""The currents of leads that share a bath, from the Green's functions of their orbital."""

from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.quadrature import nodes_and_weights, stencils
from gpuamea.models.leads.lead import LeadSum
from gpuamea.models.problem import Problem
from gpuamea.observables.dyson import Dyson, Layout
from gpuamea.observables.stand_ins import Terminals

_MOST_PANELS, _MANY_PANELS = 2000, 300  # by judgement; many get two nodes each, and not three


def current_density(
    delta_retarded: Array, delta_keldysh: Array, retarded: Array, keldysh: Array
) -> Array:
    """[Im Δ^R Im G^K − Im Δ^K Im G^R]/2π, whose integral is the current from a lead into the mode
    that it touches. The Δ are imaginary parts already."""
    return np.asarray((delta_retarded * keldysh.imag - delta_keldysh * retarded.imag) / (2 * np.pi))


def sharing(problem: Problem) -> list[LeadSum]:
    return [reservoir.members for reservoir in problem.reservoirs if len(reservoir.numbers) > 1]


def needs_keldysh(problem: Problem) -> bool:
    """Otherwise the spectrum alone decides how leads share their current."""
    return not all(leads.are_proportional(keldysh=False) for leads in sharing(problem))


class SharedCurrents:
    """What each lead passes to the others on its orbital, and its part of what they pass on.

    Meir and Wingreen's currents add up to the bath's only for a perfect fit. So their sum is taken
    away, in proportion to each lead's ∫Γ A. G is given on the grid `own` and interpolated.
    """

    def __init__(self, problem: Problem, layout: Layout, own: Array) -> None:
        self.problem, self.own, self.keldysh = problem, own, needs_keldysh(problem)
        edges, self._heights = problem.all_leads.breakpoints(), problem.all_leads.heights()
        edges = np.union1d(edges[:: 1 + len(edges) // _MOST_PANELS], np.clip(own, *edges[[0, -1]]))
        inside = (edges >= own[0]) & (edges <= own[-1])
        if not self.keldysh and np.count_nonzero(inside) > 1:
            edges = edges[inside]
        self.omega, self.weights = nodes_and_weights(edges, 3 if len(edges) < _MANY_PANELS else 2)
        self.dyson = Dyson(problem, layout, self.omega)
        self._stencils = stencils(own, np.clip(self.omega, own[0], own[-1]))

    def __call__(self, retarded: Array, commutator: Array, keldysh: Array) -> Array:
        """[sample, (particles, energy, share), lead], from arrays [sample, frequency, entry]."""
        retarded = self._interpolated(retarded)
        dressed = self.dyson.dressed(retarded, self._interpolated(commutator))
        sigma = np.zeros(())
        if self.keldysh:
            sigma = self.dyson.sigma_keldysh(retarded, self._interpolated(keldysh))
        return self._flows(dressed, sigma)

    def _interpolated(self, values: Array) -> Array:
        if not values.size:
            return np.zeros((len(values), len(self.omega), 0))
        terms = zip(*self._stencils, strict=True)
        return np.asarray(sum(values[:, places] * weight[:, None] for places, weight in terms))

    @cached_property
    def _leads(self) -> tuple[Array, Array]:
        """[lead, (Im Δ^R, Im Δ^K), frequency], and the Δ^K of all on the orbitals."""
        problem = self.problem
        parts = np.array([lead.imaginary_parts(self.omega) for lead in problem.leads])
        summed = np.array([parts[list(r.numbers)].sum(axis=0) for r in problem.reservoirs])
        return parts, Terminals(summed[:, 0], summed[:, 1]).on_orbitals(problem)[1]

    def _flows(self, dressed: Array, sigma_keldysh: Array) -> Array:
        problem, (parts, delta_keldysh) = self.problem, self._leads
        keldysh = self.dyson.keldysh(dressed, sigma_keldysh, delta_keldysh)
        spins = problem.model.general().spins
        flows = np.zeros((len(dressed), 3, len(problem.leads)))
        for reservoir in problem.reservoirs:
            a, numbers = reservoir.orbital, list(reservoir.numbers)
            local = [spins * g[..., a, a].mean(axis=1)[:, None] for g in (dressed, keldysh)]
            density = current_density(parts[numbers, 0], parts[numbers, 1], *local)
            own = np.stack([density @ self.weights, density @ (self.weights * self.omega)], axis=1)
            coupled = (local[0].imag * parts[numbers, 0]) @ self.weights
            if not self.keldysh:
                coupled = np.broadcast_to(self._heights[numbers], coupled.shape)
            share = (coupled / coupled.sum(axis=-1, keepdims=True))[:, None]
            flows[:, :2, numbers] = own - share * own.sum(axis=-1, keepdims=True)
            flows[:, 2:, numbers] = share
        return flows
