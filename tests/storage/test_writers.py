"""One writer to a file, and a file that opens whenever its writer is killed."""

import os
import random
import subprocess
import time

import pytest

import gpuamea
from gpuamea import InputError
from gpuamea.storage.lock import lock_path, writing_alone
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


def test_a_lock_from_another_machine_holds_while_it_is_fresh(tmp_path):
    file = tmp_path / "run.h5"
    lock_path(file).write_text("node7\n4242\n17\nabc\n")
    with pytest.raises(InputError, match="node7"), writing_alone(file):
        pass
    os.utime(lock_path(file), (0, time.time() - 60))
    with writing_alone(file):
        assert "node7" not in lock_path(file).read_text()
