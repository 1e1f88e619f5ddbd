"""The operators behind the control variates, against dense matrices."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuamea.base.arrays import hermitian_part, pack_hermitian, unpack_hermitian
from gpuamea.lindblad.fock_space import FockSpace
from gpuamea.lindblad.system import Dynamics
from gpuamea.operators.algebra import Operator, Product, commutator
from gpuamea.operators.wick import reordered
from gpuamea.solvers.trajectories.backends.cpu import CpuBackend
from gpuamea.solvers.trajectories.backends.cuda import CudaBackend
from gpuamea.solvers.trajectories.fock.commutators import second_commutator
from gpuamea.solvers.trajectories.measures import one_body
from gpuamea.solvers.trajectories.measures.closure import Pairs, Scattering
from gpuamea.solvers.trajectories.measures.estimator import Estimator
from gpuamea.solvers.trajectories.measures.green import GreenInTime
from gpuamea.solvers.trajectories.measures.measurement import Epoch
from gpuamea.solvers.trajectories.measures.steady import SteadyState
from tests.solvers.trajectories.problems import random_two_body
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
    features = measurement.features(sampler.plan, sampler.plain.sum_records(np.arange(3)))[:, 2]
    found, states = features[:, -2:], dense_states(sampler, space)

    c = [own.toarray() for own in space.annihilators]
    moving = np.array([[time_derivative(space, a.T @ b) for b in c] for a in c])
    for own, psi in zip(one_body.controls(dynamics, features[:, :-2]), states, strict=True):
        wanted = pack_hermitian(moving @ psi @ psi.conj()).ravel()[one_body.free_entries(dynamics)]
        assert own == pytest.approx(wanted, abs=within)

    modes = np.array([space.annihilator(row.conj()).toarray() for row in sampler.plan.basis.T])
    for control in range(2):
        operator = sum(
            np.einsum("aji,ab,bjk->ik", p.conj(), unpack_hermitian(x[control]), p, optimize=True)
            for p, x in ((modes, one), (modes[second] @ modes[first], two))
        )
        derivative = time_derivative(space, operator)
        wanted = [(psi.conj() @ derivative @ psi).real for psi in states]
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


EXCHANGING = [random_two_body(1, [5], acting=4), random_two_body(2, [3, 2], acting=2)]


@pytest.mark.parametrize("system", EXCHANGING)
def test_controls_with_exchange_terms(system):
    assert np.abs(assert_controls_are_time_derivatives(system, CpuBackend(), 1e-9)).max() > 0.1


def green_features(system, backend):
    """[trajectory, time, component, feature], with second commutators."""
    measurement = GreenInTime(
        dynamics=Dynamics(system),
        modes=(0,),
        times=np.arange(3) * 0.4,
        control_variates=False,
        estimator=Estimator(next_equation=True),
    )
    sampler = started_sampler(measurement, backend, count=2)
    assert sampler.advance(np.inf)
    features = measurement.features(sampler.plan, sampler.recording.sum_records(np.arange(3)))
    return features.view(complex).reshape(2, 3, 2, -1), sampler


@pytest.mark.parametrize("system", EXCHANGING)
def test_g_f_and_s_with_exchange_terms_start_as_dense_operators_say(system):
    dynamics = Dynamics(system)
    (found, sampler), space = green_features(system, CpuBackend()), FockSpace(dynamics)
    c, interaction = space.annihilators, space.matrix(dynamics.interaction.operator)
    modes = dynamics.charges[0]
    acting = np.intersect1d(modes, dynamics.interacting)
    first = [(c[i] @ interaction - interaction @ c[i]).toarray() for i in acting]
    second = [1j * time_derivative(space, own, parity=-1) for own in first]
    operators = [*(c[i].toarray() for i in modes), *first, *second]
    for own, psi in zip(found[:, 0], dense_states(sampler, space), strict=True):
        greater = [-1j * psi.conj() @ x @ (c[0].T @ psi) for x in operators]
        lesser = [1j * (c[0] @ psi).conj() @ x @ psi for x in operators]
        assert own == pytest.approx(np.array([greater, lesser]), abs=1e-9)


@pytest.mark.cuda
@pytest.mark.parametrize("system", EXCHANGING)
def test_exchange_terms_on_each_device(gpu, system):
    several_blocks, wanted = CudaBackend(), green_features(system, CpuBackend())[0]
    several_blocks.rows_per_part = 2
    for backend in (CudaBackend("single"), CudaBackend(matvec="cupy"), several_blocks):
        within = 1e-4 if backend.single else 1e-8
        assert_controls_are_time_derivatives(system, backend, within)
        assert green_features(system, backend)[0] == pytest.approx(wanted, abs=within)


@pytest.mark.parametrize("system", [*EXCHANGING, random_system(3, 5, pairs=3)])
def test_scattering_is_the_normal_ordered_commutator_up_to_two_pairs(system):
    size, interaction, random = system.modes, Dynamics(system).interaction, np.random.default_rng(0)
    pairs = Pairs(size)
    indices = [[(i,) for i in range(size)], list(combinations(range(size), 2))]
    density, one, two = (
        hermitian_part(random.normal(size=(n, n, 2)) @ [1, 1j]) for n in (size, *map(len, indices))
    )
    operator = Operator(
        (Product(own[a], own[b]), value)
        for own, matrix in zip(indices, (one, two), strict=True)
        for (a, b), value in np.ndenumerate(matrix)
    )
    plain = (reordered(own, -density) for own in (operator, interaction.terms))
    wanted = reordered(commutator(*plain) * -1j, density).coefficients
    found = Scattering(pairs, interaction, density)(one[None], two[None])
    for own, (matrix,) in zip(indices, found, strict=True):
        exact = [[wanted.get(Product(a, b), 0) for b in own] for a in own]
        assert matrix == pytest.approx(np.array(exact), abs=1e-4)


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
