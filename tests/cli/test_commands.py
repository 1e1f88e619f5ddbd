import csv
import json
import os
import pty
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

from gpuamea.doctor import gpu_speed
from tests.support import COMMAND, ROOT, complex_array, expected, numbers, path_of

SAMPLED = {"seed", "device", "stopped_by", "simulated_time", "solve_seconds"}
QUICK = "--device cpu --threads 1 --trajectories 64 --tolerance 0.05"
BY_JUMPS = f"--method trajectories {QUICK}"
SPECTRUM = {"omega", "spectral", "spectral_error"}
COMMANDS = {
    "fit --bath-sites 2": {"fits"},
    f"fit --bath-sites 2 --mu 0 --lead {ROOT}/examples/gamma.dat": {"fits"},
    f"current --sites 7 {QUICK}": SAMPLED | {"current", "current_error", "chi"},
    f"iv --bias -1:1:1 --sites 5:7 {QUICK}": SAMPLED | {"points"},
    f"iv --interaction 0 --bias 1 --sites 5 {QUICK}": SAMPLED | {"points"},
    f"spectrum --sites 5 --hopping 0.5 --omega -1:1:0.5 {QUICK}": SAMPLED | SPECTRUM,
    f"solve {path_of('dense-5')} {QUICK}": SAMPLED | {"one_body", "one_body_error"},
    f"solve {path_of('two-modes')} --green 0 --t-max 2 --dt 0.5 {QUICK}": SAMPLED
    | {"one_body", "green"},
    f"solve {path_of('two-modes')} --method exact": {"one_body", "one_body_error"},
    f"run {ROOT}/examples/anderson.toml --bath-sites 3 {BY_JUMPS}": SAMPLED
    | SPECTRUM
    | {"occupation", "double_occupancy_error", "currents", "currents_error", "chi"},
    f"run {ROOT}/examples/ring.toml --bath-sites 1,2 {BY_JUMPS}": SAMPLED
    | {"currents", "extrapolated"},
    f"run {ROOT}/examples/double_dot.toml --bath-sites 2 --noise --conductance": {
        "noise",
        "fano",
        "conductance",
    },
    f"sweep {ROOT}/examples/dot.toml --bath-sites 1 --vary bias=0:5:1 --vary level=0:5:1": {
        "axes",
        "current",
    },
    f"dmft {ROOT}/examples/bethe.toml --bath-sites 2": SPECTRUM | {"converged", "iterations"},
    f"evolve {ROOT}/examples/double_dot.toml --bath-sites 2 {BY_JUMPS}": SAMPLED | {"currents"},
    f"evolve {ROOT}/examples/double_dot.toml --bath-sites 2 --t-max 2": {"currents", "rates"},
    f"evolve {path_of('two-modes')} --occupations 1,0 {QUICK}": SAMPLED
    | {"times", "occupation", "one_body_error"},
}


@pytest.mark.parametrize("command", COMMANDS, ids=lambda text: text.replace(str(ROOT), "")[:50])
def test_every_command_prints_saves_shows_draws_and_resumes(cli, command):
    printed = cli(command, "--json -o run.h5 --plot run.svg --csv run.csv").out
    assert COMMANDS[command] <= set(json.loads(printed))
    assert cli("show run.h5 --json").out == printed
    assert numbers(cli("resume run.h5 --json").out) == numbers(printed)
    assert len(cli("show run.h5").out.splitlines()) > 3
    cli("plot run.h5")
    assert (
        Path("run.png").read_bytes().startswith(b"\x89PNG")
        and "<svg" in Path("run.svg").read_text()
    )
    header, *rows = csv.reader(Path("run.csv").read_text().splitlines())
    assert rows and all(len(row) == len(header) and np.isfinite(float(row[1])) for row in rows)
    with h5py.File("run.h5") as file:
        assert file.attrs["format_version"] == 3 and {
            "study",
            "settings",
            "versions",
            "result",
        } <= set(file)


def test_json_holds_the_right_numbers(cli):
    found = json.loads(
        cli("solve", path_of("irlm-7"), "--method exact --green 3 --t-max 8 --dt 0.5 --json").out
    )
    assert np.allclose(complex_array(found["one_body"]), expected("irlm-7")["one_body"])
    assert np.allclose(
        complex_array(found["green"]["lesser"]), expected("irlm-7")["green"]["lesser"]
    )
    assert not complex_array(found["green"]["greater_error"]).any()
    fits = json.loads(cli("fit --bath-sites 2 --json").out)["fits"]
    assert set(fits[1]) == {"bath_sites", "chi", "energy", "coupling", "gamma1", "gamma2"}
    assert complex_array(fits[1]["gamma1"]).shape == (2, 2)


def test_one_size_gives_raw_values_and_says_so(cli):
    done = cli("iv --bias 3 --sites 5 --json", QUICK)
    (point,) = json.loads(done.out)["points"]
    assert [point[key] for key in ("extrapolated", "extrapolated_error", "systematic_error")] == [
        None
    ] * 3
    assert set(point["sizes"][0]) == {
        "sites",
        "chi",
        "current",
        "current_error",
        "current_systematic",
    }
    assert "two sizes" in done.err and "scaling regime" in done.err


def test_a_drawn_seed_is_reported_and_repeats_the_run(cli):
    first = cli("current --sites 5 --json", QUICK).out
    assert numbers(
        cli("current --sites 5 --json --seed", json.loads(first)["seed"], QUICK).out
    ) == numbers(first)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("current --sites 12", "odd"),
        ("current --sites 3", "at least 5"),
        ("current --sites 41", "memory"),
        ("current --sites 25 --trajectories 100000", "GB of memory"),
        ("current --bias nan", "finite"),
        ("current --temperature -1", "negative"),
        ("current --hopping 0", "no dissipation"),
        ("current --tolerance 0", "positive"),
        ("current --seed -1", "seed"),
        ("current --threads 0", "threads"),
        ("current --precision half", "half"),
        ("current --site 5", "--sites"),
        ("current --plot figure.doc", ".png"),
        ("current --plot absent/figure.png", "cannot write"),
        ("current --csv out.h5", "named twice"),
        ("iv --bias 0:1:0", "range"),
        ("iv --bias 1,x", "'x'"),
        ("iv --bias 0:1:1e-4", "points"),
        ("iv --sites 7,8", "odd"),
        ("fit --bath-sites 99", "bath_sites"),
        ("fit --lead absent.dat", "No such file"),
        ("spectrum --sites 5 --t-max 1e9", "t_max / dt"),
        ("spectrum --sites 5 --omega 1e9", "omega"),
        ("solve absent.json", "No such file"),
        ("solve .", "directory"),
        (f"solve {path_of('two-modes')} --green 2", "from 0 to 1"),
        (f"solve {path_of('two-modes')} --dt 1", "--green"),
        (f"evolve {path_of('two-modes')} --occupations 1", "2 entries"),
        (f"evolve {path_of('two-modes')} --occupations 1,2", "from 0 to 1"),
    ],
    ids=lambda text: text.replace(str(ROOT), "")[-40:],
)
def test_bad_input_gets_two_lines_and_touches_no_file(cli, command, cause):
    done = cli(command, "-o out.h5", status=2)
    assert cause in done.err and len(done.err.splitlines()) <= 2
    assert not done.out and not list(Path().iterdir())


def test_a_result_is_replaced_only_with_force(cli):
    Path("out.h5").write_text("precious")
    assert "--force" in cli("fit --bath-sites 1 -o out.h5", status=2).err
    cli("current --sites 4 -o out.h5 --force", status=2)
    assert Path("out.h5").read_text() == "precious"
    cli("fit --bath-sites 1 -o out.h5 --force")
    assert h5py.is_hdf5("out.h5")


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    command = [*COMMAND, "current", "--sites", "7", "--json", "--device", "cpu"]
    done = subprocess.run(
        command, stderr=theirs, stdout=subprocess.PIPE, env=os.environ | {"TERM": "xterm", "CI": ""}
    )
    assert b"%" in os.read(ours, 65536) and "current" in json.loads(done.stdout)


@pytest.mark.cuda
def test_doctor(cli, emulator, monkeypatch):
    monkeypatch.setattr(gpu_speed, "SECONDS", 0.05)
    monkeypatch.setattr(gpu_speed, "SIZES", (9,))
    findings = json.loads(cli("doctor --json").out)
    assert findings["cpu_check"].startswith("passed") and findings["GPU_self-check"].startswith(
        "passed"
    )
    assert "MPICH" in findings["MPI"] and findings["CUDA_devices"] == "Emulated GPU"
    copy, fused, staged = findings["GPU_speed"].splitlines()
    assert "GB/s" in copy and "fused" in fused and "cupy" in staged
    assert all("CPU threads" in line and "of that bandwidth" in line for line in (fused, staged))
