"""A host program keeps its signals, and a time limit holds or is said not to."""

import os
import signal
import subprocess
import sys

import gpuamea
from tests.support import ROOT, cpu

POOL = """
import multiprocessing, gpuamea
sampling = multiprocessing.Event()
def endless(_):
    report = lambda text, _: "error" in text and sampling.set()
    gpuamea.current(sites=5, sampling=gpuamea.Sampling(threads=1, tolerance=1e-9, progress=report))
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.map_async(endless, [0])
    assert sampling.wait(100)
"""


def test_a_pool_can_end_a_worker_that_samples():
    assert subprocess.run([sys.executable, "-c", POOL], cwd=ROOT, timeout=200).returncode == 0


def stopped_by(number):
    def send(text, _):
        if "error" in text and not sent:
            sent.append(os.kill(os.getpid(), number))

    sent = []
    return gpuamea.current(sites=5, sampling=cpu(tolerance=1e-9, progress=send)).run.stopped_by


def test_a_caller_gets_its_result_and_its_own_handler_gets_the_signal():
    assert stopped_by(signal.SIGINT) == "signal"
    heard = []
    before = signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
    try:
        assert stopped_by(signal.SIGTERM) == "signal" and heard == [1]
    finally:
        signal.signal(signal.SIGTERM, before)


def test_a_first_batch_is_cut_to_the_time_limit_or_announced(monkeypatch):
    from gpuamea.solvers.trajectories import sizing

    def run(limit):
        sampling = cpu(time_limit=limit, tolerance=0.1)
        return gpuamea.spectrum(interaction=0, hopping=0.5, sites=7, sampling=sampling)

    usual = run(None)
    # As if each realisation were very long, whatever this machine's speed.
    monkeypatch.setattr(sizing, "first_realisation", lambda m: 1e12 * hasattr(m, "times"))
    cut = run(100)
    assert cut.run.simulated_time < usual.run.simulated_time
    assert any("time limit may end this run" in note for note in cut.notes)
