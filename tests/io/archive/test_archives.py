import json
import random
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import gpuamea
from gpuamea import InputError
from gpuamea.io.archive import hdf5, states
from tests.support import (
    COMMAND,
    ROOT,
    assert_within,
    cpu,
    expected,
    numbers,
    path_of,
    run_cli,
    system_of,
    wait_for,
)

VERSION_1 = ROOT / "tests" / "io" / "archive" / "version-1.h5"
ENDLESS = [
    "solve",
    path_of("irlm-9"),
    "--tolerance",
    "1e-9",
    "--device",
    "cpu",
    "--threads",
    "1",
    "--json",
]


def start(*arguments):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


@pytest.mark.parametrize(
    "command",
    [
        ["iv", "--bias", "1,2", "--sites", "7,9", "--tolerance", "3e-4"],
        ["spectrum", "--sites", "7", "--hopping", "0.5", "--tolerance", "6e-3"],
        pytest.param(
            ["evolve", path_of("irlm-7"), "--t-max", "5", "--tolerance", "2e-3"],
            marks=pytest.mark.validate,
        ),
    ],
    ids=lambda command: command[0],
)
def test_a_run_killed_at_random_moments_ends_with_the_same_bits(tmp_path, command):
    command = [
        *command,
        "--seed",
        "3",
        "--trajectories",
        "100",
        "--device",
        "cpu",
        "--threads",
        "1",
        "--json",
    ]
    file, chance, whole = tmp_path / "run.h5", random.Random(0), run_cli(*command).stdout
    simulated = 0
    for kill in range(3):
        before = file.stat().st_mtime_ns if kill else 0
        process = (
            start("resume", file)
            if kill
            else start(*command, "-o", file, "--checkpoint-every", "0")
        )
        wait_for(lambda before=before: file.exists() and file.stat().st_mtime_ns > before, process)
        time.sleep(chance.uniform(0, 0.2) * json.loads(whole)["solve_seconds"])
        process.kill()
        process.communicate()
        stored = gpuamea.load(file).run  # a later attempt may have reached the end
        assert stored.stopped_by == "signal" or (kill and stored.stopped_by == "tolerance")
        assert simulated <= stored.simulated_time <= json.loads(whole)["simulated_time"]
        simulated = stored.simulated_time
    assert numbers(
        run_cli("resume", file, "--json", "--checkpoint-every", "300").stdout
    ) == numbers(whole)
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_signals_save_and_stop(tmp_path, stop):
    file = tmp_path / "run.h5"
    process = start(*ENDLESS, "-o", file)
    wait_for(file.exists, process)
    first = file.stat().st_mtime_ns
    process.send_signal(signal.SIGUSR1)
    wait_for(lambda: file.stat().st_mtime_ns > first, process)
    assert process.poll() is None and gpuamea.load(file).run.simulated_time > 0
    process.send_signal(stop)
    printed = json.loads(process.communicate(timeout=60)[0])
    assert printed["stopped_by"] == "signal" and process.returncode == 0
    assert gpuamea.load(file).run.simulated_time == printed["simulated_time"]


def test_a_tighter_tolerance_later_is_the_same_as_at_once(tmp_path):
    system, file = system_of("dense-5"), tmp_path / "run.h5"
    gpuamea.solve(system, sampling=cpu(tolerance=0.01, output=file))
    later = gpuamea.resume(file, tolerance=1e-3)
    at_once = gpuamea.solve(system, sampling=cpu(tolerance=1e-3))
    assert np.array_equal(later.one_body, at_once.one_body)
    with pytest.raises(InputError, match="seed cannot change"):
        gpuamea.resume(file, seed=2)


def test_a_sweep_drops_cheap_states_and_loses_nothing(tmp_path):
    sweep, file = {"bias": 1.0, "sites": [5, 7]}, tmp_path / "run.h5"
    first = gpuamea.iv(**sweep, sampling=cpu(tolerance=5e-3, output=file))
    with h5py.File(file) as opened:
        assert ["state" in stage for stage in opened["stages"].values()] == [False, True]
    cut_short = gpuamea.resume(file, tolerance=4e-4, time_limit=1e-6)
    assert cut_short.points[0].sizes[0] == first.points[0].sizes[0]
    assert (
        gpuamea.resume(file, time_limit=None).points
        == gpuamea.iv(**sweep, sampling=cpu(tolerance=4e-4)).points
    )


def test_a_save_costs_only_the_running_stage(tmp_path, monkeypatch):
    """In a sweep of ten points, and with any number of states kept."""
    written, write, replace = [0], hdf5._Disk.write, Path.replace

    def counted(disk, data):
        written[-1] += memoryview(data).nbytes
        return write(disk, data)

    def next_save(path, target):
        written.extend([0] * (target.name == "run.h5"))
        return replace(path, target)

    monkeypatch.setattr(hdf5._Disk, "write", counted)
    monkeypatch.setattr(Path, "replace", next_save)
    monkeypatch.setattr(states, "ROOM_IN_RESULT", 0)
    file, sweep = tmp_path / "run.h5", {"interaction": 0, "bias": [1.0] * 10, "sites": 7}
    gpuamea.iv(**sweep, sampling=cpu(tolerance=0.02, output=file, keep_states=10))
    first_point, results = written[1], file.stat().st_size
    assert len(list(states.folder_of(file).iterdir())) == 10 and first_point > results
    assert max(written) <= first_point + results
    before = gpuamea.load(file).run.simulated_time
    assert gpuamea.resume(file, tolerance=0.019, keep_states=2).run.simulated_time == before
    assert len(list(states.folder_of(file).iterdir())) == 2


def test_a_file_without_its_folder_of_states_starts_those_stages_again(tmp_path, monkeypatch):
    monkeypatch.setattr(states, "ROOM_IN_RESULT", 0)
    system, file = system_of("dense-5"), tmp_path / "run.h5"
    gpuamea.solve(system, sampling=cpu(tolerance=0.01, output=file))
    with_states = gpuamea.resume(file, tolerance=2e-3, output=tmp_path / "second.h5")
    shutil.rmtree(states.folder_of(file))
    assert np.array_equal(gpuamea.resume(file, tolerance=2e-3).one_body, with_states.one_body)


def test_a_full_disk_damages_nothing_and_loses_no_result(tmp_path):
    file = tmp_path / "run.h5"
    gpuamea.solve(system_of("dense-5"), sampling=cpu(tolerance=0.01, output=file))
    before = file.read_bytes()

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2,) * 2)

    done = run_cli("resume", file, "--tolerance", "2e-3", "--json", status=2, preexec_fn=small_disk)
    assert (
        "cannot write" in done.stderr
        and "intact" in done.stderr
        and len(done.stderr.splitlines()) == 1
    )
    assert json.loads(done.stdout)["stopped_by"] == "tolerance"
    assert file.read_bytes() == before and list(tmp_path.iterdir()) == [file]


def newer(path):
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:30_000]), "truncated or damaged"),
        (lambda path: path.write_text("some text"), "not an HDF5 file"),
        (lambda path: h5py.File(path, "w").close(), "not a gpuamea result"),
        (newer, "version 4, newer"),
    ],
)
def test_bad_files_are_refused_and_left_alone(tmp_path, damage, message):
    file = shutil.copy(VERSION_1, tmp_path / "bad.h5")
    damage(file)
    before = file.read_bytes()
    for action in (gpuamea.load, gpuamea.resume, lambda path: gpuamea.merge([VERSION_1, path])):
        with pytest.raises(InputError, match=message):
            action(file)
    assert file.read_bytes() == before


def test_format_version_1_opens_and_resumes(tmp_path):
    """The file is two-modes with --green 0 --t-max 2 --dt 0.5, stopped in the middle of an
    epoch."""
    known, stored = expected("two-modes"), gpuamea.load(VERSION_1)
    assert (stored.run.seed, stored.run.stopped_by) == (11, "time_limit")
    assert_within(stored.one_body, stored.one_body_error, known["one_body"], 0.02)
    result = gpuamea.resume(shutil.copy(VERSION_1, tmp_path), tolerance=0.01, time_limit=None)
    assert (
        result.run.stopped_by == "tolerance"
        and result.run.simulated_time > stored.run.simulated_time
    )
    assert_within(
        result.green.greater, result.green.greater_error, known["green"]["greater"][:5], 0.01
    )


def test_runs_merge_whether_or_not_they_named_their_method(tmp_path):
    lead = gpuamea.FlatBand(gamma=1, half_width=5, temperature=1)
    problem = gpuamea.Problem(model=gpuamea.Anderson(interaction=2), leads=[lead], bath_sites=2)
    paths = [tmp_path / "a.h5", tmp_path / "b.h5"]
    gpuamea.run(problem, cpu(1, output=paths[0]))
    gpuamea.run(problem, cpu(2, output=paths[1]), method="trajectories")
    assert gpuamea.merge(paths).run.merged_seeds == (1, 2)


def test_merging(tmp_path):
    def sampled(name, seed, bias=1.2, **options):
        sampling = cpu(seed, output=tmp_path / name, tolerance=0.01, **options)
        return gpuamea.current(sites=7, bias=bias, sampling=sampling)

    a, b = sampled("a.h5", 1), sampled("b.h5", 2, precision="single")
    merged = gpuamea.merge([tmp_path / "a.h5", tmp_path / "b.h5"], tmp_path / "ab.h5")
    assert merged.current == pytest.approx((a.current + b.current) / 2, abs=a.current_error / 2)
    assert merged.current_error == pytest.approx(
        np.hypot(a.current_error, b.current_error) / 2, rel=0.1
    )
    assert gpuamea.load(tmp_path / "ab.h5").run.merged_seeds == (1, 2)
    sampled("c.h5", 3, bias=1.0), sampled("d.h5", 4)
    assert (
        gpuamea.merge([tmp_path / "ab.h5", tmp_path / "d.h5"]).current_error < merged.current_error
    )
    for names, message in (
        (("a", "c"), "different physics.*mu"),
        (("ab", "b"), "seed 2"),
        (("a", "a"), "seed 1"),
    ):
        with pytest.raises(InputError, match=message):
            gpuamea.merge([tmp_path / f"{name}.h5" for name in names])
    with pytest.raises(InputError, match="merger"):
        gpuamea.resume(tmp_path / "ab.h5")


def test_a_looser_tolerance_that_is_already_met_ends_at_once(tmp_path):
    class Enough(Exception):
        pass

    def until_the_error_is_known(text, _):
        seen.append("error" in text)
        if sum(seen) > 1:
            raise Enough

    file, seen = tmp_path / "run.h5", []
    sampling = cpu(
        tolerance=1e-9, output=file, checkpoint_every=0, progress=until_the_error_is_known
    )
    with pytest.raises(Enough):
        gpuamea.current(sites=5, sampling=sampling)
    before, after = gpuamea.load(file).run, gpuamea.resume(file, tolerance=0.1).run
    assert after.stopped_by == "tolerance" and after.simulated_time == before.simulated_time
