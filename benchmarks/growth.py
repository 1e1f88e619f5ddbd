"""How time and memory grow with modes, trajectories, threads, ranks and the length of a run."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.common import ROOT, UNREACHABLE, Row, case_path, command
from gpuamea.base.limits import available_cores

_SAMPLING = ("--json", "--seed", 1, "--device", "cpu", "--tolerance", UNREACHABLE)


def _run(modes: int, seconds: float, *options: object, ranks: int = 1) -> Row:
    source = (
        ("solve", case_path(modes)) if case_path(modes).exists() else ("current", "--sites", modes)
    )
    found = command(*source, *_SAMPLING, "--time-limit", seconds, *options, ranks=ranks)
    return found | {"ms_per_unit": 1e3 * found["solve_seconds"] / found["simulated_time"]}


def growth(full: bool) -> Iterator[Row]:
    """Whole commands, on all cores unless a row says otherwise. Memory is the largest process's."""

    def row(varied: str, value: object, found: Row) -> Row:
        return {
            "varied": varied,
            "value": value,
            **{key: found[key] for key in ("ms_per_unit", "gigabytes")},
        }

    for modes in (9, 13, 15, 19, 21) if full else (9, 13):
        found = _run(modes, 2 if modes < 19 else modes - 11)
        # Without a system file, the time includes the smaller baths of the error estimate.
        yield row(
            "modes", modes, found | ({} if case_path(modes).exists() else {"ms_per_unit": None})
        )
    for trajectories in (16, 64, 256, 2048) if full else (64, 256):
        yield row(
            "trajectories, 13 modes", trajectories, _run(13, 2, "--trajectories", trajectories)
        )
    for seconds in (3, 30) if full else (1, 10):
        yield row("seconds, 7 modes", seconds, _run(7, seconds))


def parallel(full: bool) -> Iterator[Row]:
    """13 modes, in turns, with 256 trajectories for each core in use. Independent copies of a
    one-thread run show what the machine's cores give when they share nothing but hardware. Ranks
    have equal shares, so they can at best keep the pace of the slowest copy."""

    def rates(threads: int, ranks: int, copies: int) -> tuple[float, float]:
        options = ("--threads", threads, "--trajectories", 256 * threads * ranks)
        with ThreadPoolExecutor(copies) as pool:
            runs = pool.map(lambda _: _run(13, 6, *options, ranks=ranks), range(copies))
            each = [1 / run["ms_per_unit"] for run in runs]
        return sum(each), copies * min(each)

    settings = [(1, 1, 1)]
    for n in (2**k for k in range(1, available_cores().bit_length())):
        settings += [(n, 1, 1), (1, n, 1), (1, 1, n)]
    means = np.mean([[rates(*s) for s in settings] for _ in range(6 if full else 1)], axis=0)
    for (threads, ranks, copies), (rate, slowest) in zip(settings, means, strict=True):
        yield {
            "threads": threads,
            "ranks": ranks,
            "copies": copies,
            "ms_per_unit": 1 / rate,
            "speed_up": rate / means[0, 0],
            "at_the_slowest_pace": slowest / means[0, 0] if copies > 1 else None,
        }


def sweep(full: bool) -> Iterator[Row]:
    """A gate sweep of examples/dot.toml with 3 positive sites, as commands on one core a rank."""
    for points, ranks in [(30, 1), (300, 1), (300, 2)] if full else [(10, 1), (100, 1), (100, 2)]:
        axis = f"level=-6:0:{6 / (points - 1):.12f}"
        words = ("sweep", ROOT / "examples" / "dot.toml", "--bath-sites", 3, "--threads", 1)
        found = command(*words, "--rates", "positive", "--vary", axis, "--json", ranks=ranks)
        yield {
            "points": len(found["current"]),
            "ranks": ranks,
            "seconds": found["wall_seconds"],
            "gigabytes": found["gigabytes"],
        }
