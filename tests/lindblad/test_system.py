import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuamea
from gpuamea import InputError, LindbladSystem
from gpuamea.base.limits import available_memory
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.trajectories.fock.rotation import hops, rotate, sparse_basis
from tests.support import assert_within, cpu, random_system, system_of

H, G, ZERO = np.array([[0, 1], [1, 0.0]]), np.diag([0.5, 0.2]), np.zeros((2, 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 1], [2, 0]], G, G), "hamiltonian must be Hermitian"),
        ((H, -G, G), "gamma1 must be positive semidefinite"),
        ((H, G, [[1, 1.01], [1.01, 1]]), "gamma2 must be positive semidefinite"),
        ((H * np.nan, G, G), "NaN"),
        ((H, G, np.eye(3)), r"gamma2 must have shape \(2, 2\), but has \(3, 3\)"),
        (([[0, 1], [1]], G, G), "equal length"),
        ((H, G, G, [(0, 2, 1.0)]), "from 0 to 1"),
        ((H, G, G, [(0.5, 1, 1.0)]), "whole number"),
        ((H, G, G, [(1, 1, 1.0)]), "two different modes"),
        ((H, G, G, [(0, 1)]), r"\[i, j, U\]"),
        ((H, G, G, [(0, 1, np.inf)]), "finite"),
        ((np.eye(40), np.eye(40), np.eye(40)), "memory"),
    ],
)
def test_bad_systems_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        LindbladSystem(*arguments)


@pytest.mark.parametrize("form", ["{:.6f}", "{:.6g}", "{:.5e}"])
@pytest.mark.parametrize("case", ["irlm-9", "irlm-13", "irlm-19"])
def test_rounded_rates_keep_their_rank(case, form):
    system, rounded = system_of(case), np.vectorize(lambda x: float(form.format(x)))
    gammas = (rounded(g.real) + 1j * rounded(g.imag) for g in (system.gamma1, system.gamma2))
    dynamics = Dynamics(LindbladSystem(system.hamiltonian, *gammas))
    assert (len(dynamics.losses), len(dynamics.gains)) == (2, 2)


def test_a_small_rate_is_not_taken_for_rounding():
    assert len(Dynamics(LindbladSystem(H, np.diag([1, 1e-9]), ZERO)).losses) == 2


def twins(interactions):
    """Modes 1 and 2 are alike, so their odd combination does not couple to the damped mode 0."""
    return LindbladSystem(
        [[0, 1, 1], [1, 0, 0], [1, 0, 0]], np.diag([0.5, 0, 0]), np.diag([0.2, 0, 0]), interactions
    )


@pytest.mark.parametrize("method", ["exact", "trajectories"])
@pytest.mark.parametrize(
    "system",
    [
        LindbladSystem(H, ZERO, ZERO),
        LindbladSystem(np.eye(2), np.diag([1, 0]), ZERO, [(0, 1, 1)]),
        twins([]),
        twins([(1, 2, 1.0)]),
        twins([(0, 1, 1.0), (0, 2, 1.0)]),
    ],
)
def test_modes_that_no_dissipation_reaches_are_refused(system, method):
    with pytest.raises(InputError, match="no dissipation reaches"):
        gpuamea.solve(system, method=method)


def test_a_dark_state_that_the_interaction_opens_is_solved():
    system = twins([(0, 1, 1.5)])
    result = gpuamea.solve(system, sampling=cpu(tolerance=3e-3))
    assert_within(result.one_body, result.one_body_error, np.eye(3) * 2 / 7, 3e-3)


@pytest.mark.parametrize(("case", "entries"), [("irlm-13", 10), ("irlm-19", 20.5)])
def test_the_rotation_makes_rows_shorter(case, entries):
    dynamics = Dynamics(system_of(case))
    assert 1 + len(hops(rotate(dynamics.effective, sparse_basis(dynamics)))) / 4 == entries


@given(st.integers(0, 10**6), st.integers(2, 9), st.integers(0, 2))
def test_the_rotation_is_unitary_and_keeps_interacting_modes(seed, modes, pairs):
    dynamics = Dynamics(random_system(seed, modes, pairs=pairs))
    basis = sparse_basis(dynamics)
    assert np.allclose(
        basis @ rotate(dynamics.effective, basis) @ basis.conj().T, dynamics.effective, atol=1e-11
    )
    assert np.array_equal(basis[:, dynamics.interacting], np.eye(modes)[:, dynamics.interacting])


@pytest.mark.parametrize(
    ("membership", "limit"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_cgroup_limits_the_memory(tmp_path, membership, limit):
    files = {
        "proc/meminfo": "MemAvailable: 8000000 kB",
        "proc/self/cgroup": membership,
        f"sys/fs/cgroup/{limit}": "1000000",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert available_memory(tmp_path) == 1_000_000
    (tmp_path / f"sys/fs/cgroup/{limit}").write_text("max\n")
    assert available_memory(tmp_path) == 8_000_000 * 1024
