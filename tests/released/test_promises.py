"""What release 0.1.0 offered still works.

`version-1.tar.xz` was made by that release. For each kind of study it holds the result file, the
JSON that the command printed and the header of its CSV; `options.json` lists all options.
"""

import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pytest

from gpuamea.cli.commands import gpuamea as commands
from gpuamea.trees import leaves
from tests.support import ROOT, path_of

HERE = Path(__file__).parent
QUICK = "--device cpu --threads 1 --trajectories 8 --seed 1 --tolerance 0.05 --precision single"
SPECTRUM = "spectrum --sites 5 --hopping 0.5 --bias 1 --omega -1:1:1 --t-max 8 --dt 0.2"
COMMANDS = {
    "fit": "fit --bath-sites 2",
    "current": f"current --sites 7 {QUICK}",
    "iv": f"iv --bias 0,1 --sites 5,7 {QUICK}",
    "spectrum": f"{SPECTRUM} {QUICK}",
    "anderson": f"run sizes.toml {QUICK}",
    "anderson-spectrum": f"run spectrum.toml {QUICK}",
    "solve": f"solve {path_of('two-modes')} --green 0 --t-max 1 --dt 0.5 {QUICK}",
    "exact": f"solve {path_of('two-modes')} --method exact",
    "evolve": f"evolve dot.toml --occupations 1,0 --t-max 1 --dt 0.5 {QUICK}",
}
DOT = f"""model = {{kind = "anderson", interaction = 1.5, field = 0.1}}
leads = [{{file = "{ROOT}/examples/gamma.dat", mu = 0.4, temperature = 0.2}},
         {{shape = "flat", gamma = 0.4, mu = -0.4, temperature = 0.2}}]
"""


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(HERE / "version-1.tar.xz") as archive:
        for member in archive:
            (folder / member.name).write_bytes(archive.extractfile(member).read())
    return folder


def entries(text):
    """The leaves of a command's JSON, but for those that describe the machine or the moment."""
    passing = ("/warnings", "/solve_seconds", "/device_detail")
    return {p: leaf for p, leaf in leaves(json.loads(text)).items() if not p.startswith(passing)}


def test_a_program_for_the_release_runs(tmp_path):
    done = subprocess.run(
        [sys.executable, HERE / "program.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    assert done.stdout == "done\n", done.stderr


def test_every_option_is_still_there(released):
    for name, options in json.loads((released / "options.json").read_text()).items():
        assert set(options) <= {o for p in commands.commands[name].params for o in p.opts}


@pytest.mark.parametrize("kind", COMMANDS)
def test_commands_keep_their_keys_and_columns(cli, released, kind):
    Path("sizes.toml").write_text(DOT + "solver = {bath_sites = [1, 2]}")
    Path("dot.toml").write_text(DOT + "solver = {bath_sites = 1}")
    Path("spectrum.toml").write_text(
        DOT + "solver = {bath_sites = 1}\n"
        "measure = {spectrum = true, omega = [-1, 0, 1], t_max = 8, dt = 0.2}"
    )
    now = entries(cli(COMMANDS[kind], "--json --csv table.csv").out)
    then = entries((released / f"{kind}.json").read_text())
    assert {path for path in then if "/bin_" not in path} <= set(now)
    columns = (released / f"{kind}.columns").read_text().strip().split(",")
    assert Path("table.csv").read_text().split("\n")[0].split(",")[: len(columns)] == columns


@pytest.mark.parametrize("kind", [*COMMANDS, "killed"])
def test_files_open_whole_and_resume_with_their_own_baths(cli, released, kind):
    shutil.copy(released / f"{kind}.h5", "run.h5")
    then = entries((released / f"{kind}.json").read_text())
    shown = entries(cli("show run.h5 --json --csv table.csv --plot figure.png").out)
    for path, value in then.items():
        assert shown[path] == (pytest.approx(value) if isinstance(value, float) else value), path
    cli("show run.h5")
    resumed = entries(cli("resume run.h5 --json --tolerance 0.02").out)
    for path, value in then.items():
        if "/baths/" in path or path.endswith("/chi"):
            assert resumed[path] == value
    assert resumed.get("/simulated_time", 0) >= then.get("/simulated_time", 0)
    assert resumed.get("/stopped_by", "tolerance") == "tolerance"
    for key in ("/current", "/double_occupancy", "/spectral/1", "/occupation/1/0"):
        error = key.replace(key.split("/")[1], key.split("/")[1] + "_error")
        if key in then:
            assert abs(resumed[key] - then[key]) < 5 * np.hypot(then[error], resumed[error])
    assert entries(cli("show run.h5 --json").out) == resumed
