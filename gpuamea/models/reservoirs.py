"""Which leads share a bath, and how that bath touches the impurity."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gpuamea.base.arrays import Array, read_only
from gpuamea.models.leads.channels import blocks_of
from gpuamea.models.leads.lead import Lead, LeadSum

Touched = tuple[tuple[int, ...], ...]  # for each lead, its orbitals
_ZERO = 1e-12  # what rounding leaves of an entry of a unit vector


@dataclass(frozen=True, eq=False)
class Reservoir:
    """What one bath stands for. Its `lead` Δ' is a number, or a matrix over a few *channels*, and
    adds T Δ' T† to the orbitals. `contacts` is T, as [spin, orbital, channel].

    The `members` add up to that lead. They are its parts of the problem's leads with the `numbers`.
    """

    contacts: Array
    numbers: tuple[int, ...]
    members: LeadSum
    is_alone: bool = False  # whether its one member is fitted as it is, and not as a sum

    @property
    def lead(self) -> Lead:
        return self.members.leads[0] if self.is_alone else self.members

    @property
    def channels(self) -> int:
        return int(self.contacts.shape[-1])

    @property
    def spins(self) -> Array:
        return served_spins(self.contacts)


def served_spins(contacts: Array) -> Array:
    """Those that have a copy of the bath."""
    return np.flatnonzero(contacts.any(axis=(1, 2)))


def has_one_bath(contacts: Sequence[Array]) -> bool:
    """For each spin."""
    served = np.concatenate([served_spins(own) for own in contacts]).tolist()
    return len(served) == len(set(served))


def on_orbital(orbital: int, orbitals: int, spins: int) -> Array:
    """The contacts of a bath that touches one orbital."""
    contacts = np.zeros((spins, orbitals, 1))
    contacts[:, orbital] = 1
    return read_only(contacts)


@lru_cache(maxsize=8)  # the points of a sweep mostly have the same leads
def reservoirs_of(
    leads: tuple[Lead, ...], touched: Touched, orbitals: int, spins: int, apart: bool
) -> tuple[Reservoir, ...]:
    """As few as can be; or, if the leads are to stay `apart`, as few for each of them."""
    numbers = range(len(leads))
    groups = [[k] for k in numbers] if apart else [list(numbers)]
    found: list[Reservoir] = []
    for group in groups:
        own = [(k, leads[k], touched[k]) for k in group]
        for reservoir in _unpolarised(own, orbitals, spins):
            found += _by_spin(reservoir, [leads[k].polarization for k in reservoir.numbers])
    if all(len(own) == 1 for own in touched):
        found.sort(key=lambda reservoir: touched[reservoir.numbers[0]])
    else:
        found.sort(key=lambda reservoir: reservoir.numbers[0])
    return tuple(replace(own, is_alone=len(own.numbers) == 1 < len(found)) for own in found)


def _unpolarised(
    leads: Sequence[tuple[int, Lead, tuple[int, ...]]], orbitals: int, spins: int
) -> Iterator[Reservoir]:
    """From each lead's number, itself and its orbitals."""
    if all(len(touched) == 1 for *_, touched in leads):
        for orbital in sorted({touched[0] for *_, touched in leads}):
            own = {k: lead.total() for k, lead, touched in leads if touched == (orbital,)}
            members = LeadSum(tuple(own.values()))
            yield Reservoir(on_orbital(orbital, orbitals, spins), tuple(own), members)
        return
    placings = [np.eye(orbitals)[:, touched] for *_, touched in leads]
    outlines = [p @ lead.outline() @ p.T for p, (_, lead, _) in zip(placings, leads, strict=True)]
    for contacts, readers, present in blocks_of(outlines):
        parts = tuple(leads[k][1].transformed(readers @ placings[k]) for k in present)
        contacts = np.where(np.abs(contacts) > _ZERO, contacts, 0)
        numbers = tuple(leads[k][0] for k in present)
        yield Reservoir(np.array([contacts] * spins), numbers, LeadSum(parts))


def _by_spin(reservoir: Reservoir, polarizations: list[float]) -> Iterator[Reservoir]:
    """Leads that are polarised alike still need only one fit. Others add up to another Δ for each
    spin, which then has its own bath."""
    if not any(polarizations):
        yield reservoir
        return
    factors = 1 + np.outer([1, -1], polarizations)  # [spin, member]
    if len(set(polarizations)) == 1:
        yield replace(reservoir, contacts=reservoir.contacts * np.sqrt(factors[:, :1, None]))
        return
    channels = reservoir.channels
    for spin, row in enumerate(factors):
        members = zip(reservoir.numbers, reservoir.members.leads, row, strict=True)
        scaled = [
            (k, lead.transformed(np.sqrt(factor) * np.eye(channels)), tuple(range(channels)))
            for k, lead, factor in members
            if factor
        ]
        for own in _unpolarised(scaled, channels, spins=1):
            contacts = reservoir.contacts @ own.contacts[0]
            contacts[1 - spin] = 0
            yield replace(own, contacts=contacts)
