"""The operators behind the control variates, against dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuamea.base.arrays import unpack_hermitian
from gpuamea.lindblad.fock_space import FockSpace
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.trajectories.backends.cpu import CpuBackend
from gpuamea.solvers.trajectories.backends.cuda import CudaBackend
from gpuamea.solvers.trajectories.fock.commutators import second_commutator
from gpuamea.solvers.trajectories.measures.estimator import Estimator
from gpuamea.solvers.trajectories.measures.measurement import Epoch
from gpuamea.solvers.trajectories.measures.steady import SteadyState
from tests.support import dense_states, random_system, started_sampler, system_of


def time_derivative(space, operator, parity=1):
    effective = space.effective.toarray()
    jumps = sum(jump.conj().T @ operator @ jump for jump in space.jumps)
    return 1j * (effective.conj().T @ operator - operator @ effective) + parity * jumps


def assert_controls_are_time_derivatives(system, backend, within):
    dynamics, random = Dynamics(system), np.random.default_rng(0)
    first, second = np.triu_indices(system.modes, 1)
    one, two = (random.normal(size=(2, n, n)) for n in (system.modes, len(first)))
    measurement = SteadyState(dynamics=dynamics, estimator=Estimator((), one, two, 0.7))
    sampler, space = started_sampler(measurement, backend, count=2), FockSpace(dynamics)
    sampler.open(Epoch(0, 3), 1e-6)
    sampler.plain.job["first_controlled_sample"] = 0
    assert sampler.advance(np.inf)
    found = measurement.features(sampler.plan, sampler.plain.sum_records(np.arange(3)))[:, 2, -2:]

    modes = np.array([space.annihilator(row.conj()).toarray() for row in sampler.plan.basis.T])
    for control in range(2):
        operator = sum(
            np.einsum("aji,ab,bjk->ik", p.conj(), unpack_hermitian(x[control]), p, optimize=True)
            for p, x in ((modes, one), (modes[second] @ modes[first], two))
        )
        derivative = time_derivative(space, operator)
        wanted = [(psi.conj() @ derivative @ psi).real for psi in dense_states(sampler, space)]
        assert found[:, control] == pytest.approx(wanted, abs=within)
    return found


@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 2), st.integers(1, 3))
def test_two_body_controls_of_random_systems(seed, modes, rank, pairs):
    assert_controls_are_time_derivatives(
        random_system(seed, modes, rank, pairs), CpuBackend(), 1e-9
    )


@pytest.mark.cuda
@pytest.mark.parametrize("case", ["anderson-6", "irlm-7"])
def test_two_body_controls_on_each_device(gpu, case):
    several_blocks = CudaBackend()
    several_blocks.rows_per_part = 4
    for backend in (CpuBackend("single"), CudaBackend(), CudaBackend("single"), several_blocks):
        within = 1e-4 if backend.single else 1e-9
        found = assert_controls_are_time_derivatives(system_of(case), backend, within)
        assert np.abs(found).max() > 0.1


@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 4))
def test_the_second_commutator_is_the_time_derivative_of_the_first(seed, modes, pairs):
    dynamics = Dynamics(random_system(seed, modes, 2, pairs))
    space, mode = FockSpace(dynamics), int(dynamics.interacting[0])
    potential = sum(
        strength * (space.number(other).toarray() - np.eye(space.size) / 2)
        for other, strength in enumerate(dynamics.interaction.density_part[mode])
    )
    found = np.zeros((space.size, space.size), complex)
    terms, coefficients = second_commutator(dynamics, np.eye(modes), mode)
    for term, coefficient in zip(terms, coefficients * dynamics.energy_scale**2, strict=True):
        for row in range(space.size):
            if row & term.filled == term.filled and not row & term.empty:
                found[row, row ^ term.flipped] += (
                    coefficient * (-1) ** (row & term.passed).bit_count()
                )
    first = potential @ space.annihilators[mode].toarray()
    assert np.allclose(found, 1j * time_derivative(space, first, parity=-1), atol=1e-10)
