"""Hartree-Fock, against SciPy's solvers and a potential that is written out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_continuous_lyapunov

from gpuamea import LindbladSystem
from gpuamea.lindblad.mean_field import density_in_field, hartree_fock
from gpuamea.lindblad.system import Dynamics
from tests.support import random_system


def steady(system, field):
    retarded = system.hamiltonian + field - 1j * (system.gamma1 + system.gamma2)
    return solve_continuous_lyapunov(1j * retarded, 2 * system.gamma2)


def potential(system, density):
    field = np.zeros_like(density)
    for first, second, strength in system.interactions:
        for i, j in ((first, second), (second, first)):
            field[i, i] += strength * (density[j, j] - 0.5)
            field[i, j] -= strength * density[i, j]
    return field


@given(st.integers(0, 1000), st.integers(2, 8), st.integers(1, 3))
def test_the_density_is_steady_in_its_own_potential(seed, modes, pairs):
    system = random_system(seed, modes, rank=modes, pairs=pairs)
    density = hartree_fock(Dynamics(system))
    assert density == pytest.approx(steady(system, potential(system, density)), abs=1e-9)


@pytest.mark.parametrize("distance", [0, 1e-12, 1e-8, 1e-4, 1])
def test_the_density_is_accurate_near_an_exceptional_point(distance):
    hopping, field = (0.5 + distance) * (1 - np.eye(2)), np.zeros((2, 2))
    system = LindbladSystem(hopping, np.diag([1.25, 0.0]), np.diag([0.25, 0.5]))
    found = density_in_field(Dynamics(system), field)
    assert found == pytest.approx(steady(system, field), abs=1e-11)


def test_a_state_without_dissipation_is_half_filled():
    damped = np.diag([1.0, 0.0])
    system = LindbladSystem(np.diag([0.2, 1.0]), 0.8 * damped, 0.2 * damped)
    assert hartree_fock(Dynamics(system)) == pytest.approx(np.diag([0.2, 0.5]))


def test_equal_spins_stay_equal_where_a_moment_would_form():
    one_spin = np.array([[0.5, 0.5, 0.5], [0.5, -1, 0], [0.5, 0, 1]])
    blocks = one_spin, np.diag([0, 0.01, 0.5]), np.diag([0, 0.5, 0.01])
    system = LindbladSystem(*(np.kron(np.eye(2), block) for block in blocks), [(0, 3, 12.0)])
    density = hartree_fock(Dynamics(system))
    assert density[:3, :3] == pytest.approx(density[3:, 3:], abs=1e-9)
    assert density == pytest.approx(steady(system, potential(system, density)), abs=1e-9)
