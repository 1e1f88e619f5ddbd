"""One writer to a file, and a file that opens whenever its writer is killed."""

import os
import random
import subprocess
import threading
import time

import pytest

import gpuamea
from gpuamea import InputError
from gpuamea.base.paths import partial_path
from gpuamea.io.archive import lock, states
from gpuamea.io.archive.lock import lock_path, writing_alone
from tests.support import COMMAND, cpu, path_of, system_of, wait_for


def test_a_second_writer_is_refused_and_a_killed_one_blocks_nothing(tmp_path):
    file, chance = tmp_path / "run.h5", random.Random(0)
    endless = ["--tolerance", "1e-9", "--threads", "1", "--checkpoint-every", "0"]
    for command in (["solve", path_of("dense-5"), "-o", file], ["resume", file], ["resume", file]):
        before = file.stat().st_mtime_ns if file.exists() else 0
        process = subprocess.Popen([*COMMAND, *command, *endless])
        wait_for(lambda before=before: file.exists() and file.stat().st_mtime_ns > before, process)
        with pytest.raises(InputError, match="another run"):
            gpuamea.solve(system_of("two-modes"), sampling=cpu(output=file, force=True))
        with pytest.raises(InputError, match="another run"):
            gpuamea.resume(file)
        for _ in range(15):  # it saves all the time
            assert gpuamea.load(file).one_body.shape == (5, 5)
        wait_for(file.with_name("run.h5.partial").exists, process)
        time.sleep(chance.uniform(0, 0.01))
        assert process.poll() is None
        process.kill(), process.wait()
        assert lock_path(file).exists() and gpuamea.load(file).one_body.shape == (5, 5)
    assert gpuamea.resume(file, tolerance=0.01).run.stopped_by == "tolerance"
    assert list(tmp_path.iterdir()) == [file]


def test_a_lock_from_another_machine_holds_while_its_owner_beats(tmp_path, monkeypatch):
    file, done = tmp_path / "run.h5", threading.Event()
    lock_path(file).write_text("node7\n4242\n17\nabc\n")

    def beat():
        while not done.wait(0.05):
            os.utime(lock_path(file))

    (owner := threading.Thread(target=beat)).start()
    try:
        with pytest.raises(InputError, match="node7"), writing_alone(file):
            pass
    finally:
        done.set(), owner.join()
    monkeypatch.setattr(lock, "_SILENCE", 0.5)
    with writing_alone(file):  # the owner has just been killed, and its successor waits
        assert "node7" not in lock_path(file).read_text()


@pytest.mark.parametrize("every", [0, 1000])
def test_a_run_that_has_lost_its_lock_stops_and_leaves_all_alone(tmp_path, every):
    file, theirs = tmp_path / "run.h5", {}
    folder = states.folder_of(file)

    def take_over(text, _):
        if "error" in text and not theirs:
            folder.mkdir(exist_ok=True)
            theirs[lock_path(file)] = b"node7\n4242\n17\nabc\n"
            theirs[file] = file.read_bytes()
            theirs[folder / f"{'a' * 16}-0.h5"] = theirs[partial_path(file)] = b"being written"
            for path, content in theirs.items():
                path.write_bytes(content)

    options = {"output": file, "progress": take_over, "checkpoint_every": every, "time_limit": 30}
    with pytest.raises(gpuamea.GpuameaError, match=r"lost run\.h5\.lock"):
        gpuamea.solve(system_of("dense-5"), sampling=cpu(tolerance=1e-9, **options))
    assert {path: path.read_bytes() for path in theirs} == theirs
