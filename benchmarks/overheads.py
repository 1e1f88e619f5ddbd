"""What start-up, fits and checkpoints cost."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gpuamea
from benchmarks.common import ROOT, Row, case, command
from gpuamea.base.limits import available_cores
from gpuamea.base.options import OPTIMIZERS
from gpuamea.baths.positive.growth import grow_baths

_DEFAULT_RUN = """
import sys, time
from gpuamea import Sampling, current
began, sampling = time.monotonic(), []
def progress(text, _):
    if "warming up" in text:
        sampling.append(time.monotonic())
current(sampling=Sampling(seed=1, device="cpu", threads=int(sys.argv[1]), progress=progress))
print(sampling[0] - began)
"""


def overheads(full: bool) -> Iterator[Row]:
    """Seconds. Set-up is all from the call of a default 13-site `current` to its first step: the
    fit, the operators and the starting states. Its share is of that whole process."""
    yield {"what": "--help", "seconds": command("--help")["wall_seconds"]}
    for threads in sorted({1, available_cores()}):
        runs = [_cold_and_cached(threads) for _ in range(5 if full else 1)]
        for cache, (set_up, whole) in zip(("cold", "cached"), np.mean(runs, axis=0), strict=True):
            what = f"set-up, {cache}, threads: {threads}"
            yield {"what": what, "seconds": set_up, "share": set_up / whole}
    yield _checkpoint(19 if full else 15)


def _cold_and_cached(threads: int) -> list[tuple[float, float]]:
    found = []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(2):
            began = time.monotonic()
            printed = subprocess.check_output(
                [sys.executable, "-c", _DEFAULT_RUN, str(threads)],
                cwd=ROOT,
                env=os.environ | {"GPUAMEA_CACHE": cache},
            )
            found.append((json.loads(printed), time.monotonic() - began))
    return found


def _checkpoint(modes: int) -> Row:
    marks = []
    with tempfile.TemporaryDirectory() as folder:
        sampling = gpuamea.Sampling(
            device="cpu",
            time_limit=6,
            output=Path(folder) / "run.h5",
            progress=lambda *_: marks.append(time.monotonic()),
        )
        gpuamea.solve(case(modes), sampling=sampling)
        # Since the last look at the clock: some sampling, a checkpoint and a copy of it.
        seconds = time.monotonic() - marks[-1]
    return {
        "what": f"checkpoint, {modes} modes, at most",
        "seconds": seconds,
        "share": seconds / sampling.checkpoint_every,
    }


def optimizers(full: bool) -> Iterator[Row]:
    """χ against time along the ladder, for the semicircle at μ = 0.6 and the paper's cost."""
    for optimizer in OPTIMIZERS:
        began = time.monotonic()
        for bath in grow_baths(
            gpuamea.Semicircle(mu=0.6), gpuamea.FitOptions(cost="paper", optimizer=optimizer)
        ):
            yield {
                "optimizer": optimizer,
                "bath_sites": bath.bath_sites,
                "chi": bath.chi,
                "seconds": time.monotonic() - began,
            }
            if bath.bath_sites == (5 if full else 2):
                break
