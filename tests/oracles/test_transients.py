"""The two references for a time evolution, against each other and against known values."""

import numpy as np
import pytest

from benchmarks.heom import centred_lorentzian, heom_transient
from gpuamea import FlatBand, Impurity, Lorentzian, Problem, Semicircle
from tests import known
from tests.oracles.free_transient import free_transient


@pytest.mark.validate
def test_a_narrow_level_fills_from_the_fermi_edge():
    leads = [Lorentzian(gamma=0.006, half_width=1.2, mu=mu, temperature=0.03) for mu in (1.5, -1.5)]
    problem = Problem(model=Impurity([[1.5]], spin=False), leads=leads)
    found = free_transient(problem, [0], [50, 100, 150])
    assert found["occupation"][:, 0] == pytest.approx([0.0920, 0.1435, 0.1758], abs=6e-5)


def test_the_free_transient_ends_in_the_steady_state():
    leads = [
        Semicircle(gamma=0.7, half_width=8, mu=1, temperature=0.3),
        FlatBand(gamma=0.4, half_width=10, mu=-0.5, temperature=0.5),
    ]
    problem = Problem(model=Impurity([[0.4]], field=0.3), leads=leads)
    found, steady = free_transient(problem, [0, 1], [0, 60]), known.free(problem)
    assert found["occupation"] == pytest.approx(np.array([[0, 1], *steady["occupation"]]), abs=2e-4)
    assert found["currents"] == pytest.approx(np.array([[0, 0], steady["currents"]]), abs=3e-3)


@pytest.mark.parametrize(
    ("impurity", "orbitals"),
    [
        (Impurity([[0.4]], field=0.7), [0, 0]),
        (Impurity([[-0.5, 0.6j], [-0.6j, 0.8]], spin=False), [0, 1]),
    ],
)
def test_two_levels_of_the_hierarchy_are_exact_without_interaction(impurity, orbitals):
    bands, start, times = [(0.6, 4, 1, 1), (0.3, 4, -1, 1)], [0, 1], np.array([0, 0.3, 1, 2])
    leads = [centred_lorentzian(*band) for band in bands]
    closed = free_transient(Problem(model=impurity, leads=leads, orbitals=orbitals), start, times)
    found = heom_transient(impurity, bands, orbitals, start, times, depth=2, poles=5)
    for name, values in closed.items():
        assert found[name] == pytest.approx(values, abs=2e-4)
