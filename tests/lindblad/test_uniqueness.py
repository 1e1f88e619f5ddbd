"""A symmetry that leaves several steady states is found, by every method."""

import numpy as np
import pytest

import gpuamea
from gpuamea.lindblad.fock_space import FockSpace
from gpuamea.lindblad.system import Dynamics
from gpuamea.lindblad.uniqueness import _Sectors, _splits
from gpuamea.operators.algebra import ladder, one_body
from tests.support import cpu, random_system


def fork(length, detuning=0.0, mixed=False):
    """Two equal arms on a damped site, with an interaction in each."""
    size = 1 + 2 * length
    hamiltonian, damped = np.zeros((size, size)), np.diag(np.eye(size)[0])
    for mode in range(1, size):
        hamiltonian[mode, max(mode - 2, 0)] = np.exp(mixed * 0.3 * ((mode + 1) // 2))
    hamiltonian += hamiltonian.T + np.diag(np.eye(size)[1] * detuning)
    return gpuamea.LindbladSystem(
        hamiltonian, 0.5 * damped, 0.2 * damped, [(1, 3, 2.0), (2, 4, 2.0)]
    )


@pytest.mark.parametrize("method", ["trajectories", "exact", "ci", "auto"])
@pytest.mark.parametrize("system", [fork(2), fork(3, mixed=True)], ids=["short", "long"])
def test_arms_that_can_be_swapped(system, method):
    with pytest.raises(gpuamea.InputError, match="not unique"):
        gpuamea.solve(system, method=method, sampling=cpu())


def test_different_starts_do_end_differently_there_and_a_detuning_mends_it():
    def end(system, start):
        return gpuamea.evolve(system, start, t_max=600, dt=600, method="exact").occupation[-1, 1]

    assert abs(end(fork(2), [0] * 5) - end(fork(2), [0, 1, 0, 0, 0])) > 0.05
    steady = gpuamea.solve(fork(2, 1.0), method="exact").one_body[1, 1].real
    assert end(fork(2, 1.0), [0] * 5) == pytest.approx(steady, abs=1e-3)


def count_steady_states(dynamics):
    """The dimension of the Liouvillian's null space."""
    space = FockSpace(dynamics)
    effective, identity = space.effective.toarray(), np.eye(space.size)
    liouvillian = -1j * (np.kron(effective, identity) - np.kron(identity, effective.conj()))
    for jump in space.jumps:
        liouvillian += np.kron(jump.toarray(), jump.toarray().conj())
    return len(liouvillian) - np.linalg.matrix_rank(liouvillian, tol=1e-9)


def square(flux, interaction):
    """A ring of four sites with one damped, and an interaction between its two neighbours."""
    hopping = np.roll(np.eye(4), 1, axis=0) * np.exp(0.25j * flux)
    damped = np.diag(np.eye(4)[0])
    return gpuamea.LindbladSystem(
        hopping + hopping.conj().T, 0.5 * damped, 0.2 * damped, [(1, 3, interaction)]
    )


@pytest.mark.parametrize(
    ("system", "is_split"),
    [
        (fork(2), True),
        (fork(2, 1.0), False),
        (square(0.0, 2.0), True),
        (square(1.0, 2.0), False),
        (random_system(0, 4, pairs=2), False),
    ],
)
def test_the_fock_space_splits_where_the_liouvillian_has_several_steady_states(system, is_split):
    dynamics = Dynamics(system)
    assert _splits(dynamics) == (count_steady_states(dynamics) > 1) == is_split


def test_the_blocks_of_an_operator_make_up_its_sparse_matrix():
    dynamics = Dynamics(random_system(1, 4, pairs=2))
    operator = one_body(dynamics.system.hamiltonian) + dynamics.interaction.operator + ladder(2, 1)
    sectors, expected = _Sectors(dynamics), FockSpace(dynamics).matrix(operator).toarray()
    found = np.zeros_like(expected)
    for (target, source), block in sectors.blocks(operator).items():
        found[np.ix_(sectors.states[target], sectors.states[source])] = block
    assert found == pytest.approx(expected / np.abs(expected).max())
