"""Hartree-Fock for a Lindblad system."""

from dataclasses import dataclass

import numpy as np

from gpuamea.base.arrays import Array, adjoint, diagonalised, hermitian_part
from gpuamea.lindblad.relaxation import steady_density
from gpuamea.lindblad.system import Dynamics

# Set by judgement. The first three are in units of the energy scale.
_CONSISTENT = 1e-7  # the largest miss in the potential
_POLISHED = 1e-11  # a miss that is not worth another step
_FAINT = 1e-11  # a loss and gain for undamped states: above rounding, and below any real rate
_SHORTEST_STRIDE = 0.01  # of U, as it is turned on
_TRIALS = 30  # potentials, for one stride


class _FreeSystem:
    """The system with a potential `field` in place of the interaction, and its steady `density`.
    A state that no dissipation reaches is half filled."""

    def __init__(self, dynamics: Dynamics, field: Array) -> None:
        retarded, gain = dynamics.retarded + field, dynamics.gain
        levels, self._basis = diagonalised(retarded)
        faint = _FAINT * dynamics.energy_scale
        if levels.imag.max() > -faint:
            everywhere = faint * np.eye(len(field))
            retarded, gain = retarded - 2j * everywhere, gain + everywhere
            levels = levels - 2j * faint
        self._retarded, self._rates = retarded, 1j * (levels[:, None] - levels.conj())
        self.density = self._steady(gain)

    def response(self, fields: Array) -> Array:
        """The first-order change in the density, for each of these changes in the potential."""
        return self._steady(hermitian_part(-1j * fields @ self.density))

    def _steady(self, gain: Array) -> Array:
        """D with i(M D − D M†) = 2 gain, for one gain or a stack."""
        if self._basis is None:
            return steady_density(self._retarded, gain)
        vectors, inverse = self._basis
        in_eigenbasis = 2 * inverse @ gain @ adjoint(inverse) / self._rates
        return hermitian_part(vectors @ in_eigenbasis @ adjoint(vectors))


def density_in_field(dynamics: Dynamics, field: Array) -> Array:
    """The steady D_ij with a potential in place of the interaction. A state that no dissipation
    reaches is half filled."""
    return _FreeSystem(dynamics, field).density


def hartree_fock(dynamics: Dynamics) -> Array:
    """The self-consistent D_ij that grows out of the free one as U is turned on, or the last that
    could be found on the way. Newton's method keeps it on a symmetric branch, stable or not."""
    if not dynamics.interaction:
        return density_in_field(dynamics, 0 * dynamics.retarded)
    equations = _SelfConsistency(dynamics)
    found, reached, stride = equations.without_potential(), 0.0, 1.0
    while reached < 1 and stride > _SHORTEST_STRIDE:
        strength = min(reached + stride, 1)
        trial = equations.solve(found, strength)
        if np.abs(trial.miss(strength)).max() < _CONSISTENT:
            found, reached = trial, strength
        else:
            stride /= 2
    return found.system.density


@dataclass(frozen=True)
class _Trial:
    """An `assumed` potential, the system in it, and the potential `caused` by its density."""

    assumed: Array
    system: _FreeSystem
    caused: Array

    def miss(self, strength: float) -> Array:
        """With that part of the interaction."""
        return np.asarray(strength * self.caused - self.assumed)


class _SelfConsistency:
    """Potentials and densities are real vectors: their components along the `_axes`, which span
    the entries that a mean field has. Potentials are in units of the energy scale."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._scale = dynamics, dynamics.energy_scale
        interaction = dynamics.interaction
        self._axes = _hermitian_axes(interaction.mean_field_entries)
        self._readers = self._axes.reshape(len(self._axes), -1).conj().T
        # The mean field is linear in the density, apart from that of the empty system.
        empty = interaction.on_one_particle
        slopes = np.array([interaction.mean_field(axis) - empty for axis in self._axes])
        self._of_empty = self._components(empty) / self._scale
        self._per_density = self._components(slopes) / self._scale

    def without_potential(self) -> _Trial:
        return self._trial(np.zeros(len(self._axes)))

    def solve(self, best: _Trial, strength: float) -> _Trial:
        """By Newton's method, with steps that are halved until they reduce the miss."""
        step = None
        for _ in range(_TRIALS):
            miss = best.miss(strength)
            if np.abs(miss).max() < _POLISHED:
                break
            if step is None:
                step = np.linalg.lstsq(self._jacobian(best, strength), -miss)[0]
            trial = self._trial(best.assumed + step)
            if np.linalg.norm(trial.miss(strength)) < np.linalg.norm(miss):
                best, step = trial, None
            elif np.abs(miss).max() < _CONSISTENT:  # what is left is rounding
                break
            else:
                step = step / 2
        return best

    def _trial(self, assumed: Array) -> _Trial:
        field = (self._axes.T @ (self._scale * assumed)).T
        system = _FreeSystem(self._dynamics, field)
        caused = self._of_empty + self._components(system.density) @ self._per_density
        return _Trial(assumed, system, caused)

    def _jacobian(self, trial: _Trial, strength: float) -> Array:
        """Of the miss, by the assumed potential."""
        densities = self._components(trial.system.response(self._scale * self._axes))
        return np.asarray(strength * (densities @ self._per_density).T - np.eye(len(densities)))

    def _components(self, matrices: Array) -> Array:
        return np.asarray((matrices.reshape(*matrices.shape[:-2], -1) @ self._readers).real)


def _hermitian_axes(entries: Array) -> Array:
    """An orthonormal basis of the Hermitian matrices that have only these entries."""
    places = np.argwhere(entries).tolist()
    axes = np.zeros((len(places), *entries.shape), complex)
    for axis, (i, j) in zip(axes, places, strict=True):
        axis[i, j] = 1 if i == j else np.sqrt(0.5) * (1 if i < j else 1j)
        axis[j, i] = axis[i, j].conjugate()
    return axes
