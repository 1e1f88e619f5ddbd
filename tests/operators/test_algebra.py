"""The algebra and what follows from it, against dense matrices."""

from functools import reduce
from operator import mul

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpuamea.operators.algebra import Operator, Product, commutator, density, ladder, one_body
from gpuamea.operators.interaction import Interaction
from gpuamea.operators.motion import motion, outflow
from gpuamea.operators.wick import reordered
from tests.operators.dense import annihilators, dense, gaussian_state

MODES = 4
C = annihilators(MODES)
WORDS = st.lists(
    st.tuples(st.integers(0, MODES - 1), st.sampled_from([1, -1])), min_size=1, max_size=6
)
SEEDS = st.integers(0, 10**6)


def word(factors):
    return reduce(mul, (ladder(*factor) for factor in factors))


def hermitian(random):
    matrix = random.normal(size=(MODES, MODES, 2)) @ [1, 1j]
    return matrix + matrix.conj().T


def random_density(random):
    orbitals = np.linalg.eigh(hermitian(random))[1]
    return orbitals * random.random(MODES) @ orbitals.conj().T


def random_interaction(random, filling):
    terms = Operator()
    for _ in range(3):
        pairs = [tuple(sorted(random.choice(MODES, 2, replace=False).tolist())) for _ in range(2)]
        value = random.normal(size=2) @ [1, 1j]
        terms += Operator([(Product(*pairs), value), (Product(*pairs[::-1]), value.conjugate())])
    return Interaction(terms, MODES, filling)


@given(WORDS, WORDS)
def test_products_and_sums_are_those_of_the_matrices(first, second):
    a, b = (reduce(np.matmul, [C[m].T if s > 0 else C[m] for m, s in w]) for w in (first, second))
    found = (word(first) * 2j - word(second)) * word(second)
    assert np.allclose(dense(found, MODES), (2j * a - b) @ b)


@given(WORDS, SEEDS)
def test_wicks_theorem_gives_the_mean_and_undoes_itself(factors, seed):
    random = np.random.default_rng(seed)
    state = random_density(random)
    operator = word(factors) + density(0, 2, 3) * one_body(hermitian(random))
    about_state = reordered(operator, state)
    mean = np.trace(gaussian_state(state) @ dense(operator, MODES))
    assert np.isclose(about_state.coefficients.get(Product(), 0), mean)
    assert (reordered(about_state, -state) - operator).largest < 1e-12


def test_half_filling_counts_occupations_from_a_half():
    found = Interaction.of_pairs([(2, 0, 1.5), (0, 2, 0.5)], MODES, filling=0.5)
    excess = [c.T @ c - np.eye(2**MODES) / 2 for c in C]
    assert np.allclose(dense(found.operator, MODES), 2 * excess[0] @ excess[2])
    assert found.density_part[0, 2] == found.density_part[2, 0] == found.strength == 2
    assert found.acting.tolist() == [True, False, True, False] and found.is_density_density


@given(SEEDS, st.sampled_from([0, 0.5]))
def test_the_mean_field_is_the_mean_of_a_double_commutator(seed, filling):
    """h_ik = ⟨{[c_i, H_U], c_k†}⟩"""
    random = np.random.default_rng(seed)
    interaction, state = random_interaction(random, filling), random_density(random)
    energy, rho = dense(interaction.operator, MODES), gaussian_state(state)
    commutators = [c @ energy - energy @ c for c in C]
    expected = [[np.trace(rho @ (f @ c.T + c.T @ f)) for c in C] for f in commutators]
    assert np.allclose(interaction.mean_field(state), expected)
    assert not interaction.mean_field(state)[~interaction.mean_field_entries].any()
    for mode, matrix in enumerate(commutators):
        assert np.allclose(dense(interaction.commutator(mode), MODES), matrix)


@given(SEEDS)
def test_an_odd_operator_moves_by_the_adjoint_equation(seed):
    random = np.random.default_rng(seed)
    interaction = random_interaction(random, 0.5)
    hamiltonian = one_body(hermitian(random)) + interaction.operator
    loss, gain = random_density(random), random_density(random)
    odd = ladder(1, -1) * density(2)
    x, h = dense(odd, MODES), dense(hamiltonian, MODES)
    change = 1j * (h @ x - x @ h)
    for i, j in np.ndindex(MODES, MODES):
        for rate, left, right in ((loss[i, j], C[i].T, C[j]), (gain[i, j], C[j], C[i].T)):
            change -= rate * (2 * left @ x @ right + left @ right @ x + x @ left @ right)
    assert np.allclose(dense(motion(odd, hamiltonian, loss, gain), MODES), 1j * change)


def test_a_current_is_the_commutator_of_a_charge_with_the_hopping():
    hopping = hermitian(np.random.default_rng(0))
    current = commutator(density(0) + density(2), one_body(hopping)) * 1j
    assert np.allclose(current.matrix(MODES), outflow(hopping, (0, 2)))
