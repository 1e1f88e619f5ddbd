"""An impurity that is coupled to its baths at time 0, and what its physical results then do."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad.questions import Transient
from gpuamea.lindblad.relaxation import steady_density
from gpuamea.lindblad.system import interacting_pairs
from gpuamea.models.bath import AuxiliaryBath
from gpuamea.models.embedding import Embedding
from gpuamea.models.problem import Problem
from gpuamea.operators.motion import outflow
from gpuamea.statistics.samples import Samples, combination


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
