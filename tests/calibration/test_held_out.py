"""The systematic error against the true miss, on the problems that did not set its factors."""

import math
from dataclasses import fields, replace

import numpy as np
import pytest

from gpuamea.uncertainty.budget import Indicators, budget
from gpuamea.uncertainty.factors import FACTORS
from tests.calibration import calibrate
from tests.calibration.comparison import Comparison, Verdict
from tests.calibration.solutions import KINDS


def verdict(kind, folder):
    found = Verdict.of(calibrate.results_of(kind, "held out", folder, workers=1))
    print(f"{kind}: {found}")
    return found


@pytest.mark.validate
def test_signed_baths(tmp_path):
    found = verdict("signed", tmp_path)
    assert found.problems >= 60 and found.interacting >= 40
    assert found.covered_or_warned >= 0.95 and found.worst_unwarned <= 3
    assert found.warned_at_five_sites <= 0.15
    assert found.median_bar <= 3 * found.median_miss + found.median_own_error


@pytest.mark.validate
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "signed"])
def test_the_other_kinds(kind, tmp_path):
    """Positive baths warn more often, for good reason. No bar may be an order of magnitude too
    wide. Of the few time evolutions, 5% are rounded up."""
    found = verdict(kind, tmp_path)
    missed = round((1 - found.covered_or_warned) * found.problems)
    assert missed <= math.ceil(0.05 * found.problems) and found.worst_unwarned <= 3
    assert found.median_bar <= 10 * found.median_miss


def invented(number, random):
    """A result whose miss is up to three times the change between sizes, and nothing else."""
    indicators = Indicators(*np.zeros((len(fields(Indicators)), 1)))
    change = 10 ** random.uniform(-4, -2, 1)
    indicators = replace(indicators, change=change, shrinkage=np.ones(1), strength=np.array([30.0]))
    misses, zero = change * random.uniform(0, 3), np.zeros(1)
    return Comparison(number, "currents", 5, True, False, misses, zero, zero, 1.0, indicators)


def test_the_script_finds_a_known_factor():
    random = np.random.default_rng(0)
    results = [invented(2 * number, random) for number in range(120)]
    factors = calibrate.calibrated(results)
    assert 3 <= factors.margin * factors.change < 4.5
    assert all(r.misses <= budget(r.indicators, factors).systematic for r in results)


def test_the_factors_are_as_the_script_writes_them():
    written = {}
    exec(calibrate.source(FACTORS), written)
    assert written["FACTORS"] == FACTORS and tuple(FACTORS) == KINDS
