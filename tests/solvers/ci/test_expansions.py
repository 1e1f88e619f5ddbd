"""Both expansions, and what their symmetries leave to store."""

from dataclasses import replace

import numpy as np
import pytest

import gpuamea
from gpuamea import Anderson, FlatBand, Impurity, LindbladSystem
from gpuamea.lindblad.system import Dynamics
from gpuamea.models.embedding import Embedding
from gpuamea.models.reservoirs import on_orbital
from gpuamea.solvers.ci import sizing
from gpuamea.solvers.ci.generator import Generator
from gpuamea.solvers.ci.product.engine import Engine, Product
from gpuamea.solvers.ci.product.terms import IDENTITY, mirrored
from gpuamea.solvers.ci.reference import reference_for
from gpuamea.solvers.ci.states.packing import packing_of
from tests.oracles.dense import steady_one_body
from tests.solvers.ci import twin
from tests.support import system_of


def bath(sites):
    leads = [FlatBand(gamma=0.5, half_width=6, mu=mu, temperature=0.3) for mu in (1, -1)]
    return gpuamea.fit_lead(leads, sites, rates="signed").fits[-1]


def two_orbitals(level):
    model = Impurity(hamiltonian=level * np.eye(2), interaction=[[2, 1.5], [1.5, 2]])
    mode = gpuamea.fit_lead(FlatBand(half_width=4), 1).fits[-1]
    contacts = tuple(on_orbital(a, orbitals=2, spins=model.spins) for a in (0, 1))
    return Embedding(model, (mode, mode), contacts).system


# With the order of the group that each expansion can use. Hermiticity is one factor of 2.
SYSTEMS = {
    "a field": (lambda: Anderson(interaction=3, level=-1, field=0.4).system(bath(2)), 2, 2),
    "equal spins": (lambda: Anderson(interaction=3, level=-1).system(bath(2)), 4, 4),
    "half filling": (lambda: Anderson(interaction=3).system(bath(2)), 8, 4),
    "two orbitals": (lambda: two_orbitals(-1), 16, 16),
    "two at half filling": (lambda: two_orbitals(-2.5), 32, 16),
    "one charge": (lambda: system_of("irlm-7"), 4, 2),
}


def readers_of(name, atomic):
    return reference_for(sizing.Sizing(Dynamics(SYSTEMS[name][0]()), atomic), Engine(), False)


@pytest.mark.parametrize("atomic", [False, True])
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_stored_part_is_that_of_the_whole_product(name, atomic):
    readers = readers_of(name, atomic)
    expansion, engine, space = readers.expansion, readers.engine, readers.expansion.space(2)
    if name == "one charge":  # the twin is slow
        space = replace(space, limit=2)
    assert 1 + len(expansion.group) == SYSTEMS[name][1 + atomic]
    packed, whole = packing_of(space, expansion.group), packing_of(space)
    assert packed.size < 0.8 * whole.size or name == "one charge"
    unpack = Product(engine, expansion.routed(IDENTITY), packed, whole)
    irregular = np.random.default_rng(0).normal(size=(whole.size, 2)) @ [1, 1j]
    state = readers.symmetrised(irregular, whole, packed)
    full = unpack(state)
    for symmetry in expansion.group[:5]:
        assert np.abs(twin.map_of(symmetry, space)(full) - full).max() < 1e-12
    half = expansion.half_remainder()
    known = twin.matrix_of(half + mirrored(half, space.halves), space, space) @ full
    found = unpack(Generator(engine, expansion, packed).remainder(state))
    assert np.abs(found - known).max() < 1e-9 * np.abs(known).max()


@pytest.mark.parametrize("name", ["half filling", "two orbitals", "one charge"])
def test_a_product_leaves_no_asymmetry_among_what_is_stored(name):
    """Or else rounding errors would grow without bound in a Krylov method."""
    readers = readers_of(name, False)
    expansion, engine, space = readers.expansion, readers.engine, readers.expansion.space(2)
    packed, whole = packing_of(space, expansion.group), packing_of(space)
    asymmetric = np.random.default_rng(0).normal(size=(packed.size, 2)) @ [1, 1j]
    image = Generator(engine, expansion, packed).remainder(asymmetric)
    full = Product(engine, expansion.routed(IDENTITY), packed, whole)(image)
    for symmetry in expansion.group:
        assert np.abs(twin.map_of(symmetry, space)(full) - full).max() < 1e-12 * np.abs(full).max()


@pytest.mark.parametrize("atomic", [False, True])
@pytest.mark.parametrize("name", SYSTEMS)
def test_sizes_are_known_without_building_the_space(name, atomic):
    expansion = readers_of(name, atomic).expansion
    sizes = sizing.Sizing(expansion.dynamics, atomic)
    for pairs, extra in [(1, None), (3, None), (2, 0), (4, 0)]:
        assert sizes.states(pairs, extra) == packing_of(expansion.space(pairs, extra)).size


@pytest.mark.parametrize("stiff", [0.0, np.inf])
@pytest.mark.parametrize("name", ["a field", "half filling", "two at half filling"])
def test_either_meets_the_density_matrix(monkeypatch, name, stiff):
    monkeypatch.setattr(sizing, "STIFF", stiff)
    system = SYSTEMS[name][0]()
    asked = {"green": system.interactions[0][0], "t_max": 0.5, "dt": 0.5}
    found = gpuamea.solve(system, excitations=system.modes, **asked)
    exact = gpuamea.solve(system, method="exact", **asked)
    assert np.abs(found.one_body - exact.one_body).max() < 1e-6
    assert np.abs(found.pair_density - exact.pair_density).max() < 1e-6
    assert np.abs(found.green.lesser - exact.green.lesser).max() < 1e-6


def test_a_symmetry_that_is_barely_broken_is_not_used():
    """A slow moment magnifies the field a hundredfold."""
    system = Anderson(interaction=12, field=1e-7).system(bath(2))
    found, exact = (
        gpuamea.solve(system, **how) for how in ({"excitations": 6}, {"method": "exact"})
    )
    moment, known = (own.one_body[0, 0].real - own.one_body[3, 3].real for own in (found, exact))
    assert abs(known) > 1e-8 and moment == pytest.approx(known, rel=0.05)


def test_the_atomic_expansion_takes_modes_that_only_the_impurity_damps():
    hamiltonian = np.diag([0.3, -0.2, 0.1, 0.5]) + 0.2 * (np.eye(4, k=1) + np.eye(4, k=-1))
    loss, gain = np.diag([0, 0.1, 0.02, 0]), np.diag([0, 0.03, 0.1, 0])
    system = LindbladSystem(hamiltonian, loss, gain, [(1, 2, 1e3)])
    assert sizing.is_stiff(Dynamics(system))
    found = gpuamea.solve(system, method="ci")
    assert np.abs(found.one_body - steady_one_body(system)).max() < 1e-5


def test_an_exceptional_point_has_no_eigenbasis_and_is_solved_all_the_same():
    """With a hopping of half the damping, two levels and their vectors merge."""
    hopping, rates = np.kron(np.eye(2), [[0, 0.5], [0.5, 0]]), np.diag([0, 0.5, 0, 0.5])
    system = LindbladSystem(hopping, rates, rates, [(0, 2, 2.0)])
    expansion = reference_for(sizing.Sizing(Dynamics(system)), Engine(), False).expansion
    assert expansion.nudges().any()
    asked = {"green": 0, "t_max": 2, "dt": 1}
    found, exact = (gpuamea.solve(system, method=name, **asked) for name in ("ci", "exact"))
    assert np.abs(found.pair_density - exact.pair_density).max() < 1e-6
    assert np.abs(found.green.greater - exact.green.greater).max() < 1e-5
