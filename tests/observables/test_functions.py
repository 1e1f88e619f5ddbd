"""Susceptibilities and Matsubara functions, and how they reach tables, files and sweeps."""

import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import polygamma

import gpuamea
from gpuamea import Anderson, FlatBand, Impurity, InputError, Lorentzian, Problem
from gpuamea import SusceptibilityOptions as On
from tests.support import POSITIVE, assert_within, cpu

LONG = pytest.mark.validate
WARM = FlatBand(half_width=10, temperature=0.3, mu=0.2)
DOT = Problem(model=Anderson(interaction=3, level=-1, field=0.1), leads=WARM, bath_sites=3)
HUND = """[model]
kind = "impurity"
hamiltonian = [[-1.2, 0.2], [0.2, -0.9]]
kanamori = { interaction = 1.5, hund = 0.3 }
[[leads]]
shape = "semicircle"
half_width = 4
temperature = 0.4
couplings = { real = [1, 0.4], imag = [0, 0.3] }
polarization = 0.2
[solver]
method = "ci"
bath_sites = 2
[measure]
susceptibility = true
omega = [-1, 0, 1, 2]
matsubara = 3
"""


def test_a_free_level_in_a_wide_band():
    """∂n/∂μ of a spin is Re ψ'(½ + (Γ + iε)/2πT)/2π²T; ψ' of a complex number is a series."""
    temperature, level = 0.1, 0.4
    z = 0.5 + (1 + 1j * level) / (2 * np.pi * temperature)
    trigamma = np.sum(1 / (z + np.arange(10**5)) ** 2) + polygamma(1, z.real + 10**5)
    exact = trigamma.real / (2 * np.pi**2 * temperature)
    lead = FlatBand(half_width=1e3, temperature=temperature)
    problem = Problem(model=Anderson(interaction=0, level=level), leads=lead, susceptibility=True)
    result = gpuamea.run(problem, method="ci", bath_sites=4)
    assert result.static_charge_susceptibility_best == pytest.approx(2 * exact, rel=1.5e-3)
    miss = abs(result.static_spin_susceptibility - exact / 2)
    assert miss < result.static_spin_susceptibility_systematic + 1e-3 * exact < 0.02 * exact
    # The best estimate has the true leads, where the fluctuation-dissipation theorem is exact.
    expected = np.tanh(result.omega / (2 * temperature)) * result.spin_correlation_best
    raw = np.tanh(result.omega / (2 * temperature)) * result.spin_correlation
    violation = np.abs(result.spin_susceptibility_best.imag - expected).max()
    assert violation < 0.3 * np.abs(result.spin_susceptibility.imag - raw).max()


@pytest.mark.parametrize("bias", [0, 1.5])
def test_the_static_values_are_derivatives(bias):
    problem = replace(DOT, leads=[replace(WARM, gamma=0.5)] * 2).displaced(bias)
    result = gpuamea.run(problem, method="ci", susceptibility=On(omega=[0]))

    def occupations(**changes):
        system = replace(problem.model, **changes).system(result.baths[0])
        return np.diag(gpuamea.solve(system, excitations=8).one_body).real[[0, 4]]

    up, down = (occupations(field=0.101) - occupations(field=0.099)) / 0.004
    assert result.static_spin_susceptibility == pytest.approx((up - down) / 2, rel=1e-3)
    slope = (occupations(level=-1.001) - occupations(level=-0.999)).sum() / 0.002
    assert result.static_charge_susceptibility == pytest.approx(slope, rel=1e-3)
    assert result.spin_susceptibility == pytest.approx([result.static_spin_susceptibility])


def test_a_blockaded_moment_follows_curies_law():
    lead = FlatBand(gamma=0.02, half_width=20, temperature=0.5)
    problem = Problem(model=Anderson(interaction=10), leads=lead, susceptibility=On(omega=[0, 1]))
    result = gpuamea.run(problem, method="ci", bath_sites=4)
    miss = result.static_spin_susceptibility - 1 / (4 * 0.5)
    assert abs(miss) < min(0.02, result.static_spin_susceptibility_systematic + 0.003)
    assert abs(result.spin_susceptibility[1]) < 1e-3


def test_the_fluctuation_dissipation_theorem():
    result = gpuamea.run(DOT, method="ci", bath_sites=4, susceptibility=True)
    for kind in ("spin", "charge"):
        response = getattr(result, f"{kind}_susceptibility")
        expected = np.tanh(result.omega / 0.6) * getattr(result, f"{kind}_correlation")
        assert response.imag == pytest.approx(expected, abs=0.01 * expected.max())
        assert response == pytest.approx(response[::-1].conj())


def test_all_methods_agree():
    asked = replace(
        DOT, bath_sites=2, fit=POSITIVE, susceptibility=On(omega=[-1, 0.3]), matsubara=3
    )
    exact, found = (gpuamea.run(asked, method=method) for method in ("exact", "ci"))
    sampled = gpuamea.run(asked, cpu(tolerance=0.01))
    for name in (
        "static_spin_susceptibility",
        "spin_susceptibility",
        "charge_susceptibility",
        "spin_correlation",
        "matsubara_green",
        "matsubara_self_energy",
    ):
        assert getattr(found, name) == pytest.approx(getattr(exact, name), abs=3e-4), name
        errors = getattr(sampled, f"{name}_error")
        assert_within(getattr(sampled, name), errors, getattr(exact, name), 0.05, floor=1e-5)


def test_matsubara_functions_are_the_hilbert_transform_of_the_spectrum():
    problem = replace(DOT, leads=Lorentzian(half_width=3, temperature=0.3, mu=0.2), spectrum=True)
    result = gpuamea.run(problem, method="ci", matsubara=2000)
    omega, points = result.spectrum.omega, 0.2 + 1j * result.matsubara_frequencies
    assert points[:2].imag == pytest.approx([0.3 * np.pi, 0.9 * np.pi])
    transform = np.trapezoid(result.spectrum.spectral[:, None] / (points[:4, None] - omega), omega)
    assert result.matsubara_green[:, 0, 0, :4] == pytest.approx(transform, abs=5e-4)
    # Σ → U n + U² n (1 − n)/iω, with the n of the other spin.
    other, tail = result.occupation[::-1], result.matsubara_self_energy[:, 0, 0, -1]
    assert tail.real == pytest.approx(3 * other, abs=1e-3)
    assert -tail.imag * points[-1].imag == pytest.approx(9 * other * (1 - other), rel=0.01)


def test_a_bound_state_counts_on_the_imaginary_axis():
    lead = gpuamea.Semicircle(gamma=0.2, half_width=1, temperature=0.1, couplings=[1, 1j])
    h = np.array([[3.0, 0.1], [0.1, 0.0]])
    result = gpuamea.run(
        Problem(model=Impurity(h, spin=False), leads=lead, matsubara=2), method="ci"
    )
    z = 1j * result.matsubara_frequencies[:, None, None]
    delta = 0.2 * (z - np.sqrt(z - 1) * np.sqrt(z + 1)) * np.array([[1, -1j], [1j, 1]])
    exact = np.linalg.inv(z * np.eye(2) - h - delta)
    assert result.matsubara_green[0] == pytest.approx(np.moveaxis(exact, 0, -1), abs=1e-8)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"matsubara": 5, "leads": [WARM, replace(WARM, mu=0)]}, "needs equilibrium"),
        ({"matsubara": 5, "leads": replace(WARM, temperature=0)}, "temperature above zero"),
        ({"matsubara": True}, "whole number"),
        ({"matsubara": 10**6}, "from 0 to 10000"),
        ({"susceptibility": "yes"}, "True or SusceptibilityOptions"),
        ({"aim": "susceptibility"}, "none is asked for"),
        (
            {"susceptibility": On(omega=[0]), "spectrum": gpuamea.SpectrumOptions(omega=[1])},
            "share their omega",
        ),
    ],
)
def test_refusals(changes, cause):
    with pytest.raises(InputError, match=cause):
        replace(DOT, **changes)


def test_tables_files_and_figures(cli, tmp_path):
    (tmp_path / "hund.toml").write_text(HUND)
    printed = cli("run hund.toml -o run.h5 --csv run.csv --plot run.png").out
    for words in ("spin susceptibility", "Im χ charge", "Re Σ 1 1 ↓", "Im ⟨c†c⟩ 0 1 ↑"):
        assert words in printed
    tree = json.loads(cli("show run.h5 --json").out)
    shapes = {"one_body": (2, 2, 2), "spin_susceptibility": (4,), "matsubara_green": (2, 2, 2, 3)}
    for name, shape in shapes.items():
        for end in ("", "_error", "_systematic"):
            assert np.shape(tree[name + end]["imag"]) == shape
    assert tree["leads"][0]["couplings"]["imag"] == [0, 0.3]
    rows = list(csv.DictReader((tmp_path / "run.csv").read_text().splitlines()))
    assert float(rows[1]["spin_susceptibility_real"]) == tree["static_spin_susceptibility"]
    assert (
        float(rows[2]["matsubara_green_0_1_down_imag"])
        == tree["matsubara_green"]["imag"][1][0][1][2]
    )
    assert rows[3]["matsubara_frequency"] == "" and (tmp_path / "run.png").stat().st_size > 10_000
    assert json.loads(cli("resume run.h5 --json").out)["matsubara_green"] == tree["matsubara_green"]


def test_a_sweep_over_hunds_coupling(cli, tmp_path):
    (tmp_path / "hund.toml").write_text(HUND)
    words = "sweep hund.toml --vary hund=0,0.3 --threads 1 --json --csv all.csv --plot all.png"
    tree, alone = json.loads(cli(words).out), gpuamea.run(tmp_path / "hund.toml")
    weak, strong = tree["static_spin_susceptibility_raw"]
    assert strong == pytest.approx(alone.static_spin_susceptibility) and strong > 1.1 * weak
    assert np.shape(tree["matsubara_green"]["real"]) == (2, 2, 2, 2, 3)
    assert len((tmp_path / "all.csv").read_text().splitlines()) == 1 + 2 * 4
    assert "needs two leads" in cli("sweep hund.toml --vary bias=0,1", status=2).err


def test_an_accuracy_is_on_the_susceptibility():
    problem = replace(DOT, susceptibility=On(omega=[0]))
    result = gpuamea.run(problem, method="auto", accuracy=0.05)
    relative = result.static_spin_susceptibility_systematic / result.static_spin_susceptibility
    assert result.accuracy_reached == pytest.approx(relative) and relative < 0.05


def test_a_dmft_loop_ends_with_them():
    lattice = gpuamea.Bethe(temperature=0.1)
    result = gpuamea.dmft(Anderson(interaction=0), lattice, bath_sites=2, matsubara=2)
    z = result.matsubara_frequencies
    assert result.matsubara_green[0, 0, 0] == pytest.approx(2j * (z - np.hypot(z, 1)), abs=3e-3)


def test_a_response_that_vanishes_is_no_overshoot(caplog):
    """One bath site fills all energies alike, so nothing responds, and the sign is rounding's."""
    caplog.set_level("INFO", "gpuamea")
    lead = Lorentzian(gamma=0.5, mu=0.6, temperature=0.3)
    for level in np.linspace(-1, 1, 6):
        model = Anderson(interaction=1, level=level)
        problem = Problem(model=model, leads=lead, susceptibility=On(omega=[0.3]))
        result = gpuamea.run(problem, method="ci", bath_sites=1)
        assert abs(result.static_spin_susceptibility) < 1e-12
        assert "oversho" not in caplog.text + "".join(result.warnings)


def test_a_nearly_dark_state_responds():
    """Its lifetime grows as the inverse square of the splitting, and S(0) with it."""
    leads = [
        Lorentzian(gamma=0.2, half_width=4, temperature=0.1, mu=mu, couplings=[1, 1])
        for mu in (0.5, -0.5)
    ]

    def solved(splitting, method):
        h = np.diag([0.3 - splitting, 0.3 + splitting])
        problem = Problem(model=Impurity(h, [[0, 2], [2, 0]], spin=False), leads=leads)
        problem = replace(problem, susceptibility=On(omega=[0, 0.5]), bath_sites=2)
        return gpuamea.run(problem, method=method, rates="positive")

    dark, brighter = solved(2e-4, "ci"), solved(2e-2, "exact")
    for name, factor in (("static_charge_susceptibility", 1), ("charge_correlation", [1e4, 1])):
        assert getattr(dark, name) == pytest.approx(getattr(brighter, name) * factor, rel=0.02)


def test_an_evolution_names_its_orbitals(cli, tmp_path):
    (tmp_path / "hund.toml").write_text(HUND)
    printed = cli("evolve hund.toml --occupations 0,1,0,0 --t-max 0.1 --dt 0.1 --plot n.png").out
    titles, _, start = (re.split(r"\s{2,}", line) for line in printed.splitlines()[:3])
    assert start[titles.index("⟨n⟩ of orbital 1 ↑")].startswith("1")
