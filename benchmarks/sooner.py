"""Trajectories against release 0.2: whole commands on one thread, taking turns."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import ROOT, UNREACHABLE, Row, case_path, command, without_cache
from benchmarks.release import released

_DOT = """
[model]
kind = "anderson"
interaction = 4.0
field = {field}

[[leads]]
shape = "flat"
gamma = 1.0
half_width = 10.0
temperature = 0.1

[solver]
bath_sites = 5
"""


def _both(seed: int, *words: object) -> list[Row]:
    """In release 0.2, and now."""
    runs = []
    for package in (released("0.2"), ROOT):
        with without_cache():
            runs.append(command(*words, "--threads", 1, "--seed", seed, "--json", package=package))
    return runs


def _row(what: str, rounds: list[list[Row]], key: str) -> Row:
    """The means of `key`, and the largest peaks of memory."""
    then, now = np.mean([[run[key] for run in both] for both in rounds], axis=0)
    memory = np.max([[run["gigabytes"] for run in both] for both in rounds], axis=0)
    return {
        "what": what,
        "release": then,
        "now": now,
        "ratio": then / now,
        "release_gigabytes": memory[0],
        "gigabytes": memory[1],
    }


def sooner(full: bool) -> Iterator[Row]:
    """Seconds to an error with default options, with the fit and the start of the program. A run
    ends at the end of an epoch, so its time depends on its seed: these are means over 5 seeds.
    Without --full, there is one seed, and the errors are three times as large."""
    seeds, factor = (range(1, 6), 1) if full else (range(1, 2), 3)
    with tempfile.TemporaryDirectory() as folder:
        dot, in_a_field = Path(folder, "dot.toml"), Path(folder, "field.toml")
        dot.write_text(_DOT.format(field=0.0))
        in_a_field.write_text(_DOT.format(field=0.2))
        commands = {
            "IRLM's current": ("current", "--sites", 13, "--tolerance", 2e-5 * factor),
            "dot's occupations": ("run", dot, "--tolerance", 1.5e-4 * factor),
            "the same in a field": ("run", in_a_field, "--tolerance", 1.5e-4 * factor),
            "paper's spectrum": ("spectrum", "--sites", 13 if full else 9),
        }
        command("--version")  # Python compiles the checkout once
        for what, words in commands.items():
            yield _row(what, [_both(seed, *words) for seed in seeds], "wall_seconds")


def unit_of_time(full: bool) -> Iterator[Row]:
    """Milliseconds for a unit of simulated time without control variates, with each release's
    default options and in each precision."""
    for modes, seconds, count in [(13, 3, 5), (19, 20, 2)] if full else [(13, 1, 1)]:
        words = ("solve", case_path(modes), "--no-control-variates", "--time-limit", seconds)
        # No run gets to its tolerance. With the first, `auto` chooses as it does by default.
        choices: dict[str, tuple[object, ...]] = {"default": ("--tolerance", 1e-4)}
        for precision in ("double", "single"):
            choices[precision] = ("--precision", precision, "--tolerance", UNREACHABLE)
        for name, options in choices.items():
            rounds = [_both(seed, *words, *options) for seed in range(1, count + 1)]
            for run in (run for both in rounds for run in both):
                run["ms"] = 1e3 * run["solve_seconds"] / run["simulated_time"]
            yield _row(f"{modes} modes, {name}", rounds, "ms")
