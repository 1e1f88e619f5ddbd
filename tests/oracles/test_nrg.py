"""The NRG against integrals at U = 0, and against published values."""

import numpy as np
import pytest
from scipy.integrate import trapezoid

from benchmarks import answers, release
from gpuamea import Anderson, FlatBand, Problem, Semicircle, TabulatedLead
from tests import known
from tests.observables.test_references import DOUBLE_OCCUPANCIES
from tests.oracles import nrg
from tests.oracles.wilson import Band

QUICK = nrg.Settings(kept=400)


def band_of(lead):
    return Band(lambda omega: -lead.imaginary_parts(omega)[0], *lead.breakpoints()[[0, -1]])


@pytest.mark.parametrize(
    ("level", "field", "lead"),
    [
        (-0.6, 0.3, Semicircle(half_width=10, temperature=0.3)),
        (0.4, 0.1, TabulatedLead([-6, -2, 3, 12], [0, -0.6, -1.5, -0.3], temperature=0.05)),
    ],
)
def test_the_nrg_without_interaction(level, field, lead):
    problem = Problem(model=Anderson(interaction=0, level=level, field=field), leads=lead)
    band, temperature = band_of(lead), lead.temperature
    found = nrg.anderson(0, level, field, band, temperature, QUICK)

    (occupation,) = known.free(problem)["occupation"]
    assert found.occupation == pytest.approx(occupation, abs=5e-4)
    assert found.double_occupancy == pytest.approx(occupation.prod(), abs=5e-4)

    omega = np.linspace(-20, 20, 801) * temperature
    transmission = -band.gamma(omega) * known.free_green(problem, omega).imag.sum(axis=0).ravel()
    window = 1 / (4 * temperature * np.cosh(omega / (2 * temperature)) ** 2)
    assert found.conductance == pytest.approx(trapezoid(transmission * window, omega), abs=3e-3)

    omega, matsubara = np.linspace(band.low, band.high, 20001), 1j * np.pi * temperature
    hybridization = trapezoid(band.gamma(omega) / (matsubara - omega), omega) / np.pi
    assert found.green == pytest.approx(1 / (matsubara - level + field - hybridization), abs=3e-3)


@pytest.mark.validate
@pytest.mark.parametrize(("interaction", "level", "lead", "published"), DOUBLE_OCCUPANCIES)
def test_the_nrg_meets_published_double_occupancies(interaction, level, lead, published):
    lead = FlatBand(**lead)
    found = nrg.anderson(interaction, level, 0, band_of(lead), lead.temperature)
    print(f"miss {found.double_occupancy - published:+.5f}")
    assert found.double_occupancy == pytest.approx(published, abs=5e-4)


@pytest.mark.validate
def test_the_answers_of_the_benchmarks():
    interaction, width = answers.INTERACTION, answers.HALF_WIDTH
    band = Band(lambda omega: 1 / (1 + (omega / width) ** 2), -30 * width, 30 * width)
    for temperature, stated in answers.LINEAR_CONDUCTANCES.items():
        found = nrg.anderson(interaction, -interaction / 2, 0, band, temperature)
        assert found.conductance == pytest.approx(stated, abs=0.001)
    found = nrg.anderson(6, -3, 0, band_of(FlatBand(half_width=20)), 0.01)
    assert found.conductance == pytest.approx(release.PLATEAU, abs=0.004)
