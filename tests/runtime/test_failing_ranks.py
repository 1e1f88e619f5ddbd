"""Real ranks, of which one fails, is busy, or has written a file that another cannot see."""

import shutil

import numpy as np

import gpuamea
from gpuamea.io.archive.states import folder_of
from tests.runtime.test_ranks import run_script
from tests.support import path_of

# The points at negative levels finish, and the others never would. Once the first are done,
# one rank runs out of memory.
SWEEP = """
import sys, gpuamea
from dataclasses import replace
from pathlib import Path
from mpi4py import MPI
from gpuamea.studies import sweep
from gpuamea.solvers.trajectories.samplers import SteadySampler

folder, rank = Path(sys.argv[1]), MPI.COMM_WORLD.rank
point, advance, levels = sweep._point, SteadySampler.advance, []
def marked(session, plan, baths):
    levels.append(plan.problem.model.level)
    effort = replace(plan.effort, tolerance=0.1 if levels[-1] < 0 else 1e-9)
    found = point(session, replace(plan, effort=effort), baths)
    (folder / f"done-{levels[-1]}").touch()
    return found
def failing(self, seconds):
    if rank == failing_rank and levels[-1] > 0 and len([*folder.glob("done-*")]) == quick:
        raise MemoryError
    return advance(self, seconds)
sweep._point, SteadySampler.advance = marked, failing

problem = gpuamea.Problem(model=gpuamea.Anderson(interaction=1), leads=gpuamea.Semicircle(),
    bath_sites=1)
for name, values, quick, failing_rank in (("alone", [-4, -3, -2, -1, 1, 2, 3, 4], 4, 2),
        ("groups", [1, -1], 1, 2)):
    folder = Path(sys.argv[1]) / name
    folder.mkdir(exist_ok=True)
    sampling = gpuamea.Sampling(output=folder / "sweep.h5", communicator=MPI.COMM_WORLD,
        device="cpu", threads=1, tolerance=0.1)
    try:
        gpuamea.sweep(problem, {"level": values}, sampling, method="trajectories")
    except MemoryError as error:
        print(rank, name, error, flush=True)
"""


def test_a_sweep_ends_when_one_rank_runs_out_of_memory_and_keeps_its_points(tmp_path):
    """With eight points each rank works alone; with two, the root shares its point with it."""
    done = run_script(4, SWEEP, tmp_path)
    assert done.returncode == 0 and done.stdout.count("ran out of memory") == 8, done.stderr
    for name in ("alone", "groups"):
        stored = gpuamea.load(tmp_path / name / "sweep.h5")
        assert np.array_equal(stored.finished, stored.axes["level"] < 0)
        assert not stored.failed.any() and np.isfinite(stored.occupation[stored.finished]).all()
    assert gpuamea.resume(tmp_path / "groups" / "sweep.h5").finished.all()


IN_STEP = """
import os, signal, sys, numpy as np, gpuamea
from mpi4py import MPI
from gpuamea.solvers.ci.truncated import Truncated

rank, answer = MPI.COMM_WORLD.rank, Truncated.answer
dot = gpuamea.Problem(model=gpuamea.Anderson(interaction=2), leads=gpuamea.Semicircle(),
    spectrum=gpuamea.SpectrumOptions(omega=[0, 1]), bath_sites=2)
def with_fault(fault):
    Truncated.answer = lambda self, question: rank == 1 and fault() or answer(self, question)
def broken():
    raise gpuamea.GpuameaError("a bad node")
with_fault(broken)
swept = gpuamea.sweep(dot, {"level": [0]}, communicator=MPI.COMM_WORLD)
assert swept.failed.all() and "a bad node" in swept.warnings[0]

with_fault(lambda: os.kill(os.getpid(), signal.SIGINT))
swept = gpuamea.sweep(dot, {"level": [0]}, communicator=MPI.COMM_WORLD, bath_sites=6, excitations=5)
assert swept.stopped_by == "signal" and not swept.finished.any()
"""


def test_an_error_or_a_signal_on_one_rank_of_a_group_reaches_the_others():
    done = run_script(2, IN_STEP)
    assert done.returncode == 0, done.stderr


MAIL = """
import sys, time, numpy as np
from pathlib import Path
from mpi4py import MPI
from gpuamea.runtime.ranks import Ranks

class WithoutSingleCopy(MPI.Intracomm):
    "A blocking receive waits for the busy sender, as it does for a large message in Open MPI."
    def Dup(self):
        return WithoutSingleCopy(super().Dup())
    def recv(self, *arguments, **options):
        raise AssertionError("the root waited")

sent, seen = (Path(sys.argv[1]) / name for name in ("sent", "seen"))
ranks = Ranks(WithoutSingleCopy(MPI.COMM_WORLD))
with ranks.failing_together(), ranks.mailbox() as mailbox:
    if ranks.is_root:
        while not sent.exists():
            time.sleep(0.01)
        values = [value for _ in range(100) for value in mailbox.arrived()]
        seen.touch()
        values += mailbox.close()
        assert sorted(value.size for value in values) == [1, 10**6]
    else:
        mailbox.send(np.ones(10**6)), mailbox.send(np.ones(1)), sent.touch()
        while not seen.exists():
            time.sleep(0.01)
        assert not list(mailbox.close())
"""


def test_the_root_does_not_wait_for_a_busy_sender(tmp_path):
    done = run_script(2, MAIL, tmp_path)
    assert done.returncode == 0, done.stderr


SAVING = """
import sys, gpuamea
from mpi4py import MPI
from gpuamea.io.archive import states
states.ROOM_IN_RESULT = 0
sampling = gpuamea.Sampling(output=sys.argv[1], tolerance=0.01, communicator=MPI.COMM_WORLD)
gpuamea.solve(sys.argv[2], sampling=sampling)
"""


def test_no_state_is_deleted_while_another_is_missing(tmp_path, caplog):
    file, away = tmp_path / "run.h5", tmp_path / "away.h5"
    assert run_script(2, SAVING, file, path_of("dense-5")).returncode == 0
    before = gpuamea.load(file).run.simulated_time
    hidden, other = folder_of(file).iterdir()
    hidden.rename(away)
    for _ in range(2):
        assert gpuamea.resume(file, tolerance=0.05).run.stopped_by == "tolerance"
        assert other.exists()
    assert f"{hidden} is missing" in caplog.text
    away.rename(hidden)
    shutil.copy(*folder_of(file).glob("*-result.h5"), file)
    caplog.clear()
    assert gpuamea.resume(file, tolerance=0.0099).run.simulated_time >= before
    assert "missing" not in caplog.text
