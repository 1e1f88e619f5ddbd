import os
import sys
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from gpuamea.base.errors import GpuameaError
from gpuamea.cli import main
from gpuamea.solvers.trajectories.backends.cupy_api import load_cupy
from tests.emulation import fake_cupy

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """One folder for all workers of a test run."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@pytest.fixture(autouse=True)
def fit_cache(shared_folder, monkeypatch):
    monkeypatch.setenv("GPUAMEA_CACHE", str(shared_folder / "fits"))


@pytest.fixture
def emulator(shared_folder, monkeypatch):
    for name, module in fake_cupy.modules(shared_folder).items():
        monkeypatch.setitem(sys.modules, name, module)
    return fake_cupy.machine


@pytest.fixture
def gpu(request):
    """The machine's GPU if it has one, and else the emulator."""
    try:
        load_cupy()
    except GpuameaError:
        request.getfixturevalue("emulator")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        with pytest.raises(SystemExit) as stop:
            main(" ".join(map(str, words)).split())
        out, err = capsys.readouterr()
        assert stop.value.code == status, err
        return SimpleNamespace(out=out, err=err)

    return run
