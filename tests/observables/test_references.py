"""Against values from other methods. Γ is −Im Δ^R(0) of all leads, and d is ⟨n↑n↓⟩."""

from dataclasses import replace

import numpy as np
import pytest

import gpuamea
from benchmarks.heom import heom
from gpuamea import Anderson, FlatBand, Impurity, Problem, SpectrumOptions
from gpuamea.lindblad.fock_space import FockSpace
from gpuamea.lindblad.system import Dynamics
from gpuamea.models.irlm import self_dual_current, self_dual_noise
from tests.calibration.answers import CONDUCTANCE_QUANTUM, NRG_ERRORS
from tests.oracles import nrg
from tests.oracles.wilson import Band
from tests.support import ROOT, cpu

LONG = pytest.mark.validate
# G in e²/h against ε, for examples/kondo.toml; by NRG.
PLATEAU = {-3: 1.972, -2: 1.923, -1.5: 1.832, -1: 1.660, -0.5: 1.396, 0: 1.079, 1: 0.555, 3: 0.165}
# Z and Wilson's R − 1 against U, for the symmetric model in an infinite band at T = 0.
BETHE_ANSATZ = {2: (0.8163, 0.5619), 4: (0.4954, 0.8526), 6: (0.2630, 0.9549), 8: (0.1326, 0.9863)}
COLDEST = [(6, 5, 0.03), (6, 6, 0.03), (8, 6, 0.05)]  # U, bath sites, and the miss in πΓA(0)
# U, ε, the lead and d. The first two are from NRG, in the guide of TRIQS/nrgljubljana_interface and
# an example of rokzitko/nrgljubljana; the third is from the Graz AMEA code, as quoted in
# mazzocch/neq-kk-ipt-solver.
DOUBLE_OCCUPANCIES = [
    (1, -0.5, {"gamma": 0.098175, "half_width": 1, "temperature": 1e-5}, 0.05975),
    (1, -0.3, {"gamma": 0.1, "half_width": 10, "temperature": 1e-3}, 0.0485),
    (5.5, 0, {"gamma": 0.9997, "half_width": 10, "edge_width": 0.5, "temperature": 0.05}, 0.02433),
]


@LONG
@pytest.mark.parametrize("hopping", [0.2, 0.5])
@pytest.mark.parametrize("bias", [0.6, 1.2, 2.0])
def test_the_current_of_the_self_dual_irlm(hopping, bias):
    """The closed form is for T = 0 in the continuum. The lattice's corrections to it, of the order
    of (V/4)² and (πT/V)², are not known, and its own scale is good to 2%."""
    exact = self_dual_current(bias, hopping)
    sampling = cpu(precision="single", tolerance=1e-3 * exact)
    result = gpuamea.current(hopping=hopping, bias=bias, sampling=sampling)
    print(f"miss {result.current / exact - 1:+.1%}, bar {result.current_systematic / exact:.1%}")
    assert result.current_systematic < 0.03 * exact
    assert abs(result.current - exact) < result.current_systematic + 0.02 * exact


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
    assert abs(miss) < 0.002 and abs(miss) < systematic + NRG_ERRORS["double_occupancy"] < 0.01


@LONG
def test_the_kondo_plateau():
    levels = np.array(list(PLATEAU))
    both_sides = np.concatenate([levels, -6 - levels[1:]])
    truth = np.array([*PLATEAU.values(), *list(PLATEAU.values())[1:]])
    found = gpuamea.sweep(ROOT / "examples" / "kondo.toml", {"level": both_sides})
    misses = np.abs(found.conductance / CONDUCTANCE_QUANTUM - truth)
    bars = found.conductance_systematic / CONDUCTANCE_QUANTUM
    print(f"misses {misses.round(4)}, bars {bars.round(4)}")
    assert misses.max() < 0.02 and not found.flagged.any()
    assert np.all(misses < bars + NRG_ERRORS["conductance"]) and bars.max() < 0.06


def test_the_middle_of_the_plateau():
    problem = replace(
        gpuamea.read_problem(ROOT / "examples" / "kondo.toml").problem, conductance=True
    )
    result = gpuamea.run(problem, cpu())
    miss = abs(result.conductance / CONDUCTANCE_QUANTUM - PLATEAU[-3])
    assert miss < 0.02 and not result.warnings
    assert miss < result.conductance_systematic / CONDUCTANCE_QUANTUM + NRG_ERRORS["conductance"]


@pytest.mark.parametrize(
    ("interaction", "bath_sites", "allowed"),
    [(2, 5, 0.01), (4, 5, 0.01), *(pytest.param(*a, marks=LONG) for a in COLDEST)],
)
def test_friedel_and_the_quasiparticle_weight(interaction, bath_sites, allowed):
    exact = BETHE_ANSATZ[interaction][0]
    problem = Problem(
        model=Anderson(interaction=interaction),
        leads=FlatBand(half_width=1000, temperature=0),
        bath_sites=bath_sites,
        spectrum=SpectrumOptions(omega=exact * np.linspace(-0.4, 0.4, 21)),
    )
    result = gpuamea.run(problem, cpu(), method="ci")
    spectrum, weight = result.spectrum, result.quasiparticle_weight[0]
    height, bar = np.pi * spectrum.spectral[0, 10], np.pi * spectrum.spectral_systematic[0, 10]
    weight_bar = result.quasiparticle_weight_systematic[0]
    print(f"πΓA(0) = {height:.4f} ± {bar:.4f}, Z = {weight:.4f} ± {weight_bar:.4f}")
    assert abs(height - 1) < min(allowed, bar) and not result.warnings
    assert result.self_energy.self_energy_retarded.imag.max() <= 0
    # Z is no part of the calibration. Beyond U = 6Γ it is held to three bars, as any result is.
    allowed_in_weight = 3 * weight_bar if interaction > 6 else min(0.03 * exact, weight_bar)
    assert abs(weight - exact) < allowed_in_weight


@pytest.mark.parametrize("interaction", [2, pytest.param(4, marks=LONG)])
def test_the_cubic_term_of_the_current(interaction):
    """Fermi-liquid theory has I = (V/π) [1 − (1 + 5 (R − 1)²)/12 (V/ZΓ)² + ...] at T = 0. The term
    is read off at V = 0.2 ZΓ, and also from two biases, where the conductance does not enter."""
    weight, wilson_excess = BETHE_ANSATZ[interaction]
    reduced, ratios = np.array([0.1, 0.2]), []
    for bias in weight * reduced:
        sides = [
            FlatBand(gamma=0.5, half_width=1000, mu=side * bias / 2, temperature=0)
            for side in (1, -1)
        ]
        problem = Problem(model=Anderson(interaction=interaction), leads=sides, bath_sites=6)
        ratios.append(np.pi * gpuamea.run(problem, cpu(), method="ci").currents[0] / bias)
    exact = (1 + 5 * wilson_excess**2) / 12
    from_two, from_one = -np.diff(ratios)[0] / np.diff(reduced**2)[0], (1 - ratios[1]) / 0.2**2
    print(f"{from_two / exact:.3f} and {from_one / exact:.3f} of the exact term")
    assert [from_two, from_one] == pytest.approx([exact, exact], rel=0.2)


@pytest.mark.parametrize(("bias", "current"), [(10, 7.5e-5), (14, 1.54e-4), (18, 2.49e-4)])
def test_inelastic_cotunnelling(bias, current):
    """By QmeQ's real-time diagrams, to second order in Γ. The Zeeman splitting is 8."""
    leads = [
        FlatBand(gamma=0.04, half_width=4000, mu=side * bias / 2, temperature=1) for side in (1, -1)
    ]
    problem = Problem(model=Anderson(interaction=40, field=4), leads=leads, bath_sites=5)
    result = gpuamea.run(problem, cpu(), method="ci")
    print(result.currents[0] / current, result.occupation)
    assert result.currents[0] == pytest.approx(current, rel=0.1)
    assert bias != 10 or result.occupation[1] == pytest.approx(0.054, abs=0.02)


@pytest.mark.parametrize(("bath_sites", "allowed"), [(4, 0.05), (5, 0.02)])
def test_a_moment_in_a_small_field(bath_sites, allowed):
    """NRG has n↑ = 0.657 and d = 0.0289."""
    lead = FlatBand(half_width=40, temperature=0.1)
    problem = Problem(model=Anderson(interaction=20, field=0.04), leads=lead, bath_sites=bath_sites)
    result = gpuamea.run(problem, cpu(), method="ci")
    bar = result.occupation_systematic[0] + NRG_ERRORS["occupation"]
    assert abs(result.occupation[0] - 0.657) < min(allowed, bar)
    assert result.double_occupancy == pytest.approx(0.0289, abs=0.002)


@LONG
def test_a_bath_of_four_sharp_levels():
    """The answer is that of the five sites in their thermal state. It lacks the broadening, so it
    is too rough to test the systematic error."""
    levels, couplings, temperature = np.array([-0.9, -0.2, 0.2, 0.9]), [0.3, 0.15, 0.15, 0.3], 0.04
    omega = np.linspace(-4, 4, 4001)
    gamma = 0.01 / ((omega[:, None] - levels) ** 2 + 0.01**2) @ np.square(couplings)
    lead = gpuamea.TabulatedLead(omega, -gamma, temperature=temperature)
    result = gpuamea.run(Problem(model=Anderson(interaction=1.2), leads=lead), cpu(), method="ci")

    one_spin = np.diag([0, *levels])
    one_spin[0, 1:] = one_spin[1:, 0] = couplings
    zero = np.zeros((10, 10))
    cluster = gpuamea.LindbladSystem(np.kron(np.eye(2), one_spin), zero, zero, [(0, 5, 1.2)])
    space = FockSpace(Dynamics(cluster))
    energies, states = np.linalg.eigh(space.hamiltonian.toarray().real)
    weights = np.exp((energies[0] - energies) / temperature)
    double = (space.number(0) @ space.number(5)).diagonal().real
    truth = double @ states**2 @ weights / weights.sum()
    miss = abs(result.double_occupancy - truth)
    print(f"{result.double_occupancy:.4f} ± {result.double_occupancy_systematic:.4f}; {truth:.4f}")
    assert miss < 0.02


@pytest.mark.parametrize("excitations", [1, 2, 3, 4, pytest.param(5, marks=LONG)])
def test_strong_coupling_is_right_or_flagged_at_every_truncation(excitations):
    interaction, level, lead, truth = DOUBLE_OCCUPANCIES[0]
    model = Anderson(interaction=interaction, level=level)
    problem = Problem(model=model, leads=FlatBand(**lead), bath_sites=5, excitations=excitations)
    result = gpuamea.run(problem, cpu())
    flagged = any(f"K = {excitations} has not been shown" in text for text in result.warnings)
    assert flagged or abs(result.double_occupancy - truth) < 0.003
    assert flagged == (excitations < 3) or excitations in (3, 4)


@LONG
@pytest.mark.parametrize("hopping", [0.2, 0.5])
def test_the_noise_of_the_self_dual_irlm(hopping):
    exact = self_dual_noise(2, hopping)
    sampling = cpu(precision="single", tolerance=0.012 * exact)
    result = gpuamea.current(hopping=hopping, bias=2, noise=True, sampling=sampling)
    print(f"miss {result.noise / exact - 1:+.1%} ± {result.noise_error / exact:.1%}")
    assert result.noise == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize(
    ("interaction", "sites", "allowed"),
    [
        (2, None, 0.03),
        (4, None, 0.03),
        pytest.param(6, None, 0.08, marks=LONG),
        pytest.param(6, 6, 0.08, marks=LONG),
    ],
)
def test_the_spin_susceptibility_meets_bethe_and_shiba(interaction, sites, allowed):
    """At U = 6Γ, five sites leave too much weight in S below the peak, as its error says."""
    weight, excess = BETHE_ANSATZ[interaction]
    exact, lead = (1 + excess) / (2 * np.pi * weight), FlatBand(half_width=1e3, temperature=0)
    problem = Problem(model=Anderson(interaction=interaction), leads=lead, susceptibility=True)
    result = gpuamea.run(problem, method="ci", bath_sites=sites)
    static, systematic = (
        result.static_spin_susceptibility,
        result.static_spin_susceptibility_systematic,
    )
    lowest, response = np.searchsorted(result.omega, 0, "right"), result.spin_susceptibility.imag
    shiba = response[lowest] / result.omega[lowest] / (2 * np.pi * static**2)
    theorem = np.abs(response - np.sign(result.omega) * result.spin_correlation) / response.max()
    at_peak = theorem[response.argmax()]
    print(f"miss {static / exact - 1:+.1%}, bar {systematic / exact:.1%}, Shiba {shiba:.3f}")
    print(f"fluctuation-dissipation {at_peak:.1%} at the peak, and at most {theorem.max():.1%}")
    assert abs(static - exact) < min(allowed * exact, systematic) and systematic < 0.15 * exact
    assert (
        abs(result.spin_correlation[lowest - 1]) <= result.spin_correlation_systematic[lowest - 1]
    )
    assert shiba == pytest.approx(1, abs=0.05) and at_peak < 0.05
    assert theorem.max() < 0.05 or (interaction, sites) == (6, None)


@LONG
@pytest.mark.parametrize("seed", range(12))
def test_static_susceptibilities_meet_nrg(seed):
    """NRG's are difference quotients. At T near Γ, its own error is half a percent."""
    random = np.random.default_rng([seed, 1])
    interaction, temperature = random.uniform(0.5, 14), 10 ** random.uniform(-1.7, 0)
    level = -interaction / 2 + random.uniform(-1, 1) * (interaction / 2 + 1)
    field, step, band = 0.02 * temperature, 0.05, Band(np.ones_like, -20.0, 20.0)
    above, below = (
        nrg.anderson(interaction, level + shift, field, band, temperature).occupation
        for shift in (step, -step)
    )
    answers = {
        "spin": (above + below) @ [1, -1] / (8 * field),
        "charge": (below - above).sum() / (2 * step),
    }
    problem = Problem(
        model=Anderson(interaction=interaction, level=level),
        leads=FlatBand(half_width=20, temperature=temperature),
        susceptibility=gpuamea.SusceptibilityOptions(omega=[0]),
    )
    result = gpuamea.run(problem, method="ci")
    for kind, exact in answers.items():
        name = f"static_{kind}_susceptibility"
        miss, bar = getattr(result, name) / exact - 1, getattr(result, f"{name}_systematic") / exact
        print(f"{kind}: miss {miss:+.1%}, bar {bar:.1%}")
        assert abs(miss) < min(0.03, bar + 0.005) and bar < 0.25


@pytest.mark.parametrize("sites", [3, pytest.param(4, marks=LONG)])
def test_a_kanamori_atom_meets_monte_carlo(sites):
    """By TRIQS/cthyb. Its errors are 0.0004 in n and d, and 0.002 in ⟨n₀n₁⟩ and G(iπT)."""
    problem = gpuamea.read_problem(ROOT / "examples" / "kanamori.toml").problem
    result = gpuamea.run(problem, bath_sites=sites, matsubara=1)
    green = np.array([[-0.021 - 0.483j, -0.056 - 0.042j], [-0.056 - 0.042j, -0.072 - 0.543j]])
    for name, index, truth, error, allowed in (
        ("occupation", np.s_[:, 0], [0.4728, 0.3940], 0.0004, 0.004),
        ("double_occupancy", ..., [0.0750, 0.0354], 0.0004, 0.004),
        ("pair_density", (0, 1), 0.698, 0.002, 0.016),
        ("matsubara_green", np.s_[0, ..., 0], green, 0.002, 0.01),
    ):
        miss = np.abs(getattr(result, name)[index] - truth)
        bar = np.real(getattr(result, f"{name}_systematic")[index])
        print(f"{name}: miss {miss.max():.4f}, bar {bar.max():.4f}")
        assert np.all(miss < np.minimum(allowed, bar + 2 * error))


@LONG
def test_a_biased_kanamori_dot_meets_heom():
    """A deep hierarchy with few poles is corrected by what more poles do to a shallow one."""
    model = Impurity([[-1.6, 0.2], [0.2, -1.1]], kanamori={"interaction": 2, "hund": 0.4})
    bands, couplings = [(0.2, 5, 0.9, 0.4), (0.15, 5, -0.9, 0.4)], [[1, 0.5], [0.4, 1j]]
    leads = [
        gpuamea.Lorentzian(gamma=gamma, half_width=width, mu=mu, centre=mu, temperature=temperature)
        for gamma, width, mu, temperature in bands
    ]
    deep, shallow, fine = (
        heom(model, bands, couplings, *size)["currents"][0] for size in ((3, 2), (2, 2), (2, 5))
    )
    exact, problem = deep + fine - shallow, Problem(model=model, leads=leads, couplings=couplings)
    for method, sites in (("ci", 3), ("trajectories", 3)):
        result = gpuamea.run(problem, cpu(), method=method, bath_sites=sites, aim="currents")
        miss, error = result.currents[0] - exact, result.currents_error[0]
        bar = result.currents_systematic[0]
        print(f"{method}: {exact:.5f}, miss {miss:+.5f} ± {error:.5f}, bar {bar:.5f}")
        assert abs(miss) < min(0.02 * exact, bar + abs(deep - shallow) / 5) + 3 * error
