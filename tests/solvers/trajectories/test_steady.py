import numpy as np
import pytest

import gpuamea
from gpuamea.lindblad.system import Dynamics
from tests.oracles import free
from tests.oracles.free import current_operator
from tests.support import SMALL, assert_within, changed, cpu, expected, system_of

LONG = pytest.mark.validate
PRECISIONS = pytest.mark.parametrize("precision", ["double", "single"])


@PRECISIONS
@pytest.mark.parametrize("controls", [True, pytest.param(False, marks=LONG)])
@pytest.mark.parametrize(
    "scale", [1, pytest.param(1e-3, marks=LONG), pytest.param(1e3, marks=LONG)]
)
@pytest.mark.parametrize("case", [*SMALL, "irlm-9", "irlm-11"])
def test_cases(case, scale, controls, precision):
    result = gpuamea.solve(
        changed(system_of(case), scale),
        sampling=cpu(precision=precision, control_variates=controls),
    )
    assert result.run.stopped_by == "tolerance" and not result.warnings
    assert_within(result.one_body, result.one_body_error, expected(case)["one_body"], 1e-3)


@PRECISIONS
@pytest.mark.parametrize("controls", [True, False])
@pytest.mark.parametrize(
    "change",
    [
        {"scale": 1e-3},
        {"scale": 1e3},
        {"loss": 30, "gain": 30},
        {"gain": 1e-3},
        {"gain": 1e-7},
        {"gain": 0},
        {"loss": 1e-3},
        {"loss": 0.02, "gain": 0.02},
    ],
    ids=str,
)
def test_extreme_systems(change, controls, precision):
    system = changed(system_of("dense-5"), **change)
    result = gpuamea.solve(
        system, sampling=cpu(precision=precision, control_variates=controls, tolerance=3e-3)
    )
    exact = gpuamea.solve(system, method="exact")
    assert_within(result.one_body, result.one_body_error, exact.one_body, 3e-3)
    assert_within(result.pair_density, result.pair_density_error, exact.pair_density, 0.02)


@PRECISIONS
@pytest.mark.parametrize(
    "change",
    [pytest.param({"loss": 30, "gain": 30}, marks=LONG), {"gain": 1e-3}, {"loss": 1e-4}],
    ids=str,
)
@pytest.mark.parametrize(
    "case",
    ["two-modes", "anderson-6", "irlm-7", pytest.param("dense-5", marks=LONG)],
)
def test_stiff_and_nearly_empty_cases(case, change, precision):
    """Where particles or holes hardly ever meet, the controls alone would claim an exact result."""
    system = changed(system_of(case), **change)
    result = gpuamea.solve(system, sampling=cpu(precision=precision, trajectories=64))
    assert_within(
        result.one_body, result.one_body_error, gpuamea.solve(system, method="exact").one_body, 1e-3
    )


@pytest.mark.parametrize("controls", [True, False])
def test_without_interaction_it_is_the_closed_form(controls):
    system = changed(system_of("irlm-9"), interaction=0)
    result = gpuamea.solve(system, sampling=cpu(control_variates=controls, tolerance=3e-3))
    assert_within(
        result.one_body,
        result.one_body_error,
        free.one_body(Dynamics(system)),
        3e-4 if controls else 3e-3,
    )


@PRECISIONS
@pytest.mark.parametrize(
    "scale", [1, pytest.param(1e-3, marks=LONG), pytest.param(1e3, marks=LONG)]
)
def test_the_current_of_irlm_13(scale, precision):
    system, known = system_of("irlm-13"), expected("irlm-13")
    result = gpuamea.solve(
        changed(system, scale), sampling=cpu(precision=precision, tolerance=2e-3)
    )
    operator = current_operator(system)
    error = np.sum(np.abs(operator) * result.one_body_error.imag) + known["current_error"]
    assert_within(np.sum(operator * result.one_body).real, error, known["current"], 1e-3, sigmas=4)


@pytest.mark.parametrize(
    ("case", "controls", "trajectories", "tolerance"),
    [
        ("irlm-7", True, 64, 1e-2),
        ("dense-5", False, 64, 1e-2),
        ("dense-5", True, 2, 1e-2),
        pytest.param("irlm-9", True, None, 1e-3, marks=LONG),
        pytest.param("irlm-9", True, 16, 1e-2, marks=LONG),
        pytest.param("irlm-9", False, None, 3e-3, marks=LONG),
    ],
)
def test_the_scatter_of_seeds_matches_the_error(case, controls, trajectories, tolerance):
    system, known, scores = system_of(case), expected(case)["one_body"], []
    for seed in range(40):
        result = gpuamea.solve(
            system,
            sampling=cpu(
                seed, control_variates=controls, trajectories=trajectories, tolerance=tolerance
            ),
        )
        miss, error = result.one_body - known, result.one_body_error
        upper = np.triu_indices(system.modes, 1)
        scores.append(
            [
                *np.diag(miss.real / error.real),
                *(miss.real / error.real)[upper],
                *(miss.imag[upper] / error.imag[upper]),
            ]
        )
    print(f"scatter over error: {np.sqrt(np.mean(np.square(scores))):.3f}")
    # The shortest runs with two-body controls widen their errors for unseen events.
    assert (0.8 if controls else 0.88) < np.sqrt(np.mean(np.square(scores))) < 1.12
    assert np.abs(np.mean(scores, axis=0)).max() < 4.5 / np.sqrt(40)


def test_controls_of_all_but_empty_modes_do_no_harm():
    """Particles enter at one end of a strongly damped chain, and hardly get to the other."""
    hops = np.diag([0.3, 0.5j, 0.4, 0.2, 0.5], 1)
    system = gpuamea.LindbladSystem(
        hops + hops.conj().T + np.diag([7.5, 1.8, 1, -0.5, -1, -0.5]),
        np.diag([2.4, 1.8, 3, 1.6, 3, 3.1]),
        np.diag([4.0, 0, 0, 0, 0, 0]),
        [(1, 3, -3), (2, 3, -3), (2, 4, -3), (0, 5, -2), (1, 5, -2)],
    )
    exact = gpuamea.solve(system, method="exact").one_body
    for seed in range(4):
        result = gpuamea.solve(system, sampling=cpu(seed, tolerance=2e-3))
        assert_within(result.one_body, result.one_body_error, exact, 2e-3)


def test_relaxation_much_slower_than_without_interaction():
    """A level at resonance without interaction; with it, a full neighbour holds it far off."""
    hamiltonian = np.diag([0, 0, 0.0])
    hamiltonian[0, 1] = hamiltonian[1, 0] = 0.3
    system = gpuamea.LindbladSystem(
        hamiltonian, np.diag([0.25, 0.001, 0]), np.diag([0.25, 0, 1]), [(1, 2, 16.0)]
    )
    result = gpuamea.solve(system, sampling=cpu(tolerance=0.03, control_variates=False))
    assert result.binning.burn_in > 300
    assert_within(
        result.one_body, result.one_body_error, gpuamea.solve(system, method="exact").one_body, 0.03
    )


def test_a_run_that_ends_too_early_says_so():
    result = gpuamea.solve(system_of("irlm-11"), sampling=cpu(time_limit=1e-6))
    assert result.run.stopped_by == "time_limit" and "stationary" in result.warnings[0]
    assert np.isfinite(result.one_body).all()


@LONG
def test_control_variates_cut_the_variance_tenfold():
    errors = [
        gpuamea.current(sampling=cpu(threads=2, control_variates=controls, tolerance=tolerance))
        for controls, tolerance in ((True, 1e-4), (False, 3e-4))
    ]
    controlled, plain = (r.current_error**2 * r.run.simulated_time for r in errors)
    print(f"variance ratio: {plain / controlled:.1f}")
    assert plain > 10 * controlled
