"""Every solver takes any two-body terms that keep the particle number."""

from functools import cache

import numpy as np
import pytest

import gpuamea
from gpuamea.lindblad.questions import Noise, Steady
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.trajectories.measures.estimator import Estimator
from gpuamea.solvers.trajectories.measures.steady import SteadyState
from tests.oracles.dense import Oracle
from tests.solvers.trajectories.problems import answer, kanamori, random_two_body, spectra
from tests.support import assert_within, cpu

LONG = pytest.mark.validate
SYSTEMS = {
    "one charge": random_two_body(1, [5], acting=4),
    "two charges": random_two_body(2, [3, 2], acting=2),
    "7 modes": random_two_body(3, [7], acting=5),
    "8 modes": random_two_body(4, [4, 4]),
    "kanamori": kanamori(level=0.5),
}
SMALL = ["one charge", "two charges"]
CASES = [*SMALL, *(pytest.param(name, marks=LONG) for name in SYSTEMS if name not in SMALL)]
MODES, TIMES = [0, 1, 4], np.arange(5) * 0.5
ASKED = {"green": MODES, "t_max": TIMES[-1], "dt": TIMES[1]}


@cache
def known(case):
    oracle = Oracle(SYSTEMS[case])
    pairs = [pair[:2] for pair in SYSTEMS[case].interactions]
    return oracle.one_body(), oracle.pair_densities(pairs), *oracle.green(MODES, TIMES)


def assert_solved(found, case, largest_error, floor=1e-8):
    places = (found, "one_body"), (found, "pair_density")
    places += (found.green, "greater"), (found.green, "lesser")
    for (owner, name), exact in zip(places, known(case), strict=True):
        errors = getattr(owner, f"{name}_error")
        assert_within(getattr(owner, name), errors, exact, largest_error, floor=floor)


@pytest.mark.parametrize("method", ["exact", "ci"])
@pytest.mark.parametrize("case", CASES)
def test_without_noise(case, method):
    all_pairs = SYSTEMS[case].modes if method == "ci" else None
    found = gpuamea.solve(SYSTEMS[case], method=method, excitations=all_pairs, **ASKED)
    assert_solved(found, case, 0, floor=1e-4 if method == "ci" else 1e-7)


@pytest.mark.parametrize("controls", [True, False])
@pytest.mark.parametrize("case", CASES)
def test_trajectories(case, controls):
    tolerance = 8e-3 if case in SMALL else 5e-3
    sampling = cpu(tolerance=tolerance, control_variates=controls)
    assert_solved(gpuamea.solve(SYSTEMS[case], sampling=sampling, **ASKED), case, tolerance)


@pytest.mark.parametrize("case", CASES)
def test_the_steady_state_with_controls_is_right_to_a_small_error(case):
    found = gpuamea.solve(SYSTEMS[case], sampling=cpu(tolerance=3e-4))
    assert_within(found.one_body, found.one_body_error, known(case)[0], 3e-4)


@pytest.mark.cuda
@pytest.mark.validate
@pytest.mark.parametrize("matvec", ["fused", "cupy"])
@pytest.mark.parametrize("case", SMALL)
def test_trajectories_on_a_gpu(gpu, case, matvec):
    sampling = gpuamea.Sampling(
        seed=1, device="cuda", matvec=matvec, tolerance=0.03, trajectories=256
    )
    assert_solved(gpuamea.solve(SYSTEMS[case], sampling=sampling, **ASKED), case, 0.03)


@pytest.mark.parametrize("case", [pytest.param("one charge", marks=LONG), *CASES[1:]])
def test_a_spectrum_and_its_commutator(case):
    system, entries = SYSTEMS[case], ((0, 0), (0, 1), (1, 0))
    question = spectra(system, entries, np.array([-1.5, 0, 0.7]))
    found = answer(question, cpu(tolerance=0.03)).samples
    exact = answer(question, method="exact").samples
    wanted = Oracle(system).retarded(entries, question.omega)
    assert exact["retarded"].mean == pytest.approx(wanted, abs=1e-4)
    for name, largest in (("retarded", 0.03), ("commutator", 0.06), ("keldysh", 0.09)):
        assert_within(found[name].mean, found[name].error, exact[name].mean, largest)


@pytest.mark.parametrize("case", CASES)
def test_a_transient(case):
    system = SYSTEMS[case]
    pattern = [1, 0, 0, 1, 1, 0, 1, 0][: system.modes]
    found = gpuamea.evolve(system, pattern, t_max=2, dt=0.5, sampling=cpu(tolerance=5e-3))
    exact = Oracle(system).transient(pattern, TIMES)
    assert_within(found.one_body, found.one_body_error, exact, 5e-3)


def test_orbitals_that_never_mix_are_not_taken_for_a_rare_interaction():
    """G_ab is zero in every realisation, and so F_ab is a multiple of it."""
    question = spectra(kanamori(sites=0), ((0, 0),), np.array([0.0]))
    found = answer(question, cpu(tolerance=1, trajectories=512)).samples["retarded"]
    assert 0 < np.abs(found.floor / found.mean).max() < 1e-4


def test_the_noise_of_a_current():
    plain = SYSTEMS["one charge"]
    loss, gain = np.diag([0.1, 0, 0, 0.5, 0.05]), np.diag([0.1, 0, 0, 0.05, 0.6])
    system = gpuamea.LindbladSystem(plain.hamiltonian, loss, gain, (), plain.two_body)
    found = answer(Noise(dynamics=Dynamics(system), bath=(4,))).samples["noise"]
    exact = Oracle(system).noise((4,))
    assert_within(found.mean, found.error, exact, 0.03 * exact)


def test_the_controls_cut_the_variance_for_kanamori(monkeypatch):
    dynamics = Dynamics(kanamori(level=0.5, interaction=1, hund=0.2))
    question = Steady(dynamics=dynamics, operators=(np.diag(np.eye(8)[0]),))

    def variance(**options):
        outcome = answer(question, cpu(tolerance=0.1, trajectories=128, **options))
        return outcome.samples["observables"].error[0] ** 2 * outcome.simulated_time

    both, plain = variance(), variance(control_variates=False)
    symmetries = SteadyState(dynamics=dynamics).best_estimator(np.eye(8)).symmetries
    monkeypatch.setattr(SteadyState, "best_estimator", lambda *_: Estimator(symmetries))
    one_body = variance()
    assert 10 * one_body < plain and 3 * both < one_body


@pytest.mark.parametrize("change", [{"gain": 1e-4}, {"loss": 1e-4}], ids=str)
def test_exchange_that_hardly_ever_acts_is_in_the_error(change):
    """Two particles, or two holes, hardly ever meet."""
    plain = random_two_body(5, [3])
    rates = change.get("loss", 1) * plain.gamma1, change.get("gain", 1) * plain.gamma2
    moving = [row for row in plain.two_body if set(row[:2]) != set(row[2:4])]
    system = gpuamea.LindbladSystem(plain.hamiltonian, *rates, (), moving)
    oracle = Oracle(system)
    found = gpuamea.solve(system, sampling=cpu(tolerance=5e-3), **ASKED | {"green": [0, 1]})
    assert_within(found.one_body, found.one_body_error, oracle.one_body(), 5e-3)
    for name, exact in zip(("greater", "lesser"), oracle.green([0, 1], TIMES), strict=True):
        errors = getattr(found.green, f"{name}_error")
        assert_within(getattr(found.green, name), errors, exact, 5e-3)
