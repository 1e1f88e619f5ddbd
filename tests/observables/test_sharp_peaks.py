"""Weakly coupled orbitals have many sharp peaks, and the currents of a shared bath need all."""

from dataclasses import replace

import numpy as np
import pytest

import gpuamea
from gpuamea import Impurity, Lorentzian, Problem
from gpuamea.observables.frequencies import Frequencies
from tests.oracles import rates

LONG = pytest.mark.validate


def weak_problem(seed, orbitals, spin):
    """With the currents of the rate equation. Every third has leads of two shapes."""
    random = np.random.default_rng([seed, 5])
    gamma, temperature = 10 ** random.uniform(-3.3, -2.7), random.uniform(0.15, 0.4)
    tensor = random.normal(size=[orbitals] * 4) / 6
    tensor += tensor.transpose(2, 3, 0, 1) + 2 * np.eye(orbitals**2).reshape(tensor.shape)
    h = np.diag(-2.5 + 0.6 * np.arange(orbitals) + random.uniform(-0.2, 0.2, orbitals))
    couplings, bias = random.uniform(0.5, 1, orbitals), random.uniform(1.5, 5)
    leads = [
        Lorentzian(
            gamma=gamma * factor,
            half_width=width,
            mu=side * bias / 2,
            temperature=temperature,
            couplings=couplings,
        )
        for side, factor, width in ((1, 1, 10), (-1, 0.7, 6 if seed % 3 == 2 else 10))
    ]
    problem = Problem(model=Impurity(h, spin=spin, coulomb=tensor), leads=leads, bath_sites=4)
    return problem, rates.currents(h, tensor, leads, 1 + spin)


@pytest.mark.parametrize(
    ("seed", "orbitals", "spin"),
    [
        (0, 3, False),
        *(pytest.param(seed, 3, False, marks=LONG) for seed in range(1, 6)),
        *(pytest.param(seed, 2, True, marks=LONG) for seed in range(6)),
    ],
)
def test_currents_meet_the_rate_equation(seed, orbitals, spin):
    """Its own error is of the order of Γ/T."""
    problem, exact = weak_problem(seed, orbitals, spin)
    result = gpuamea.run(problem, method="ci")
    for name, truth in zip(("currents", "heat_currents"), exact, strict=True):
        size = np.abs(truth).max()
        miss = np.abs(getattr(result, name) - truth).max() / size
        bar = getattr(result, f"{name}_systematic").max() / size
        print(f"{name}: miss {miss:.2%}, bar {bar:.2%}", result.warnings)
        assert miss < min(0.01, bar + 0.002) and bar < 0.05


def test_the_spectrum_holds_all_weight():
    problem = replace(weak_problem(0, 3, False)[0], spectrum=gpuamea.SpectrumOptions())
    spectrum = gpuamea.run(problem, method="ci").spectrum
    assert np.trapezoid(spectrum.spectral, spectrum.omega) == pytest.approx(1, abs=0.02)


def test_peaks_between_the_frequencies_widen_the_error(monkeypatch):
    monkeypatch.setattr(Frequencies, "_peaks", lambda _: np.zeros(0))
    problem, exact = weak_problem(0, 3, False)
    result = gpuamea.run(problem, method="ci")
    assert (
        0.03 * exact[0, 0] < abs(result.currents[0] - exact[0, 0]) < result.currents_systematic[0]
    )
