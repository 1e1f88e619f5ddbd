"""A spin flip is one more term: the charges, the symmetries and the solvers without noise follow.

The modes are a↑, b↑, a↓ and b↓. No hopping joins the orbitals a and b.
"""

from dataclasses import replace

import numpy as np
import pytest

import gpuamea
from gpuamea.lindblad.symmetries import find_symmetries
from gpuamea.lindblad.system import Dynamics
from gpuamea.operators.algebra import ladder
from gpuamea.operators.interaction import Interaction
from tests.operators.dense import annihilators, steady_state

HUND = 0.7 * np.exp(0.4j)
PAIRS = [(0, 2, 2.0), (1, 3, 1.5)]
FLIP = ladder(0, 1) * ladder(2, -1) * ladder(3, 1) * ladder(1, -1)
BACK = ladder(1, 1) * ladder(3, -1) * ladder(2, 1) * ladder(0, -1)


def with_flip(monkeypatch, hund):
    plain = Interaction.of_pairs(PAIRS, 4, filling=0.5)
    terms = plain.terms + FLIP * hund + BACK * np.conj(hund)
    monkeypatch.setattr(Dynamics, "interaction", replace(plain, terms=terms))


def system(levels, loss, gain):
    return gpuamea.LindbladSystem(np.diag(levels), np.diag(loss), np.diag(gain), PAIRS)


POLARISED = system([0.2, -0.1, 0.3, 0.0], [0.1, 0.5, 0.4, 0.2], [0.5, 0.1, 0.1, 0.3])


def test_it_leaves_the_number_of_each_spin(monkeypatch):
    assert len(Dynamics(POLARISED).charges) == 4
    with_flip(monkeypatch, HUND)
    assert [modes.tolist() for modes in Dynamics(POLARISED).charges] == [[0, 1], [2, 3]]


@pytest.mark.parametrize("how", [{"method": "exact"}, {"excitations": 4}])
def test_the_solvers_without_noise_take_it(monkeypatch, how):
    c, half = annihilators(4), np.eye(16) / 2
    n = [own.T @ own for own in c]
    flip = HUND * c[0].T @ c[2] @ c[3].T @ c[1]
    hamiltonian = np.tensordot(np.diag(POLARISED.hamiltonian), n, 1) + flip + flip.conj().T
    hamiltonian += sum(u * (n[i] - half) @ (n[j] - half) for i, j, u in PAIRS)
    jumps = [np.sqrt(2 * POLARISED.gamma1[k, k]) * c[k] for k in range(4)]
    jumps += [np.sqrt(2 * POLARISED.gamma2[k, k]) * c[k].T for k in range(4)]
    state = steady_state(hamiltonian, jumps)
    without = gpuamea.solve(POLARISED, **how)
    with_flip(monkeypatch, HUND)
    found = gpuamea.solve(POLARISED, **how)
    assert np.allclose(np.diag(found.one_body), [np.trace(state @ own) for own in n], atol=1e-7)
    assert np.allclose(found.pair_density, [np.trace(state @ n[i] @ n[j]) for i, j, _ in PAIRS])
    assert np.abs(found.one_body - without.one_body).max() > 0.01


def test_trajectories_say_that_they_cannot(monkeypatch):
    with_flip(monkeypatch, HUND)
    with pytest.raises(gpuamea.InputError, match="only density-density"):
        gpuamea.solve(POLARISED)


def test_a_symmetry_must_keep_it_too():
    flips = Interaction(FLIP * HUND + BACK * np.conj(HUND), 4, 0.5)
    real = Interaction(FLIP + BACK, 4, 0.5)
    spins = {0: 2, 1: 3, 2: 0, 3: 1}
    swapped = {mode: (image, 1 + 0j, False) for mode, image in spins.items()}
    assert real.is_kept_by(swapped) and not flips.is_kept_by(swapped)
    assert not real.is_kept_by(swapped | {0: (2, -1 + 0j, False)})
    assert real.is_kept_by({mode: (mode, 1 + 0j, True) for mode in spins})
    assert not real.is_kept_by({mode: (mode, 1 + 0j, mode < 2) for mode in spins})


def test_the_search_drops_a_symmetry_that_it_breaks(monkeypatch):
    """Without the flip, the spins of one orbital alone may be swapped."""
    alike = system([0.2, -0.1] * 2, [0.1, 0.5] * 2, [0.4, 0.2] * 2)

    def swaps_alone():
        members = (own for level in find_symmetries(Dynamics(alike)) for own in level)
        return any((own.partner(0) == 2) != (own.partner(1) == 3) for own in members)

    assert swaps_alone()
    with_flip(monkeypatch, 0.7)
    assert not swaps_alone()
