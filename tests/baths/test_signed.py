"""Signed baths, and the pins in both kinds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuamea
from gpuamea import Anderson, FlatBand, Lorentzian, Problem, Semicircle, TabulatedLead
from gpuamea.baths.scales import EnergyScales, scales_of
from gpuamea.baths.signed.matrices import from_poles, signed_bath, to_poles
from gpuamea.models.leads.lead import LeadSum
from tests import known

GRID = np.linspace(-8, 12, 401)
LEADS = {
    "flat": FlatBand(half_width=20, temperature=0.01),
    "semicircle": Semicircle(half_width=10, mu=0.7, temperature=0),
    "lorentzian": Lorentzian(half_width=3, temperature=0.1),
    "table": TabulatedLead(GRID, -np.exp(-(((GRID - 2) / 4) ** 2)), mu=0, temperature=0.03),
    "biased": LeadSum(
        tuple(FlatBand(gamma=0.5, half_width=20, mu=mu, temperature=0.05) for mu in (1, -1))
    ),
}


def rates(imaginary_parts):
    """Γ^< and Γ^>"""
    retarded, keldysh = imaginary_parts
    return np.array([keldysh / 4 - retarded / 2, -keldysh / 4 - retarded / 2])


@given(st.integers(2, 7), st.integers(0, 1000))
def test_the_matrices_give_back_their_poles_and_residues(sites, seed):
    random = np.random.default_rng(seed)
    widths = np.geomspace(0.01, 50, sites)
    poles = widths * (random.uniform(-1, 1, sites) - 1j)
    residues = widths[:, None] * (random.uniform(-0.5, 0.5, (sites, 2, 2)) @ [1, 1j])
    residues[-1] += 3 * widths[-1] - 1j * residues.sum(axis=0).imag
    bath = from_poles(poles, residues)
    omega = random.normal(size=20) * np.geomspace(0.01, 50, 20)
    expected = -np.imag(1 / (omega[:, None] - poles) @ residues).T
    assert rates(np.imag(bath.hybridization(omega))) == pytest.approx(expected, abs=1e-8)
    found, found_residues = to_poles(bath)
    order = np.argsort(-found.imag)
    assert found[order] == pytest.approx(poles) and found_residues[order] == pytest.approx(residues)


@pytest.mark.parametrize("name", LEADS)
def test_a_free_level_is_filled_as_by_the_lead(name):
    lead = LEADS[name]
    leads = lead.leads if name == "biased" else [lead]
    problem = Problem(model=Anderson(interaction=0, level=0.8), leads=leads, bath_sites=5)
    result = gpuamea.run(problem, method="ci")
    (bath,) = result.baths
    assert result.occupation == pytest.approx(known.free(problem)["occupation"][0], abs=1e-3)
    assert bath.signed and bath.poles().imag.max() < 0
    vectors = np.linalg.eig(bath.energy - 1j * (bath.gamma1 + bath.gamma2))[1]
    assert np.linalg.cond(vectors) < 20


@given(st.floats(-6, 6))
def test_the_unit_of_energy_does_not_matter(exponent):
    def poles(unit):
        lead = FlatBand(gamma=unit, half_width=20 * unit, mu=0.3 * unit, temperature=0.05 * unit)
        scales = EnergyScales(unit, unit, (-unit, 3 * unit))
        return np.sort(np.abs(signed_bath(lead, 3, scales).poles())) / unit

    assert poles(10**exponent) == pytest.approx(poles(1.0), rel=0.02)


def test_a_symmetric_problem_gets_a_symmetric_bath():
    problem = Problem(model=Anderson(interaction=6), leads=LEADS["flat"])
    bath, omega = signed_bath(LEADS["flat"], 5, scales_of(problem)), np.geomspace(1e-3, 30, 40)
    lesser = rates(np.imag(bath.hybridization(omega)))[0]
    assert rates(np.imag(bath.hybridization(-omega)))[1] == pytest.approx(lesser, abs=1e-7)


@pytest.mark.parametrize("rates", ["signed", "positive"])
def test_pins_keep_leaks_from_outrunning_cotunnelling(rates, monkeypatch):
    """QmeQ has I = 7.5e-5, to second order in Γ."""
    leads = [FlatBand(gamma=0.04, half_width=4000, mu=mu, temperature=1) for mu in (5, -5)]

    def miss():
        problem = Problem(model=Anderson(interaction=40, field=4), leads=leads, bath_sites=4)
        return abs(gpuamea.run(problem, method="ci", rates=rates).currents[0] / 7.5e-5 - 1)

    pinned = miss()
    monkeypatch.setattr("gpuamea.baths.scales.transitions_of", lambda *_: {})
    scales_of.cache_clear()
    plain = miss()
    scales_of.cache_clear()
    print(f"misses {pinned:.0%} with pins, and {plain:.0%} without")
    assert pinned < 0.1 and plain > 0.5
