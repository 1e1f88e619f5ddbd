"""The cases, and timed runs of gpuamea in this process and as a command."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar
from unittest import mock

import gpuamea
from gpuamea.baths.positive import cache
from gpuamea.solvers.trajectories.backends.cupy_api import load_cupy

ROOT = Path(__file__).parent.parent
_Value = TypeVar("_Value")
Row = dict[str, Any]
UNREACHABLE = 1e-12  # a tolerance that leaves the end to the time limit


def case_path(modes: int) -> Path:
    return ROOT / "tests" / "cases" / f"irlm-{modes}.system.json"


def case(modes: int) -> gpuamea.LindbladSystem:
    return gpuamea.read_system(case_path(modes))


def one_core(**options: Any) -> gpuamea.Sampling:
    return gpuamea.Sampling(**{"seed": 1, "device": "cpu", "threads": 1, **options})


def timed(function: Callable[..., _Value], *arguments: Any, **named: Any) -> tuple[_Value, float]:
    began = time.monotonic()
    return function(*arguments, **named), time.monotonic() - began


@contextmanager
def without_cache() -> Iterator[None]:
    """So that a time includes the fit."""
    cache._GROWING.clear()
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, GPUAMEA_CACHE=folder):
        yield


def has_gpu() -> bool:
    try:
        load_cupy()
    except gpuamea.GpuameaError:
        return False
    return True


def milliseconds_per_unit(modes: int, seconds: float, **options: Any) -> float:
    """Of simulated time, with the default settings and the whole one-body matrix measured."""
    run = gpuamea.solve(
        case(modes), sampling=one_core(time_limit=seconds, tolerance=UNREACHABLE, **options)
    ).run
    assert run
    return 1e3 * run.solve_seconds / run.simulated_time


def command(*arguments: object, ranks: int = 1, package: Path = ROOT) -> Row:
    """A command's JSON, with its `wall_seconds` and its peak `gigabytes`. `package` is the folder
    from which gpuamea is imported."""
    launcher = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks)] * (ranks > 1)
    words = [*launcher, sys.executable, "-P", "-m", "gpuamea", *map(str, arguments)]

    # A fresh, small parent, since a child's peak memory starts from that of its parent.
    parent = (
        "import resource, subprocess, sys; code = subprocess.call(sys.argv[1:]); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss); sys.exit(code)"
    )
    began = time.monotonic()
    done = subprocess.run(
        [sys.executable, "-S", "-c", parent, *words],
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | {"PYTHONPATH": str(package)},
    )
    *printed, kilobytes = done.stdout.splitlines()
    found: Row = json.loads(printed[0]) if "--json" in arguments else {}
    return found | {
        "wall_seconds": time.monotonic() - began,
        "gigabytes": int(kilobytes) * 1024 / 1e9,
    }
