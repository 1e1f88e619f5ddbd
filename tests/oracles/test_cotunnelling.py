"""QmeQ's conventions against ours, and the estimate of its error where the truth is known."""

from importlib.util import find_spec

import numpy as np
import pytest

from gpuamea import Anderson, FlatBand, Problem
from tests import known
from tests.oracles.cotunnelling import cotunnelling, cotunnelling_error

pytestmark = pytest.mark.skipif(not find_spec("qmeq"), reason="needs QmeQ")


def test_the_first_order_is_the_rate_equation():
    leads = [0.02, 0.05], [4, -2], 0.7
    found = cotunnelling(5, -1, 0, *leads, order=1)["currents"]
    assert found == pytest.approx(known.sequential_current(5, -1, *leads) * np.array([1, -1]))


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_a_bias_beyond_the_zeeman_splitting_flips_the_spin(unit):
    gammas, mus = unit * np.array([[0.04, 0.04], [5, -5]])
    found = cotunnelling(40 * unit, -20 * unit, 4 * unit, gammas, mus, unit)
    assert found["currents"][0] == pytest.approx(7.5e-5 * unit, rel=0.01)
    assert found["occupation"][1] == pytest.approx(0.054, abs=5e-4)


@pytest.mark.parametrize(("level", "field"), [(1, 0), (-2, 1), (0.3, -2), (-12, 2)])
def test_the_estimated_error_without_interaction(level, field):
    gammas, mus = [0.02, 0.03], [2, -2]
    leads = [
        FlatBand(gamma=gamma, half_width=600, mu=mu, temperature=1)
        for gamma, mu in zip(gammas, mus, strict=True)
    ]
    exact = known.free(
        Problem(model=Anderson(interaction=0, level=level, field=field), leads=leads)
    )
    dot = 0, level, field, gammas, mus, 1
    found, errors = cotunnelling(*dot), cotunnelling_error(*dot, half_width=600)
    for name in ("occupation", "currents"):
        miss = np.abs(found[name] - exact[name]).max()
        assert miss < 2 * errors[name].max() < 0.02 * np.abs(exact[name]).max()
