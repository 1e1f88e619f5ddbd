"""Configuration interaction: exact at full K, and never silently unconverged."""

import numpy as np
import pytest

import gpuamea
from benchmarks.ci_speed import TWO_ORBITALS
from gpuamea import Anderson, FlatBand, Problem
from gpuamea.solvers.ci import generator, krylov, reference, resolvent, sizing, starts
from gpuamea.solvers.ci.convergence import Convergence
from gpuamea.solvers.ci.krylov import Stalled
from gpuamea.solvers.ci.product.engine import Engine
from gpuamea.solvers.ci.solver import ConfigurationInteraction
from gpuamea.solvers.ci.truncated import Truncated
from tests.oracles.dense import steady_one_body
from tests.support import ROOT, SMALL, assert_within, changed, cpu, expected, system_of

LONG = pytest.mark.validate


@pytest.mark.parametrize("case", [*SMALL, pytest.param("irlm-9", marks=LONG)])
def test_the_full_space_is_exact(case):
    system, known = system_of(case), expected(case)
    green = known["green"]
    times = np.array(green["times"])
    result = gpuamea.solve(
        system, excitations=system.modes, green=green["site"], t_max=times[-1], dt=times[1]
    )
    assert np.abs(result.one_body - known["one_body"]).max() < 1e-6 and result.method == "ci"
    for name in ("greater", "lesser"):
        assert np.abs(getattr(result.green, name) - green[name]).max() < 1e-6
    assert not result.one_body_error.any() and not result.one_body_systematic.any()


@pytest.mark.parametrize("case", [*SMALL[:3], pytest.param("irlm-7", marks=LONG)])
def test_also_with_rates_a_hundred_times_larger(case):
    system = changed(system_of(case), loss=100, gain=100)
    asked = {"green": 0, "density_correlation": 1, "t_max": 1, "dt": 0.5}
    found, exact = (
        gpuamea.solve(system, **asked, **how) for how in ({"excitations": 99}, {"method": "exact"})
    )
    assert np.abs(found.one_body - exact.one_body).max() < 1e-6
    assert np.abs(found.green.lesser - exact.green.lesser).max() < 1e-6
    assert np.abs(found.density_correlation.values - exact.density_correlation.values).max() < 1e-6


@LONG
def test_and_where_the_exact_solver_stalls_any_expansion_gives_one_answer(monkeypatch):
    system = changed(system_of("irlm-9"), loss=100, gain=100)
    asked = {"green": 4, "t_max": 1, "dt": 0.5, "excitations": 9}
    first = gpuamea.solve(system, **asked)
    monkeypatch.setattr(reference, "hartree_fock", lambda _: 0.3 * np.eye(9, dtype=complex))
    monkeypatch.setattr(reference, "_ROUGH_STEPS", 0)
    second = gpuamea.solve(system, **asked)
    assert 0 < np.abs(first.one_body - second.one_body).max() < 1e-6
    assert np.abs(first.green.lesser - second.green.lesser).max() < 1e-6


def test_an_evolution():
    system = system_of("dense-5")
    found, exact = (
        gpuamea.evolve(system, [1, 0, 1, 0, 0], t_max=2, dt=1, method=m) for m in ("ci", "exact")
    )
    assert np.all(np.abs(found.occupation - exact.occupation) <= found.occupation_systematic + 1e-6)


def biased_system(sites):
    leads = [FlatBand(gamma=0.5, half_width=6, mu=mu, temperature=0.1) for mu in (0.7, -0.7)]
    return Anderson(interaction=4, level=-1.3).system(gpuamea.fit_lead(leads, sites).fits[-1])


@pytest.mark.parametrize("sites", [5, pytest.param(6, marks=LONG)])
def test_it_agrees_with_trajectories_on_the_same_bath(sites):
    system = biased_system(sites)
    found, sampled = (
        gpuamea.solve(system, method="ci"),
        gpuamea.solve(system, sampling=cpu(tolerance=2e-3)),
    )
    for name in ("one_body", "pair_density"):
        floor = np.abs(getattr(found, f"{name}_systematic")) + 1e-6
        assert_within(
            getattr(sampled, name),
            getattr(sampled, f"{name}_error"),
            getattr(found, name),
            2e-3,
            floor=floor,
        )
    assert not found.warnings and np.abs(found.one_body_systematic).max() < 5e-3


def test_a_spectrum_is_normalised_and_causal():
    lead = FlatBand(half_width=20, temperature=0.05)
    problem = Problem(model=Anderson(interaction=4), leads=lead, bath_sites=5, spectrum=True)
    result = gpuamea.run(problem, method="ci")
    spectral, sigma = result.spectrum.spectral[0], result.self_energy.self_energy_retarded[0].imag
    assert np.trapezoid(spectral, result.spectrum.omega) == pytest.approx(1, abs=1e-3)
    assert spectral.min() > -1e-3 * spectral.max() and sigma.max() < -1e-3 * sigma.min()
    assert spectral == pytest.approx(spectral[::-1], abs=2e-3 * spectral.max())


def test_what_has_not_settled_says_so_and_auto_falls_back(monkeypatch):
    system, real = system_of("irlm-9"), sizing.Sizing.memory
    monkeypatch.setattr(sizing.Sizing, "memory", lambda s, q, k: real(s, q, k) * 1e12 ** (k > 3))
    stopped = gpuamea.solve(system, method="ci")
    assert (
        "has not settled" in stopped.warnings[0] and "--method trajectories" in stopped.warnings[0]
    )
    assert (
        np.abs(stopped.one_body - expected("irlm-9")["one_body"]).max()
        < np.abs(stopped.one_body_systematic).max()
    )
    monkeypatch.setattr(ConfigurationInteraction, "seconds", lambda *_: 0.0)
    result = gpuamea.solve(system, method="auto", sampling=cpu(tolerance=3e-3))
    assert (
        result.method == "trajectories" and "fell back" in result.notes[-1] and not result.warnings
    )


def test_a_stalled_solve_is_reported_with_the_remedy(monkeypatch):
    def stall(*_):
        raise Stalled

    monkeypatch.setattr(Truncated, "answer", stall)
    with pytest.raises(gpuamea.GpuameaError, match=r"stalled.*--method trajectories"):
        gpuamea.solve(system_of("dense-5"), method="ci")


def test_a_size_that_cannot_fit_is_refused_at_once(monkeypatch):
    monkeypatch.delattr(Convergence, "answer")
    with pytest.raises(gpuamea.InputError, match="GB of memory"):
        gpuamea.solve(system_of("irlm-19"), excitations=9)


def test_auto_picks_by_cost_and_a_slow_command_gets_a_hint(capsys):
    leads = [FlatBand(gamma=0.5, half_width=20, mu=mu) for mu in (0.5, -0.5)]
    problem = Problem(model=Anderson(interaction=4), leads=leads)
    assert gpuamea.run(problem, method="auto").method == "ci"
    gpuamea.run(problem, cpu(time_limit=0.3))
    assert "--method auto" in capsys.readouterr().err
    assert (
        gpuamea.solve(system_of("irlm-13"), method="auto", sampling=cpu(tolerance=0.02)).method
        == "trajectories"
    )


def with_poles(widths, interaction, level):
    """A dot with Γ of about 1, between two Fermi edges that these poles stand for."""
    size, widths = 1 + len(widths), np.array(widths)
    hamiltonian = np.diag([level + interaction / 2, *(widths * [0.3, -0.5, 0.1][: size - 1])])
    hamiltonian[0, 1:] = hamiltonian[1:, 0] = np.sqrt(widths / len(widths))
    filled = np.array([0.9, 0.2, 0.5][: size - 1])
    blocks = hamiltonian, np.diag([0, *(widths * (1 - filled))]), np.diag([0, *(widths * filled)])
    spins = (np.kron(np.eye(2), block) for block in blocks)
    return gpuamea.LindbladSystem(*spins, [(0, size, interaction)])


@pytest.mark.parametrize("interaction", [3, 12, 30, 1e3, 1e6])
def test_poles_from_a_hundredth_to_fifty_do_not_stall(interaction):
    system = with_poles([0.01, 50], interaction, -1.0)
    found, known = gpuamea.solve(system, method="ci"), steady_one_body(system)
    assert np.abs(found.one_body - known).max() < 1e-5 and not found.warnings


def test_a_solve_that_stops_gaining_is_no_answer(monkeypatch):
    monkeypatch.setattr(generator, "_WAYS", (generator.Way(krylov.gmres, 2, 0.5),))
    monkeypatch.setattr(generator, "_FEWEST_VECTORS", 2)
    with pytest.raises(gpuamea.GpuameaError, match="stalled"):
        gpuamea.solve(with_poles([0.01, 50], 12, -1.0), method="ci")


def test_a_spectrum_reserves_no_more_memory_than_there_is(monkeypatch):
    monkeypatch.setattr(resolvent, "available_memory", lambda: 16 * 10**9)
    solution = np.broadcast_to(0j, 5_000_000)
    assert resolvent._room_for(solution) == 100 and resolvent._room_for(solution[:9]) == 200


def test_a_larger_k_that_runs_out_of_memory_leaves_the_last_answer(monkeypatch):
    def answer(self, question, solve=Truncated.answer):
        if self.pairs > 3:
            raise MemoryError
        return solve(self, question)

    monkeypatch.setattr(Truncated, "answer", answer)
    found = gpuamea.solve(system_of("anderson-14"), method="ci", sampling=cpu(tolerance=1e-9))
    assert found.excitations == 3 and "K = 4 did not fit in memory" in found.warnings[0]


def test_the_later_ways_solve_what_the_first_gives_up(monkeypatch):
    system, known = system_of("irlm-7"), expected("irlm-7")
    for way in generator._WAYS[1:]:
        monkeypatch.setattr(generator, "_WAYS", (generator.Way(krylov.gmres, 1, 1e-9), way))
        found = gpuamea.solve(system, excitations=7)
        assert np.abs(found.one_body - known["one_body"]).max() < 1e-7


@pytest.mark.parametrize("is_slow", [False, True])
@pytest.mark.parametrize("real", [False, True])
def test_gmres_reaches_its_residual_with_and_without_sketches(is_slow, real):
    random, size = np.random.default_rng(1), krylov._LEAST_SKETCHED + 1234
    factors = random.uniform(0, 0.9, size) * np.exp(1j * random.uniform(-3, 3, size))
    source = np.exp(1j * random.uniform(-3, 3, size)) / np.sqrt(size)

    def step(vector, result):
        result[:] = factors * np.roll(vector, 1)

    equation = krylov.Equation(Engine(), step, source.astype(np.complex64), real, is_slow)
    found = krylov.gmres(equation, 1e-4, 100)
    assert 1e-5 < np.linalg.norm(found - factors * np.roll(found, 1) - source) < 1.2e-4


def counting_products(monkeypatch):
    calls, run = [], Engine.run
    monkeypatch.setattr(Engine, "run", lambda *arguments: calls.append(1) or run(*arguments))
    return calls


def test_a_neighbour_starts_from_the_one_before(monkeypatch):
    leads = [FlatBand(gamma=0.5, half_width=20, mu=mu, temperature=0.05) for mu in (3, -3)]
    problem = Problem(model=Anderson(interaction=4, level=-1), leads=leads, conductance=True)
    calls = counting_products(monkeypatch)
    warm, few = gpuamea.run(problem, method="ci", bath_sites=4), len(calls)
    monkeypatch.setattr(starts, "_NEAR", -1)
    cold = gpuamea.run(problem, method="ci", bath_sites=4)
    assert few < 0.95 * (len(calls) - few)
    assert abs(warm.conductance - cold.conductance) < 0.5 * cold.conductance_systematic


def test_threads_change_no_result():
    problem = Problem(
        model=Anderson(interaction=4, level=-1),
        leads=FlatBand(half_width=20, temperature=0.2),
        spectrum=True,
    )
    one, two = (gpuamea.run(problem, cpu(threads=n), method="ci", bath_sites=5) for n in (1, 2))
    assert np.array_equal(one.spectrum.spectral, two.spectrum.spectral)


def test_a_blockaded_dot_is_the_same_in_both_expansions(monkeypatch):
    leads = [FlatBand(gamma=0.5, half_width=60, mu=mu, temperature=1) for mu in (2, -2)]
    model = Anderson(interaction=20, level=-8)
    problem = Problem(model=model, leads=leads, bath_sites=4, spectrum=True)
    atomic = gpuamea.run(problem, method="ci")
    monkeypatch.setattr(sizing, "BLOCKADED", np.inf)
    other = gpuamea.run(problem, method="ci")
    assert 0 < np.abs(atomic.occupation - other.occupation).max() < 1e-4
    assert atomic.currents == pytest.approx(other.currents, rel=3e-3)
    spectral = other.spectrum.spectral
    assert np.abs(atomic.spectrum.spectral - spectral).max() < 5e-3 * spectral.max()


@LONG
def test_two_orbitals_meet_nrg_with_default_options():
    found = gpuamea.run(ROOT / "examples" / "two_orbitals.toml")
    print(found.occupation, found.pair_density, found.pair_density_systematic, found.warnings)
    assert found.occupation.sum(axis=1) == pytest.approx(TWO_ORBITALS["n"], abs=0.004)
    assert found.double_occupancy == pytest.approx(TWO_ORBITALS["d"], abs=0.001)
    miss = abs(found.pair_density[0, 1] - TWO_ORBITALS["n0n1"])
    assert miss < min(found.pair_density_systematic[0, 1], 0.002)
    assert found.method == "ci" and not any("settled" in text for text in found.warnings)


def test_a_single_free_mode_decays_as_it_should():
    """Its Krylov spaces are complete after a step or two."""
    system = gpuamea.LindbladSystem([[0.3]], [[0.5]], [[0.1]])
    found = gpuamea.evolve(system, [1], t_max=1, dt=1, method="ci")
    assert found.occupation[-1, 0] == pytest.approx(1 / 6 + 5 / 6 * np.exp(-1.2), abs=1e-7)
    green = gpuamea.solve(system, green=0, t_max=1, dt=1, method="ci").green
    assert green.lesser.ravel()[-1] == pytest.approx(1j / 6 * np.exp(-0.3j - 0.6), abs=1e-7)


def test_the_atomic_expansion_takes_over_from_a_mean_field_that_stalls(monkeypatch):
    system, known = system_of("irlm-9"), expected("irlm-9")["one_body"]
    usual, solve = gpuamea.solve(system, method="ci"), generator.Generator.steady_state

    def only_if_patient(self, *arguments):
        if not self.is_patient:
            raise Stalled
        return solve(self, *arguments)

    monkeypatch.setattr(generator.Generator, "steady_state", only_if_patient)
    found = gpuamea.solve(system, method="ci")
    assert not found.warnings and not np.array_equal(found.one_body, usual.one_body)
    assert np.abs(found.one_body - known).max() < min(np.abs(found.one_body_systematic).max(), 1e-3)
