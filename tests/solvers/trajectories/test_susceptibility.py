"""The response of the impurity's spin and charge."""

from dataclasses import replace

import numpy as np
import pytest

import gpuamea
from gpuamea.base.messages import Kind
from gpuamea.runtime.session import Session
from gpuamea.solvers.trajectories.backends.cpu import CpuBackend
from gpuamea.solvers.trajectories.backends.cuda import CudaBackend
from gpuamea.solvers.trajectories.measures import susceptibility
from gpuamea.solvers.trajectories.measures.for_question import measurement_for
from gpuamea.solvers.trajectories.samplers import CorrelationSampler
from tests.oracles.dense import Oracle
from tests.runtime.test_ranks import run_script
from tests.solvers.trajectories.problems import answer, dot, random_two_body, response
from tests.support import assert_within, cpu, started_sampler

OMEGA = [0, -0.4, 1.5]
SPIN, CHARGE = [0.5, 0, 0, -0.5, 0, 0], [1, 0, 0, 1, 0, 0]
# Mode 2 does not interact, and so would be rotated if it had no weight.
EXCHANGING, MIXED = random_two_body(2, [4, 1], acting=2), [[1, 0, 1, 0, 1], [0.5, 0.5, 0, 0, -0.5]]


def misses(outcome, exact):
    """In units of the errors, as [answer, frequency, operator]."""
    found = outcome.samples["susceptibility"], outcome.samples["correlation"]
    return np.array(
        [(own.mean - x).real / own.error.real for own, x in zip(found, exact, strict=True)]
    )


def assert_right(outcome, system, weights, share):
    """With errors below that share of the largest susceptibility, and thrice that of the other."""
    exact = Oracle(system).response(weights, OMEGA)
    for name, wanted, factor in zip(("susceptibility", "correlation"), exact, (1, 3), strict=True):
        found = outcome.samples[name]
        assert_within(found.mean, found.error, wanted, factor * share * np.abs(wanted).max())


def test_two_operators_with_exchange_terms():
    found = answer(response(EXCHANGING, MIXED, OMEGA, goal=0.05))
    assert_right(found, EXCHANGING, MIXED, 0.06)
    assert not found.warnings


def test_without_controls():
    question = response(dot(1), [CHARGE], OMEGA, goal=0.05)
    assert_right(answer(question, cpu(control_variates=False)), dot(1), [CHARGE], 0.06)


def test_the_mean_that_hartree_fock_misses_is_taken_off(monkeypatch):
    monkeypatch.setattr(susceptibility, "hartree_fock", lambda _: 0.42 * np.eye(6))
    system = dot(1, level=0.8)
    assert abs(Oracle(system).one_body()[0, 0] - 0.42) > 0.08
    assert_right(answer(response(system, [CHARGE], OMEGA, goal=0.015)), system, [CHARGE], 0.06)


def test_the_controls_cut_the_variance():
    found, plain = (
        answer(
            response(dot(1), [SPIN], OMEGA), cpu(tolerance=1, trajectories=512, control_variates=on)
        )
        for on in (True, False)
    )
    errors = [own.samples["susceptibility"].largest_error for own in (found, plain)]
    assert 3 * errors[0] < errors[1]


def test_a_short_window_grows(monkeypatch):
    """Or else it is reported, and the errors allow for it."""
    question = response(dot(3), [SPIN], OMEGA, t_max=2, goal=0.03)
    found = answer(question)
    assert_right(found, dot(3), [SPIN], 0.04)
    assert not found.warnings
    monkeypatch.setattr(susceptibility, "_MOST_DOUBLINGS", 0)
    cut = answer(question, cpu(control_variates=False))
    assert [own.kind for own in cut.warnings] == [Kind.SHORT_WINDOW]
    assert_right(cut, dot(3), [SPIN], 1)
    assert cut.samples["correlation"].mean[0] < 0.7 * found.samples["correlation"].mean[0]


def test_a_level_that_is_always_empty_has_no_response():
    system = gpuamea.LindbladSystem([[0.3]], [[0.5]], [[0]])
    found = answer(response(system, [[1]], OMEGA)).samples["susceptibility"]
    assert_within(found.mean, found.error, 0, 1e-3)


def test_a_run_resumes_within_a_window_that_has_grown(tmp_path, monkeypatch):
    question, file = response(dot(3), [SPIN], OMEGA, t_max=2, goal=0.05), tmp_path / "run.h5"
    unbroken, advance = answer(question), CorrelationSampler.advance

    def interrupted(sampler, seconds):
        if sampler.epoch.slots == sampler.measurement.slots:
            return advance(sampler, seconds)
        while not sampler.recording.job["records"].any():
            advance(sampler, 0)
        monkeypatch.setattr(Session, "must_stop", lambda _: True)
        return False

    monkeypatch.setattr(CorrelationSampler, "advance", interrupted)
    assert answer(question, cpu(output=file)).stopped_by == "signal"
    monkeypatch.undo()
    resumed = answer(question, cpu(output=file), earlier=file)
    for name, own in unbroken.samples.items():
        assert np.array_equal(resumed.samples[name].values, own.values)


@pytest.mark.validate
def test_several_ranks_give_the_same_bits():
    code = f"""
from tests.solvers.trajectories.problems import answer, dot, response
found = answer(response(dot(3), [{SPIN}], {OMEGA}, t_max=2, goal=0.05))
print(found.samples["susceptibility"].mean.tobytes().hex() + " ", end="")
"""
    alone, several = (run_script(ranks, code).stdout.split() for ranks in (1, 3))
    assert len(alone) == 1 and several == alone * 3


@pytest.mark.cuda
@pytest.mark.parametrize("matvec", ["fused", "cupy"])
def test_a_gpu_reads_the_same(gpu, matvec):
    measurement, records = measurement_for(response(EXCHANGING, MIXED, OMEGA, t_max=1)), []
    for backend in (CpuBackend(), CudaBackend(matvec=matvec)):
        sampler = started_sampler(replace(measurement, burn_in=None), backend, count=2)
        assert sampler.advance(np.inf)
        records.append(sampler.recording.sum_records(np.arange(3)))
    assert np.abs(records[0]).max() > 0.5 and records[1] == pytest.approx(records[0], abs=1e-7)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("system", "weights"),
    [(dot(2), [SPIN, CHARGE]), (dot(4, 0.5, 0.15), [SPIN]), (EXCHANGING, MIXED)],
    ids=["dot", "moment in a field", "exchange"],
)
def test_seeds_scatter_as_their_errors_say(system, weights, seeds=30):
    question, exact = (
        response(system, weights, OMEGA, goal=0.05),
        Oracle(system).response(weights, OMEGA),
    )
    scores = np.array([misses(answer(question, cpu(seed)), exact) for seed in range(seeds)])
    scatter = np.sqrt(np.mean(scores**2))
    print(f"scatter over error: {scatter:.2f}")
    assert 0.8 < scatter < 1.2 and np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(seeds)
