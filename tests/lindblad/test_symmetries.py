import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.stats import unitary_group

import gpuamea
from gpuamea.lindblad.symmetries import average, find_symmetries
from gpuamea.lindblad.system import Dynamics
from tests.support import random_system


def order(system, *marked, start=None):
    group = find_symmetries(Dynamics(system), marked, start)
    return int(np.prod([1 + len(members) for members in group]))


def dot(level=0.0, field=0.0, filling=0.5, hopping=0.4):
    """Each spin has a level and one bath site."""
    spins = [[[level + s * field, t], [t, 0]] for s, t in ((1, 0.4), (-1, hopping))]
    bath = np.diag([0, 1, 0, 1])
    return gpuamea.LindbladSystem(
        block_diag(*spins), (1 - filling) * bath, filling * bath, [(0, 2, 3.0)]
    )


@pytest.mark.parametrize(
    ("system", "wanted"),
    [
        (dot(), 4),
        (dot(level=0.3), 2),
        (dot(filling=0.4), 2),
        (dot(field=0.2), 2),  # spins exchanged together with particles and holes
        (dot(level=0.3, field=0.2), 1),
        (dot(level=0.3, field=1e-6), 1),
        (dot(level=0.3, hopping=0.4 + 1e-6), 1),
        (dot(level=1e-6), 2),
        (dot(filling=0.5 + 1e-6), 2),
    ],
)
def test_a_dot_has_its_symmetries_and_none_that_is_broken_by_a_millionth(system, wanted):
    assert order(system) == wanted


def test_a_start_or_a_measured_mode_can_break_a_symmetry():
    system = dot(level=0.3)
    assert order(system, start=np.diag([1, 0, 1, 0.0])) == 2
    assert order(system, start=np.diag([1, 0, 0, 0.0])) == 1
    assert order(system, (0,)) == 1 and order(system, (0,), (2,)) == 2


@given(st.integers(0, 10**6), st.integers(2, 3))
def test_copies_in_any_basis_are_found_and_keep_the_exact_state(seed, copies):
    size = 6 // copies
    one = random_system(seed, size)
    turns = [
        block_diag(1, unitary_group.rvs(size - 1, random_state=seed + k) if size > 2 else 1j**k)
        for k in range(copies)
    ]
    matrices = (
        block_diag(*(turn @ matrix @ turn.conj().T for turn in turns))
        for matrix in (one.hamiltonian, one.gamma1, one.gamma2)
    )
    pairs = [(size * a, size * b, 1.5) for a in range(copies) for b in range(a)]
    system = gpuamea.LindbladSystem(*matrices, pairs)
    assert order(system) == {2: 2, 3: 6}[copies]
    exact = gpuamea.solve(system, method="exact").one_body
    group = find_symmetries(Dynamics(system))
    assert np.allclose(average(group, exact, lambda s, c: s.one_body(c)), exact, atol=1e-7)
