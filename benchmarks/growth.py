"""How time and memory grow with modes, trajectories, threads, ranks and the length of a run; and
what start-up, fits and checkpoints cost."""

import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import gpuamea
from benchmarks.common import UNREACHABLE, Row, case_path, command
from gpuamea.fit.growth import fit_ladder
from gpuamea.limits import available_cores
from gpuamea.options import OPTIMIZERS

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
        yield row("modes", modes, _run(modes, 2 if modes < 19 else modes - 11))
    for trajectories in (16, 64, 256, 2048) if full else (64, 256):
        yield row(
            "trajectories, 13 modes", trajectories, _run(13, 2, "--trajectories", trajectories)
        )
    for seconds in (3, 30) if full else (1, 10):
        yield row("seconds, 7 modes", seconds, _run(7, seconds))


def parallel(full: bool) -> Iterator[Row]:
    """13 modes, in turns, with 256 trajectories for each core in use. Independent copies of a
    one-thread run show what the machine's cores give when they share nothing but hardware."""

    def throughput(threads: int, ranks: int, copies: int) -> float:
        options = ("--threads", threads, "--trajectories", 256 * threads * ranks)
        with ThreadPoolExecutor(copies) as pool:
            runs = pool.map(lambda _: _run(13, 6, *options, ranks=ranks), range(copies))
            return float(sum(1 / run["ms_per_unit"] for run in runs))

    settings = [(1, 1, 1)]
    for n in (2**k for k in range(1, available_cores().bit_length())):
        settings += [(n, 1, 1), (1, n, 1), (1, 1, n)]
    rates = np.mean([[throughput(*s) for s in settings] for _ in range(3 if full else 1)], axis=0)
    for (threads, ranks, copies), rate in zip(settings, rates, strict=True):
        yield {
            "threads": threads,
            "ranks": ranks,
            "copies": copies,
            "ms_per_unit": 1 / rate,
            "speed_up": rate / rates[0],
        }


def overheads(full: bool) -> Iterator[Row]:
    """Seconds. Set-up is the fit, the operators and the starting states of a default 13-site
    `current` without a cache; its share is of that whole command, on all cores."""
    yield {"what": "--help", "seconds": command("--help")["wall_seconds"]}
    with tempfile.TemporaryDirectory() as folder:
        whole = command("current", "--seed", 1, "--device", "cpu", cache=folder)["wall_seconds"]
        began = time.monotonic()
        *_, bath = islice(fit_ladder(gpuamea.Semicircle(mu=0.6), gpuamea.FitOptions()), 5)
        system = gpuamea.Irlm().system(bath, bath.mirrored())
        reports: list[float] = []  # the second comes when sampling begins
        brief = gpuamea.Sampling(
            device="cpu", time_limit=1e-9, progress=lambda *_: reports.append(time.monotonic())
        )
        gpuamea.solve(system, sampling=brief)
        seconds = reports[1] - began
        yield {"what": "set-up", "seconds": seconds, "share": seconds / whole}
        modes, marks = 19 if full else 15, []
        sampling = gpuamea.Sampling(
            device="cpu",
            time_limit=6,
            output=Path(folder) / "run.h5",
            progress=lambda *_: marks.append(time.monotonic()),
        )
        gpuamea.solve(gpuamea.read_system(case_path(modes)), sampling=sampling)
        # From the last look at the clock to the end: a stretch of sampling, a checkpoint and a copy
        # of it.
        seconds = time.monotonic() - marks[-1]
        yield {
            "what": f"checkpoint, {modes} modes, at most",
            "seconds": seconds,
            "share": seconds / sampling.checkpoint_every,
        }


def optimizers(full: bool) -> Iterator[Row]:
    """χ against time along the ladder, for the semicircle at μ = 0.6."""
    for optimizer in OPTIMIZERS:
        began = time.monotonic()
        with threadpool_limits(1):
            for bath in fit_ladder(
                gpuamea.Semicircle(mu=0.6), gpuamea.FitOptions(optimizer=optimizer)
            ):
                yield {
                    "optimizer": optimizer,
                    "bath_sites": bath.bath_sites,
                    "chi": bath.chi,
                    "seconds": time.monotonic() - began,
                }
                if bath.bath_sites == (5 if full else 2):
                    break
