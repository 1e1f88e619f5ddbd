"""An impurity that is coupled to its baths at time 0, and what its physical results then do."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.baths.plans import scales_of
from gpuamea.baths.scales import EnergyScales
from gpuamea.lindblad.questions import Transient, outflow
from gpuamea.lindblad.relaxation import steady_density
from gpuamea.lindblad.system import interacting_pairs
from gpuamea.models.bath import AuxiliaryBath
from gpuamea.models.embedding import Embedding
from gpuamea.models.problem import Problem
from gpuamea.observables.stand_ins import COUNT, StandIns
from gpuamea.statistics.estimates import Estimate, Estimates
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import Samples, combination
from gpuamea.uncertainty.guards import Overshoot, growing_levels, probabilities


@dataclass(frozen=True, eq=False)
class Quench:
    """`occupations` are those of the orbitals, spin up first."""

    problem: Problem
    baths: tuple[AuxiliaryBath, ...]
    occupations: tuple[int, ...]
    times: Array

    @cached_property
    def embedding(self) -> Embedding:
        return Embedding(self.problem.model, self.baths, self.problem.contacts)

    @cached_property
    def question(self) -> Transient:
        dynamics, orbitals = self.embedding.dynamics, self.embedding.orbital_modes.ravel()
        density = np.zeros_like(dynamics.retarded)
        density[orbitals, orbitals] = self.occupations
        others = np.setdiff1d(np.arange(len(density)), orbitals)
        block = np.ix_(others, others)
        density[block] = steady_density(dynamics.retarded[block], dynamics.gain[block])
        pairs = interacting_pairs(dynamics.system)
        return Transient(dynamics=dynamics, densities=pairs, density=density, times=self.times)

    @property
    def pairs(self) -> Array:
        """[(first, second), pair]: those that interact, as places in `occupations`."""
        place = {int(mode): k for k, mode in enumerate(self.embedding.orbital_modes.ravel())}
        pairs = [[place[mode] for mode in pair] for pair in self.question.densities]
        return np.array(pairs, int).reshape(-1, 2).T

    def physical(self, answers: Mapping[str, Samples]) -> dict[str, Samples]:
        """What does not depend on the baths' modes. `currents` flow out of each bath."""
        embedding, modes = self.embedding, self.embedding.orbital_modes.ravel()
        hamiltonian, one_body = embedding.system.hamiltonian, answers["one_body"]
        flows = np.array([outflow(hamiltonian, own.ravel()) for own in embedding.bath_modes])
        at_times = [combination(one_body[k], flows) for k in range(len(self.times))]
        currents = Samples(
            np.stack([own.values for own in at_times], axis=1),
            one_body.weights,
            np.array([own.floor for own in at_times]),
        )
        return {
            "occupation": one_body[:, modes, modes].real,
            "one_body": one_body[:, modes[:, None], modes],
            "pair_density": answers["densities"],
            "currents": currents,
        }


@dataclass(frozen=True, eq=False)
class Evolved:
    """A quench with its answer."""

    quench: Quench
    outcome: Outcome
    scales: EnergyScales | None = None  # of the fit, if the baths are signed

    @cached_property
    def _samples(self) -> dict[str, Samples]:
        return self.quench.physical(self.outcome.samples)

    @property
    def finished(self) -> bool:
        return self.has_result and self.outcome.stopped_by == "tolerance"

    @property
    def has_result(self) -> bool:
        return bool(np.isfinite(self._samples["occupation"].mean).all())

    @cached_property
    def stand_ins(self) -> StandIns:
        """For the steady state that the last time suggests."""
        quench, last = self.quench, self._samples["occupation"].mean[-1]
        shape = quench.embedding.orbital_modes.shape
        return StandIns(quench.problem, quench.baths, last.reshape(shape))

    @cached_property
    def overshoots(self) -> tuple[Overshoot, ...]:
        if not (self.has_result and any(bath.signed for bath in self.quench.baths)):
            return ()
        occupation, pairs = (self._samples[name].mean for name in ("occupation", "pair_density"))
        found = (*probabilities(occupation), *growing_levels(self.stand_ins))
        if pairs.size:
            found += (*probabilities(pairs),)
        return tuple(overshoot for overshoot in found if overshoot.excess > 1)

    def estimates(self, with_misses: bool = True) -> Estimates:
        """Time is their first axis."""
        outcome, misses = self.outcome, self._misses() if with_misses else {}
        coarser = self.quench.physical(outcome.coarser or outcome.samples)
        return {
            name: Estimate(
                own.mean,
                own.error,
                own.mean - coarser[name].mean,
                misses.get(name, np.zeros((COUNT, *own.mean.shape))),
            )
            for name, own in self._samples.items()
        }

    def _misses(self) -> dict[str, Array]:
        """The sizes of those in the steady state. They build up in a level's lifetime, and a
        current fills the orbitals as they do."""
        quench, steady = self.quench, self.stand_ins.misses()
        rate, (first, second) = 2 * scales_of(quench.problem).broadest, quench.pairs
        built_up = -np.expm1(-rate * quench.times)
        occupation = np.abs(steady["occupation"]).reshape(len(steady["pairs"]), -1)

        def in_time(miss: Array, course: Array) -> Array:
            return np.asarray(np.einsum("k...,t->kt...", np.abs(miss), course))

        filling = rate * occupation.sum(axis=1, keepdims=True)
        return {
            "occupation": in_time(occupation, built_up),
            "one_body": in_time(np.sqrt(occupation[:, None] * occupation[..., None]), built_up),
            "pair_density": in_time(steady["pairs"][:, first, second], built_up),
            "currents": in_time(steady["particles"], built_up)
            + in_time(filling, (1 - built_up) * (quench.times > 0)),
        }
