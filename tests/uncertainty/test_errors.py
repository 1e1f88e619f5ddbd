"""Problems on which a bath goes wrong: the error bar reaches the truth, or a warning says why
not."""

import numpy as np
import pytest

import gpuamea
from gpuamea import Anderson, FlatBand, Irlm, Problem, Semicircle
from gpuamea.models.irlm import biased_chains, landauer_current, self_dual_current
from tests import known
from tests.support import cpu

BOTH = pytest.mark.parametrize("method", ["trajectories", "ci"])


def dot(interaction, level, gamma, half_width, temperature, sizes, method, **more):
    lead = FlatBand(gamma=gamma, half_width=half_width, temperature=temperature)
    problem = Problem(
        model=Anderson(interaction=interaction, level=level), leads=lead, bath_sites=sizes, **more
    )
    return gpuamea.run(
        problem, cpu(trajectories=64, tolerance=4e-3) if method != "ci" else None, method=method
    )


@BOTH
def test_a_wide_band_with_too_few_sites(method):
    result = dot(1, -0.3, 0.1, 10, 1e-3, [2, 3], method)
    line = result.extrapolated["double_occupancy"]
    assert abs(result.double_occupancy - 0.0485) < result.double_occupancy_systematic < 0.1
    assert abs(line.value - 0.0485) < line.systematic_error


@BOTH
@pytest.mark.parametrize(
    ("numbers", "truth"),
    [((-4, 1, 10, 0.1, [2, 3, 4]), 0.9414), ((-0.1, 0.1, 100, 0.05, [2, 3]), 0.7041)],
)
def test_the_best_estimate_stays_physical(numbers, truth, method):
    lines = dot(0, *numbers, method).extrapolated
    assert lines["occupation"].value == pytest.approx([truth] * 2, abs=3e-4)
    assert lines["double_occupancy"].value == pytest.approx(truth**2, abs=0.01)


@BOTH
def test_weight_outside_a_narrow_band(method):
    result = dot(3, None, 1, 0.5, 0.05, 3, method)
    assert result.double_occupancy <= 0.25 and "outside the band" in " ".join(result.warnings)


def test_a_bound_state():
    warnings = " ".join(dot(0, 1, 1, 0.5, 0.1, 3, "ci", spectrum=True).warnings)
    assert "bound state" in warnings and "No lead sets" in warnings and "sum rule" in warnings


def test_a_bath_that_is_too_warm_for_the_kondo_peak():
    spectrum = gpuamea.SpectrumOptions(omega=[0.0])
    positive = {"spectrum": spectrum, "fit": gpuamea.FitOptions(rates="positive")}
    cold = dot(10, None, 1, 20, 0, 3, "ci", **positive)
    assert f"effective temperature is {cold.bath_temperatures[0]:.2g}" in " ".join(cold.warnings)
    warm = dot(2, None, 1, 20, 1, 4, "ci", **positive)
    assert not warm.warnings and warm.bath_temperatures == pytest.approx([1], rel=0.1)


def test_the_current_goes_smoothly_through_zero_between_unequal_leads():
    leads = [Semicircle(mu=0.2), FlatBand(gamma=0.6, half_width=3, mu=0.2)]
    at_rest = Problem(model=Irlm(), leads=leads, bath_sites=2)
    sampled = gpuamea.run(at_rest, cpu(trajectories=64))
    assert abs(sampled.current) <= sampled.current_error + sampled.current_systematic
    biases = np.array([-0.01, -0.001, 0.001, 0.01])
    slopes = [
        gpuamea.run(at_rest.displaced(bias), method="exact").current / bias for bias in biases
    ]
    assert 0.05 < slopes[0] < 1 / (2 * np.pi) and np.ptp(slopes) < 0.02 * slopes[0]


@BOTH
@pytest.mark.parametrize("bias", [0.001, 0.01])
def test_small_biases_give_landauers_current(bias, method):
    result = gpuamea.current(interaction=0, bias=bias, sites=11, method=method, sampling=cpu())
    exact = landauer_current(Irlm(), *biased_chains(bias, 0.025))
    assert result.current == pytest.approx(exact, rel=0.03)
    assert abs(result.current - exact) < result.current_systematic + 3 * result.current_error


def test_accuracy_climbs_until_it_is_met():
    problem = Problem(
        model=Anderson(interaction=0, level=0.5), leads=FlatBand(half_width=10, temperature=0.1)
    )
    rough, fine = (gpuamea.run(problem, accuracy=goal, method="ci") for goal in (0.05, 0.002))
    exact = known.free(problem)["occupation"][0]
    assert rough.bath_sites < fine.bath_sites and not fine.warnings
    assert fine.occupation == pytest.approx(exact, rel=0.002)


def test_accuracy_says_when_the_time_ends_the_climb():
    result = gpuamea.current(accuracy=1e-5, sampling=cpu(time_limit=4))
    assert "accuracy of 1e-05 was not met" in result.warnings[-1] and "time" in result.warnings[-1]
    exact = self_dual_current(1.2, 0.5)  # in the continuum, which is good to 2% here
    assert abs(result.current - exact) < (
        result.current_systematic + 3 * result.current_error + 0.02 * exact
    )


@pytest.mark.validate
def test_the_papers_model_to_one_percent():
    result = gpuamea.current(accuracy=0.01, sampling=cpu())
    assert result.current_error + result.current_systematic < 0.01 * result.current
    assert not result.warnings
    # The closed form is itself good to 2% for the lattice.
    assert result.current == pytest.approx(self_dual_current(1.2, 0.5), rel=0.01 + 0.02)
