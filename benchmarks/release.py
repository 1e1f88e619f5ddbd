"""This checkout against earlier releases, which are built from the repository's history."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, Row, without_cache
from gpuamea.base.kernels import compiled

COMMITS = {"0.1": "5c48c38", "0.2": "31b8a6d", "sparse ci": "e31a754"}
PLATEAU = 1.972  # e²/h, by NRG, in the middle of the plateau of examples/kondo.toml
CASES = ROOT / "tests" / "cases"
_CURVES: tuple[tuple[Row, Row], ...] = (  # the arguments of `make run`, then and now
    ({"sites": [7, 9, 11, 13]}, {}),
    ({"sites": [11, 13]}, {"precision": "single", "trajectories": 64}),
)


@cache
def released(version: str) -> Path:
    folder = ROOT / "build" / COMMITS[version]
    if not (folder / "gpuamea_kernels").exists():
        with tempfile.TemporaryDirectory() as source:
            archive = subprocess.check_output(["git", "archive", COMMITS[version]], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
            subprocess.run([*pip, str(folder), source], check=True)
    return folder


def probe(version: str | None, *arguments: object) -> Row:
    """A function of probe.py, in that release or else in this checkout."""
    environment = os.environ | {"PYTHONPATH": str(released(version) if version else ROOT)}
    words = [sys.executable, "-P", str(ROOT / "benchmarks" / "probe.py"), *map(str, arguments)]
    found: Row = json.loads(subprocess.check_output(words, env=environment))
    return found


def _in_turns(rounds: int, key: str, *arguments: object) -> Row:
    then, now = np.median(
        [[probe(old, *arguments)[key] for old in ("0.1", None)] for _ in range(rounds)], axis=0
    )
    return {"release": then, "now": now, "ratio": then / now}


def plateau(full: bool) -> Iterator[Row]:
    """The conductance in the middle of the Kondo plateau, on one core and with the fit. Release 0.2
    has positive baths, and gets its best: 7 sites (6 without --full). Misses are from NRG."""
    file, rounds = ROOT / "examples" / "kondo.toml", []
    for version, sites in [(None, 5), ("0.2", 7 if full else 6), (None, 5), (None, 5)]:
        with without_cache():
            rounds.append(
                {"release": version or "now", **probe(version, "conductance", file, sites)}
            )
    ours = np.median([row["seconds"] for row in rounds if row["release"] == "now"])
    for row in rounds:
        yield row | {"miss": row["conductance"] - PLATEAU, "ratio": row["seconds"] / ours}


def diamond(full: bool) -> Iterator[Row]:
    """The guide's Coulomb diamond on all cores, against release 0.2. Without --full, a grid of 7 by
    7 points instead of 21 by 21."""
    for version in ("0.2", None):
        with without_cache():
            found = probe(version, "diamond", ROOT / "examples" / "dot.toml", 21 if full else 7)
        yield {"release": version or "now", **found}


def against_release(full: bool) -> Iterator[Row]:
    """Against release 0.1. Seconds on one core, taking turns: for a unit of simulated time on the
    same system file; for the paper's spectrum to 1% of its peak, each with its own default baths
    and scaled to that error; and for the sampling of `make run`."""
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
            for old, own in zip(("0.1", None), _CURVES, strict=True)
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
    measuring, in double precision, against release 0.2. The emulator counts them; this is no
    timing. The least that the vectors need is five passes for each product and three for each
    step."""
    for modes, time in [(13, 12.1), *[(19, 1.2)] * full]:
        then, now = (
            probe(old, "sectors", CASES / f"irlm-{modes}.system.json", time)
            for old in ("0.2", None)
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
