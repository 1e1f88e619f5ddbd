"""The steps of the search for poles, against plain forms of them."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import lstsq, null_space

from gpuamea import Anderson, FlatBand, Problem
from gpuamea.baths.scales import scales_of
from gpuamea.baths.signed import poles as search
from gpuamea.baths.signed.contour import Contour

LEAD = FlatBand(half_width=20, temperature=0.01)
SCALES = scales_of(Problem(model=Anderson(interaction=12, level=-5), leads=LEAD))
POLES = np.array([0.02 - 0.05j, -0.3 - 0.4j, 2 - 3j, -4 - 15j])


@pytest.fixture(scope="module")
def contour():
    return Contour(LEAD, SCALES, len(POLES))


def test_a_pole_adds_to_a_pin_the_integral_of_its_rate_with_the_kernel(contour):
    knots, count = contour._knots, len(contour.points)
    slopes = np.cumsum(contour._bends, axis=0)[:-1]
    kernels = np.pad(np.cumsum(slopes * np.diff(knots)[:, None], axis=0), ((1, 0), (0, 0))).T
    assert kernels.any()
    residue = 0.7 - 0.4j
    for pole, terms in zip(POLES, contour.response(POLES)[0], strict=True):
        for kernel, term in zip(kernels, terms[count:], strict=True):

            def integrand(omega, kernel=kernel, pole=pole):
                return -np.interp(omega, knots, kernel) * (residue / (omega - pole)).imag

            expected = quad(integrand, knots[0], knots[-1], points=knots, limit=500)[0]
            assert (residue * term).real == pytest.approx(expected, rel=1e-7)


def test_the_slopes_of_a_response_are_its_derivatives(contour):
    step = 1e-5 * POLES.imag * (1 + 1j)
    above, below = (contour.response(POLES + sign * step)[0] for sign in (1, -1))
    expected = (above - below) / (2 * step[:, None])
    assert contour.response(POLES)[1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("gap", [1.0, 1e-2, 1e-4, 0.0])
def test_the_residues_are_the_least_squares_even_for_poles_that_meet(contour, gap):
    poles = np.append(POLES[:3], POLES[2] * (1 + gap))
    response, widths = contour.response(poles)[0], -poles.imag

    def residues_of(heights):
        real, imaginary = heights.reshape(2, 2, -1)
        return (real + 1j * imaginary) * widths

    def fitted(heights):
        found = np.empty(len(contour.goal))
        contour.write_together(residues_of(heights) @ response, found)
        found -= (found @ contour.offset) * contour.offset
        return np.append(found, search.RIDGE * contour.unit * heights)

    units = np.eye(4 * len(poles))
    allowed = null_space(np.array([residues_of(unit).imag.sum(axis=1) for unit in units]).T)
    goal = np.append(contour.goal, np.zeros(len(units)))
    best = allowed @ lstsq(np.array([fitted(heights) for heights in allowed.T]).T, goal)[0]

    residues, residuals, _ = search._linear_fit(contour, response[None], widths[None])
    assert np.linalg.norm(residuals) == pytest.approx(np.linalg.norm(fitted(best) - goal), rel=1e-9)
    assert pytest.approx(residues_of(best), rel=1e-5, abs=1e-8) == residues[0].T


@pytest.mark.parametrize("difference", [1.0, 1e-3, 1e-6, 1e-7])
def test_nearly_dependent_rows_are_made_orthonormal(difference):
    rows = np.random.default_rng(0).normal(size=(1, 4, 50))
    rows[:, 3] = rows[:, 2] + difference * rows[:, 3]
    orthonormal = np.linalg.solve(search._gram_factor(rows), rows)[0]
    assert orthonormal @ orthonormal.T == pytest.approx(np.eye(4), abs=1e-8)
