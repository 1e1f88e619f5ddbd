"""Green's functions at complex frequencies."""

import numpy as np
import pytest

from gpuamea.base.fourier import fourier_weights
from gpuamea.base.messages import Kind
from tests.oracles.dense import Oracle
from tests.solvers.trajectories.problems import answer, dot, random_two_body, spectra
from tests.support import assert_within, cpu


def matsubara(count, temperature=0.1, mu=0.0):
    return mu + 1j * np.pi * temperature * (2 * np.arange(count) + 1)


def test_the_weights_are_right_however_far_above_the_axis():
    times, pole = np.arange(400) * 0.1, 1 - 0.3j
    omega = np.concatenate([0.3 + 1j * np.geomspace(1e-3, 1e6, 60), [0, -2, 300 + 1j]])
    exact = 1j * (1 - np.exp(1j * (omega - pole) * times[-1])) / (omega - pole)
    found = fourier_weights(times, omega) @ np.exp(-1j * pole * times)
    assert found == pytest.approx(exact, rel=1e-8, abs=0)


@pytest.mark.parametrize("controls", [True, pytest.param(False, marks=pytest.mark.validate)])
def test_a_matrix_with_exchange_terms(controls):
    system, entries = random_two_body(2, [3, 2], acting=2), ((0, 0), (0, 1), (1, 0))
    question, chosen = spectra(system, entries, matsubara(300, mu=0.4)), [0, 1, 7, 40, 299]
    found = answer(question, cpu(tolerance=0.01, control_variates=controls))
    green = found.samples["retarded"][chosen]
    assert_within(
        green.mean, green.error, Oracle(system).retarded(entries, question.omega[chosen]), 0.01
    )
    assert not found.warnings and found.samples["keldysh"].mean.shape == (300, 3)


@pytest.mark.parametrize(("interaction", "within"), [(0.3, 0.02), (4, 0.003)])
def test_the_self_energy_keeps_its_relative_accuracy(interaction, within):
    """At half filling it falls as U²/4ω, and F as 1/ω². The last ω is thousands of times 1/dt."""
    system, omega, chosen = dot(interaction), matsubara(2000, 2), [0, 5, 50, 1999]
    question = spectra(system, ((0, 0),), omega)
    found = answer(question, cpu(tolerance=1, trajectories=2048)).samples
    green, commutator = found["retarded"][chosen, 0], found["commutator"][chosen, 0]
    free = np.linalg.inv(omega[chosen, None, None] * np.eye(6) - question.dynamics.retarded)
    exact = 1 / free[:, 0, 0] - 1 / Oracle(system).retarded(((0, 0),), omega[chosen])[:, 0]
    errors = np.abs(commutator.error / commutator.mean) + np.abs(green.error / green.mean)
    assert_within((commutator.mean / green.mean).imag / exact.imag, errors, 1, within)


def test_a_short_window_counts_only_if_the_lowest_frequency_feels_its_end():
    def kinds(temperature):
        question = spectra(dot(1), ((0, 0),), matsubara(3, temperature), t_max=3)
        return [own.kind for own in answer(question, cpu(tolerance=0.02)).warnings]

    assert kinds(0.02) == [Kind.SHORT_WINDOW] and kinds(0.8) == []
