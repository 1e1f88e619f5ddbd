"""A spin flip is one more term: the charges, the symmetries and the solvers without noise follow.

The modes are a↑, b↑, a↓ and b↓. No hopping joins the orbitals a and b.
"""

import numpy as np
import pytest

import gpuamea
from gpuamea.lindblad.symmetries import average, find_symmetries
from gpuamea.lindblad.system import Dynamics
from gpuamea.operators.algebra import ladder
from gpuamea.operators.interaction import Interaction
from tests.oracles.dense import Oracle
from tests.solvers.trajectories.problems import kanamori
from tests.support import assert_within, cpu

HUND = 0.7 * np.exp(0.4j)
PAIRS = [(0, 2, 2.0), (1, 3, 1.5)]
FLIP = ladder(0, 1) * ladder(2, -1) * ladder(3, 1) * ladder(1, -1)
BACK = ladder(1, 1) * ladder(3, -1) * ladder(2, 1) * ladder(0, -1)


def system(levels, loss, gain, hund):
    flips = [(0, 3, 2, 1, hund), (2, 1, 0, 3, np.conj(hund))]
    return gpuamea.LindbladSystem(np.diag(levels), np.diag(loss), np.diag(gain), PAIRS, flips)


def polarised(hund):
    return system([0.2, -0.1, 0.3, 0.0], [0.1, 0.5, 0.4, 0.2], [0.5, 0.1, 0.1, 0.3], hund)


def order(group):
    return np.prod([1 + len(members) for members in group])


def test_it_leaves_the_number_of_each_spin():
    assert len(Dynamics(polarised(0)).charges) == 4
    assert [modes.tolist() for modes in Dynamics(polarised(HUND)).charges] == [[0, 1], [2, 3]]


@pytest.mark.parametrize("how", [{"method": "exact"}, {"excitations": 4}, {"sampling": cpu()}])
def test_the_solvers_take_it(how):
    found, oracle = gpuamea.solve(polarised(HUND), **how), Oracle(polarised(HUND))
    pairs = oracle.pair_densities([pair[:2] for pair in PAIRS])
    assert_within(found.one_body, found.one_body_error, oracle.one_body(), 1e-3, floor=1e-7)
    assert_within(found.pair_density, found.pair_density_error, pairs, 1e-3, floor=1e-7)
    assert np.abs(found.one_body - Oracle(polarised(0)).one_body()).max() > 0.01


def test_a_symmetry_must_keep_it_too():
    flips = Interaction(FLIP * HUND + BACK * np.conj(HUND), 4, 0.5)
    real = Interaction(FLIP + BACK, 4, 0.5)
    spins = {0: 2, 1: 3, 2: 0, 3: 1}
    swapped = {mode: (image, 1 + 0j, False) for mode, image in spins.items()}
    assert real.is_kept_by(swapped) and not flips.is_kept_by(swapped)
    assert not real.is_kept_by(swapped | {0: (2, -1 + 0j, False)})
    assert real.is_kept_by({mode: (mode, 1 + 0j, True) for mode in spins})
    assert not real.is_kept_by({mode: (mode, 1 + 0j, mode < 2) for mode in spins})


def test_the_search_drops_a_symmetry_that_it_breaks():
    """Without the flip, the spins of one orbital alone may be swapped."""

    def swaps(hund):
        alike = system([0.2, -0.1] * 2, [0.1, 0.5] * 2, [0.4, 0.2] * 2, hund)
        members = (own for level in find_symmetries(Dynamics(alike)) for own in level)
        return {(own.partner(0) == 2, own.partner(1) == 3) for own in members}

    assert (False, True) in swaps(0)
    assert swaps(0.7) == swaps(0.7j) == {(True, True)}


@pytest.mark.parametrize(
    ("orbitals", "level", "wanted"), [(2, 0.5, 4), (2, 0, 8), (3, 0.5, 12), (3, 0, 24)]
)
def test_kanamori_with_separate_baths_keeps_its_symmetries(orbitals, level, wanted):
    """Spins, orbitals, and at half filling particles and holes, may each be exchanged."""
    assert order(find_symmetries(Dynamics(kanamori(level, orbitals=orbitals)))) == wanted


def test_symmetries_that_need_a_phase_are_found_and_keep_the_exact_state():
    """A pair hops with ±iJ, so one orbital needs a phase when the two are exchanged."""
    plain = kanamori(0.5, sites=0)
    entries = plain.two_body.copy()
    entries[::2, 4] *= [1j, -1j]
    rates = plain.gamma1, 0.5 * plain.gamma2
    turned = gpuamea.LindbladSystem(plain.hamiltonian, *rates, plain.interactions, entries)
    group, exact = find_symmetries(Dynamics(turned)), Oracle(turned).one_body()
    assert order(group) == 4
    assert np.allclose(average(group, exact, lambda own, c: own.one_body(c)), exact)
    assert np.allclose(gpuamea.solve(turned, excitations=4).one_body, exact, atol=1e-6)
