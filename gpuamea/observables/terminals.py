"""The reservoirs of a problem as the impurity sees them: the true leads, or the baths. Without
interaction, their hybridizations give all its currents by one integral each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array, adjoint, inverse
from gpuamea.models.bath import AuxiliaryBath
from gpuamea.models.leads.lead import LESSER_AND_GREATER
from gpuamea.models.leads.matrices import imaginary_part
from gpuamea.models.problem import Problem

Blocks = list[Array]  # for each reservoir, [frequency, channel, channel]


@dataclass(frozen=True, eq=False)
class Terminals:
    """Δ^R and Im Δ^K of each reservoir. Arrays over the orbitals have an axis of spins, which has
    length 1 unless the leads are polarised."""

    problem: Problem
    retarded: Blocks
    keldysh: Blocks

    @staticmethod
    def true(problem: Problem, omega: Array) -> "Terminals":
        """Above the real axis, they have no Δ^K."""
        leads = [reservoir.lead for reservoir in problem.reservoirs]
        retarded = [lead.matrix_retarded(omega) for lead in leads]
        if np.iscomplexobj(omega):
            return Terminals(problem, retarded, [0 * own for own in retarded])
        return Terminals(problem, retarded, [lead.matrix_parts(omega)[1] for lead in leads])

    @staticmethod
    def fitted(problem: Problem, baths: Sequence[AuxiliaryBath], omega: Array) -> "Terminals":
        parts = []
        for bath, size in zip(baths, problem.channels, strict=True):
            parts.append([own.reshape(len(omega), size, size) for own in bath.hybridization(omega)])
        return Terminals(problem, [own[0] for own in parts], [-1j * own[1] for own in parts])

    @cached_property
    def contacts(self) -> Array:
        """[spin, orbital, channel], for the channels of all reservoirs in turn."""
        return np.concatenate(self.problem.contacts, axis=-1)[: 1 + self.problem.is_polarised]

    @cached_property
    def channels(self) -> list[slice]:
        """Those of each reservoir."""
        ends = np.cumsum([0, *self.problem.channels]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    @cached_property
    def delta(self) -> Array:
        """Δ^R as [spin, frequency, a, b]."""
        return self.on_orbitals(self.retarded)

    @cached_property
    def delta_keldysh(self) -> Array:
        return 1j * self.on_orbitals(self.keldysh)

    @cached_property
    def rates(self) -> tuple[Blocks, Blocks]:
        """Γ^< and Γ^>"""
        both = [
            np.tensordot(LESSER_AND_GREATER, [imaginary_part(retarded), keldysh], 1)
            for retarded, keldysh in zip(self.retarded, self.keldysh, strict=True)
        ]
        return [own[0] for own in both], [own[1] for own in both]

    def on_orbitals(self, blocks: Blocks) -> Array:
        """Σ T X T†"""
        total: Array = np.zeros(())
        for block, own in zip(blocks, self.channels, strict=True):
            contacts = self.contacts[..., own]
            both = np.einsum("sac,sbd->cdsab", contacts, contacts.conj())
            total = total + np.tensordot(block, both, 2)
        return total.swapaxes(0, 1)

    def waves(self, retarded: Array) -> Array:
        """G T as [..., spin, frequency, orbital, channel]: what each channel sends in."""
        *leading, frequencies, rows, orbitals = retarded.shape
        flat = retarded.reshape(*leading, frequencies * rows, orbitals) @ self.contacts
        return np.asarray(flat.reshape(*leading, frequencies, rows, -1))

    def between_channels(self, waves: Array) -> Array:
        """T† G T"""
        return adjoint(self.waves(adjoint(waves)))

    def times(self, matrices: Array, blocks: Blocks) -> Array:
        """The product of [..., frequency, any, channel] with the block-diagonal matrix."""
        parts = []
        for block, own in zip(blocks, self.channels, strict=True):
            is_number = block.shape[-1] == 1
            parts.append(matrices[..., own] * block if is_number else matrices[..., own] @ block)
        return np.concatenate(parts, axis=-1)

    def flows(self, between: Array) -> Array:
        """[..., frequency, reservoir]: the particles that leave each, per unit of time and of ω.
        With g = T† G T, that is (2/π) tr(Γ^<_r g Γ^> g† − Γ^>_r g Γ^< g†)."""
        before = [self.times(adjoint(between), rates).mT for rates in self.rates]  # (Γ g)*
        after = [self.times(between, rates) for rates in self.rates]
        by_channel = np.sum(before[0] * after[1] - before[1] * after[0], axis=-1).real
        firsts = [own.start for own in self.channels]
        return np.asarray(2 / np.pi * np.add.reduceat(by_channel, firsts, axis=-1))

    def noise(self, between: Array, counted: Array) -> Array:
        """[..., frequency]: what each adds to var(Q)/t, for the charge Q that leaves the `counted`
        reservoirs. This is the second derivative of Levitov's determinant by the counting field.
        It needs no Fermi function, and holds where a signed bath has Γ < 0."""
        filled, empty = (2 * self.times(between, own) @ adjoint(between) for own in self.rates)
        feeds, drains = (
            [2 * is_counted * block for is_counted, block in zip(counted, own, strict=True)]
            for own in self.rates
        )
        coming, going = self.times(empty, feeds), self.times(filled, drains)
        ordered = between + 1j * filled  # the time-ordered G
        both = self.times(adjoint(ordered), drains), self.times(ordered, feeds)
        pairs = _trace(coming, coming) + _trace(going, going) + 2 * _trace(*both)
        return np.asarray((np.einsum("...aa", coming + going) - pairs).real / (2 * np.pi))


def _trace(one: Array, other: Array) -> Array:
    return np.asarray(np.sum(one * other.mT, axis=(-2, -1)))


def green(hamiltonian: Array, omega: Array, delta: Array) -> Array:
    """[..., spin, frequency, a, b]: (ω − h − Δ)⁻¹, for h as [..., spin, a, b]."""
    return inverse(
        omega[:, None, None] * np.eye(delta.shape[-1]) - delta - hamiltonian[..., None, :, :]
    )
