"""Kanamori's terms and Coulomb entries against their definitions, and what is refused."""

from itertools import combinations, permutations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpuamea
from gpuamea import FlatBand, Impurity, InputError, Kanamori, LindbladSystem, Problem
from tests.operators.dense import annihilators, dense


def by_spin(orbitals):
    c = annihilators(2 * orbitals)
    return c[:orbitals], c[orbitals:]


def test_kanamoris_terms():
    (up, down), (same, other, hund) = by_spin(3), (3.0, 1.1, 0.7)
    expected = sum(same * a.T @ a @ b.T @ b for a, b in zip(up, down, strict=True))
    for (a, b), one, two in product(combinations(range(3), 2), (up, down), (up, down)):
        expected += (other - hund * (one is two)) * one[a].T @ one[a] @ two[b].T @ two[b]
    for a, b in permutations(range(3), 2):
        expected += hund * up[a].T @ down[a].T @ down[b] @ up[b]
        expected -= hund * up[a].T @ down[a] @ down[b].T @ up[b]
    numbers = {"interaction": same, "hund": hund, "inter_orbital": other}
    assert np.allclose(dense(Impurity(np.eye(3), kanamori=numbers).two_body.terms, 6), expected)


def test_two_electrons_form_hunds_multiplets():
    """A triplet at U − 3J, two singlets at U − J, and one at U + J."""
    terms = Impurity(np.eye(2), kanamori=Kanamori(interaction=3, hund=0.5)).two_body.terms
    two = np.bitwise_count(np.arange(16)) == 2
    assert np.linalg.eigvalsh(dense(terms, 4)[two][:, two]) == pytest.approx(
        [1.5, 1.5, 1.5, 2.5, 2.5, 3.5]
    )


@given(st.integers(0, 1000))
def test_all_kinds_add_up(seed):
    tensor = np.random.default_rng(seed).normal(size=(2, 2, 2, 2, 2)) @ [1, 1j]
    tensor = tensor + tensor.transpose(2, 3, 0, 1).conj()
    entries = [[*place, tensor[place]] for place in np.ndindex(tensor.shape)]
    others = {"interaction": [[1.0, 0.3], [0.3, 2.0]], "kanamori": Kanamori(interaction=2, hund=1)}
    expected = sum(
        dense(Impurity(np.eye(2), **{k: v}).two_body.terms, 4) for k, v in others.items()
    )
    for (a, b, c, d, strength), one, two in product(entries, by_spin(2), by_spin(2)):
        expected = expected + strength / 2 * one[a].T @ two[b].T @ two[d] @ one[c]
    for coulomb in (entries, tensor):
        found = Impurity(np.eye(2), coulomb=coulomb, **others)
        assert np.allclose(dense(found.two_body.terms, 4), expected)


def test_what_a_sweep_varies():
    atom = Impurity(np.eye(2), kanamori={"interaction": 3, "hund": 0.5})
    assert atom.with_parameter("hund", 0.2).kanamori.between_orbitals == 2.6
    assert atom.with_parameter("interaction", 2).kanamori == Kanamori(interaction=2, hund=0.5)
    assert atom.with_parameter("level", 0).kanamori == atom.kanamori
    molecule = Impurity(np.eye(2), np.eye(2), coulomb=[[0, 1, 1, 0, -2]])
    halved = molecule.with_parameter("interaction", -1)
    assert halved.coulomb[0, -1] == -1 and halved.interaction[0, 0] == 0.5
    assert "hund" not in molecule.parameters()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"coulomb": [[0, 0, 0, 1, 0.2]]}, r"Hermitian.*\[0, 0, 0, 1, 0.2\].*\[0, 1, 0, 0, 0\]"),
        ({"coulomb": [[0, 1, 0, 1, 1j]]}, r"V must be real for the indices \[0, 1, 0, 1\]"),
        ({"coulomb": [[0, 1, 2, 0, 0.2]]}, "index 2; indices are whole numbers from 0 to 1"),
        ({"coulomb": [[0, -1, 1, 0, 0.2]]}, "index -1"),
        ({"coulomb": [[0, 0.5, 1, 0, 0.2]]}, "index 0.5"),
        ({"coulomb": [[0, 1, 0.2]]}, r"five numbers \[a, b, c, d, V\]"),
        ({"coulomb": [0, 1, 1, 0, 0.2]}, "five numbers"),
        ({"coulomb": [[0, 1, 1, 0, np.nan]]}, "finite"),
        ({"coulomb": np.ones((3, 3, 3, 3))}, r"shape \(2, 2, 2, 2\)"),
        ({"coulomb": 0.2}, "list of entries"),
        ({"kanamori": {"U": 3}}, "called 'interaction'"),
        ({"kanamori": {"interaction": 3, "J": 1}}, "called 'hund'"),
        ({"kanamori": {"hund": 1}}, "interaction is missing"),
        ({"kanamori": 3}, "a dict with interaction and hund"),
        ({"kanamori": {"interaction": 3}, "spin": False}, "needs spin"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(InputError, match=cause):
        Impurity(np.eye(2), **arguments)


@pytest.mark.parametrize(
    ("entry", "cause"), [([0, 1, 1, 2, 1], "must be Hermitian"), ([0, 1, 0, 3, 1], "from 0 to 2")]
)
def test_refusals_of_a_system(entry, cause):
    with pytest.raises(InputError, match=cause):
        LindbladSystem(np.eye(3), np.eye(3), np.eye(3), two_body=[entry])


def test_entries_that_vanish_are_reported():
    system = LindbladSystem(np.eye(3), np.eye(3), np.eye(3), two_body=[[0, 0, 1, 1, 2.0]])
    assert "no effect, as [0, 0, 1, 1]" in gpuamea.solve(system, method="exact").warnings[0]
    model = Impurity([[0.0]], spin=False, coulomb=[[0, 0, 0, 0, 2.0]])
    problem = Problem(model=model, leads=FlatBand(temperature=1), bath_sites=2)
    assert "coulomb has no effect" in gpuamea.run(problem, method="ci").warnings[0]


@pytest.mark.parametrize("method", ["ci", "trajectories"])
@pytest.mark.parametrize(
    ("model", "lead", "cause"),
    [
        (Impurity([[0.0]], [[1.0]]), FlatBand(polarization=1), "orbital 0 with spin down"),
        (Impurity(np.eye(2)), FlatBand(couplings=[1, 1]), r"combination of the orbitals \[0, 1\],"),
    ],
)
def test_a_state_without_a_lead_is_named_by_its_orbitals(model, lead, cause, method):
    with pytest.raises(InputError, match=cause):
        gpuamea.run(Problem(model=model, leads=lead, bath_sites=2), method=method)
