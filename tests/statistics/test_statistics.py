import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import gpuamea
from gpuamea.base import fourier
from gpuamea.base.quadrature import stencils
from gpuamea.statistics import series
from gpuamea.statistics.controls import apply_controls
from gpuamea.statistics.samples import Samples, combination, combine, exact, jackknife
from gpuamea.statistics.tally import Tally, group_starts


def samples(values, weights=None):
    return Samples(
        values, np.ones(len(values)) if weights is None else weights, np.zeros_like(values[0])
    )


@given(st.integers(0, 10**6), st.integers(2, 40), st.integers(2, 40))
def test_merged_runs_are_one_run(seed, first, second):
    values = np.random.default_rng(seed).normal(size=(first + second, 3))
    merged = combine([samples(values[:first]), samples(values[first:])])
    assert np.allclose(merged.mean, values.mean(axis=0))
    assert np.allclose(merged.error, values.std(axis=0, ddof=1) / np.sqrt(len(values)))


@given(st.integers(1, 2**20))
def test_groups_cover_the_batch_evenly(trajectories):
    sizes = np.diff(group_starts(trajectories))
    assert sizes.sum() == trajectories and sizes.min() >= max(1, sizes.max() - 1)


def test_the_jackknife_propagates_correlated_errors():
    x = np.random.default_rng(0).normal(10, 1, 400)
    assert jackknife(lambda a, b: a / b, samples(x), samples(2 * x)).error < 1e-12
    assert jackknife(np.square, samples(x)).error == pytest.approx(
        2 * x.mean() * samples(x).error, rel=1e-3
    )


def test_the_jackknife_evaluates_exact_values_once_unless_they_meet_noisy_ones():
    lengths = []

    def ratio(a, b):
        lengths.append(len(a))
        return a / b

    above, below = exact(np.array([1.0, 3.0])), exact(np.array([4.0, 0.0]))
    with np.errstate(divide="ignore"):
        found = jackknife(ratio, above, below)
    assert lengths == [1] and found.mean[0] == 0.25 and found.error[0] == 0
    assert np.isnan(found.mean[1])
    noisy = samples(np.array([[1.0, 1.0], [3.0, 3.0]]))
    assert jackknife(np.multiply, above, noisy).error == pytest.approx([1, 3])


def test_a_combination_adds_its_floors_in_quadrature():
    random = np.random.default_rng(0)
    values, weights = (random.normal(size=(count, 2, 3, 2)) @ [1, 1j] for count in (5, 4))
    found = combination(Samples(values, np.ones(5), np.full((2, 3), 2 + 2j)), weights)
    assert found.values == pytest.approx(np.einsum("uab,kab->uk", values, weights).real)
    assert found.floor == pytest.approx(2 * np.linalg.norm(weights, axis=(1, 2)))


@pytest.mark.parametrize(("units", "count"), [(18, 60), (90, 20)])
def test_controls_are_unbiased_and_calibrated_with_few_samples(units, count):
    """Skewed data, on which coefficients fitted to their own samples are biased."""
    random = np.random.default_rng(0)
    controls = random.exponential(size=(600, units, 2, count)) - 1
    values = (controls[..., :5] ** 2 + controls[..., :5]).sum(axis=-1, keepdims=True)
    found = apply_controls(values, controls)[..., 0]
    means, errors = found.mean(axis=1), found.std(axis=1, ddof=1) / np.sqrt(units)
    assert abs(means.mean() - 5) < 4 * means.std() / np.sqrt(len(means))
    assert means.std() / np.sqrt(np.mean(errors**2)) == pytest.approx(1, abs=0.1)
    assert means.std() < (1.15 if count > units else 0.7) * values.mean(axis=(1, 2)).std()


def tally_of(data):
    tally = Tally(np.ones(len(data), int), np.zeros((len(data), 0, 1)), 1)
    while (used := tally.sums.shape[1] * tally.repeats) + 8 * tally.repeats <= data.shape[1]:
        blocks = data[:, used : used + 8 * tally.repeats].reshape(len(data), 8, -1).sum(axis=2)
        tally = series.append_blocks(tally, blocks[..., None], np.eye(1))
    return tally


def test_binning_levels_off_at_the_true_error():
    noise = np.random.default_rng(0).normal(size=(200, 4096))
    tally = tally_of(lfilter([1], [1, -0.8], noise))
    assert tally.sums.shape[1] <= series.MOST_BLOCKS
    lengths, errors = series.binning_errors(tally, tally.means())
    assert lengths[0] == 1 and errors[0, 0] == pytest.approx(
        1 / 0.6 / np.sqrt(noise.size), rel=0.05
    )
    assert errors[-3, 0] == pytest.approx(5 / np.sqrt(noise.size), rel=0.1)


def test_a_drift_lengthens_the_burn_in():
    noise, time = np.random.default_rng(0).normal(size=(200, 512)), np.arange(512)
    steady, relaxing, drifting = (
        series.find_burn_in(tally_of(noise + trend), np.eye(1), 4, 1e-11)
        for trend in (0, 2 * np.exp(-time / 40), time / 500)
    )
    assert steady.settled and relaxing.settled and not drifting.settled
    assert relaxing.blocks >= 2 * steady.blocks
    assert relaxing.after_drift and not steady.after_drift


def test_the_fourier_integral_has_no_aliases():
    times, omega, pole = np.arange(200) * 0.3, np.array([-40, -1, 0, 0.7, 21.6]), 0.7 - 0.4j
    found = fourier.fourier_weights(times, omega) @ np.exp(-1j * pole * times)
    assert np.allclose(found, 1j / (omega - pole), atol=1e-6)


def test_extrapolation_of_a_line_and_of_a_curve():
    chi, errors = np.array([2, 1, 0.5, 0.25]), np.full((4, 2), 0.01)
    line = gpuamea.extrapolate(chi, np.column_stack([3 - 2 * chi, 1 + chi**2]), errors)
    assert line.value[0] == pytest.approx(3) and line.systematic_error[0] < 1e-12
    assert line.systematic_error[1] > abs(line.value[1] - 1) / 2
    assert line.error[0] == pytest.approx(
        0.01 * np.sqrt(np.sum(chi**2) / (4 * np.sum((chi - chi.mean()) ** 2)))
    )
    with pytest.raises(gpuamea.InputError, match="two sizes"):
        gpuamea.extrapolate([1], [1], [0])


@given(st.integers(0, 1000))
def test_stencils_are_exact_for_a_cubic(seed):
    random = np.random.default_rng(seed)
    grid, cubic = np.cumsum(random.uniform(0.1, 1, 9)), np.poly1d(random.normal(size=4))
    points = np.append(random.uniform(grid[0], grid[-1], 20), grid)
    places, weights = stencils(grid, points)
    assert np.sum(weights * cubic(grid)[places], axis=0) == pytest.approx(cubic(points), abs=1e-9)
