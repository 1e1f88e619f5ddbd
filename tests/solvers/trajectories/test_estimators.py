"""Symmetries, two-body controls and the choice of precision, as users meet them."""

import h5py
import numpy as np
import pytest

import gpuamea
from gpuamea import Anderson, FitOptions, FlatBand, Problem
from gpuamea.solvers.trajectories.measures import correlations
from gpuamea.solvers.trajectories.measures.estimator import Estimator
from gpuamea.solvers.trajectories.measures.green import GreenInFrequency
from gpuamea.solvers.trajectories.measures.steady import SteadyState
from gpuamea.statistics.controls import independent_places
from gpuamea.studies.run import chain_problem
from tests.support import assert_within, changed, cpu, expected, system_of

POSITIVE = FitOptions(rates="positive")


def dot(sites=2, gamma=1.0, **model):
    lead = FlatBand(gamma=gamma, half_width=10, temperature=0.1)
    model = Anderson(**{"interaction": 4, **model})
    return Problem(model=model, leads=lead, bath_sites=sites, fit=POSITIVE)


def variance_of_a_unit_of_time(result, name):
    return np.max(getattr(result, f"{name}_error")) ** 2 * result.run.simulated_time


def test_symmetries_fix_what_they_can():
    half_filled = gpuamea.run(dot(), cpu())
    assert_within(half_filled.occupation, half_filled.occupation_error, 0.5, 2e-6)
    found, exact = gpuamea.run(dot(level=-1), cpu()), gpuamea.run(dot(level=-1), method="exact")
    assert found.occupation[0] == pytest.approx(found.occupation[1], abs=1e-12)
    assert_within(found.occupation, found.occupation_error, exact.occupation, 1e-3)


def test_a_symmetry_that_is_broken_by_a_millionth_is_not_used():
    found = gpuamea.run(dot(level=-1, field=1e-6), cpu())
    assert abs(found.occupation[0] - found.occupation[1]) > 1e-5


def test_the_plain_estimators_use_no_symmetry_and_no_control(tmp_path):
    options = cpu(control_variates=False, roulette=False, tolerance=0.01, output=tmp_path / "a.h5")
    found = gpuamea.solve(system_of("anderson-6"), sampling=options)
    with h5py.File(tmp_path / "a.h5") as file:
        (stage,) = file["stages"].values()
        sums, repeats = stage["state/tally/sums"][()], stage["state/tally/repeats"][()]
    skipped = round(found.binning.burn_in / found.binning.bin_time[0] / repeats)
    means = sums[:, skipped:].mean(axis=(0, 1)) / repeats
    assert np.diag(found.one_body) == pytest.approx(means[:36:7], abs=1e-12)


@pytest.mark.parametrize(("name", "gain"), [("occupation", 10), ("double_occupancy", 3)])
def test_two_body_controls_cut_the_variance(monkeypatch, name, gain):
    problem = dot(3, level=-1, field=0.2)
    found = gpuamea.run(problem, cpu(tolerance=2e-4))
    monkeypatch.setattr(SteadyState, "best_estimator", lambda *_: Estimator())
    one_body = gpuamea.run(problem, cpu())
    assert gain * variance_of_a_unit_of_time(found, name) < variance_of_a_unit_of_time(
        one_body, name
    )
    exact = getattr(gpuamea.run(problem, method="exact"), name)
    assert_within(getattr(found, name), getattr(found, f"{name}_error"), exact, 2e-4)


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(dot(level=-1), id="spin"),
        pytest.param(dot(level=-1, field=0.3), id="field"),
        pytest.param(chain_problem(2, 0.5, 1.2, 0.025, [7], POSITIVE), id="irlm"),
    ],
)
@pytest.mark.parametrize(
    ("tolerance", "seeds"), [(1e-3, 40), pytest.param(1e-4, 160, marks=pytest.mark.validate)]
)
def test_seeds_scatter_as_their_errors_say_around_the_exact_value(problem, tolerance, seeds):
    names = (
        ("occupation", "double_occupancy") if isinstance(problem.model, Anderson) else ("current",)
    )

    def numbers(result, suffix=""):
        return np.hstack([getattr(result, name + suffix) for name in names])

    runs = [gpuamea.run(problem, cpu(seed, tolerance=tolerance)) for seed in range(seeds)]
    misses = [numbers(run) for run in runs] - numbers(gpuamea.run(problem, method="exact"))
    errors = np.array([numbers(run, "_error") for run in runs])
    scatter = np.sqrt(np.mean((misses / errors) ** 2))
    offset = np.abs(misses.mean(axis=0)) / (np.linalg.norm(errors, axis=0) / seeds)
    print(f"scatter over error: {scatter:.2f}; the mean is off by {offset.max():.1f} σ")
    assert errors.max() <= tolerance and 0.8 < scatter < 1.2 and offset.max() < 3


def test_a_short_run_that_has_not_met_a_rare_state_says_so():
    """Most of the double occupancy comes from a few long visits, which some runs do not see."""
    problem = dot(gamma=0.6, interaction=6, level=4.5)
    exact = gpuamea.run(problem, method="exact").double_occupancy
    runs = [gpuamea.run(problem, cpu(seed, tolerance=0.02, trajectories=32)) for seed in range(30)]
    assert min(run.double_occupancy for run in runs) < exact / 2
    for run in runs:
        assert_within(run.double_occupancy, run.double_occupancy_error, exact, 0.02)


def test_a_trap_that_the_symmetry_hides_from_the_occupations_is_waited_for():
    """A strong U binds states outside the band, which fill far more slowly than anything else."""
    problem = chain_problem(6, 0.5, 2.0, 0.025, [5], POSITIVE)
    found = gpuamea.run(problem, cpu(trajectories=2048, tolerance=1))
    exact = gpuamea.run(problem, method="exact").current
    assert_within(found.current, found.current_error, exact, 1e-4, sigmas=3.5)


@pytest.mark.validate
@pytest.mark.parametrize("model", [(6, 0.5, 2.0), (-7, 0.6, 3.0), (3.5, 0.45, 2.3)], ids=str)
def test_many_short_trajectories_have_forgotten_their_start(model):
    problem = chain_problem(*model, 0.025, [5], POSITIVE)
    exact = gpuamea.run(problem, method="exact").current
    runs = [gpuamea.run(problem, cpu(seed, trajectories=4096, tolerance=1)) for seed in range(12)]
    misses = [(run.current - exact) / run.current_error for run in runs]
    print(f"the mean miss is {np.mean(misses):.2f} errors")
    assert abs(np.mean(misses)) < 1


def transformed_defects(self, column):
    """Controls that are formed in time, and then transformed by a plain sum."""
    defects = column.defects()
    defects = defects[..., independent_places(defects)].swapaxes(0, 1)
    phases = np.exp(1j * np.outer(self.omega, self.times[1:]))
    yield slice(None), np.tensordot(phases, defects, 1).swapaxes(0, 1)


def test_equations_formed_in_frequency_cut_the_noise_of_a_weak_interaction(monkeypatch):
    asked = {"sites": 5, "hopping": 0.5, "interaction": 0.1, "omega": np.linspace(-2, 2, 9)}
    same_realisations = cpu(trajectories=512, tolerance=1)
    exact = gpuamea.spectrum(**asked, method="exact", rates="positive").spectrum
    found = gpuamea.spectrum(**asked, sampling=same_realisations).spectrum
    monkeypatch.setattr(GreenInFrequency, "best_estimator", lambda *_: Estimator())
    monkeypatch.setattr(GreenInFrequency, "_controls", transformed_defects)
    as_released = gpuamea.spectrum(**asked, sampling=same_realisations).spectrum
    assert_within(as_released.spectral, as_released.spectral_error, exact.spectral, 0.01)
    largest = as_released.spectral_error.max() / 3
    assert_within(found.spectral, found.spectral_error, exact.spectral, largest)


def test_the_next_equation_cuts_the_variance_of_a_spectrum(monkeypatch):
    asked = {"sites": 5, "hopping": 0.5, "omega": np.linspace(-1, 1, 9)}
    same_realisations = cpu(trajectories=2048, tolerance=1)
    found = gpuamea.spectrum(**asked, sampling=same_realisations).spectrum
    exact = gpuamea.spectrum(**asked, method="exact", rates="positive").spectrum
    assert_within(found.spectral, found.spectral_error, exact.spectral, 0.01)
    monkeypatch.setattr(correlations, "_MOST_COMMUTATOR_ENTRIES", 0)
    first = gpuamea.spectrum(**asked, sampling=same_realisations).spectrum
    assert np.mean(first.spectral_error**2) > 1.3 * np.mean(found.spectral_error**2)


@pytest.mark.validate
@pytest.mark.parametrize("interaction", [1e-3, 0.1])
def test_errors_cover_the_quadrature_where_the_controls_leave_little_noise(interaction):
    asked = {
        "sites": 5,
        "hopping": 0.5,
        "interaction": interaction,
        "omega": np.linspace(-3, 3, 13),
    }
    found = gpuamea.spectrum(**asked, sampling=cpu(tolerance=1e-4)).spectrum
    exact = gpuamea.spectrum(**asked, method="exact", rates="positive").spectrum
    assert_within(found.spectral, found.spectral_error, exact.spectral, 1e-4)


@pytest.mark.parametrize("began_plain", [True, False])
def test_a_resumed_run_keeps_the_estimator_that_it_began_with(tmp_path, monkeypatch, began_plain):
    def choose(plain):
        monkeypatch.undo()
        if plain:
            monkeypatch.setattr(SteadyState, "best_estimator", lambda *_: Estimator())

    system, file = system_of("anderson-6"), tmp_path / "run.h5"
    choose(began_plain)
    unbroken = gpuamea.solve(system, sampling=cpu(trajectories=64))
    first = gpuamea.solve(system, sampling=cpu(trajectories=64, time_limit=1e-6, output=file))
    if began_plain:  # as in the files of release 0.2
        with h5py.File(file, "r+") as stored:
            (stage,) = stored["stages"].values()
            del stage["state/estimator"]
    choose(not began_plain)
    resumed = gpuamea.resume(file, time_limit=None)
    assert first.run.stopped_by == "time_limit"
    assert np.array_equal(resumed.one_body, unbroken.one_body)


@pytest.mark.parametrize(
    ("change", "options", "wanted"),
    [
        ({}, {}, "single"),
        ({"scale": 1e6}, {}, "single"),
        ({}, {"precision": "double"}, "double"),
        ({}, {"tolerance": 1e-6}, "double"),
        ({"interaction": 0}, {}, "double"),
        ({"loss": 1e-5, "gain": 1e-5}, {}, "double"),
        ({"loss": 1e-5, "gain": 1e-5}, {"precision": "single"}, "single"),
    ],
    ids=str,
)
def test_auto_takes_single_precision_where_it_suffices(change, options, wanted):
    system = changed(system_of("dense-5"), **change)
    assert gpuamea.solve(system, sampling=cpu(time_limit=0.01, **options)).run.precision == wanted


def test_a_tighter_tolerance_turns_a_stored_run_to_double_precision(tmp_path):
    system, file = system_of("dense-5"), tmp_path / "run.h5"
    assert gpuamea.solve(system, sampling=cpu(output=file)).run.precision == "single"
    found = gpuamea.resume(file, tolerance=1e-7, time_limit=0.5)
    assert found.run.precision == "double"
    assert_within(found.one_body, found.one_body_error, expected("dense-5")["one_body"], 1e-3)


@pytest.mark.parametrize("gain", [1e-3, 5e-3])
def test_a_control_that_waits_for_an_unseen_event_hides_no_error(gain):
    """Two particles hardly ever meet, so the two-body controls are nearly constant."""
    system = gpuamea.LindbladSystem(
        [[0, 1], [1, -3]], np.diag([0, 0.5]), np.diag([0, gain]), [(0, 1, -2.0)]
    )
    exact = gpuamea.solve(system, method="exact").one_body
    for seed in range(1, 9):
        found = gpuamea.solve(system, sampling=cpu(seed))
        assert_within(found.one_body, found.one_body_error, exact, 1e-3)


def test_a_noisy_estimator_does_not_spoil_a_merger(tmp_path):
    files, problem = [tmp_path / "a.h5", tmp_path / "b.h5"], dot(level=-1)
    good = gpuamea.run(problem, cpu(1, tolerance=3e-4, output=files[0]))
    gpuamea.run(problem, cpu(2, tolerance=3e-3, control_variates=False, output=files[1]))
    merged, exact = gpuamea.merge(files), gpuamea.run(problem, method="exact")
    largest = 1.5 * good.occupation_error.max()
    assert_within(merged.occupation, merged.occupation_error, exact.occupation, largest)
