"""The Anderson impurity, and the way from its auxiliary system back to the physical leads."""

from dataclasses import dataclass

import numpy as np

from gpuamea.arrays import Array
from gpuamea.errors import finite
from gpuamea.fit.bath import AuxiliaryBath
from gpuamea.models.baths import attach_baths
from gpuamea.system import LindbladSystem
from gpuamea.trees import stored


@stored("anderson")
@dataclass(frozen=True, kw_only=True)
class Anderson:
    """H = Σ_σ (ε − σB) n_σ + U n↑n↓, with σ = ±1. `level` is ε, by default −U/2, and `field` is B.

    The modes are: the dot's spin up, its bath, the dot's spin down, its bath.
    """

    interaction: float
    level: float | None = None
    field: float = 0.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                object.__setattr__(self, name, finite(name, value))

    @property
    def levels(self) -> Array:
        """ε − σB, for up and down."""
        return np.asarray(
            (-self.interaction / 2 if self.level is None else self.level)
            - np.array([1, -1]) * self.field
        )

    def system(self, bath: AuxiliaryBath) -> LindbladSystem:
        dots = [0, 1 + bath.bath_sites]
        hamiltonian = np.zeros((2 * dots[1],) * 2, complex)
        hamiltonian[dots, dots] = self.levels + self.interaction / 2
        return attach_baths(
            hamiltonian, [(bath, dot + 1, dot) for dot in dots], [(0, dots[1], self.interaction)]
        )

    def retarded_self_energy(self, retarded: Array, forced: Array) -> Array:
        """Σ^R = U F/G, with the Hartree term. `forced` is U (F − G/2), as it is sampled."""
        return np.asarray(forced / retarded + self.interaction / 2)

    def dressed(self, omega: Array, delta: Array, self_energy: Array) -> Array:
        """G^R = 1/(ω − ε + σB − Δ^R − Σ^R), with Σ^R as [..., frequency, spin]."""
        inverse = (omega - delta)[:, None] - self.levels[: self_energy.shape[-1]] - self_energy
        # A level without interaction outside the band is a δ peak, which no grid can show.
        return np.asarray(1 / np.where(inverse == 0, np.inf, inverse))


def keldysh_self_energy(retarded: Array, keldysh: Array, delta_keldysh: Array) -> Array:
    """Σ^K = G^K/|G^R|² − Δ^K, all of the auxiliary system."""
    return np.asarray(keldysh / np.abs(retarded) ** 2 - delta_keldysh[:, None])
