"""A symmetry that leaves several steady states is found, by every method."""

import numpy as np
import pytest

import gpuamea
from tests.support import cpu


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
