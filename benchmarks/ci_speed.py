"""Configuration interaction against earlier commits: the same work, in processes of their own."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, Row, timed, without_cache
from benchmarks.release import CASES, probe

# By NRG with Λ = 4, from the tests of TRIQS's nrgljubljana_interface. n has both spins.
TWO_ORBITALS = {"n": 0.48528, "d": 0.01894, "n0n1": 0.07575}
_EXAMPLES = ROOT / "examples"
_BASELINE = "import numpy, scipy.linalg, h5py"


def _medians(rounds: int, ways: list[tuple[str | None, tuple[object, ...]]]) -> list[Row]:
    """The ways take turns. Each is a version, and the arguments of a probe."""
    found: list[list[Row]] = [[] for _ in ways]
    for _ in range(rounds):
        for rows, (version, arguments) in zip(found, ways, strict=True):
            with without_cache():
                rows.append(probe(version, *arguments))
    return [rows[0] | {"seconds": np.median([row["seconds"] for row in rows])} for rows in found]


def ci_steady(full: bool) -> Iterator[Row]:
    """A steady state at K = 5 from the same system file, against release 0.2 on one thread; and
    what a second thread gains. `differs` is the largest change in a density, and `last_change` what
    that release gives as its error."""
    for name in ("anderson-14", "two-orbitals-16")[: 1 + full]:
        file = CASES / f"{name}.system.json"
        ways = [("0.2", 1), (None, 1), (None, 2)]
        then, now, two = _medians(3, [(old, ("fixed_pairs", file, n)) for old, n in ways])
        yield {
            "system": name,
            "release": then["seconds"],
            "now": now["seconds"],
            "ratio": then["seconds"] / now["seconds"],
            "second_thread": now["seconds"] / two["seconds"],
            "release_gigabytes": then["gigabytes"],
            "gigabytes": now["gigabytes"],
            "differs": np.abs(np.subtract(then["densities"], now["densities"])).max(),
            "last_change": then["last_change"],
        }


def ci_studies(full: bool) -> Iterator[Row]:
    """Whole studies with the fit, on one thread and with the same number of sites, against release
    0.2. Each has its own default baths."""
    studies = {
        "a spectrum on 801 frequencies": ("dot_spectrum",),
        "a gate sweep of 25 points": ("gate_sweep", _EXAMPLES / "kondo.toml"),
        "the guide's DMFT loop": ("bethe_loop", _EXAMPLES / "bethe.toml"),
    }
    for name, arguments in studies.items():
        then, now = _medians(3 if full else 1, [("0.2", arguments), (None, arguments)])
        seconds = then["seconds"], now["seconds"]
        yield {
            "study": name,
            "release": seconds[0],
            "now": seconds[1],
            "ratio": np.divide(*seconds),
        }


def two_orbitals(full: bool) -> Iterator[Row]:
    """examples/two_orbitals.toml with default options on one thread; misses are from NRG. With
    --full also by `ci` with sparse matrices, which takes minutes."""
    file = _EXAMPLES / "two_orbitals.toml"
    rows = {"now": probe(None, "two_orbitals", file)}
    if full:
        rows["with sparse matrices"] = probe("sparse ci", "two_orbitals", file, "ci")
    for name, row in rows.items():
        misses = {f"miss_in_{key}": row.pop(key) - known for key, known in TWO_ORBITALS.items()}
        yield {"ci": name, **row, **misses, "ratio": row["seconds"] / rows["now"]["seconds"]}


def start_up(full: bool) -> Iterator[Row]:
    """The whole command for a dot with two bath sites, beside Python's import of NumPy, SciPy's
    linear algebra and h5py. The limit is twice that, and 0.3 s."""
    run = ["-m", "gpuamea", "run", _EXAMPLES / "dot.toml", "--bath-sites", 2, "--method", "ci"]
    with tempfile.TemporaryDirectory() as folder:
        saving = [*run, "--output", Path(folder) / "dot.h5", "--force"]
        rounds = [
            [_seconds_of(words) for words in (["-c", _BASELINE], run, saving)]
            for _ in range(15 if full else 5)
        ]
    imports, plain, saved = np.median(rounds[1:], axis=0)
    yield {"imports": imports, "limit": 2 * imports + 0.3, "run": plain, "with_a_file": saved}


def _seconds_of(words: Sequence[object]) -> float:
    command, environment = (
        [sys.executable, *map(str, words)],
        os.environ | {"PYTHONPATH": str(ROOT)},
    )
    return timed(subprocess.run, command, env=environment, capture_output=True, check=True)[1]
