import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import simpson

from gpuamea.base.quadrature import distance_to_nearest, refine, simpson_weights


@given(st.integers(0, 1000), st.integers(3, 12))
def test_simpsons_weights_are_scipys_on_an_uneven_grid(seed, count):
    grid = np.cumsum(np.random.default_rng(seed).uniform(0.1, 1, count))
    assert simpson_weights(grid) == pytest.approx(simpson(np.eye(count), x=grid), abs=1e-12)


def test_the_distance_to_the_nearest_pole():
    points, poles = np.array([0.0, 7.0]), np.array([3 - 4j, 12 - 12j, 7 - 1j])
    assert distance_to_nearest(points, poles) == pytest.approx([5, 1])
    assert np.isinf(distance_to_nearest(points, poles[:0])).all()


def test_panels_are_halved_only_until_they_resolve_the_poles():
    edges = refine(np.array([-8.0, 0.0, 8.0, 9.0]), np.array([-0.5j]), 1.0)
    assert edges.tolist() == [-8, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 8, 9]
