"""Bands that are centred elsewhere than at 0, and the current of each lead against time."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

import gpuamea
from gpuamea import FlatBand, InputError, Lorentzian, Semicircle
from gpuamea.io.inputs.problems import _SHAPES
from gpuamea.models.leads.lead import Lead
from tests.oracles.free_transient import free_transient
from tests.support import cpu

LEVEL = gpuamea.Impurity([[0.4]], spin=False)
ENERGIES = st.floats(-5, 5)


@given(st.sampled_from([FlatBand, Lorentzian, Semicircle]), ENERGIES, ENERGIES)
def test_a_centre_shifts_the_band(shape, centre, mu):
    moved, plain = shape(center=centre, mu=mu), shape(mu=mu - centre)
    omega = np.linspace(-3.01, 3.02, 14)
    assert np.allclose(moved.retarded(omega + centre), plain.retarded(omega))
    assert np.allclose(moved.imaginary_parts(omega + centre), plain.imaginary_parts(omega))
    assert np.allclose(moved.breakpoints()[[0, -1]], plain.breakpoints()[[0, -1]] + centre)
    assert np.allclose(moved.mirrored().retarded(-omega), -moved.retarded(omega).conj())


def landauer(bias, moving):
    def density(omega):
        centres = np.array([0.5, -0.5]) * bias
        delta = 0.3 * 1.2 / (omega - centres * moving + 1.2j)
        filled = (1 - np.tanh((omega - centres) / 0.4)) / 2
        transmission = 4 * np.prod(delta.imag) / abs(omega - 0.4 - delta.sum()) ** 2
        return transmission * (filled[0] - filled[1]) / (2 * np.pi)

    return quad(density, -12, 12)[0]


def test_bands_that_move_with_mu_meet_landauer_in_a_sweep(tmp_path):
    lead = '[[leads]]\nshape = "lorentzian"\ngamma = 0.3\nhalf_width = 1.2\ntemperature = 0.2\n'
    (path := tmp_path / "level.toml").write_text(
        '[model]\nkind = "impurity"\nspin = false\nhamiltonian = [[0.4]]\n'
        f'{lead}centre = "mu"\n{lead}Center = "MU"\n'
    )
    found = gpuamea.sweep(path, {"bias": [0, 0.05, 3]}, cpu())
    for bias, current, slope in zip([0, 0.05, 3], found.current, found.conductance, strict=True):
        assert current == pytest.approx(landauer(bias, True), rel=0.01, abs=1e-9)
        step = landauer(bias + 0.01, True) - landauer(bias - 0.01, True)
        assert slope == pytest.approx(step / 0.02, rel=0.02)
    assert landauer(3, False) > 1.2 * found.current[2]


@pytest.mark.parametrize("shape", _SHAPES)
def test_a_shapes_breakpoints_hold_its_weight_and_its_parts_agree(shape):
    lead = _SHAPES[shape](half_width=1.5, centre=0.2)
    (first, *_, last), (low, high) = lead.breakpoints(), lead.band()
    outside = np.array([first - 1e-6, last + 1e-6])
    assert np.abs(lead.imaginary_parts(outside)[0]).max() < 1e-6
    omega = np.linspace(low, high, 21)[1:-1] + 0.01
    by_kramers_kronig = Lead._retarded(lead, omega)
    assert np.allclose(lead.retarded(omega), by_kramers_kronig, atol=1e-3)


def test_a_bad_centre_is_named():
    with pytest.raises(InputError, match='number or "mu"'):
        Lorentzian(centre="middle")
    with pytest.raises(InputError, match="the same"):
        Lorentzian(centre=1, center=2)


def test_evolve_gives_the_current_of_each_lead():
    """Two leads share the second orbital, and are not listed side by side."""
    hot, cold = Lorentzian(gamma=0.3, mu=1, temperature=0.5), Lorentzian(gamma=0.2, mu=-1)
    problem = gpuamea.Problem(
        model=gpuamea.Impurity([[0.4, 0.5], [0.5, 0]], spin=False),
        leads=[hot, replace(hot, mu=0), replace(cold, temperature=0.3)],
        orbitals=[1, 0, 1],
    )
    found = gpuamea.evolve(problem, [0, 1], t_max=4, dt=1, method="ci")
    truth = free_transient(problem, [0, 1], found.times)["currents"]
    assert np.all(np.abs(found.currents - truth) <= found.currents_systematic + 1e-4)
    assert found.currents_systematic.max() < 0.1 * np.abs(truth).max()
    assert np.allclose(found.currents[:, [0, 2]].sum(axis=1), found.bath_currents[:, 1])


def test_with_interaction_they_end_at_the_steady_currents():
    leads = [Lorentzian(gamma=0.5, mu=mu, temperature=1) for mu in (1.5, -1.5)]
    problem = gpuamea.Problem(model=gpuamea.Anderson(interaction=2), leads=leads, bath_sites=2)
    found = gpuamea.evolve(problem, t_max=6, dt=3, method="ci")
    steady = gpuamea.run(problem, method="ci", bath_sites=4).currents
    assert np.all(np.abs(found.currents[-1] - steady) <= found.currents_systematic[-1])
    assert found.currents[-1] == pytest.approx(steady, rel=0.05)


def test_auto_keeps_its_choice_for_the_second_evolution():
    leads = [Lorentzian(gamma=0.5, mu=mu, temperature=1) for mu in (1.5, -1.5)]
    problem = gpuamea.Problem(model=gpuamea.Anderson(interaction=2), leads=leads, bath_sites=1)
    asked = {"t_max": 1, "dt": 0.5, "rates": "positive", "sampling": cpu(tolerance=0.02)}
    auto, named = (gpuamea.evolve(problem, method=m, **asked) for m in ("auto", "trajectories"))
    assert np.array_equal(auto.currents, named.currents) and auto.currents[-1].all()


def test_leads_that_differ_by_a_factor_share_in_proportion():
    leads = [Lorentzian(gamma=gamma, temperature=0.5) for gamma in (0.1, 0.3)]
    found = gpuamea.evolve(gpuamea.Problem(model=LEVEL, leads=leads), t_max=2, dt=1, method="ci")
    assert np.allclose(found.currents, found.bath_currents * [0.25, 0.75]) and found.currents.any()


@pytest.mark.parametrize("rates", ["positive", "signed"])
def test_evolve_warns_as_run_does(rates):
    lead = Semicircle(gamma=0.3, half_width=0.3, temperature=0.1)
    problem = gpuamea.Problem(model=LEVEL, leads=lead, bath_sites=2)
    steady = gpuamea.run(problem, method="ci", rates=rates).warnings
    assert any("bound state" in text for text in steady)
    assert set(steady) <= set(gpuamea.evolve(problem, method="ci", rates=rates).warnings)
