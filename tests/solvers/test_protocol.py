"""A new solver needs one class and one line in the table."""

from dataclasses import replace

import numpy as np
import pytest

import gpuamea
from gpuamea import FlatBand, Impurity, Problem
from gpuamea.solvers.table import SOLVERS
from tests.solvers.hartree_fock import HartreeFock
from tests.support import SMALL, assert_within, cpu, system_of

LEADS = [FlatBand(gamma=0.5, half_width=8, temperature=0.5, mu=mu) for mu in (0.5, -0.5)]


def double_dot(interaction):
    model = Impurity([[-0.3, 0.4], [0.4, 0.1]], [[0, interaction], [interaction, 0]], spin=False)
    return Problem(model=model, leads=LEADS, orbitals=[0, 1], bath_sites=3)


@pytest.fixture(autouse=True)
def with_hartree_fock(monkeypatch):
    monkeypatch.setitem(SOLVERS, "hf", "tests.solvers.hartree_fock:HartreeFock")
    monkeypatch.setitem(SOLVERS, "noisy", "tests.solvers.hartree_fock:NoisyHartreeFock")


def test_it_serves_run_with_errors_and_a_file(tmp_path):
    """Hartree-Fock is right to first order in U."""
    found = gpuamea.run(double_dot(0.1), method="hf", output=tmp_path / "run.h5")
    free, exact = (gpuamea.run(double_dot(u), method="ci") for u in (0, 0.1))
    assert (found.method, found.rates, found.run) == ("hf", "signed", None)
    for name in ("occupation", "currents"):
        value, right = getattr(found, name), getattr(exact, name)
        assert 0 < np.abs(value - right).max() < 0.1 * np.abs(getattr(free, name) - right).max()
    assert not found.occupation_error.any() and found.occupation_systematic.all()
    assert np.array_equal(gpuamea.load(tmp_path / "run.h5").currents, found.currents)
    resumed = gpuamea.resume(tmp_path / "run.h5", tolerance=1e-5)
    assert resumed.method == "hf" and np.allclose(resumed.currents, found.currents)


def test_it_serves_a_sweep_with_its_derivatives():
    found, exact = (
        gpuamea.sweep(double_dot(0), {"level": [-1, 0, 1]}, cpu(threads=2), method=method)
        for method in ("hf", "ci")
    )
    assert found.method == "hf" and found.finished.all() and not found.failed.any()
    assert np.abs(exact.conductance).min() > 1e-3
    for name in ("current", "conductance", "occupation", "pair_density"):
        assert getattr(found, name) == pytest.approx(getattr(exact, name), abs=1e-6)


def test_one_with_noise_reports_its_seed_and_is_merged(tmp_path, capsys):
    paths = [tmp_path / f"{seed}.h5" for seed in (0, 1)]
    runs = [gpuamea.run(double_dot(1), method="noisy", seed=k, output=paths[k]) for k in (0, 1)]
    assert [own.run.seed for own in runs] == [0, 1] and "quicker" not in capsys.readouterr().err
    merged, plain = gpuamea.merge(paths), gpuamea.run(double_dot(1), method="hf")
    assert_within(merged.currents, merged.currents_error, plain.currents, 1e-3)
    assert np.all(merged.currents_error < 0.8 * runs[0].currents_error)


def test_a_method_that_is_no_name_is_refused():
    with pytest.raises(gpuamea.InputError, match=r"method must be one of .*hf"):
        gpuamea.run(double_dot(1), method=["ci"])


def test_what_it_says_of_itself_holds(monkeypatch):
    with pytest.raises(gpuamea.InputError, match="knows only the steady state"):
        gpuamea.run(replace(double_dot(1), spectrum=True), method="hf")
    assert gpuamea.run(double_dot(1), method="auto").method == "ci"
    monkeypatch.setattr(HartreeFock, "seconds", lambda *_: 0.0)
    assert gpuamea.run(double_dot(1), method="auto").method == "hf"
    assert gpuamea.solve(system_of(SMALL[0]), method="auto").method == "hf"
    monkeypatch.setattr(HartreeFock, "takes_signed_rates", False)
    assert gpuamea.run(double_dot(1), method="hf").rates == "positive"
    with pytest.raises(gpuamea.InputError, match="Hartree-Fock cannot"):
        gpuamea.run(double_dot(1), method="hf", rates="signed")
