"""Green's functions at real or at Matsubara frequencies, with one truncation.

By the equation of motion, (ω − M) G = G(t = 0) + F. Only F needs the many-body space, and it is
found directly, so that Σ = F/G is as good in the tails as at the peak.
"""

from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad.questions import Spectra
from gpuamea.solvers.ci.generator import DISCOUNT, Generator
from gpuamea.solvers.ci.readers import Readers
from gpuamea.solvers.ci.resolvent import Resolvent
from gpuamea.solvers.ci.states.packing import Packing

# Set by judgement:
_GREEN_SLACK, _FORCE_SLACK = 5, 100  # times the accuracy, for G and for F; F is only a part of G
_FINEST, _COARSEST_FORCE = 1e-7, 1e-3
_SHARP_PEAK = 4  # U times the free G, beyond which F needs more precision in proportion
_LEAST_RELEVANCE = 1e-6  # of a frequency, since its goal is divided by that


class Sources(NamedTuple):
    """The states [(c†ρ, ρc†), mode, amplitude] for some modes of one charge."""

    packing: Packing
    states: Array


class ChargeSpectra:
    """`seeds` has any that are known, by the interacting mode, and gets the new ones."""

    def __init__(
        self, readers: Readers, question: Spectra, sources: Sources, seeds: dict[int, Array]
    ) -> None:
        self.readers, self.expansion, self.question = readers, readers.expansion, question
        self.packing, (left, right), self.seeds = sources.packing, sources.states, seeds
        self.sources = np.vstack([left + right, left - right])
        assert self.packing.space.extra is not None
        self.modes = question.dynamics.charges[self.packing.space.extra]
        self.single, self.to_modes = self.expansion.single_particles(self.packing.space.extra)

    def solve(self, accuracy: float, smaller: Packing | None) -> Array:
        """∫_0^∞ dt exp(iωt) (G^> ∓ G^<) as [sign, frequency, mode of the charge, source].
        Seeds may be of the `smaller` truncation."""
        question, modes = self.question, self.modes
        omega, interaction = question.omega, question.dynamics.interaction
        driven = np.tile(self.to_modes @ self.sources[:, self.single].T, (len(omega), 1, 1))
        acting = np.flatnonzero(interaction.acting[modes])
        retarded = self.expansion.retarded[np.ix_(modes, modes)]
        free = np.linalg.inv(omega[:, None, None] * np.eye(len(modes)) - retarded)
        if acting.size and self.expansion.is_stiff:
            # F is then a small difference of terms of the size of U, so G itself is solved for.
            green = self._resolve(modes[acting], max(_GREEN_SLACK * accuracy, _FINEST), smaller)
            lacking = green - (free @ driven)[:, acting]
            driven[:, acting] += np.linalg.solve(free[:, acting[:, None], acting], lacking)
        elif acting.size and self.packing.size > len(modes):
            # Where the interaction removes a sharp free peak, F has to cancel it.
            peak = np.abs(free[:, acting, acting] * question.relevance[:, None]).max()
            cancelling = max(1, peak * interaction.strength / _SHARP_PEAK)
            precision = np.clip(_FORCE_SLACK * accuracy / cancelling, _FINEST, _COARSEST_FORCE)
            driven[:, acting] += self._resolve(modes[acting], float(precision), smaller)
        return np.array(np.split(free @ driven, 2, axis=2))

    def _resolve(self, modes: Array, precision: float, smaller: Packing | None) -> Array:
        """[frequency, mode, source]: F, or G itself if the system is stiff."""
        question, packing, engine = self.question, self.packing, self.readers.engine
        scaled = question.omega / question.dynamics.energy_scale
        omega, places = np.unique(scaled, return_inverse=True)
        relevance = np.zeros(len(omega))
        np.maximum.at(relevance, places, np.maximum(question.relevance, _LEAST_RELEVANCE))
        generator = Generator(engine, self.expansion, packing, left=True, discount=DISCOUNT)
        probes = np.array([packing.discounted(own, 1 / DISCOUNT) for own in self.sources])
        values = np.zeros((len(omega), len(modes), len(probes)), complex)
        for row, mode in enumerate(modes.tolist()):
            if not (reader := self._reader(generator, mode)).any():
                continue
            mirror = None if np.iscomplexobj(omega) else self.readers.mirror(packing, reader)
            resolvent = Resolvent(generator, reader, probes, omega, relevance, mirror)
            if mode in self.seeds:
                resolvent.start_from(self.seeds.pop(mode), smaller)
            values[:, row] = resolvent.converge(precision)
            self.seeds[mode] = resolvent.seeds()
            del resolvent  # its vectors are large
        return values[places]

    def _reader(self, generator: Generator, mode: int) -> Array:
        """Of c if the system is stiff, and else of its commutator with the interaction."""
        reader = self.packing.resized(self.readers.annihilator(mode))
        reader = self.packing.discounted(reader, DISCOUNT)
        if self.expansion.is_stiff:
            return reader / self.question.dynamics.energy_scale
        reader = 1j * generator.image_of(reader)
        reader[self.single] = 0
        return reader
