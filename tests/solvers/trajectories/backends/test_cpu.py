import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuamea
from gpuamea.base.kernels import compiled
from gpuamea.lindblad.fock_space import FockSpace
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.trajectories.backends.base import Allowance
from gpuamea.solvers.trajectories.backends.cpu import CpuBackend
from gpuamea.solvers.trajectories.fock import patterns
from gpuamea.solvers.trajectories.measures.green import GreenInTime
from gpuamea.solvers.trajectories.philox import philox
from tests.oracles.trajectory import Trajectory, green_realisation
from tests.support import (
    SMALL,
    batch_from_pattern,
    changed,
    cpu,
    dense_states,
    first_jumps,
    random_system,
    started_sampler,
    system_of,
)


def plain_trajectory(system, pattern, number):
    space = FockSpace(Dynamics(system))
    return Trajectory(
        space,
        np.eye(1, space.size, int(np.dot(pattern, 2 ** np.arange(len(pattern)))), complex),
        7,
        number,
    )


def plain_jumps(system, pattern, jumps=20, count=3):
    logs = []
    for number in range(count):
        trajectory = plain_trajectory(system, pattern, number)
        while len(trajectory.history) < jumps:
            trajectory.advance(trajectory.time + 5 / np.trace(system.gamma1 + system.gamma2).real)
        logs.append(trajectory.history[:jumps])
    return np.array(logs)


def test_philox_gives_the_published_values():
    assert [int(word) for word in philox((0, 0, 0, 0), 0)] == [
        0x6627E8D5,
        0xE169C58D,
        0xBC57AC4C,
        0x9B00DBD8,
    ]
    counter, key = (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344), 0x299F31D0A4093822
    assert [int(word) for word in philox(counter, key)] == [
        0xD16CFE09,
        0x94FDCCEB,
        0x5001E420,
        0x24126EA1,
    ]


@pytest.mark.parametrize("case", [*SMALL, "irlm-9", "irlm-11"])
def test_first_jumps_are_the_plain_references(case):
    system = system_of(case)
    pattern = np.arange(system.modes) % 2
    wanted = plain_jumps(system, pattern)
    for instruction_set in compiled().instruction_sets():
        for precision, tolerance in (("double", 1e-9), ("double", 1e-6), ("single", 1e-6)):
            found = first_jumps(
                system, CpuBackend(precision, 1, instruction_set), pattern, tolerance=tolerance
            )
            assert np.array_equal(found[..., 1], wanted[..., 1])
            assert np.abs(found[..., 0] - wanted[..., 0]).max() < tolerance * (
                300 if precision == "double" else 3000
            )


@given(
    st.integers(0, 10**6),
    st.integers(1, 6),
    st.integers(1, 3),
    st.sampled_from([1e-3, 1, 1e3]),
    st.sampled_from([0.05, 1, 100]),
)
def test_random_systems_jump_like_the_reference(seed, modes, rank, scale, damping):
    """Sectors of one state and breakdowns are among them."""
    system = changed(random_system(seed, modes, rank), scale, loss=damping, gain=damping)
    pattern = np.random.default_rng(seed).integers(0, 2, modes)
    found = first_jumps(system, CpuBackend(), pattern, 6, count=1)
    wanted = plain_jumps(system, pattern, 6, 1)
    assert np.array_equal(found[..., 1], wanted[..., 1])
    assert np.allclose(found[..., 0], wanted[..., 0], rtol=1e-5, atol=0)


@pytest.mark.parametrize("case", ["two-modes", "dense-5", "anderson-6"])
def test_a_multi_state_follows_the_plain_doubled_space(case):
    dynamics, times = Dynamics(system_of(case)), np.arange(13) * 0.5
    measurement = GreenInTime(
        dynamics=dynamics, modes=(0,), times=times, roulette=False, control_variates=False
    )
    sampler = started_sampler(measurement, CpuBackend(), count=8)
    space = FockSpace(dynamics)
    parents = dense_states(sampler, space)
    sampler.advance(np.inf)
    found = (
        measurement.features(sampler.plan, sampler.recording.sum_records(np.arange(9)))
        .view(complex)
        .reshape(8, 13, 2, -1)
    )
    for number, psi in enumerate(parents):
        wanted = green_realisation(space, psi, 0, times, seed=7, number=number, stream=2)
        assert np.allclose(found[number, :, :, 0].T, wanted, atol=1e-6)


@pytest.mark.parametrize("precision", ["double", "single"])
@pytest.mark.parametrize("instruction_set", compiled().instruction_sets())
def test_a_column_does_not_depend_on_its_neighbours(instruction_set, precision):
    system, columns = system_of("irlm-9"), []
    for count, threads in ((3, 1), (50, 2)):
        backend = CpuBackend(precision, threads, instruction_set)
        batch = batch_from_pattern(
            system, backend, np.arange(9) % 2, 20.0, count=count, tolerance=1e-3
        )
        batch.advance(Allowance())
        columns.append((batch.export_states(slice(0, 3)), batch.sum_records(np.arange(4))))
    assert all(np.array_equal(*pair) for pair in zip(*columns, strict=True))


@pytest.mark.parametrize("precision", ["double", "single"])
def test_the_same_seed_gives_the_same_bits_on_one_and_two_threads(precision):
    one, two = (
        gpuamea.solve(
            system_of("irlm-7"),
            green=3,
            t_max=3,
            dt=0.5,
            sampling=cpu(threads=n, precision=precision, tolerance=0.01),
        )
        for n in (1, 2)
    )
    assert np.array_equal(one.one_body, two.one_body) and np.array_equal(
        one.one_body_error, two.one_body_error
    )
    assert np.array_equal(one.green.lesser, two.green.lesser)
    assert one.run.simulated_time == two.run.simulated_time


@pytest.mark.parametrize("case", ["dense-5", "irlm-7"])
def test_more_terms_than_an_entry_can_tell_apart(monkeypatch, case):
    """As if a word were as short for these few modes as it is for 26."""
    system = system_of(case)
    monkeypatch.setattr(patterns, "_WORD_BITS", {"dense-5": 9, "irlm-7": 11}[case])
    pattern = np.arange(system.modes) % 2
    assert batch_from_pattern(system, CpuBackend(), pattern, 1).job["bands"] > 1
    found, wanted = first_jumps(system, CpuBackend(), pattern), plain_jumps(system, pattern)
    assert np.allclose(found, wanted, atol=1e-6)


def test_large_sectors_get_narrower_tiles_unless_a_set_is_asked_for(monkeypatch):
    monkeypatch.delenv("GPUAMEA_INSTRUCTIONS", raising=False)
    best = CpuBackend()
    assert best.fitted_to(1716) is best and best.fitted_to(92378).lanes == min(best.lanes, 4)
    assert CpuBackend(instruction_set=best.instruction_set).fitted_to(92378).lanes == best.lanes
