from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import gpuamea
from gpuamea import Anderson, Irlm, Problem, Semicircle, SpectrumOptions
from gpuamea.lindblad.system import Dynamics
from gpuamea.models.irlm import biased_chains, landauer_current, self_dual_current
from gpuamea.models.leads.lead import fermi
from tests.oracles import free
from tests.support import POSITIVE, assert_within, cpu, expected

LONG = pytest.mark.validate
LEADS = [
    Semicircle(gamma=0.3, half_width=4, mu=0.5, temperature=0.2),
    Semicircle(gamma=0.2, half_width=4, mu=-0.5, temperature=0.3),
]


def test_closed_forms():
    assert [self_dual_current(v, 0.5) for v in (0.6, 1.2, -2)] == pytest.approx(
        [0.095290, 0.171772, -0.175386], abs=1e-6
    )
    assert [self_dual_current(v, 0.2) for v in (0.8, 1.2, 2)] == pytest.approx(
        [0.046024, 0.038101, 0.029626], abs=1e-6
    )
    found = [landauer_current(Irlm(), *biased_chains(v, 0.025)) for v in (0.6, 1.2, 2)]
    assert found == pytest.approx([0.089351, 0.154000, 0.201947], abs=1e-6)


@pytest.mark.parametrize("sites", [7, 13])
def test_the_current_from_the_leads_on(sites):
    """The reference cases have baths of the same χ, fitted independently."""
    result = gpuamea.current(sites=sites, cost="paper", sampling=cpu())
    assert_within(
        result.current, result.current_error, expected(f"irlm-{sites}")["current"], 1e-3, floor=5e-4
    )


def test_the_current_is_odd_in_the_bias_and_extrapolates_to_landauer():
    result = gpuamea.iv(
        interaction=0,
        bias=[-1.2, 0, 1.2],
        sites=[7, 9, 11],
        cost="paper",
        sampling=cpu(trajectories=64),
    )
    negative, zero, positive = result.points
    assert_within(
        negative.extrapolated, 2 * positive.extrapolated_error, -positive.extrapolated, 1e-3
    )
    assert_within(zero.extrapolated, zero.extrapolated_error, 0, 1e-3)
    assert abs(positive.extrapolated - positive.exact) < positive.systematic_error
    assert positive.systematic_parts["noninteracting"] == pytest.approx(
        abs(positive.extrapolated - positive.exact), rel=0.2
    )


@LONG
@pytest.mark.parametrize(
    ("interaction", "hopping", "bias", "controls", "allowed"),
    [
        (2, 0.5, [0.6, 1.2, 2], True, 0.05),
        (2, 0.2, [1.2, 2], True, 0.05),
        (0, 0.5, [0.6, 1.2, 2], True, 0.02),
        (0, 0.5, [0.6, 1.2, 2], False, 0.02),
    ],
)
def test_the_papers_curve(interaction, hopping, bias, controls, allowed):
    sampling = cpu(threads=2, precision="single", control_variates=controls, tolerance=5e-4)
    points = gpuamea.iv(
        interaction=interaction,
        hopping=hopping,
        bias=bias,
        sites=range(7, 16, 2),
        cost="paper",
        sampling=sampling,
    ).points
    print("deviations:", *(f"{point.extrapolated / point.exact - 1:+.1%}" for point in points))
    assert all(abs(point.extrapolated / point.exact - 1) < allowed for point in points)
    assert hopping == 0.5 or points[1].extrapolated < points[0].extrapolated


def test_unequal_leads_and_a_detuned_dot():
    model = Irlm(interaction=1.5, hopping=0.4, hopping_right=0.7, level=0.3)
    result = gpuamea.run(Problem(model=model, leads=LEADS, bath_sites=2), cpu(tolerance=2e-3))
    exact = gpuamea.solve(model.system(*result.baths), method="exact").one_body
    assert_within(result.current, result.current_error, -0.8 * exact[3, 2].imag, 2e-3)
    assert_within(result.occupation, result.occupation_error, exact[3, 3].real, 0.02)


@pytest.mark.parametrize("controls", [True, False])
def test_the_free_anderson_impurity(controls):
    model = Anderson(interaction=0, level=0.2, field=0.3)
    problem = Problem(model=model, leads=LEADS, bath_sites=2, spectrum=SpectrumOptions())
    result = gpuamea.run(problem, cpu(control_variates=controls, tolerance=0.01))
    omega, sigma = result.spectrum.omega, result.self_energy
    auxiliary = free.green(Dynamics(model.system(*result.baths)), omega)[0][:, [0, 3], [0, 3]].T
    assert_within(
        sigma.auxiliary_spectral,
        sigma.auxiliary_spectral_error,
        -auxiliary.imag / np.pi,
        0.04,
        floor=2e-4,
    )

    def green(w, level):
        return 1 / (w - level - 0.5 * (w / 4 - 1j * np.sqrt(1 - w**2 / 16)))

    inside = np.abs(omega) < 4
    assert np.allclose(
        result.spectrum.retarded[:, inside], [green(omega[inside], level) for level in (-0.1, 0.5)]
    )

    def landauer(w):
        window = fermi(w - 0.5, 0.2) - fermi(w + 0.5, 0.3)
        return (
            4
            * 0.06
            * (1 - w**2 / 16)
            * (abs(green(w, -0.1)) ** 2 + abs(green(w, 0.5)) ** 2)
            * window
            / (2 * np.pi)
        )

    assert_within(
        result.currents,
        result.currents_error,
        quad(landauer, -4, 4)[0] * np.array([1, -1]),
        0.02,
        floor=1e-4,
    )


def test_the_interacting_anderson_impurity_against_the_exact_solution():
    model = Anderson(interaction=2.0, level=-0.6, field=0.2)
    omega = np.linspace(-3, 3, 13)
    problem = Problem(model=model, leads=LEADS, bath_sites=2, spectrum=SpectrumOptions(omega=omega))
    result = gpuamea.run(problem, cpu(tolerance=0.015))
    exact = gpuamea.solve(
        model.system(*result.baths), method="exact", green=[0, 3], t_max=40, dt=0.04
    )
    assert_within(
        result.occupation, result.occupation_error, exact.one_body[[0, 3], [0, 3]].real, 1e-3
    )
    assert_within(
        result.double_occupancy, result.double_occupancy_error, exact.pair_density[0], 1e-3
    )

    def transform(values):
        diagonal = np.diagonal(values, axis1=1, axis2=2).T[:, None]
        return np.trapezoid(
            np.exp(1j * np.outer(omega, exact.green.times)) * diagonal, exact.green.times
        )

    retarded = transform(exact.green.greater - exact.green.lesser)
    keldysh = 2j * transform(exact.green.greater + exact.green.lesser).imag
    delta, delta_keldysh = result.baths[0].hybridization(omega)
    found = result.self_energy
    assert_within(
        found.self_energy_retarded,
        found.self_energy_retarded_error,
        omega - model.levels[:, None] - delta - 1 / retarded,
        0.15,
        floor=5e-3,
    )
    assert_within(
        found.self_energy_keldysh,
        found.self_energy_keldysh_error,
        keldysh / np.abs(retarded) ** 2 - delta_keldysh,
        0.4,
        floor=5e-3,
    )
    assert result.currents[0] > 0 > result.currents[1]
    # The leads have one shape, so the current is 2 ∫ Γ_L Γ_R/Γ (f_L − f_R) A, summed over the
    # spins.
    window = 0.24 * np.sqrt(1 - omega**2 / 16) * (fermi(omega - 0.5, 0.2) - fermi(omega + 0.5, 0.3))
    current = np.trapezoid(window * result.spectrum.spectral.sum(axis=0), omega)
    assert result.conserved_currents == pytest.approx([current, -current], rel=0.01)
    assert np.array_equal(result.conserved_currents, result.currents)


def test_anderson_sizes_extrapolate_and_evolve():
    problem = Problem(
        model=Anderson(interaction=0, level=0.4), leads=LEADS[0], bath_sites=[2, 3, 4]
    )
    line = gpuamea.run(problem, cpu(trajectories=64)).extrapolated["occupation"]

    def filled(w):
        return (
            -(1 / (w - 0.4 - 0.3 * (w / 4 - 1j * np.sqrt(1 - w**2 / 16)))).imag
            / np.pi
            * fermi(w - 0.5, 0.2)
        )

    assert np.all(
        np.abs(line.value - quad(filled, -4, 4)[0]) < np.minimum(2 * line.systematic_error, 0.03)
    )
    small = replace(problem, model=Anderson(interaction=2), bath_sites=2, fit=POSITIVE)
    found, exact = (
        gpuamea.evolve(small, [1, 0], t_max=3, dt=1, method=m, sampling=cpu(tolerance=5e-3))
        for m in ("trajectories", "exact")
    )
    assert_within(found.one_body, found.one_body_error, exact.one_body, 5e-3)
