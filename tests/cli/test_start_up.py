"""A command loads only what it uses, since the imports of a small run outlast its solve."""

import subprocess
import sys

import pytest

from tests.support import ROOT

COMMAND = """
from gpuamea.cli import main

try:
    main({words!r})
except SystemExit as end:
    assert not end.code
"""
HARTREE_FOCK = """
import numpy as np
from gpuamea.lindblad.mean_field import hartree_fock
from gpuamea.lindblad.system import Dynamics, LindbladSystem

hopping, loss, gain = np.array([[0.3, 1], [1, 0]]), np.eye(2), 0.2 * np.eye(2)
hartree_fock(Dynamics(LindbladSystem(hopping, loss, gain, [(0, 1, 2.0)])))
"""
UNUSED_BY_A_SMALL_RUN = {
    "concurrent.futures.process",
    "gpuamea.io.inputs.tables",
    "gpuamea.lindblad.fock_space",
    "gpuamea.solvers.exact.answers",
    "gpuamea.solvers.trajectories.measures",
    "gpuamea.solvers.trajectories.runner",
    "h5py",
    "matplotlib",
    "mpi4py",
    "mpmath",
    "multiprocessing",
    "rich",
    "scipy",
}


def loaded_by(code):
    """The modules of a new interpreter that has run it."""
    script = f"{code}\nimport sys\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return set(done.stdout.splitlines()[-1].split())


@pytest.mark.parametrize("words", [["--help"], ["run", "--help"]])
def test_help_loads_no_numerics(words):
    loaded = loaded_by(COMMAND.format(words=words))
    assert not loaded & (UNUSED_BY_A_SMALL_RUN | {"numpy", "pydantic", "gpuamea_kernels"})


@pytest.mark.parametrize(
    ("options", "spectrum"),
    [("--method ci", "false"), ("--method ci --conductance", "true"), ("--method auto", "false")],
)
def test_a_small_run_loads_nothing_heavy(options, spectrum, tmp_path):
    problem = (ROOT / "examples" / "dot.toml").read_text()
    (path := tmp_path / "dot.toml").write_text(f"{problem}\n[measure]\nspectrum = {spectrum}\n")
    words = ["run", str(path), "--bath-sites", "2", *options.split()]
    loaded = loaded_by(COMMAND.format(words=words))
    assert "gpuamea.solvers.ci.solver" in loaded
    assert not loaded & UNUSED_BY_A_SMALL_RUN


def test_a_study_loads_the_reader_of_files_only_for_a_file():
    assert "pydantic" not in loaded_by("from gpuamea import dmft, run, sweep")


def test_hartree_fock_needs_no_scipy():
    assert "scipy" not in loaded_by(HARTREE_FOCK)
