"""Which leads share a bath. However they are grouped, Δ_ab must stay what it is."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuamea import Anderson, Impurity, InputError, Lorentzian, Problem, Semicircle, TabulatedLead
from gpuamea.observables.terminals import Terminals

OMEGA = np.linspace(-4, 4, 81)
TWO = Impurity(np.diag([0.0, 1.0]))


def delta_of(lead, omega=OMEGA):
    return np.multiply.outer(
        lead.retarded(omega), np.outer(lead.couplings, np.conj(lead.couplings))
    )


def band(couplings, centre=0.0, **more):
    return Semicircle(half_width=3, centre=centre, couplings=couplings, **more)


def table(*leads):
    return TabulatedLead(OMEGA, sum(map(delta_of, leads)))


@given(st.integers(0, 1000), st.integers(1, 4), st.booleans())
def test_the_reservoirs_add_up_to_the_leads(seed, count, noise):
    random = np.random.default_rng(seed)
    directions = random.normal(size=(3, 3, 2)) @ [1, 1j] * random.integers(2, size=(3, 3))
    directions[:, 0] += 0.1
    leads = [
        band(
            directions[random.integers(3)] * random.uniform(0.5, 2),
            centre=random.uniform(-1, 1),
            polarization=random.choice([0, 0, 0.3, -1]),
        )
        for _ in range(count)
    ]
    problem = Problem(model=Impurity(np.eye(3)), leads=leads, noise=noise and count > 1)
    found = np.broadcast_to(Terminals.true(problem, OMEGA).delta, (2, len(OMEGA), 3, 3))
    for spin, sign in enumerate((1, -1)):
        expected = sum((1 + sign * lead.polarization) * delta_of(lead) for lead in leads)
        assert np.allclose(found[spin], expected, atol=1e-7)
    assert problem.noise or problem.modes_per_site <= 6


@pytest.mark.parametrize(
    ("leads", "channels"),
    [
        ([band([1, 0.4]), band([-2j, -0.8j], mu=1)], (1,)),
        ([band([1, 0.4]), band([1, 0.401])], (1, 1)),
        ([band([1, 0.4]), band([0, 1]), band([1, 1j])], (2,)),
        ([table(band([1, 0.4j]))], (1,)),
        ([table(band([1, 0.4j]), band([1, 1], 0.5))], (1, 1)),
        ([table(band([1, 0.4j]), band([1, 1]), band([0, 1]))], (1, 1)),
        ([table(band([1, 0]), band([1, 1])), table(band([1, 1j]), band([0, 1]))], (1, 1)),
        ([table(band([1, 0.4j]), band([1, 1], 0.5), band([0, 1], -0.5))], (2,)),
        ([table(band([1, 0]), band([0, 1e-3], 0.5))], (1, 1)),
        ([TabulatedLead(OMEGA, delta_of(band([1, 1 / 3])).round(5))], (1,)),
    ],
)
def test_what_separates_gets_scalar_baths(leads, channels):
    problem = Problem(model=TWO, leads=leads)
    assert problem.channels == channels
    expected = sum(lead.matrix_parts(OMEGA)[1] for lead in leads)
    assert np.allclose(Terminals.true(problem, OMEGA).delta_keldysh[0], 1j * expected, atol=1e-4)


def test_a_spin_valve_needs_no_more_modes():
    def modes(left, right):
        leads = [Semicircle(polarization=left, mu=1), Semicircle(polarization=right)]
        problem = Problem(model=Anderson(interaction=1), leads=leads)
        return len(problem.reservoirs), problem.modes(4)

    assert [modes(0, 0), modes(0.5, 0.5), modes(0.5, -0.5)] == [(1, 10), (1, 10), (2, 10)]


def test_the_ways_to_say_where_a_lead_is():
    three, matrix = Impurity(np.eye(3)), table(band([1, 1j]))
    mixed = Problem(
        model=three, leads=[matrix, Semicircle(), band([1, 1, 1])], orbitals=[[2, 0], 1, None]
    )
    assert mixed.touched == ((2, 0), (1,), (0, 1, 2))
    assert Problem(model=three, leads=matrix, orbitals=[0, 2]).touched == ((0, 2),)
    assert Problem(model=TWO, leads=Semicircle(), couplings=[1, 2]).leads[0].couplings == (1, 2)


def test_a_table_has_its_real_part_and_its_values_above_the_axis():
    omega, points = np.linspace(-60, 60, 6001), np.array([0.3 + 0.1j, 0.3 + 5j])
    leads = [Lorentzian(half_width=1, couplings=[1, 1j]), Lorentzian(centre=1, couplings=[0.5, 1])]
    matrix = TabulatedLead(omega, sum(delta_of(lead, omega) for lead in leads))
    assert np.allclose(matrix.retarded(OMEGA), sum(map(delta_of, leads)), atol=1e-3)
    exact = np.multiply.outer(1 / (points + 1j), [[1, -1j], [1j, 1]])
    exact += np.multiply.outer(2 / (points - 1 + 2j), [[0.25, 0.5], [0.5, 1]])
    assert np.allclose(matrix.matrix_retarded(points), exact, atol=1e-3)


def acausal():
    delta = delta_of(band([1, 0])) + delta_of(band([0, 1]))
    delta[50, 0, 1] = delta[50, 1, 0] = -2j
    return delta


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: TabulatedLead(OMEGA, acausal()), "not causal at ω = 1:"),
        (lambda: TabulatedLead(OMEGA, -delta_of(band([1, 1]))), "not causal at ω = 0:"),
        (
            lambda: TabulatedLead(OMEGA, *np.multiply.outer([1, 3], delta_of(band([1, 1])))),
            "causal",
        ),
        (lambda: TabulatedLead(OMEGA, np.ones((81, 2, 3))), r"\(81, n, n\), but has \(81, 2, 3\)"),
        (lambda: TabulatedLead(OMEGA, delta_of(band([1, 1])).real), "not causal"),
        (lambda: TabulatedLead(OMEGA, delta_of(band([1, 1j])).imag), "must be Hermitian"),
        (lambda: TabulatedLead(OMEGA, delta_of(band([1, 1])), couplings=[1, 1]), "holds matrices"),
        (lambda: band([0, 0]), "all zero"),
        (lambda: band([[1, 0]]), "one number for each orbital"),
        (lambda: band([1], polarization=1.5), "from −1 to 1"),
        (lambda: Problem(model=TWO, leads=band([1, 1, 1])), "3 couplings, but the impurity has 2"),
        (lambda: Problem(model=TWO, leads=band([1, 1]), orbitals=0), "it is given 1 orbital"),
        (lambda: Problem(model=TWO, leads=band([1, 1]), orbitals=[0, 2]), "from 0 to 1"),
        (lambda: Problem(model=TWO, leads=band([1, 1]), orbitals=[1, 1]), "twice"),
        (lambda: Problem(model=TWO, leads=Semicircle(), orbitals=[0, 1]), "give it couplings"),
        (
            lambda: Problem(model=Impurity([[0]], spin=False), leads=Semicircle(polarization=0.1)),
            "needs an impurity with spin",
        ),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
