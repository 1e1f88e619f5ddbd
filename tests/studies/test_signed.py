"""Which runs get signed baths, what they serve, and the guards against their overshoots."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gpuamea
from gpuamea import Anderson, FitOptions, FlatBand, Impurity, InputError, Lorentzian, Problem
from gpuamea.baths.plans import Baths
from gpuamea.baths.signed.matrices import from_poles
from gpuamea.statistics.estimates import Estimate
from gpuamea.studies.steps import refits
from gpuamea.uncertainty.guards import negative_values, warnings_of
from tests import known
from tests.oracles.free_transient import free_transient
from tests.support import cpu

WIDE = FlatBand(half_width=20, temperature=0.02)
COLD = Problem(model=Anderson(interaction=3, level=-1), leads=WIDE, bath_sites=2)
SIGNED = {"method": "ci", "rates": "signed"}
QUICK = {"tolerance": 0.03, "trajectories": 32}


def biased(model, bias=2.0, temperature=0.05, **options):
    leads = [
        replace(WIDE, gamma=0.5, mu=side * bias / 2, temperature=temperature) for side in (1, -1)
    ]
    return Problem(model=model, leads=leads, **options)


@pytest.mark.parametrize(
    ("options", "rates"),
    [
        ({"method": "ci"}, "signed"),
        ({"method": "exact"}, "signed"),
        ({"method": "auto"}, "signed"),
        ({}, "positive"),
        ({"method": "ci", "rates": "positive"}, "positive"),
        ({"method": "ci", "cost": "paper"}, "positive"),
    ],
)
def test_the_kind_of_bath(options, rates):
    result = gpuamea.run(COLD, cpu(**QUICK), **options)
    assert result.rates == rates and result.baths[0].signed == (rates == "signed")
    advised = any("--method auto" in note for note in result.notes or ())
    assert advised == (not options)


def test_an_option_of_the_positive_fit_keeps_its_effect():
    plain, priced = (
        gpuamea.run(replace(COLD, fit=FitOptions(rate_penalty=price)), method="ci")
        for price in (0.01, 3)
    )
    total = [np.trace(r.baths[0].gamma1 + r.baths[0].gamma2).real for r in (plain, priced)]
    assert plain.rates == priced.rates == "positive" and total[1] < total[0]


def test_what_cannot_be_signed_is_refused():
    with pytest.raises(InputError, match="trajectories cannot sample"):
        gpuamea.run(COLD, rates="signed", method="trajectories")
    with pytest.raises(InputError, match="only for positive baths"):
        FitOptions(rates="signed", cost="paper")
    with pytest.raises(InputError, match="rates"):
        gpuamea.run(COLD, rates="negative")


def test_signed_baths_go_into_start_and_into_a_system():
    first = gpuamea.run(COLD, method="exact")
    started = replace(COLD, start=first.baths)
    again = gpuamea.run(started, method="ci")
    assert again.occupation == pytest.approx(first.occupation, abs=1e-4)
    sampled = gpuamea.run(started, cpu(**QUICK))
    assert sampled.rates == "positive" and any("fits anew" in note for note in sampled.notes)
    solved = gpuamea.solve(COLD.model.system(first.baths[0]))
    assert solved.pair_density[0] == pytest.approx(first.double_occupancy, abs=1e-4)
    assert solved.method == "ci" and "negative rates" in solved.notes[0]
    assert solved.run.trajectories == 0


def test_both_solvers_agree_on_everything():
    spectrum = gpuamea.SpectrumOptions(omega=[-1, 0, 0.5])
    problem = biased(Anderson(interaction=2, level=-0.5), bath_sites=2, spectrum=spectrum)
    by_ci, exact = (gpuamea.run(problem, method=method) for method in ("ci", "exact"))
    for name in ("occupation", "double_occupancy", "currents", "heat_currents"):
        assert getattr(by_ci, name) == pytest.approx(getattr(exact, name), abs=3e-4)
    assert by_ci.spectrum.spectral == pytest.approx(exact.spectrum.spectral, abs=3e-4)


@pytest.mark.parametrize(("method", "sites", "allowed"), [("ci", 5, 0.005), ("exact", 3, 0.05)])
def test_noise_and_heat_of_a_cold_level(method, sites, allowed):
    problem = biased(Impurity([[0.4]], spin=False), noise=True, bath_sites=sites)
    result, truth = gpuamea.run(problem, method=method), known.free(problem)
    assert result.rates == "signed"
    for name in ("noise", "currents", "heat_currents"):
        miss = np.abs(getattr(result, name) - truth[name])
        assert np.all(miss <= getattr(result, f"{name}_systematic") + 1e-6), name
        assert np.max(miss) < allowed * np.abs(truth["currents"]).max(), name


def test_an_accuracy_is_met_and_true():
    problem = biased(Anderson(interaction=0, level=0.6, field=0.2), aim="occupations")
    result = gpuamea.run(problem, method="auto", accuracy=0.002)
    assert result.rates == "signed" and result.accuracy_reached <= 0.002
    assert result.occupation == pytest.approx(known.free(problem)["occupation"][0], abs=1e-3)


@pytest.mark.parametrize("rates", ["signed", "positive"])
def test_a_narrow_level_fills_from_a_cold_edge(rates):
    leads = [Lorentzian(gamma=0.006, half_width=1.2, mu=mu, temperature=0.03) for mu in (1.5, -1.5)]
    problem = Problem(model=Impurity([[1.5]], spin=False), leads=leads)
    found = gpuamea.evolve(problem, [0], t_max=150, dt=50, method="exact", rates=rates)
    misses = np.abs(found.occupation[:, 0] - [0, 0.0920, 0.1435, 0.1758])  # by integrals
    assert found.rates == rates and np.all(misses <= found.occupation_systematic[:, 0] + 1e-4)
    if rates == "signed":
        assert misses.max() < 1e-3 and not found.warnings
    else:
        assert "too warm" in found.warnings[0] and np.nanmax(found.occupation_systematic) < 0.15


def test_a_stored_run_resumes_with_its_baths(tmp_path, monkeypatch):
    file = tmp_path / "run.h5"
    first = gpuamea.run(replace(COLD, bath_sites=3), cpu(output=file), method="ci")
    monkeypatch.setattr("gpuamea.baths.signed.matrices.search", None)  # a new fit would fail
    resumed = gpuamea.resume(file, tolerance=1e-6)
    assert np.array_equal(resumed.baths[0].gamma1, first.baths[0].gamma1)
    assert resumed.occupation == pytest.approx(first.occupation, abs=1e-4)
    assert gpuamea.load(file).rates == "signed"


def test_opposite_biases_of_a_sweep_are_as_if_both_were_solved():
    problem = biased(Anderson(interaction=2, level=-0.3), bias=0, temperature=0.3, bath_sites=2)
    both, alone = (gpuamea.sweep(problem, {"bias": values}) for values in ([-1, 1], [-1]))
    assert both.finished.all() and both.current[0] < 0 < both.current[1]
    for name, values in alone.values.items():
        assert both.values[name][0] == pytest.approx(values[0], rel=1e-3, abs=1e-6), name


def test_the_flag_and_the_key(cli):
    Path("dot.toml").write_text(
        'model = {kind = "anderson", interaction = 1}\nleads = [{shape = "flat"}]\n'
        'solver = {bath_sites = 2, method = "exact"}\n'
    )
    for command in ("run dot.toml", "evolve dot.toml --t-max 1 --dt 0.5"):
        for flag, rates in (("", "signed"), ("--rates positive", "positive")):
            assert json.loads(cli(command, flag, "--json").out)["rates"] == rates
    refused = cli("evolve dot.toml --rates signed --method trajectories", status=2)
    assert "trajectories cannot sample" in refused.err


def with_bath(monkeypatch, poles, residues, until_caution=9):
    """Makes the first fits of each size give this bath."""
    fitted = refits.fit_baths

    def fit(session, problems, scales, name, size):
        if scales.caution < until_caution and size == len(poles):
            bath = replace(from_poles(np.array(poles), np.array(residues) + 0j), chi=1.0)
            return [{size: Baths((bath,) * len(problems[0].reservoirs))}]
        return fitted(session, problems, scales, name, size)

    monkeypatch.setattr(refits, "fit_baths", fit)


# Residues are (r^<, r^>) for each pole.
OVERFILLING = [-10j, -1j], [[10, 0], [0, -0.2]]  # Γ^> < 0 near ω = 0
AMPLIFYING = [-10j, -0.5j], [[2, 2], [-0.4, -0.4]]  # Γ < 0 there
LEVEL = Problem(model=Impurity([[0.0]], spin=False), leads=WIDE, bath_sites=2)


def test_an_occupation_above_one_is_reported_as_it_is(monkeypatch):
    with_bath(monkeypatch, *OVERFILLING)
    result = gpuamea.run(LEVEL, method="ci", rates="signed")
    spinful = replace(LEVEL, model=Anderson(interaction=0))
    swept = gpuamea.sweep(spinful, {"level": [0]}, rates="signed")
    evolved = gpuamea.evolve(LEVEL, [1], t_max=3, dt=1, method="exact")
    for found in (result, swept, evolved):
        value, bar = found.occupation[..., 0], found.occupation_systematic[..., 0]
        assert value.max() > 1.01 and "outside [0, 1]" in found.warnings[0]
        assert np.all(value - bar <= 1 + 1e-9)


def test_positive_baths_take_over_from_useless_ones(monkeypatch):
    with_bath(monkeypatch, *OVERFILLING)
    found = gpuamea.run(LEVEL, method="ci")
    assert found.rates == "positive" and any("took over" in note for note in found.notes)
    assert found.occupation == pytest.approx([0.5], abs=0.01)


def test_negative_rates_in_a_system_get_a_warning():
    hopping = [[0, 1, 0], [1, 0, 0.5], [0, 0.5, 0]]
    loss = [[0, 0, 0], [0, -0.15, 0.01], [0, 0.01, -0.1]]
    system = gpuamea.LindbladSystem(hopping, loss, np.diag([0, 0.4, 0.4]))
    for found in (gpuamea.solve(system, method="exact"), gpuamea.evolve(system, [1, 0, 0])):
        assert "modes [1, 2] have negative rates" in found.warnings[0]
        assert "not physical" in found.warnings[1]


def test_the_exact_method_solves_a_cold_dot():
    problem = Problem(model=Anderson(interaction=6), leads=WIDE, bath_sites=3)
    exact, by_ci = (gpuamea.run(problem, method=method) for method in ("exact", "ci"))
    assert exact.rates == "signed"
    assert exact.double_occupancy == pytest.approx(by_ci.double_occupancy, abs=1e-5)


@pytest.mark.parametrize(
    ("bottom", "sites", "by_nrg", "words"),
    [
        (0, 4, 0.776, "moment grows"),
        pytest.param(0, 5, 0.776, "a dip", marks=pytest.mark.validate),
        (0.3, 5, 0.589, None),
    ],
)
def test_a_moment_in_a_dip_is_covered_or_warned_of(bottom, sites, by_nrg, words):
    omega = np.linspace(-10, 10, 2001)
    gamma = bottom + (1 - bottom) * np.minimum(np.abs(omega), 1)
    lead = gpuamea.TabulatedLead(omega, -gamma, temperature=0.01)
    model = Anderson(interaction=4, level=-1.5, field=0.02)
    found = gpuamea.run(Problem(model=model, leads=lead, bath_sites=sites), **SIGNED)
    if words:
        assert words in " ".join(found.warnings)
    else:
        assert abs(found.occupation[0] - by_nrg) < found.occupation_systematic[0] < 0.03


@pytest.mark.parametrize("level", [1.3, 1.5])
def test_a_level_that_empties_near_the_edge_of_a_band(level):
    lead = gpuamea.Semicircle(gamma=0.4, temperature=0.01)
    problem = Problem(model=Impurity([[level]], spin=False), leads=lead, bath_sites=5)
    found = gpuamea.evolve(problem, [1], t_max=20, dt=2.5, method="ci")
    misses = np.abs(
        found.occupation[:, :1] - free_transient(problem, [1], found.times)["occupation"]
    )
    bars = found.occupation_systematic[:, :1]
    assert np.all(misses <= bars + 1e-6) and bars[:3].max() < 0.03  # it grows at late times


def test_a_refit_cures_an_overshoot(monkeypatch):
    with_bath(monkeypatch, *OVERFILLING, until_caution=1)
    for found in (gpuamea.run(LEVEL, method="ci"), gpuamea.evolve(LEVEL, [1], method="exact")):
        assert found.occupation.ravel()[-1] == pytest.approx(0.5, abs=0.01)
        assert not found.warnings and any("fitted again" in note for note in found.notes)


def test_a_growing_mode_is_named(monkeypatch):
    with_bath(monkeypatch, *AMPLIFYING)
    found = gpuamea.evolve(LEVEL, [1], t_max=0.1, dt=0.1, method="exact")
    assert "grow" in found.warnings[0]


def test_an_acausal_self_energy_is_named_or_cured(monkeypatch):
    spectrum = gpuamea.SpectrumOptions(omega=[0.0])
    model, lead = Anderson(interaction=6, level=-1.1), replace(WIDE, temperature=0.01)
    problem = Problem(model=model, leads=lead, bath_sites=3, spectrum=spectrum)
    assert gpuamea.run(problem, method="ci").self_energy.self_energy_retarded.imag.max() < 1e-3
    monkeypatch.setattr(refits, "MOST_CAUTION", 0)
    result = gpuamea.run(problem, method="ci")
    sigma = result.self_energy.self_energy_retarded.imag
    assert "not causal" in result.warnings[0] and sigma.max() > 0
    assert np.all(result.self_energy.self_energy_retarded_systematic.imag >= sigma)


def test_negative_noise_and_spectra_are_overshoots():
    def estimate(value):
        value = np.array(value)
        return Estimate(value, 0 * value, 0 * value, np.zeros((3, *value.shape)))

    for name, bad, good, words in (
        ("noise", -0.01, 0.01, "noise is negative"),
        ("spectral", [0.3, -0.01], [0.3, 0], "spectrum falls"),
    ):
        assert words in warnings_of(negative_values({name: estimate(bad)}))[0]
        assert not warnings_of(negative_values({name: estimate(good)}))


def test_a_moment_too_cold_for_the_sites_says_so():
    lead = FlatBand(half_width=40, temperature=1e-4)
    problem = Problem(model=Anderson(interaction=16, field=1e-3), leads=lead, bath_sites=3)
    assert any("too coarse" in text for text in gpuamea.run(problem, method="ci").warnings)
