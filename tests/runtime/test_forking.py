"""A sweep forks its workers only where that is safe."""

import os
import sys

import pytest

import gpuamea
from gpuamea.runtime.ranks import Ranks, world
from gpuamea.runtime.workers import spread
from gpuamea.solvers.trajectories.backends.cuda import CudaBackend
from gpuamea.studies.steps import plan, steady
from tests.runtime.test_ranks import run_script

DOT = gpuamea.Problem(model=gpuamea.Anderson(interaction=1), leads=gpuamea.Semicircle())


def forks():
    found = spread(lambda *_: os.getpid(), range(2), Ranks(), 2, True, bool)
    return os.getpid() not in dict(found).values()


@pytest.mark.parametrize("used_before", [False, True])
def test_a_sweep_to_an_accuracy_opens_the_card_in_one_process(emulator, monkeypatch, used_before):
    def first_size(session, problem, method):
        """The emulator is too slow to sample."""
        plan.check_size(session, problem, method)
        raise gpuamea.GpuameaError(f"{session.solvers['trajectories'].device()} in {os.getpid()}")

    monkeypatch.setattr(steady, "check_size", first_size)
    if used_before:
        CudaBackend()
    options = gpuamea.Sampling(threads=2)
    found = gpuamea.sweep(DOT, {"level": [0, 1]}, options, accuracy=0.1, method="trajectories")
    assert found.warnings == (f"failed at all points: cuda in {os.getpid()}",)


def test_not_after_cuda_nor_on_macos(emulator, monkeypatch):
    monkeypatch.delitem(sys.modules, "mpi4py.MPI", raising=False)
    assert not forks()
    emulator.devices = 0
    assert forks()
    monkeypatch.setattr(sys, "platform", "darwin")
    assert not forks()


def test_not_after_mpi_has_started():
    code = (
        "from mpi4py import MPI\nfrom tests.runtime.test_forking import forks\nassert not forks()"
    )
    assert run_script(1, code).returncode == 0


def test_the_only_task_of_a_step_does_not_start_mpi(monkeypatch):
    for name, value in (("SLURM_STEP_NUM_TASKS", "1"), ("SLURM_PROCID", "0"), ("PMIX_RANK", "0")):
        monkeypatch.setenv(name, value)
    assert world() is None
