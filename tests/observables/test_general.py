"""Any impurity, against integrals, QuTiP's HEOM, and its own short forms."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpuamea
from benchmarks.heom import centred_lorentzian, heom
from gpuamea import Anderson, FlatBand, Impurity, Irlm, Lorentzian, Problem, Semicircle
from tests import known
from tests.support import POSITIVE, ROOT, assert_within, cpu

LONG = pytest.mark.validate


def random_free_problem(seed):
    random = np.random.default_rng(seed)
    count, leads = random.integers(1, 5), random.integers(1, 4)
    h = random.normal(size=(count, count, 2)) @ [0.25, 0.15j] + np.eye(count, k=1)
    spin = bool(count < 3 and random.random() < 0.5)
    shapes = [FlatBand, Semicircle, Lorentzian]
    return Problem(
        model=Impurity((h + h.conj().T) / 2, spin=spin, field=0.2 * spin),
        leads=[
            shapes[random.integers(3)](
                gamma=random.uniform(0.2, 0.6),
                half_width=random.uniform(5, 8),
                mu=random.uniform(-1, 1),
                temperature=random.uniform(0.1, 0.4),
            )
            for _ in range(leads)
        ],
        orbitals=[0, *random.integers(count, size=leads - 1)],
        bath_sites=3,
        spectrum=gpuamea.SpectrumOptions(omega=np.linspace(-2, 2, 9)),
    )


def assert_free_answers(problem, result):
    exact = known.free(problem)
    green = known.free_green(problem, result.spectrum.omega)
    exact["spectral"] = -np.einsum("swaa->asw", green).imag / np.pi
    for name in ("occupation", "currents", "heat_currents", "spectral"):
        holder = result.spectrum if name == "spectral" else result
        value, error, systematic = (
            getattr(holder, name + end) for end in ("", "_error", "_systematic")
        )
        assert np.all(
            np.abs(value - exact[name].reshape(value.shape)) <= systematic + 4 * error + 2e-5
        ), name
        assert np.all(systematic + error < 0.25)
    assert abs(result.currents.sum()) < 4 * result.currents_error.sum() + 1e-6


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_free_impurities_by_configuration_interaction(seed):
    problem = random_free_problem(seed)
    assert_free_answers(problem, gpuamea.run(problem, method="ci"))


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=LONG) for seed in range(2, 12))])
def test_free_impurities_by_trajectories(seed):
    problem = replace(random_free_problem(seed), bath_sites=2)
    assert_free_answers(problem, gpuamea.run(problem, cpu(trajectories=32, tolerance=0.02)))


@pytest.mark.parametrize("method", ["ci", pytest.param("trajectories", marks=LONG)])
@pytest.mark.parametrize(
    ("model", "orbitals", "sites"),
    [
        (Impurity([[-1.0, 0.3], [0.3, -0.5]], [[0, 2.0], [2.0, 0]], spin=False), [0, 1], 3),
        (Impurity([[-1.0]], [[3.0]]), [0, 0], 5),
    ],
    ids=["double dot", "spinful dot"],
)
def test_interacting_dots_against_heom(model, orbitals, sites, method):
    bands = [(0.2, 4, 0.8, 0.5), (0.15, 4, -0.8, 0.5)]
    leads = [centred_lorentzian(*band) for band in bands]
    problem = Problem(model=model, leads=leads, orbitals=orbitals, bath_sites=sites)
    result = gpuamea.run(
        problem,
        cpu(tolerance=None if method == "ci" else 4e-4 if model.spin else 2.5e-4),
        method=method,
    )
    exact = heom(model, bands, orbitals, depth=4, poles=2)
    print(
        result.currents[0] / exact["currents"][0] - 1,
        result.pair_density[0, -1] / exact["pair"] - 1,
    )
    assert result.currents == pytest.approx(exact["currents"], rel=0.02)
    assert result.occupation.ravel() == pytest.approx(exact["occupation"].ravel(), rel=0.02)
    pair, error = result.pair_density[0, -1], result.pair_density_error[0, -1]
    print(f"the pair density's error is {error / pair:.1%}")
    assert abs(pair - exact["pair"]) < 0.02 * exact["pair"] + 3 * error and error < 0.02 * pair


LEADS = [Semicircle(gamma=0.6, half_width=3, mu=mu, temperature=0.1) for mu in (0.6, -0.4)]


def test_short_forms_give_the_numbers_of_the_general_model(tmp_path):
    def from_file(model, orbitals):
        leads = "".join(
            f'[[leads]]\nshape = "semicircle"\ngamma = 0.6\nhalf_width = 3\nmu = {lead.mu}\n'
            f"temperature = 0.1\norbital = {orbital}\n"
            for lead, orbital in zip(LEADS, orbitals, strict=True)
        )
        (tmp_path / "p.toml").write_text(
            f'[model]\nkind = "impurity"\n{model}\n{leads}[solver]\nbath_sites = 2'
        )
        return gpuamea.run(tmp_path / "p.toml", method="exact")

    short = gpuamea.run(
        Problem(model=Irlm(interaction=1, level=0.2), leads=LEADS, bath_sites=2), method="exact"
    )
    general = from_file(
        "spin = false\nhamiltonian = [[-0.5, -0.5, 0], [-0.5, -0.8, -0.5], [0, -0.5, -0.5]]\n"
        "interaction = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]",
        (0, 2),
    )
    assert general.currents == pytest.approx([short.current, -short.current])
    assert general.occupation[1] == pytest.approx(short.occupation)
    assert general.currents_systematic[0] == pytest.approx(short.current_systematic)

    model = Anderson(interaction=2, level=-0.7, field=0.2)
    short = gpuamea.run(Problem(model=model, leads=LEADS, bath_sites=2), method="exact")
    general = from_file("hamiltonian = [[-0.7]]\ninteraction = [[2]]\nfield = 0.2", (0, 0))
    assert (
        general.occupation[0] == pytest.approx(short.occupation)
        and short.occupation[0] > short.occupation[1]
    )
    assert general.currents == pytest.approx(short.currents)
    assert general.double_occupancy[0] == pytest.approx(short.double_occupancy)


def test_all_methods_give_one_answer():
    model = Impurity([[-0.6, 0.4j], [-0.4j, 0.1]], [[0, 1.5], [1.5, 0]], spin=False)
    omega = gpuamea.SpectrumOptions(omega=np.linspace(-2, 2, 5))
    problem = Problem(
        model=model, leads=LEADS, orbitals=[0, 1], bath_sites=2, spectrum=omega, fit=POSITIVE
    )
    exact, sampled = gpuamea.run(problem, method="exact"), gpuamea.run(problem, cpu(tolerance=0.01))
    truncated = gpuamea.run(problem, excitations=6)
    for name in ("occupation", "pair_density", "currents", "heat_currents"):
        assert_within(
            getattr(sampled, name), getattr(sampled, f"{name}_error"), getattr(exact, name), 5e-3
        )
        assert getattr(truncated, name) == pytest.approx(getattr(exact, name), abs=1e-5)
    found, spectral = sampled.spectrum, exact.spectrum.spectral
    assert_within(found.spectral, found.spectral_error, spectral, 0.01, floor=1e-3)
    assert truncated.spectrum.spectral == pytest.approx(spectral, abs=1e-3)
    assert np.all(exact.self_energy.self_energy_retarded.imag < 0) and spectral.shape == (2, 5)


@pytest.mark.validate
def test_a_blocked_dot_reports_its_current_and_the_tolerance_aims_at_it():
    leads = [FlatBand(gamma=0.05, half_width=10, temperature=0.1, mu=mu) for mu in (0.5, -0.5)]
    problem = Problem(model=Anderson(interaction=4), leads=leads, bath_sites=2)
    sampled, exact = (
        gpuamea.run(problem, cpu(tolerance=1e-3, trajectories=64)),
        gpuamea.run(problem, method="ci", rates="positive"),  # in the full space, at this size
    )
    assert_within(sampled.currents, sampled.currents_error, exact.currents, 1e-3)
    assert exact.currents[0] > 0 and sampled.currents.sum() == pytest.approx(0, abs=1e-12)


def test_a_double_dot_evolves_to_its_steady_state():
    file = gpuamea.read_problem(ROOT / "examples" / "double_dot.toml")
    problem = replace(file.problem, bath_sites=2, spectrum=None, method="exact")
    late, steady = gpuamea.evolve(problem, [1, 0], t_max=150, dt=75), gpuamea.run(problem)
    assert late.occupation[0, late.orbital_modes] == pytest.approx([1, 0])
    assert late.occupation[-1, late.orbital_modes] == pytest.approx(steady.occupation, abs=1e-5)
    assert late.currents[-1] == pytest.approx(steady.currents, abs=1e-5)
    assert np.all(late.occupation_systematic[1:, late.orbital_modes] > 0)


SPINFUL = Impurity([[-1.0, 0.5], [0.5, -1.0]], [[2.0, 0.5], [0.5, 2.0]])


@pytest.mark.cuda
def test_a_spinful_double_dot_on_the_gpu_route(gpu):
    problem = Problem(model=SPINFUL, leads=LEADS, orbitals=[0, 1], bath_sites=1)
    options = {"trajectories": 4, "tolerance": 0.2}
    on_cpu, on_gpu = (
        gpuamea.run(problem, cpu(device=device, **options)) for device in ("cpu", "cuda")
    )
    assert on_gpu.run.device == "cuda" and on_gpu.occupation.shape == (2, 2)
    assert on_gpu.currents == pytest.approx(on_cpu.currents, abs=1e-3)


def unlike_leads(bias, poles=2):
    """Their currents need Σ^K out of equilibrium, and so does their conductance."""
    model, bands = (
        Anderson(interaction=2, level=-0.4),
        [(0.12, 2, bias / 2, 0.7), (0.06, 8, -bias / 2, 0.7)],
    )
    leads = [centred_lorentzian(*band) for band in bands]
    exact = heom(model.general(), bands, [0, 0], depth=4, poles=poles)["currents"][0]
    return Problem(model=model, leads=leads, bath_sites=4, method="ci"), exact


def test_leads_of_different_shapes_on_one_orbital():
    problem, exact = unlike_leads(2)
    assert gpuamea.run(problem).currents[0] == pytest.approx(exact, rel=4e-3)


@LONG
def test_their_small_currents_and_their_conductance():
    problem, exact = unlike_leads(0.002, poles=3)
    assert gpuamea.run(problem).currents[0] == pytest.approx(exact, rel=4e-3)
    linear = gpuamea.run(replace(problem.displaced(-0.002), conductance=True))
    assert linear.conductance == pytest.approx(exact / 0.002, rel=4e-3)


@pytest.mark.parametrize(
    ("model", "mus", "symmetric"),
    [
        (Anderson(interaction=2), (0.5, -0.5), True),
        (Irlm(), (0.5, -0.5), True),
        (Irlm(hopping_right=0.3), (0, 0), True),
        (Irlm(hopping_right=0.3), (0.5, -0.5), False),
        (Irlm(level=0.2), (0, 0), False),
        (Anderson(interaction=2), (0.5, 0), False),
    ],
)
def test_a_symmetric_problem_gives_a_symmetric_spectrum(model, mus, symmetric, monkeypatch):
    options = gpuamea.SpectrumOptions(omega=[-1, -0.3, 0.3, 1], current_check=False)
    leads = [Semicircle(mu=mu, temperature=0.2) for mu in mus]
    problem = Problem(model=model, leads=leads, bath_sites=1, spectrum=options, fit=POSITIVE)
    found = gpuamea.run(problem, cpu(tolerance=0.02, trajectories=64)).spectrum
    assert np.array_equal(found.spectral, found.spectral[..., ::-1]) == symmetric
    monkeypatch.setattr("gpuamea.observables.spectra.symmetric_orbitals", lambda _: set())
    exact = gpuamea.run(problem, method="ci").spectrum
    assert_within(found.spectral, found.spectral_error, exact.spectral, 0.02, floor=2e-3)
    assert_within(found.keldysh, found.keldysh_error, exact.keldysh, 0.3, floor=1e-2)


def test_without_interaction_the_controls_leave_no_noise():
    found, exact = (
        gpuamea.spectrum(
            interaction=0,
            sites=7,
            options=gpuamea.SpectrumOptions(omega=[-4, -0.1, 0, 1.9]),
            method=m,
            fit=POSITIVE,
            sampling=cpu(),
        )
        for m in ("trajectories", "ci")
    )
    assert found.spectrum.spectral == pytest.approx(exact.spectrum.spectral, rel=1e-6)
