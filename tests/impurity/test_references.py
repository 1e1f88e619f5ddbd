"""Against values from other methods. Γ is −Im Δ^R(0) of all leads, and d is ⟨n↑n↓⟩."""

import numpy as np
import pytest

import gpuamea
from gpuamea import Anderson, FlatBand, Problem, Semicircle, SpectrumOptions
from gpuamea.impurity.irlm import self_dual_noise
from tests.support import cpu

LONG = pytest.mark.validate
# By J' and V: where baths of 13 to 17 sites settle, at U = 2 and T = 0.025.
LATTICE = {
    (0.5, 0.6): 0.0941,
    (0.5, 1.2): 0.1697,
    (0.5, 2.0): 0.1726,
    (0.2, 0.6): 0.0501,
    (0.2, 1.2): 0.0377,
    (0.2, 2.0): 0.0296,
}
# U, ε, the lead and d. The first two are from NRG, in the guide of TRIQS/nrgljubljana_interface and
# an example of rokzitko/nrgljubljana; the third is from the Graz AMEA code, as quoted in
# mazzocch/neq-kk-ipt-solver.
DOUBLE_OCCUPANCIES = [
    (1, -0.5, {"gamma": 0.098175, "half_width": 1, "temperature": 1e-5}, 0.05975),
    (1, -0.3, {"gamma": 0.1, "half_width": 10, "temperature": 1e-3}, 0.0485),
    (5.5, 0, {"gamma": 0.9997, "half_width": 10, "edge_width": 0.5, "temperature": 0.05}, 0.02433),
]


@LONG
@pytest.mark.parametrize(("hopping", "bias"), LATTICE)
def test_the_irlm_without_extrapolation(hopping, bias):
    truth = LATTICE[hopping, bias]
    sampling = cpu(precision="single", tolerance=1e-3 * truth)
    (point,) = gpuamea.iv(hopping=hopping, bias=bias, sites=[11, 13], sampling=sampling).points
    misses = [size.current / truth - 1 for size in point.sizes]
    systematic = point.sizes[1].current_systematic / truth
    print(f"misses {misses[0]:+.1%} and {misses[1]:+.1%}; systematic {systematic:.1%}")
    assert abs(misses[0]) < 0.02 and abs(misses[1]) < 0.01 and systematic < 0.03


@pytest.mark.parametrize("unit", [1, pytest.param(1e-3, marks=LONG), pytest.param(700, marks=LONG)])
@pytest.mark.parametrize(("interaction", "level", "lead", "truth"), DOUBLE_OCCUPANCIES)
def test_double_occupancies_in_any_unit(interaction, level, lead, truth, unit):
    problem = Problem(
        model=Anderson(interaction=unit * interaction, level=unit * level),
        leads=FlatBand(**{name: unit * value for name, value in lead.items()}),
        bath_sites=5,
    )
    result = gpuamea.run(problem, cpu(), method="ci")
    miss, systematic = result.double_occupancy - truth, result.double_occupancy_systematic
    print(f"miss {miss:+.4f}, systematic {systematic:.4f}")
    assert abs(miss) < 0.003 and abs(miss) < 1.5 * systematic < 0.03


def at_zero_temperature(interaction, bath_sites):
    problem = Problem(
        model=Anderson(interaction=interaction),
        leads=FlatBand(half_width=20, temperature=0),
        bath_sites=bath_sites,
        spectrum=SpectrumOptions(omega=[0.0]),
    )
    return gpuamea.run(problem, cpu(), method="ci")


@LONG
@pytest.mark.parametrize(
    ("interaction", "bath_sites", "allowed", "bethe_ansatz"),
    [(2, 5, 0.02, 0.8163), (4, 6, 0.02, 0.4954), (6, 6, 0.05, None)],
)
def test_friedel_and_the_quasiparticle_weight(interaction, bath_sites, allowed, bethe_ansatz):
    result = at_zero_temperature(interaction, bath_sites)
    height, weight = np.pi * result.spectrum.spectral[0, 0], result.quasiparticle_weight[0]
    print(f"πΓA(0) = {height:.3f}, Z = {weight:.3f}, K = {result.excitations}", result.warnings)
    assert height == pytest.approx(1, abs=allowed)
    assert bethe_ansatz is None or weight == pytest.approx(bethe_ansatz, rel=0.1)


@pytest.mark.parametrize("excitations", [1, 2, 3, 4, pytest.param(5, marks=LONG)])
def test_strong_coupling_is_right_or_flagged_at_every_truncation(excitations):
    interaction, level, lead, truth = DOUBLE_OCCUPANCIES[0]
    model = Anderson(interaction=interaction, level=level)
    problem = Problem(model=model, leads=FlatBand(**lead), bath_sites=5, excitations=excitations)
    result = gpuamea.run(problem, cpu())
    flagged = any(f"K = {excitations} has not been shown" in text for text in result.warnings)
    assert flagged or abs(result.double_occupancy - truth) < 0.003


@LONG
@pytest.mark.parametrize(
    ("interaction", "truth"), [(0, 0.991), (2, 0.896), (4, 0.689), (6, 0.488), (8, 0.336)]
)
def test_currents_under_bias(interaction, truth):
    """2πI/Γ for one spin, from the tensor-network results in guochu/GTEMPO."""
    leads = [Semicircle(gamma=0.5, half_width=20, mu=mu, temperature=0) for mu in (0.5357, -0.5357)]
    problem = Problem(model=Anderson(interaction=interaction), leads=leads, bath_sites=6)
    result = gpuamea.run(problem, cpu(), method="ci")
    found, systematic = np.pi * result.currents[0], np.pi * result.currents_systematic[0]
    print(f"miss {found / truth - 1:+.1%}, systematic {systematic / truth:.1%}")
    assert found == pytest.approx(truth, rel=0.05)


@LONG
@pytest.mark.parametrize("hopping", [0.2, 0.5])
def test_the_noise_of_the_self_dual_irlm(hopping):
    exact = self_dual_noise(2, hopping)
    sampling = cpu(precision="single", tolerance=0.012 * exact)
    result = gpuamea.current(hopping=hopping, bias=2, noise=True, sampling=sampling)
    print(f"miss {result.noise / exact - 1:+.1%} ± {result.noise_error / exact:.1%}")
    assert result.noise == pytest.approx(exact, rel=0.05)
