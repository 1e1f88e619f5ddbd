"""Closed forms of a Lindblad system without its interaction, at any size."""

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.lindblad.relaxation import steady_density
from gpuamea.lindblad.system import Dynamics


def one_body(dynamics: Dynamics) -> Array:
    """⟨c_i†c_j⟩ in the steady state."""
    return steady_density(dynamics.retarded, dynamics.gain).T


def green(dynamics: Dynamics, omega: Array) -> tuple[Array, Array]:
    """G^R = (ω − M)⁻¹ and G^K = 2i G^R (Γ2 − Γ1) G^A, as [frequency, i, j]."""
    retarded = np.linalg.inv(
        omega[:, None, None] * np.eye(dynamics.system.modes) - dynamics.retarded
    )
    return retarded, 2j * retarded @ (dynamics.gain - dynamics.loss) @ adjoint(retarded)
