"""This checkout against release 0.1, which is built from the repository's history."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, Row
from gpuamea.backends.base import compiled

RELEASE = "5c48c38"
CASES = ROOT / "tests" / "cases"
_CURVES: tuple[tuple[Row, Row], ...] = (  # the arguments of `make run`, then and now
    ({"sites": [7, 9, 11, 13]}, {}),
    ({"sites": [11, 13]}, {"precision": "single", "trajectories": 64}),
)


@cache
def released() -> Path:
    folder = ROOT / "build" / RELEASE
    if not (folder / "gpuamea_kernels").exists():
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
            subprocess.run([*pip, str(folder), source], check=True)
    return folder


def probe(of_release: bool, *arguments: object) -> Row:
    """A function of probe.py."""
    environment = os.environ | {"PYTHONPATH": str(released() if of_release else ROOT)}
    words = [sys.executable, "-P", str(ROOT / "benchmarks" / "probe.py"), *map(str, arguments)]
    found: Row = json.loads(subprocess.check_output(words, env=environment))
    return found


def _in_turns(rounds: int, key: str, *arguments: object) -> Row:
    then, now = np.median(
        [[probe(old, *arguments)[key] for old in (True, False)] for _ in range(rounds)], axis=0
    )
    return {"release": then, "now": now, "ratio": then / now}


def against_release(full: bool) -> Iterator[Row]:
    """Seconds on one core, taking turns: for a unit of simulated time on the same system file; for
    the paper's spectrum to 1% of its peak, each with its own default baths and scaled to that
    error; and for the sampling of `make run`."""
    sets = compiled().instruction_sets()
    for name, rounds, seconds in [("irlm-13", 3, 2), ("anderson-14", 3, 2)] + [
        ("irlm-19", 1, 8)
    ] * full:
        for instruction_set in dict.fromkeys([sets[0], *({"x86-64-v3"} & set(sets))]):
            for precision in ("double", "single"):
                file = CASES / f"{name}.system.json"
                found = _in_turns(
                    rounds if full else 1,
                    "seconds_per_unit",
                    "solve",
                    file,
                    precision,
                    instruction_set,
                    seconds,
                )
                yield {"what": f"{name}, {precision}, {instruction_set}", **found}
    sites = 13 if full else 9
    yield {
        "what": f"spectrum, {sites} sites",
        **_in_turns(1, "seconds", "spectrum", sites, 50 if full else 5),
    }
    if full:
        then, now = (
            probe(old, "curve", *map(json.dumps, own))
            for old, own in zip((True, False), _CURVES, strict=True)
        )
        for key in ("seconds", "largest_bar"):
            yield {
                "what": f"make run, {key}",
                "release": then[key],
                "now": now[key],
                "ratio": then[key] / now[key],
            }


def sectors(full: bool) -> Iterator[Row]:
    """The 32-byte sectors that the warps of the fused route touch in a step, with its share of
    measuring, in double precision. The emulator counts them; this is no timing. The least that the
    vectors need is five passes for each product and three for each step."""
    for modes, time in [(13, 12.1), *[(19, 1.2)] * full]:
        then, now = (
            probe(old, "sectors", CASES / f"irlm-{modes}.system.json", time)
            for old in (True, False)
        )
        yield {
            "modes": modes,
            "steps": now["steps"],
            "release": then["sectors"],
            "now": now["sectors"],
            "of_release": now["sectors"] / then["sectors"],
            "least": now["least"],
            "times_the_least": now["sectors"] / now["least"],
        }
