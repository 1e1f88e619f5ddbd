"""The interacting resonant level model, and what is known about it in closed form."""

from dataclasses import dataclass

import numpy as np

from gpuamea.arrays import Array
from gpuamea.errors import InputError, finite
from gpuamea.fit.bath import AuxiliaryBath
from gpuamea.leads.lead import Lead, LeadSum, graded_breakpoints
from gpuamea.leads.shapes import Semicircle
from gpuamea.models.baths import attach_baths
from gpuamea.quadrature import nodes_and_weights
from gpuamea.system import LindbladSystem
from gpuamea.trees import stored


@stored("irlm")
@dataclass(frozen=True, kw_only=True)
class Irlm:
    """H = ε n_d + Σ_α [−J'_α (c_α†d + h.c.) + U (n_α − ½)(n_d − ½)], with a lead at each contact α.

    `level` is ε, and `hopping` is J' on both sides unless `hopping_right` is given. The modes are:
    left bath, contact, dot, contact, right bath.
    """

    interaction: float = 2.0
    hopping: float = 0.5
    level: float = 0.0
    hopping_right: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                object.__setattr__(self, name, finite(name, value))
        if not self.hopping and not self.hopping_right:
            raise InputError("hopping must not be zero: no dissipation would reach the dot")

    def system(self, left: AuxiliaryBath, right: AuxiliaryBath) -> LindbladSystem:
        dot = left.bath_sites + 1
        hamiltonian = np.zeros((dot + 2 + right.bath_sites,) * 2, complex)
        hamiltonian[dot - 1 : dot + 2, dot - 1 : dot + 2] = self.impurity()
        interactions = [(dot - 1, dot, self.interaction), (dot, dot + 1, self.interaction)]
        return attach_baths(
            hamiltonian, [(left, 0, dot - 1), (right, dot + 2, dot + 1)], interactions
        )

    def impurity(self) -> Array:
        left = self.hopping
        right = self.hopping if self.hopping_right is None else self.hopping_right
        return np.array([[0, -left, 0], [-left, self.level, -right], [0, -right, 0]])


def current_operator(system: LindbladSystem) -> Array:
    """O with Σ O_ij ⟨c_i†c_j⟩ the mean current, left to right, over the middle mode's bonds."""
    operator, dot = np.zeros_like(system.hamiltonian), system.modes // 2
    for i, j in ((dot - 1, dot), (dot, dot + 1)):
        operator[j, i] = -0.5j * system.hamiltonian[j, i]
        operator[i, j] = 0.5j * system.hamiltonian[i, j]
    return operator


def biased_chains(bias: float, temperature: float) -> tuple[Lead, Lead]:
    """The paper's leads."""
    left, right = (
        Semicircle(mu=side * finite("bias", bias) / 2, temperature=temperature) for side in (1, -1)
    )
    return left, right


def voltage_scale(hopping: float) -> float:
    """V_c at U = 2. Its constant 2.7 has two digits, which leaves it uncertain by about 2%."""
    return float(1.185525 * 2.7 * abs(hopping) ** (4 / 3))


def self_dual_current(bias: float, hopping: float) -> float:
    """I = V/2π ₃F₂(1/4, 3/4, 1; 5/6, 7/6; −(V/V_c)⁶), for U = 2 and T = 0 in the scaling regime."""
    import mpmath

    argument = -((bias / voltage_scale(hopping)) ** 6)
    return (
        bias
        / (2 * np.pi)
        * float(mpmath.re(mpmath.hyp3f2((1, 4), (3, 4), 1, (5, 6), (7, 6), argument)))
    )


def in_scaling_regime(bias: float, hopping: float) -> bool:
    return abs(hopping) <= 0.5 and abs(bias) <= 2


def landauer_current(model: Irlm, left: Lead, right: Lead) -> float:
    """The current at U = 0 with the true leads: ∫ dω/2π 4 Γ_L Γ_R |G_LR|² (f_L − f_R)."""
    impurity, edges = model.impurity(), LeadSum((left, right)).breakpoints()
    at_level = [lead.retarded(np.array([model.level]))[0] for lead in (left, right)]
    resonances = np.linalg.eigvals(impurity + np.diag([at_level[0], 0, at_level[1]]))
    omega, weights = nodes_and_weights(
        graded_breakpoints(edges, resonances), 8 if len(edges) < 1000 else 2
    )
    inverse = omega[:, None, None] * np.eye(3) - impurity + 0j
    inverse[:, 0, 0] -= left.retarded(omega)
    inverse[:, 2, 2] -= right.retarded(omega)
    (left_retarded, left_keldysh), (right_retarded, right_keldysh) = (
        lead.imaginary_parts(omega) for lead in (left, right)
    )
    flow = left_retarded * right_keldysh - left_keldysh * right_retarded  # 4 Γ_L Γ_R (f_L − f_R)
    across = np.linalg.inv(inverse[flow != 0])[:, 0, 2]
    return float(np.sum((weights * flow)[flow != 0] * np.abs(across) ** 2) / (2 * np.pi))
