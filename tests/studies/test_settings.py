"""What callers pass holds, and what they get is named for what it is."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import gpuamea
from gpuamea import InputError, Sampling
from gpuamea.studies.arguments import problem_file
from gpuamea.studies.sweep import SweepStudy

LEAD = '[[leads]]\nshape = "lorentzian"\ngamma = 0.5\ntemperature = 0.3\n'
DOT = f'[model]\nkind = "anderson"\ninteraction = 2\nlevel = 0\n{LEAD}mu = 1\n{LEAD}[solver]\n'
IN_FILE = {
    "precision": "single",
    "device": "cuda",
    "matvec": "cupy",
    "control_variates": False,
    "roulette": False,
    "checkpoint_every": 1.0,
    "keep_states": 3,
}


@pytest.fixture
def file(tmp_path):
    def with_solver(**keys):
        lines = (f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        (tmp_path / "dot.toml").write_text(DOT + "".join(lines))
        return tmp_path / "dot.toml"

    return with_solver


@pytest.mark.parametrize("name", IN_FILE)
def test_a_default_that_is_passed_overrides_the_file_and_nothing_else(file, name):
    passed = Sampling(**{name: getattr(Sampling(), name)}, tolerance=None)
    for sampling in (passed, replace(passed, seed=3), pickle.loads(pickle.dumps(passed))):
        used = problem_file(file(**IN_FILE, tolerance=0.5), sampling).sampling
        wanted = IN_FILE | {name: getattr(Sampling(), name), "tolerance": 0.5}
        assert {key: getattr(used, key) for key in wanted} == wanted


def test_a_run_takes_them(file):
    path = file(precision="single", device="cuda", bath_sites=1, tolerance=0.1)
    found = gpuamea.run(path, Sampling(precision="double", device="auto"), aim="occupations")
    assert found.run.precision == "double"


def test_what_conflicts_with_an_argument_gives_way(file, cli):
    path = file(accuracy=0.001, method="trajectories")
    found = json.loads(cli("run", path, "--bath-sites 2 --excitations 3 --json").out)
    assert (found["bath_sites"], found["method"], "accuracy" in found) == (2, "ci", False)


def test_natural_calls_work(file):
    found = gpuamea.current(sites=5, tolerance=0.02, seed=4, sampling=Sampling(seed=1, threads=1))
    assert found.run.seed == 4 and found.current_error <= 0.02
    found = gpuamea.run(file(), method="ci", bath_sites=1, fit_window=3)
    assert (found.bath_sites, found.rates) == (1, "positive")
    assert len(gpuamea.spectrum(sites=5, omega=[0, 1], method="ci").spectrum.spectral) == 2


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: gpuamea.current(tol=1), "'tolerance'"),
        (lambda: gpuamea.current(U=1), "'interaction'"),
        (lambda: gpuamea.current(bath_sites=3), "'sites'"),
        (lambda: gpuamea.iv(temprature=1), "'temperature'"),
        (lambda: gpuamea.run("dot.toml", spectrum=True), "Problem"),
        (lambda: gpuamea.read_lead("a.dat", T=1), "'temperature'"),
        (lambda: gpuamea.Anderson(U=3), "'interaction'"),
        (lambda: Sampling(method="ci"), "Problem"),
        (lambda: gpuamea.Problem(tolerance=1), "Sampling"),
    ],
)
def test_others_name_the_right_spelling(call, hint):
    with pytest.raises(InputError, match=hint) as caught:
        call()
    assert isinstance(caught.value, TypeError)


@pytest.mark.parametrize(
    "vary",
    [
        {"temperature": [1, -1]},
        {"level": [0, 1], "temperature_difference": [0, 0.1, 5]},
        {"temperature": [1, 0.01], "temperature_difference": [0, 0.5]},
    ],
)
def test_every_point_is_checked_before_the_first_is_solved(file, vary, monkeypatch):
    monkeypatch.delattr(SweepStudy, "execute")
    with pytest.raises(InputError, match=r"at temperature.* must not be negative"):
        gpuamea.sweep(file(), vary)


def test_run_and_sweep_both_give_the_raw_value_and_the_best_estimate(file, cli):
    words = file(method="ci", bath_sites=2, conductance=False), "--json"
    one = json.loads(cli("run", *words, "-o one.h5").out)
    many = json.loads(cli("sweep", *words, "--vary level=0 -o many.h5").out)
    assert one["currents"] == one["currents_raw"] and many["currents"] == many["currents_best"]
    assert not np.allclose(one["occupation_raw"], one["occupation_best"], rtol=1e-5)
    for name in (f"{x}_{kind}" for x in ("currents", "occupation") for kind in ("raw", "best")):
        assert np.allclose(one[name], many[name][0], rtol=1e-7)
        assert np.allclose(getattr(gpuamea.load("one.h5"), name), one[name])
        assert np.allclose(getattr(gpuamea.load("many.h5"), name), many[name])


def test_the_parts_of_the_systematic_error_add_up_under_their_own_names():
    (point,) = gpuamea.iv(bias=1, sites=(5, 7), method="ci").points
    parts = point.systematic_parts
    total = parts["truncation"] + np.hypot(parts["bath_size"], parts["stand_ins"])
    assert total == pytest.approx(point.systematic_error) and parts["bath_size"] > 0
    assert (parts["scatter"], parts["leave_one_out"]) == (parts["truncation"], parts["bath_size"])
