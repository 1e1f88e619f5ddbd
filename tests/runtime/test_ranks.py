"""Real ranks, under the mpiexec of the mpich wheel."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpuamea
from tests.support import COMMAND, ROOT, numbers, path_of, run_cli, wait_for

SAME = ["--seed", "5", "--device", "cpu", "--threads", "1", "--json"]


def mpiexec(ranks):
    return [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)]


def run_script(ranks, code, *arguments):
    command = [*mpiexec(ranks), sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, cwd=ROOT)


@pytest.mark.parametrize(
    ("command", "counts"),
    [
        ("iv --bias 0.5,1,-1 --sites 5,7 --trajectories 300 --tolerance 5e-3", (2, 3)),
        ("spectrum --sites 5 --hopping 0.5 --trajectories 50 --tolerance 0.03", (3,)),
        (
            f"solve {path_of('two-modes')} --green 0 --t-max 1 --trajectories 2 --tolerance 0.1",
            (3,),
        ),
    ],
    ids=["iv", "spectrum", "more ranks than trajectories"],
)
def test_any_number_of_ranks_gives_the_same_bits(command, counts):
    alone = run_cli(*command.split(), *SAME).stdout
    for ranks in counts:
        printed = run_cli(*command.split(), *SAME, launcher=mpiexec(ranks)).stdout
        assert json.loads(printed)["ranks"] == ranks and numbers(printed) == numbers(alone)


@pytest.mark.parametrize(
    "command",
    ["run", pytest.param("evolve --occupations 1,0 --t-max 2", marks=pytest.mark.validate)],
)
def test_a_checkpoint_resumes_on_other_ranks(tmp_path, command):
    words = [
        *command.split(),
        ROOT / "examples" / "anderson.toml",
        *("--method", "trajectories", "--bath-sites", "3"),
        *SAME,
        "--trajectories",
        "70",
        "--tolerance",
        "0.02" if command == "run" else "0.004",
    ]
    file = tmp_path / "run.h5"
    whole = run_cli(*words).stdout
    command = [*mpiexec(2), *COMMAND, *map(str, words), "-o", str(file)]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)
    wait_for(file.exists, process)
    process.send_signal(signal.SIGINT)
    assert '"stopped_by": "signal"' in process.communicate(timeout=100)[0]
    assert numbers(run_cli("resume", file, "--json", launcher=mpiexec(3)).stdout) == numbers(whole)


MOLECULE = """[model]
kind = "impurity"
hamiltonian = [[-1.2, 0.2], [0.2, -0.7]]
kanamori = { interaction = 1.0, hund = 0.2 }
[[leads]]
shape = "semicircle"
temperature = 0.5
couplings = { real = [1, 0.3], imag = [0, 0.5] }
polarization = 0.3
[measure]
matsubara = 3
susceptibility = true
[solver]
bath_sites = 2
"""


@pytest.mark.parametrize(
    "method",
    [
        "ci --excitations 2",
        pytest.param("trajectories --trajectories 32 --tolerance 0.03", marks=pytest.mark.validate),
    ],
)
def test_a_molecule_and_its_functions_on_ranks_and_from_a_file(tmp_path, method):
    (problem := tmp_path / "molecule.toml").write_text(MOLECULE)
    words, file = ["run", problem, "--method", *method.split(), *SAME], tmp_path / "run.h5"
    alone = json.loads(run_cli(*words).stdout)
    shared = json.loads(run_cli(*words, "-o", file, launcher=mpiexec(2)).stdout)
    stored = json.loads(run_cli("resume", file, "--json").stdout)
    for name in ("one_body", "spin_susceptibility", "charge_susceptibility", "matsubara_green"):
        assert stored[name] == shared[name]
        for part in ("real", "imag"):
            assert np.any(alone[name][part])
            assert np.allclose(shared[name][part], alone[name][part], rtol=0, atol=1e-6)


def test_bad_input_is_reported_once():
    done = run_cli("current", "--sites", "8", launcher=mpiexec(3), status=2)
    assert done.stderr.count("odd") == 1 and "Traceback" not in done.stderr


FAILING = """
import sys, gpuamea
from mpi4py import MPI
from gpuamea.solvers.trajectories.samplers import SteadySampler

advance, calls = SteadySampler.advance, []
def failing(self, seconds):
    calls.append(1)
    if MPI.COMM_WORLD.rank > 0 and len(calls) == 4:
        raise OSError("the node lost its memory")
    return advance(self, seconds)
SteadySampler.advance = failing
sampling = gpuamea.Sampling(tolerance=1e-9, output=sys.argv[1], checkpoint_every=0,
    device="cpu", communicator=MPI.COMM_WORLD)
gpuamea.solve(gpuamea.read_system(sys.argv[2]), sampling=sampling)
"""


def test_an_exception_on_some_ranks_ends_all_with_one_message(tmp_path):
    done = run_script(3, FAILING, tmp_path / "run.h5", path_of("dense-5"))
    assert done.returncode != 0 and done.stderr.count("lost its memory") == 1
    assert gpuamea.resume(tmp_path / "run.h5", tolerance=0.01).run.stopped_by == "tolerance"


DEVICES = """
import sys
from mpi4py import MPI
from tests.emulation import fake_cupy
sys.modules.update(fake_cupy.modules(sys.argv[1]))
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.trajectories.devices import choose_backend
ranks, machine = Ranks(MPI.COMM_WORLD), fake_cupy.machine
own, slices = lambda _: str(ranks.rank), bytes([1 + ranks.rank // 2]) * 16
for machine.devices, machine.bus_id, machine.properties["uuid"] in (
        (2, str, b"a"), (1, own, b"a"), (1, str, slices + b"what follows" * ranks.rank)):
    backend = choose_backend("auto", "double", None, "auto", ranks)
    if taken := ranks.gather((machine.device, backend.sharing(3))):
        print(taken)
"""


@pytest.mark.cuda
def test_each_rank_takes_its_own_device_and_knows_who_shares_it(shared_folder):
    printed = run_script(3, DEVICES, shared_folder).stdout
    all_visible, one_for_each_task, two_slices_of_one_card = printed.splitlines()
    assert two_slices_of_one_card == "[(0, 2), (0, 2), (0, 1)]"
    assert all_visible == "[(0, 2), (1, 1), (0, 2)]"
    assert one_for_each_task == "[(0, 1), (0, 1), (0, 1)]"


def test_ranks_with_different_arguments_are_refused():
    one, other = ([*COMMAND, "current", "--sites", "5", "--bias", bias] for bias in "12")
    done = subprocess.run(
        [*mpiexec(1), *one, ":", "-n", "1", *other], capture_output=True, text=True, timeout=100
    )
    assert done.returncode == 2 and "different arguments" in done.stderr and not done.stdout


SMALL_COUNTS = """
import pickle, numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from gpuamea.runtime.ranks import Ranks
class Limited(MPI.Intracomm):
    "As if counts overflowed beyond a kilobyte."
    def gather(self, value, root=0):
        assert len(pickle.dumps(value)) < 1024
        return super().gather(value, root)
    bcast = allgather = gather
pkl5._bigmpi.blocksize = 1024
ranks = Ranks(Limited(MPI.COMM_WORLD))
parts = ranks.gather(np.full(1000, ranks.rank))
assert ranks.from_root(lambda: np.array(parts)).sum() == 1000
"""


def test_large_messages_need_no_large_counts():
    done = run_script(2, SMALL_COUNTS)
    assert done.returncode == 0, done.stderr


def test_a_shell_under_srun_runs_commands_alone():
    step = os.environ | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    assert "Usage" in run_cli("--help", env=step).stdout
    assert "GPUAMEA_MPI=0" in run_cli("current", env=step, status=2).stderr
    for way in ({"SLURM_PTY_PORT": "40000"}, {"GPUAMEA_MPI": "0"}):
        assert (
            json.loads(run_cli("current", "--sites", "5", *SAME, env=step | way).stdout)["ranks"]
            == 1
        )


@pytest.mark.parametrize(
    "command",
    [
        f"sweep {ROOT}/examples/dot.toml --bath-sites 2 --vary bias=0,1,2",
        f"run {ROOT}/examples/anderson.toml --bath-sites 2 --method ci",
        f"dmft {ROOT}/examples/bethe.toml --bath-sites 1",
    ],
    ids=["sweep", "ci", "dmft"],
)
def test_deterministic_methods_on_several_ranks(tmp_path, command):
    alone = json.loads(run_cli(*command.split(), *SAME).stdout)
    shared = json.loads(
        run_cli(*command.split(), *SAME, "-o", tmp_path / "run.h5", launcher=mpiexec(2)).stdout
    )
    name = "conductance" if "axes" in alone else "spectral"
    assert np.allclose(shared[name], alone[name], atol=2e-3 * np.max(alone[name]))
    assert gpuamea.load(tmp_path / "run.h5").method == "ci"


@pytest.mark.validate
def test_a_spinful_double_dot_with_16_modes_runs_on_two_ranks_and_resumes(tmp_path):
    lead = '[[leads]]\nshape = "semicircle"\ngamma = 0.5\ntemperature = 0.2\n'
    (problem := tmp_path / "dots.toml").write_text(
        '[model]\nkind = "impurity"\nhamiltonian = [[-1.5, 0.5], [0.5, -1.5]]\n'
        f"interaction = [[2, 0.5], [0.5, 2]]\n{lead}orbital = 0\nmu = 0.5\n{lead}orbital = "
        "1\nmu = -0.5\n"
    )
    words = [
        "run",
        problem,
        *SAME,
        "--bath-sites",
        3,
        "--trajectories",
        64,
        "-o",
        tmp_path / "run.h5",
    ]
    first = json.loads(run_cli(*words, "--time-limit", 2, launcher=mpiexec(2)).stdout)
    words = ["resume", tmp_path / "run.h5", "--json", "--tolerance", 0.004, "--time-limit", 600]
    last = json.loads(run_cli(*words, launcher=mpiexec(2)).stdout)
    assert (first["sites"], first["stopped_by"], last["stopped_by"]) == (
        16,
        "time_limit",
        "tolerance",
    )
    assert (
        abs(sum(last["currents"])) <= 4 * sum(last["currents_error"]) + 1e-9 < last["currents"][0]
    )
    assert np.allclose(np.sum(last["occupation"], axis=0), 1, atol=0.02)


def test_without_mpi4py_it_says_so_and_runs_no_copies(tmp_path):
    (tmp_path / "mpi4py.py").write_text("raise RuntimeError('cannot load MPI library')")
    done = run_cli(
        "current", launcher=mpiexec(2), status=2, env=os.environ | {"PYTHONPATH": str(tmp_path)}
    )
    assert done.stderr.count("mpi4py does not work") == 1 and not done.stdout
    slurm = os.environ | {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
    assert (
        "sees only one"
        in subprocess.run([*COMMAND, "current"], env=slurm, capture_output=True, text=True).stderr
    )
