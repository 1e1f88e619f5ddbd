"""Any impurity; and what a short form of one may name or do in its own way."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gpuamea.base.arrays import Array, finite_array, flat_list, read_only
from gpuamea.base.errors import InputError, finite, set_fields, whole
from gpuamea.base.keywords import spelled
from gpuamea.base.serialisation import stored
from gpuamea.lindblad.system import hermitian_matrix
from gpuamea.operators.interaction import Interaction
from gpuamea.statistics.estimates import Estimates


class Model(ABC):
    """Everything is computed for `general()`. The other methods have the general case as their
    default, and a short form overrides those in which it is more particular."""

    kind: ClassVar[str]
    aim: ClassVar[str | None] = None  # what the tolerance is on, where the problem does not say
    spectrum_orbitals: ClassVar[tuple[int, ...] | None] = None  # by default; None is all
    checked_contact: ClassVar[int | None] = None  # whose Green's functions check the current

    @abstractmethod
    def general(self) -> "Impurity": ...

    def lead_orbitals(self, count: int, given: Sequence[int] | None) -> tuple[int, ...]:
        """The orbital that each lead touches."""
        orbitals = self.general().orbitals
        if given is None and orbitals > 1:
            raise InputError(f"each lead needs its orbital, from 0 to {orbitals - 1}")
        listed = [0] * count if given is None else flat_list(given)
        if len(listed) != count:
            raise InputError(f"there are {count} leads, but orbitals has {len(listed)} entries")
        return tuple(whole("a lead's orbital", orbital, 0, orbitals - 1) for orbital in listed)

    def parameters(self) -> tuple[str, ...]:
        """The names of the numbers that a sweep can vary."""
        return tuple(vars(self))

    def with_parameter(self, name: str, value: float) -> "Model":
        return type(self)(**vars(self) | {name: value})

    def interacting(self) -> Array:
        """The pairs of orbitals that count as interacting, even where U is zero."""
        return np.asarray(self.general().interaction != 0)

    def bonds(self) -> tuple[tuple[int, int], ...]:
        """Hops between orbitals that all carry the current of the first lead to the second. Where
        there are any, their mean is taken in place of the hops from the baths."""
        return ()

    def named(self, found: Estimates) -> Estimates:
        """From the general results to those of this model. Arrays over orbitals have an axis of
        spins behind that one, of length 1 without spin."""
        return found

    def per_orbital(self, values: Array, chosen: bool) -> Array:
        """[..., orbital, spin, x] with the axes that this model reports. `chosen` says whether the
        user has named the orbitals."""
        return values if self.general().spin else values[..., 0, :]


@stored("impurity")
@spelled()
@dataclass(frozen=True, eq=False, init=False)
class Impurity(Model):
    """H = Σ h_ab c†_aσ c_bσ + Σ_a U_aa n_a↑ n_a↓ + Σ_{a<b} U_ab n_a n_b − B Σ_a (n_a↑ − n_a↓)

    Args:
        hamiltonian: h, a Hermitian matrix over the orbitals.
        interaction: U, a real symmetric matrix; zero by default.
        spin: Whether each orbital has two spins.
        field: B.

    >>> Impurity([[-1.0, 0.3], [0.3, -0.5]], [[0, 2.0], [2.0, 0]], spin=False).orbitals
    2
    """

    hamiltonian: Array
    interaction: Array
    spin: bool
    field: float

    kind: ClassVar[str] = "impurity"

    def __init__(
        self,
        hamiltonian: ArrayLike,
        interaction: ArrayLike | None = None,
        spin: bool = True,
        field: float = 0.0,
    ) -> None:
        h = hermitian_matrix("hamiltonian", hamiltonian)
        given = np.zeros(h.shape) if interaction is None else interaction
        given = finite_array("interaction", given, float)
        if given.shape == h.shape and not np.allclose(given, given.T, rtol=1e-5, atol=0):
            raise InputError("interaction must be symmetric: give U_ab at both [a, b] and [b, a]")
        strengths = hermitian_matrix("interaction", given, len(h)).real
        if not isinstance(spin, bool | np.bool_):
            raise InputError(f"spin must be true or false, but is {spin!r}")
        if not spin and np.diag(strengths).any():
            raise InputError("without spin, the diagonal of interaction must be zero")
        if finite("field", field) and not spin:
            raise InputError("a field needs spin")
        set_fields(self, hamiltonian=h, interaction=strengths, spin=bool(spin), field=float(field))

    def general(self) -> "Impurity":
        return self

    def parameters(self) -> tuple[str, ...]:
        pairs = [f"[{a},{b}]" for a, b in np.ndindex(self.hamiltonian.shape)]
        entries = [matrix + pair for matrix in ("hamiltonian", "interaction") for pair in pairs]
        field = ["field"] if self.spin else []
        return ("level", "interaction", *field, *entries)

    def with_parameter(self, name: str, value: float) -> "Impurity":
        """`level` moves all orbitals together, until their mean energy has that value; and
        `interaction` scales U until its largest entry has. An entry keeps its phase."""
        h, u, field = self.hamiltonian.copy(), self.interaction.copy(), self.field
        if name == "field":
            field = value
        elif name == "level":
            h += (value - np.diag(h).real.mean()) * np.eye(self.orbitals)
        elif name == "interaction":
            if not u.any() and self.orbitals > 1:
                raise InputError(
                    "interaction is zero, so it cannot be scaled; vary interaction[a,b]"
                )
            u = value * (u / u.flat[np.abs(u).argmax()] if u.any() else u + 1)
        else:
            matrix, (a, b) = h if name[0] == "h" else u, map(int, re.findall(r"\d+", name))
            entry = value * (matrix[a, b] / abs(matrix[a, b]) if matrix[a, b].imag else 1)
            matrix[a, b], matrix[b, a] = entry, np.conj(entry)
        return Impurity(h, u, self.spin, field)

    @property
    def orbitals(self) -> int:
        return len(self.hamiltonian)

    @property
    def spins(self) -> int:
        return 1 + self.spin

    def one_body(self) -> Array:
        """[spin, a, b]: h with the field."""
        signs = np.array([1, -1])[: self.spins, None, None]
        return np.asarray(self.hamiltonian - signs * self.field * np.eye(self.orbitals))

    def pairs(self, listed: Array | None = None) -> list[tuple[int, int, float]]:
        """(i, j, U) over the modes (spin, orbital): where U is not zero, or for the `listed` pairs
        of orbitals."""
        strengths = np.tile(self.interaction, (self.spins,) * 2)
        chosen = strengths if listed is None else np.tile(listed, (self.spins,) * 2)
        return [(i, j, strengths[i, j]) for i, j in np.argwhere(np.triu(chosen, 1)).tolist()]

    @cached_property
    def two_body(self) -> Interaction:
        """The interaction, over the modes (spin, orbital). All other code asks this for it."""
        return Interaction.of_pairs(self.pairs(), self.spins * self.orbitals, filling=0.0)

    @property
    def interacting_orbitals(self) -> Array:
        return np.flatnonzero(self.two_body.acting[: self.orbitals])

    def keeps_interaction(self, order: Array, signs: Array | None = None) -> bool:
        """Under c_a → c_order[a]; or with `signs` s, under c_a → s_a c_order[a]†."""
        images = {}
        for spin, a in np.ndindex(self.spins, self.orbitals):
            first, sign = spin * self.orbitals, 1 if signs is None else signs[a]
            images[first + a] = first + int(order[a]), complex(sign), signs is not None
        return self.two_body.is_kept_by(images)

    def potential(self, occupations: ArrayLike) -> Array:
        """[spin, a]: the Hartree potential of occupations [spin, a]."""
        shape = (self.spins, self.orbitals)
        everywhere = np.broadcast_to(occupations, shape).ravel()
        return np.asarray(self.two_body.density_part @ everywhere).reshape(shape)

    @cached_property
    def half_filled(self) -> Array:
        """[spin, a, b]: h with the field, and with the potential of half filling."""
        return read_only(self.in_potential(self.potential(0.5)))

    def in_potential(self, potential: Array) -> Array:
        """[..., spin, a, b]"""
        return np.asarray(self.one_body() + potential[..., None] * np.eye(self.orbitals))

    def named(self, found: Estimates) -> Estimates:
        if not self.spin:
            return found | {"occupation": found["occupation"][:, 0]}
        diagonal = np.arange(self.orbitals)
        return found | {"double_occupancy": found["pair_density"][diagonal, diagonal]}
