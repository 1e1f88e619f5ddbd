import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuamea
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.exact import density_matrix as exact
from tests.oracles import free
from tests.support import SMALL, changed, expected, random_system, system_of


@pytest.mark.parametrize(
    "case", [*SMALL, "irlm-9", pytest.param("irlm-11", marks=pytest.mark.validate)]
)
@pytest.mark.parametrize("scale", [1, 1e-3, 1e3])
def test_steady_state(case, scale):
    result = gpuamea.solve(changed(system_of(case), scale), method="exact")
    assert np.abs(result.one_body - expected(case)["one_body"]).max() < 1e-7
    assert not result.one_body_error.any()


@pytest.mark.parametrize("case", [*SMALL, "irlm-9"])
def test_green_functions(case):
    known = expected(case)["green"]
    green = gpuamea.solve(
        system_of(case), method="exact", green=known["site"], t_max=8, dt=0.5
    ).green
    assert np.allclose(green.times, known["times"])
    assert np.abs(green.greater - known["greater"]).max() < 1e-6
    assert np.abs(green.lesser - known["lesser"]).max() < 1e-6


@given(
    st.integers(0, 10**6),
    st.integers(1, 5),
    st.sampled_from([1e-3, 1, 1e3]),
    st.sampled_from([0, 1e-6, 1, 1e3]),
)
def test_without_interaction_it_is_the_closed_form(seed, modes, loss, gain):
    system = changed(random_system(seed, modes, rank=2, pairs=0), loss=loss, gain=gain)
    assert (
        np.abs(
            gpuamea.solve(system, method="exact").one_body - free.one_body(Dynamics(system))
        ).max()
        < 1e-7
    )


def test_a_stalled_iteration_is_carried_on(monkeypatch):
    """Short restarts stall here as long ones do on a large, stiff system."""
    monkeypatch.setattr(exact, "_RESTART", 1)
    result = gpuamea.solve(system_of("irlm-7"), method="exact")
    assert np.abs(result.one_body - expected("irlm-7")["one_body"]).max() < 1e-7


def test_an_iteration_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(exact, "_RESTART", 1)
    monkeypatch.setattr(exact, "_ROUND", 1)
    with pytest.raises(gpuamea.GpuameaError, match="did not converge"):
        gpuamea.solve(system_of("irlm-7"), method="exact")


def test_an_exceptional_point():
    system = gpuamea.LindbladSystem([[0, 0.5], [0.5, 0]], np.diag([1.25, 0]), np.diag([0.25, 0]))
    assert np.allclose(gpuamea.solve(system, method="exact").one_body, np.eye(2) / 6, atol=1e-8)


def test_a_damped_level_in_closed_form():
    system, times = gpuamea.LindbladSystem([[0.7]], [[0.3]], [[0.1]]), np.arange(5.0)
    assert np.allclose(
        gpuamea.evolve(system, [1], t_max=4, dt=1, method="exact").occupation[:, 0],
        0.25 + 0.75 * np.exp(-0.8 * times),
    )
    result = gpuamea.solve(system, method="exact", green=0, density_correlation=0, t_max=4, dt=1)
    assert np.allclose(result.green.lesser, 0.25j * np.exp(-0.7j * times - 0.4 * times))
    assert np.allclose(
        result.density_correlation.values, 0.25**2 + 0.25 * 0.75 * np.exp(-0.8 * times)
    )


def test_too_large_a_system_is_refused():
    with pytest.raises(gpuamea.InputError, match="--method trajectories"):
        gpuamea.solve(system_of("irlm-15"), method="exact")


def test_a_state_that_the_interaction_traps_is_refused():
    """The vacuum is the steady state, but a particle at the far end all but never leaves."""
    hops = np.diag(np.ones(5), 1)
    pairs = [(0, 2, 19), (1, 2, 12), (0, 3, 19), (2, 3, 19), (0, 4, 15), (0, 5, 14)]
    system = gpuamea.LindbladSystem(
        hops + hops.T, np.diag([0, 0, 0, 0, 0, 0.5]), np.zeros((6, 6)), pairs
    )
    with pytest.raises(gpuamea.InputError, match="not unique within rounding"):
        gpuamea.solve(system, method="exact")
