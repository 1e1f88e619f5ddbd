"""Leads on several orbitals: against scattering theory, a dense solver, and a rotation."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import gpuamea
from gpuamea import (
    FlatBand,
    Impurity,
    Lorentzian,
    Problem,
    Semicircle,
    SpectrumOptions,
    TabulatedLead,
)
from tests.oracles import dense
from tests.oracles.scattering import green, scattering
from tests.support import POSITIVE, assert_within, cpu

LONG = pytest.mark.validate
H = np.array([[-0.3, 0.2], [0.2, 0.4]])
THIRD = Semicircle(gamma=0.3, half_width=4, mu=0.1, temperature=0.2, couplings=[1, 0.3])


def ring(flux, polarizations=(0, 0)):
    return [
        Lorentzian(
            gamma=gamma,
            half_width=5,
            mu=side / 2,
            temperature=0.05,
            couplings=[1, np.exp(0.5j * side * flux)],
            polarization=polarization,
        )
        for gamma, side, polarization in zip((0.25, 0.2), (1, -1), polarizations, strict=True)
    ]


def assert_meets(result, exact, names, relative=0.01):
    """Within the part `relative` of its size, and within its systematic error."""
    for name in names:
        miss = np.abs(getattr(result, name) - exact[name])
        assert miss.max() < relative * np.abs(exact[name]).max(), name
        assert np.all(miss < np.real(getattr(result, f"{name}_systematic")) + 1e-5), name


@pytest.mark.parametrize("flux", [0.6, 2.0, np.pi])
def test_a_ring_with_a_flux_meets_landauer_and_lesovik(flux):
    problem = Problem(model=Impurity(H, spin=False), leads=ring(flux), noise=True)
    result, exact = gpuamea.run(problem, method="ci"), scattering(H, ring(flux))
    assert_meets(result, exact, ["currents", "heat_currents", "noise", "one_body"])
    assert abs(exact["currents"][0] / scattering(H, ring(0))["currents"][0] - 1) > 0.05


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(k, marks=LONG) for k in range(3, 24))])
def test_random_rings_meet_landauer_and_lesovik(seed):
    random = np.random.default_rng(seed + 100)
    h = np.diag(random.uniform(-1, 1, 2)) + random.uniform(0, 0.5) * np.eye(2)[::-1]
    flux, bias = random.uniform(0, 2 * np.pi), random.uniform(0.2, 3)
    temperature, shape = 10 ** random.uniform(-2, 0), (Lorentzian, Semicircle, FlatBand)[seed % 3]
    leads = [
        shape(
            gamma=random.uniform(0.1, 0.5),
            half_width=5,
            mu=side * bias / 2,
            temperature=temperature,
            couplings=[1, random.uniform(0.4, 1.2) * np.exp(0.5j * side * flux)],
        )
        for side in (1, -1)
    ]
    problem = Problem(model=Impurity(h, spin=False), leads=leads, noise=True)
    assert_meets(gpuamea.run(problem, method="ci"), scattering(h, leads), ["currents", "noise"])


@pytest.mark.parametrize(
    ("leads", "spin", "noise", "channels"),
    [
        (ring(0), False, False, (1,)),
        ([*ring(1), THIRD], False, False, (2,)),
        ([*ring(1), THIRD], False, True, (1, 1, 1)),
        (ring(1, (0.4, -0.9)), True, True, (1, 1)),
        ([*ring(1, (0.4, -1)), THIRD], True, False, (1, 2, 1)),
    ],
    ids=["one direction", "three leads", "their noise", "polarised", "a half-metal"],
)
def test_any_leads_meet_scattering_theory(leads, spin, noise, channels):
    problem = Problem(model=Impurity(H, spin=spin), leads=leads, noise=noise, bath_sites=4)
    result, exact = gpuamea.run(problem, method="ci"), scattering(H, leads, 1 + spin)
    assert problem.channels == channels
    names = ["currents", "heat_currents", "one_body", *["noise"] * noise]
    assert_meets(result, exact, names, 0.015)
    for name in names:  # the stand-ins are exact here
        assert getattr(result, f"{name}_best") == pytest.approx(exact[name], abs=1e-5)


def test_a_table_of_matrices_gives_what_its_leads_give():
    leads = [lead.with_thermal(0.1, 0.2) for lead in (*ring(1), THIRD)]
    leads[0] = replace(leads[0], centre=2.0)
    omega = 5 * np.tan(np.linspace(-1.565, 1.565, 1501))
    table = TabulatedLead(
        omega, sum(lead.matrix_retarded(omega) for lead in leads), mu=0.1, temperature=0.2
    )
    asked = SpectrumOptions(omega=[-1, 0, 0.5])
    problem = Problem(model=Impurity(H, spin=False), leads=table, spectrum=asked)
    result = gpuamea.run(problem, method="ci", bath_sites=3)
    assert problem.channels == (2,)
    assert result.one_body == pytest.approx(scattering(H, leads)["one_body"], abs=2e-3)
    exact = np.moveaxis(green(H, leads, asked.omega), 0, -1)
    assert result.spectrum.retarded_matrix[0] == pytest.approx(exact, abs=1e-3)
    keldysh = np.tanh((asked.omega - 0.1) / 0.4) * (exact - exact.swapaxes(0, 1).conj())
    assert result.spectrum.keldysh_matrix[0] == pytest.approx(keldysh, abs=2e-3)


def test_the_conductance_of_three_leads_on_two_orbitals():
    leads = [lead.with_thermal(0.0, 0.2) for lead in (*ring(1), THIRD)]
    problem = Problem(model=Impurity(H, spin=False), leads=leads, conductance=True, bath_sites=3)
    above, below = (scattering(H, problem.displaced(bias).leads) for bias in (1e-3, -1e-3))
    slope = (above["currents"] - below["currents"])[0] / 2e-3
    assert gpuamea.run(problem, method="ci").conductance == pytest.approx(slope, rel=2e-3)


def random_problem(seed, orbitals, spin, leads, sites):
    random = np.random.default_rng(seed)

    def numbers(*shape):
        return random.normal(size=(*shape, 2)) @ [1, 1j] / 2

    h, tensor = numbers(orbitals, orbitals), numbers(*[orbitals] * 4) / 2
    tensor = tensor + tensor.transpose(2, 3, 0, 1).conj()
    bands = [
        Lorentzian(gamma=0.5, mu=mu, temperature=0.3, couplings=numbers(orbitals))
        for mu in (0.6, -0.5, 0.1)[:leads]
    ]
    model = Impurity((h + h.conj().T) / 2, spin=spin, coulomb=tensor)
    return Problem(model=model, leads=bands, bath_sites=sites), tensor


def by_the_definitions(problem, tensor, baths):
    """⟨c_a†c_b⟩ as [spin, a, b]. Each lead has its bath, which was fitted to |t|² Δ."""
    model, orbitals = problem.model, len(tensor)
    size = orbitals + sum(bath.bath_sites for bath in baths)
    h, loss, gain = np.zeros((3, size, size), complex)
    h[:orbitals, :orbitals], first = model.hamiltonian, orbitals
    for lead, bath in zip(problem.leads, baths, strict=True):
        own, first = slice(first, first + bath.bath_sites), first + bath.bath_sites
        h[own, own], loss[own, own], gain[own, own] = bath.energy, bath.gamma1, bath.gamma2
        direction = lead.couplings / np.linalg.norm(lead.couplings)
        h[:orbitals, own] = np.outer(direction, bath.coupling.conj())
        h[own, :orbitals] = h[:orbitals, own].conj().T
    starts = range(0, model.spins * size, size)
    two_body = [
        [one + a, two + b, one + c, two + d, tensor[a, b, c, d] / 2]
        for (a, b, c, d), one, two in product(np.ndindex(tensor.shape), starts, starts)
    ]
    matrices = (np.kron(np.eye(model.spins), own) for own in (h, loss, gain))
    found = dense.steady_one_body(gpuamea.LindbladSystem(*matrices, two_body=two_body))
    return np.array([found[k : k + orbitals, k : k + orbitals] for k in starts])


@pytest.mark.parametrize(
    "shape",
    [
        (3, False, 2, 1),
        pytest.param((2, False, 2, 2), marks=LONG),
        pytest.param((2, True, 2, 1), marks=LONG),
        pytest.param((2, True, 1, 2), marks=LONG),
        pytest.param((4, False, 2, 2), marks=LONG),
    ],
    ids=str,
)
def test_random_interactions_and_couplings_meet_a_dense_solver(shape, gpu):
    problem, tensor = random_problem(sum(shape), *shape)
    problem = replace(problem, fit=POSITIVE)
    first = gpuamea.run(problem, method="exact")
    exact = by_the_definitions(problem, tensor, first.baths)
    assert np.abs(exact - by_the_definitions(problem, 0 * tensor, first.baths)).max() > 1e-3
    assert first.one_body == pytest.approx(exact, abs=1e-7)
    assert gpuamea.run(problem, excitations=8).one_body == pytest.approx(exact, abs=1e-7)
    for device, tolerance in (("cpu", 2e-3), ("cuda", 2e-2)):
        result = gpuamea.run(problem, cpu(device=device, tolerance=tolerance, trajectories=32))
        assert_within(result.one_body, result.one_body_error, exact, 3 * tolerance)


def rotated(problem, tensor, unitary):
    """In the orbitals d_a = Σ_b R_ab c_b."""
    back = unitary.conj()
    model = Impurity(
        unitary @ problem.model.hamiltonian @ back.T,
        spin=problem.model.spin,
        coulomb=np.einsum("ai,bj,ck,dl,ijkl->abcd", unitary, unitary, back, back, tensor),
    )
    leads = [replace(lead, couplings=unitary @ lead.couplings) for lead in problem.leads]
    return replace(problem, model=model, leads=leads)


@pytest.mark.parametrize(
    ("shape", "rates"),
    [
        ((3, False, 2, 2), "positive"),
        ((2, False, 3, 2), "signed"),
        pytest.param((2, True, 1, 2), "signed", marks=LONG),
    ],
    ids=str,
)
def test_a_rotation_of_the_orbitals_changes_no_observable(shape, rates):
    problem, tensor = random_problem(7, *shape)
    problem = replace(problem, spectrum=SpectrumOptions(omega=[-1, 0.3]), susceptibility=True)
    size = shape[0]
    unitary = np.linalg.qr(np.random.default_rng(1).normal(size=(size, size, 2)) @ [1, 1j])[0]
    before, after = (
        gpuamea.run(own, excitations=4, rates=rates, tolerance=1e-4)
        for own in (problem, rotated(problem, tensor, unitary))
    )
    for name in ("currents", "heat_currents", "charge_susceptibility", "charge_correlation"):
        assert getattr(after, name) == pytest.approx(getattr(before, name), abs=2e-5), name
    assert after.one_body == pytest.approx(unitary.conj() @ before.one_body @ unitary.T, abs=2e-6)
    assert np.abs(after.one_body - before.one_body).max() > 0.01
    for part, name in (
        ("spectrum", "keldysh_matrix"),
        ("self_energy", "self_energy_retarded_matrix"),
    ):
        old, new = (getattr(getattr(result, part), name) for result in (before, after))
        turned = np.einsum("ai,sijw,bj->sabw", unitary, old, unitary.conj())
        assert new == pytest.approx(turned, abs=1e-4 * np.abs(old).max()), name


def test_hunds_coupling_is_the_same_in_any_real_basis():
    """Leads on the orbitals, and on two combinations of them."""
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    leads = [Semicircle(gamma=0.5, half_width=4, mu=mu, temperature=0.3) for mu in (0.5, -0.5)]
    atom = {"kanamori": {"interaction": 1.5, "hund": 0.3}}
    plain = Problem(model=Impurity(H - np.eye(2), **atom), leads=leads, orbitals=[0, 1])
    mixed = Problem(
        model=Impurity(turn @ H @ turn.T - np.eye(2), **atom), leads=leads, couplings=turn.T
    )
    before, after = (gpuamea.run(own, excitations=3, bath_sites=2) for own in (plain, mixed))
    assert after.currents == pytest.approx(before.currents, rel=1e-4)
    assert after.one_body == pytest.approx(turn @ before.one_body @ turn.T, abs=1e-5)


def test_a_shared_bath_gives_the_currents_of_separate_ones():
    """Meir and Wingreen's formula for matrices, against currents that are measured directly."""
    leads = [lead.with_thermal(lead.mu, 0.3) for lead in (*ring(1), THIRD)]
    model = Impurity(H - 0.5 * np.eye(2), [[0, 1.5], [1.5, 0]], spin=False)
    shared = gpuamea.run(Problem(model=model, leads=leads), method="ci", bath_sites=3)
    apart = gpuamea.run(Problem(model=model, leads=leads, noise=True), excitations=3, bath_sites=3)
    assert (shared.sites, apart.sites) == (8, 11)
    assert shared.currents == pytest.approx(apart.currents, abs=5e-4)
    assert shared.heat_currents == pytest.approx(apart.heat_currents, abs=5e-4)
    assert abs(shared.currents[0] - scattering(H, leads)["currents"][0]) > 5e-3


@pytest.mark.parametrize(
    ("leads", "spin"),
    [([*ring(1), THIRD], False), (ring(0, (0.5, -0.5)), True)],
    ids=["3", "valve"],
)
def test_an_evolution_ends_in_the_steady_state(leads, spin):
    leads = [lead.with_thermal(lead.mu, 0.3) for lead in leads]
    h = np.diag([-0.6, 0.6])
    problem = Problem(model=Impurity(h, spin=spin), leads=leads, bath_sites=3)
    result = gpuamea.evolve(problem, t_max=30, dt=15, method="ci")
    exact = scattering(h, leads, 1 + spin)
    assert result.currents[-1] == pytest.approx(exact["currents"], abs=2e-3)
    assert np.all(np.abs(result.currents[-1] - exact["currents"]) < result.currents_systematic[-1])
    modes = result.orbital_modes[:2]
    assert result.one_body[-1][np.ix_(modes, modes)] == pytest.approx(
        exact["one_body"][0], abs=5e-3
    )
