"""An impurity that is coupled to its baths at time 0, and the errors of what follows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from gpuamea.analysis.outcome import Outcome
from gpuamea.analysis.samples import Samples, combination
from gpuamea.arrays import Array
from gpuamea.fit.bath import AuxiliaryBath
from gpuamea.impurity.embedding import Embedding
from gpuamea.impurity.problem import Problem
from gpuamea.lindblad.questions import Transient, outflow
from gpuamea.lindblad.relaxation import steady_density
from gpuamea.lindblad.system import interacting_pairs
from gpuamea.results import triple

_SIZE_FACTORS = {1: 1.0, 2: 0.3}  # on the change from the bath with that many sites fewer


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
            "one_body": one_body[:, modes[:, None], modes],
            "pair_density": answers["densities"],
            "currents": currents,
        }


def physical_fields(runs: Mapping[int, tuple[Quench, Outcome]]) -> dict[str, Any]:
    """The currents, and the systematic errors of the largest size. A bath's own modes stand for
    nothing physical, so theirs are NaN."""
    quench, outcome = runs[max(runs)]
    found = {size: own.physical(answer.samples) for size, (own, answer) in runs.items()}
    best, coarser = found.pop(max(runs)), quench.physical(outcome.coarser or outcome.samples)
    errors = {}
    for name, samples in best.items():
        squares = np.full(samples.mean.shape, 0.0 if found else np.nan)
        for size, other in found.items():
            noise = np.abs(samples.error) ** 2 + np.abs(other[name].error) ** 2
            change = np.maximum(np.abs(samples.mean - other[name].mean) ** 2 - noise, 0)
            squares += _SIZE_FACTORS[max(runs) - size] ** 2 * change
        # An error does not vanish where two curves cross.
        spread = np.maximum(np.sqrt(squares), 0.5 * np.maximum.accumulate(np.sqrt(squares)))
        errors[name] = spread + np.abs(samples.mean - coarser[name].mean)
    modes, size = quench.embedding.orbital_modes.ravel(), quench.embedding.system.modes
    one_body = np.full((len(quench.times), size, size), np.nan)
    one_body[:, modes[:, None], modes] = errors["one_body"]
    return triple("currents", best["currents"].mean, best["currents"].error, errors["currents"]) | {
        "one_body_systematic": one_body * (1 + 1j),
        "occupation_systematic": np.einsum("tii->ti", one_body),
        "pair_density_systematic": errors["pair_density"],
        "orbital_modes": modes,
    }
