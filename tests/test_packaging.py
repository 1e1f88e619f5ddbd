"""Installed outside the checkout, in the three ways that users install it."""

import json
import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.validate


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_an_installed_copy_runs(tmp_path, source):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE).stdout

    run(sys.executable, "-m", "venv", "env")
    pip, package = tmp_path / "env/bin/pip", f"git+file://{ROOT}"
    if source != "git":
        run(pip, "install", "build")
        run(tmp_path / "env/bin/python", "-m", "build", f"--{source}", "--outdir", "dist", ROOT)
        (package,) = (tmp_path / "dist").iterdir()
    run(pip, "install", package)
    result = json.loads(run(tmp_path / "env/bin/gpuamea", "current", "--seed", "1", "--json"))
    assert abs(result["current"] - 0.158) < 5e-4 + 4 * result["current_error"] < 5e-3
    assert list(tmp_path.glob("env/lib/*/site-packages/gpuamea_kernels/cuda/entry.cu"))
