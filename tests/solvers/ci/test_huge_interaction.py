"""A U that is so large that it only forbids states."""

import numpy as np
import pytest

import gpuamea
from gpuamea import InputError
from gpuamea.solvers.ci import sizing
from tests.oracles import nrg
from tests.oracles.wilson import Band
from tests.support import cpu, system_of

GAMMA = 0.08
# From tests/oracles/cotunnelling.py. Its band is wide, so ours must reach beyond U.
QMEQ = {1e3: 0.025900, 1e5: 0.026638, 1e7: 0.027464}


def leads(half_width=1e8):
    band = {"gamma": GAMMA / 2, "half_width": half_width, "temperature": 1}
    return [gpuamea.FlatBand(mu=mu, **band) for mu in (1.2, -1.2)]


def dot(ratio, level=-0.4, half_width=1e8, **options):
    model = gpuamea.Anderson(interaction=ratio * GAMMA, level=level)
    return gpuamea.Problem(model=model, leads=leads(half_width), **options)


@pytest.mark.parametrize("ratio", QMEQ)
def test_the_current_is_qmeqs(ratio):
    found = gpuamea.run(dot(ratio), cpu(), method="ci")
    assert found.currents[0] == pytest.approx(QMEQ[ratio], rel=0.03)
    assert found.currents_systematic[0] < 0.1 * QMEQ[ratio] and not found.warnings


@pytest.mark.parametrize("below", [False, True])
def test_a_forbidden_state_beyond_the_band_stays_empty(below):
    """Below, the level is near −U and the empty dot is forbidden. QmeQ has n = 0.3542 with U at the
    band's edge."""
    level = 0.4 - 1e6 * GAMMA if below else -0.4
    found = gpuamea.run(dot(1e6, level, half_width=100), cpu(), method="ci")
    filled, double = found.occupation[0], found.double_occupancy
    forbidden = 1 - 2 * filled + double if below else double
    assert abs(forbidden) < 1e-3 and not found.warnings
    assert (1 - filled if below else filled) == pytest.approx(0.3542, abs=0.005)


def test_the_stiff_solver_meets_the_density_matrix(monkeypatch):
    monkeypatch.setattr(sizing, "STIFF", 0.0)
    system, options = system_of("anderson-6"), {"green": 0, "t_max": 1.0, "dt": 0.5}
    stiff, exact = (gpuamea.solve(system, method=name, **options) for name in ("ci", "exact"))
    assert np.allclose(stiff.one_body, exact.one_body, atol=1e-5)
    assert np.allclose(stiff.green.greater, exact.green.greater, atol=1e-4)


def test_an_evolution_fills_the_dot_as_the_rate_equation_does():
    """With a band this narrow the level hardly shifts, and ṅ = 2Γ [f (1 − 2n) − (1 − f) n]."""
    lead = gpuamea.FlatBand(gamma=0.01, half_width=8, temperature=1)
    problem = gpuamea.Problem(model=gpuamea.Anderson(interaction=1e4, level=0), leads=lead)
    found = gpuamea.evolve(problem, t_max=60, dt=20, method="ci", bath_sites=3)
    rates = (1 - np.exp(-0.03 * found.times)) / 3
    assert found.occupation[:, found.orbital_modes[0]] == pytest.approx(rates, abs=0.01)


@pytest.mark.parametrize("method", ["trajectories", "exact"])
def test_methods_that_step_through_time_name_the_remedy(method):
    with pytest.raises(InputError, match=r"resolve 1/U.*--method ci"):
        gpuamea.run(dot(1e5, bath_sites=2), cpu(), method=method)


def test_so_do_trajectories_for_a_system(caplog):
    plain = system_of("anderson-6")
    pairs = [(i, j, 1e9) for i, j, _ in plain.interactions]
    system = gpuamea.LindbladSystem(plain.hamiltonian, plain.gamma1, plain.gamma2, pairs)
    with pytest.raises(InputError, match=r"would not finish.*--method ci"):
        gpuamea.evolve(system, t_max=10, sampling=cpu())


def test_a_u_beyond_double_precision_is_refused():
    with pytest.raises(InputError, match=r"to forbid a state, use U = 8e\+03"):
        gpuamea.run(dot(1e20), method="ci")


@pytest.mark.validate
@pytest.mark.parametrize(("level", "temperature"), [(-1.5, 0.1), (0.5, 0.03)])
def test_a_cold_dot_meets_nrg(level, temperature):
    truth = nrg.anderson(1e5, level, 0, Band(lambda omega: 1 + 0 * omega, -25, 25), temperature)
    lead = gpuamea.FlatBand(gamma=0.5, half_width=25, temperature=temperature)
    model = gpuamea.Anderson(interaction=1e5, level=level)
    problem = gpuamea.Problem(model=model, leads=[lead, lead], bath_sites=6, conductance=True)
    found = gpuamea.run(problem, cpu(), method="ci")
    conductance, error = 2 * np.pi * np.array([found.conductance, found.conductance_systematic])
    print(level, temperature, truth, found.occupation, conductance, error, found.warnings)
    assert found.occupation == pytest.approx(truth.occupation, abs=0.004)
    assert abs(conductance - truth.conductance) < min(error + 0.004, 0.03)


@pytest.mark.parametrize("noise", [False, True])
def test_a_far_transition_within_the_bias_is_not_forbidden(noise):
    """With the noise, each lead has its own bath. The weights of 0, 1 and 2 particles are from the
    rate equation, in which the second lead is half full at the lower transition."""
    band = {"half_width": 1e3, "temperature": 1}
    pair = [gpuamea.FlatBand(gamma=g, mu=mu, **band) for g, mu in ((0.01, 100), (0.1, -100))]
    model = gpuamea.Anderson(interaction=100, level=-100)
    problem = gpuamea.Problem(model=model, leads=pair, noise=noise, bath_sites=2 if noise else 4)
    weights = np.cumprod([1, 2 * 0.06 / 0.05, 0.01 / (2 * 0.1)])
    found = gpuamea.run(problem, cpu(), method="ci")
    assert found.double_occupancy == pytest.approx(weights[2] / weights.sum(), abs=0.006)


def test_a_forbidden_start_that_no_lead_can_empty_stays():
    lead = gpuamea.FlatBand(gamma=0.1, half_width=20, temperature=1)
    problem = gpuamea.Problem(model=gpuamea.Anderson(interaction=1e4, level=0), leads=lead)
    found = gpuamea.evolve(problem, [1, 1], t_max=10, dt=10, method="ci", bath_sites=2)
    assert found.occupation[-1, found.orbital_modes] == pytest.approx(1, abs=0.005)
