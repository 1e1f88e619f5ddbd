"""Closed forms of a Lindblad system without its interaction, at any size."""

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.lindblad.relaxation import steady_density
from gpuamea.lindblad.system import Dynamics, LindbladSystem
from gpuamea.operators.motion import outflow


def one_body(dynamics: Dynamics) -> Array:
    """⟨c_i†c_j⟩ in the steady state."""
    return steady_density(dynamics.retarded, dynamics.gain).T


def green(dynamics: Dynamics, omega: Array) -> tuple[Array, Array]:
    """G^R = (ω − M)⁻¹ and G^K = 2i G^R (Γ2 − Γ1) G^A, as [frequency, i, j]."""
    retarded = np.linalg.inv(
        omega[:, None, None] * np.eye(dynamics.system.modes) - dynamics.retarded
    )
    return retarded, 2j * retarded @ (dynamics.gain - dynamics.loss) @ adjoint(retarded)


def current_operator(system: LindbladSystem) -> Array:
    """O with Σ O_ij ⟨c_i†c_j⟩ the mean current, left to right, over the middle mode's bonds."""
    dot = system.modes // 2
    flows = [outflow(system.hamiltonian, np.arange(count)) for count in (dot, dot + 1)]
    return np.asarray(np.mean(flows, axis=0))
