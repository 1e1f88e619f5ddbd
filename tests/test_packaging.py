"""Installed outside the checkout, in the three ways that users install it."""

import json
import subprocess
import sys

import pytest

from gpuamea.models.irlm import self_dual_current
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
    exact = self_dual_current(1.2, 0.5)
    assert abs(result["current"] - exact) < 0.03 * exact + 4 * result["current_error"] < 0.01
    assert list(tmp_path.glob("env/lib/*/site-packages/gpuamea_kernels/cuda/entry.cu"))


LIBRARIES = """
import cupy, cupyx.cusparse, cupyx.scipy.sparse
from cuda.pathfinder import load_nvidia_dynamic_lib
from gpuamea.solvers.trajectories.backends.nvrtc import compile_kernels
compile_kernels(False, "sm_80")
for name in ("nvrtc", "cusparse", "cublas", "cublasLt"):
    assert "/env/" in load_nvidia_dynamic_lib(name).abs_path, name
"""


@pytest.mark.parametrize("extra", ["cuda12", "cuda13"])
def test_an_extra_brings_every_library_that_cupy_may_load_for_us(tmp_path, extra):
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    subprocess.run(
        [tmp_path / "env/bin/pip", "install", "--no-compile", f"{ROOT}[{extra}]"], check=True
    )
    subprocess.run([tmp_path / "env/bin/python", "-c", LIBRARIES], cwd=tmp_path, check=True)
