"""Hartree-Fock for a Lindblad system."""

import numpy as np

from gpuamea.base.arrays import Array, hermitian_part, pack_hermitian, unpack_hermitian
from gpuamea.lindblad.system import Dynamics

# Set by judgement. The first two are in units of the energy scale.
_CONSISTENT = 1e-7  # the largest miss in the potential
_FAINT = 1e-11  # a loss and gain for undamped states: above rounding, and below any real rate
_SHORTEST_STRIDE = 0.01  # of U, as it is turned on
_TRIALS, _TRIALS_PER_UNKNOWN = 30, 3  # for one stride; a Jacobian takes one for each unknown


def density_in_field(dynamics: Dynamics, field: Array) -> Array:
    """The steady D_ij with a potential in place of the interaction. A state that no dissipation
    reaches is half filled."""
    from scipy.linalg import solve_continuous_lyapunov

    retarded = dynamics.retarded + field
    faint = _FAINT * dynamics.energy_scale
    faint *= np.eye(len(field)) * (np.linalg.eigvals(retarded).imag.max() > -faint)
    density = solve_continuous_lyapunov(1j * retarded + 2 * faint, 2 * (dynamics.gain + faint))
    return hermitian_part(density)


def hartree_fock(dynamics: Dynamics) -> Array:
    """The self-consistent D_ij that grows out of the free one as U is turned on, or the last that
    could be found on the way. Newton's method keeps it on a symmetric branch, stable or not."""
    interaction, scale = dynamics.interaction, dynamics.energy_scale
    acts = interaction.mean_field_entries

    def field_of(unknowns: Array) -> Array:
        packed = np.zeros(acts.shape)
        packed[acts] = scale * unknowns
        return unpack_hermitian(packed)

    def miss(unknowns: Array, strength: float) -> Array:
        field = strength * interaction.mean_field(density_in_field(dynamics, field_of(unknowns)))
        return np.asarray(pack_hermitian(field)[acts] / scale - unknowns)

    unknowns, reached, stride = np.zeros(acts.sum()), 0.0, 1.0
    if not acts.any() or np.abs(miss(unknowns, 1)).max() < _CONSISTENT:  # as at half filling
        return density_in_field(dynamics, field_of(unknowns))
    from scipy.optimize import root

    most = _TRIALS + _TRIALS_PER_UNKNOWN * len(unknowns)
    while reached < 1 and stride > _SHORTEST_STRIDE:
        strength = min(reached + stride, 1)
        trial = root(miss, unknowns, (strength,), options={"maxfev": most}).x
        if np.abs(miss(trial, strength)).max() < _CONSISTENT:
            unknowns, reached = trial, strength
        else:
            stride /= 2
    return density_in_field(dynamics, field_of(unknowns))
