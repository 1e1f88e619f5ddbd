"""The sampled stages of a session: their device, their batch, and their checkpoints."""

from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from gpuamea.backends.base import Backend
from gpuamea.errors import GpuameaError
from gpuamea.lindblad.questions import Question
from gpuamea.options import Effort, Sampling
from gpuamea.parallel import Ranks
from gpuamea.runs.saving import Saver
from gpuamea.storage.archive import Archive
from gpuamea.storage.checkpoints import restore_state
from gpuamea.trajectories import translation
from gpuamea.trajectories.correlations import Correlations
from gpuamea.trajectories.devices import choose_backend, self_check
from gpuamea.trajectories.measurement import Measurement, Verdict
from gpuamea.trajectories.sizing import FEWEST_REALISATIONS, batch_size
from gpuamea.trajectories.stage import Hooks, Requests, Stage


class Host(Protocol):
    """The session, as its stages see it."""

    saver: Saver

    def requests(self) -> Requests: ...

    def report(self, text: str, fraction: float) -> None: ...

    def note(self, text: str) -> None: ...


class Stages:
    def __init__(self, archive: Archive, sampling: Sampling, ranks: Ranks, host: Host) -> None:
        self.archive, self.sampling, self.ranks, self.host = archive, sampling, ranks, host
        self._slowness: float | None = None  # of the last stage, against its estimate

    @cached_property
    def backend(self) -> Backend:
        options = self.sampling
        backend = choose_backend(
            options.device, options.precision, options.threads, options.matvec, self.ranks
        )
        self.archive.settings["run"] = {
            "device": backend.name,
            "device_detail": self.ranks.from_root(lambda: backend.description),
            "ranks": self.ranks.size,
        }
        return backend

    def check(self, question: Question) -> None:
        batch_size(
            self._measurement(question), self.backend, self.ranks, self.sampling.trajectories
        )

    def run(
        self, name: str, question: Question, effort: Effort, stream: int, limit: float | None
    ) -> tuple[Stage, float]:
        """Leaves the outcome in the archive. Returns the stage, and the seconds that it took
        now."""
        try:
            stage = self._open(
                name, self._measurement(question, effort.burn_in), effort, stream, limit
            )
            return stage, self._sample(name, stage, effort, limit)
        except MemoryError:
            raise GpuameaError(
                f"the {self.backend.name} device ran out of memory; use fewer --trajectories "
                "or modes"
            ) from None

    def _sample(self, name: str, stage: Stage, effort: Effort, limit: float | None) -> float:
        def progress(verdict: Verdict) -> None:
            by_time = (stage.seconds - before) / limit if limit else 0
            state = "warming up" if np.isnan(verdict.error) else f"error {verdict.error:.2g}"
            self.host.report(
                f"{name}: {state}", effort.share * min(max(verdict.progress, by_time), 1)
            )

        def keep(ending: str) -> None:
            outcome, stored = stage.outcome(ending), self.archive.outcomes.get(name)
            # A point that is run again from its start has, at first, less than the file had.
            if stored and ending != "tolerance" and outcome.simulated_time < stored.simulated_time:
                outcome = replace(stored, stopped_by=ending)
            self.archive.outcomes[name] = outcome

        def checkpoint(_: Stage) -> None:
            keep("signal")
            self.host.saver.save((name, stage))

        before = stage.seconds
        if self.host.saver.path and not self.host.saver.has_saved:
            checkpoint(stage)
        keep(stage.run(limit, Hooks(self.host.requests, checkpoint, progress)))
        outcome = self.archive.outcomes[name]
        if not translation.first_realisation(stage.measurement) and outcome.simulated_time:
            self._slowness = outcome.seconds / outcome.simulated_time / _estimate(stage.measurement)
        return stage.seconds - before

    def _open(
        self, name: str, measurement: Measurement, effort: Effort, stream: int, limit: float | None
    ) -> Stage:
        self.host.report(f"{name}: building operators", 0)
        stored, ranks = self.archive.outcomes.get(name), self.ranks
        parts = self.host.saver.parts(name) if stored else ()
        basis = ranks.from_root(lambda: parts[0].read("basis")) if parts else None
        wanted, kept = self.sampling.trajectories, stored.trajectories if stored else 0
        rows = measurement.plan().largest_sector
        ranks.on_each(lambda: self_check(self.backend, rows))
        count = batch_size(measurement, self.backend, ranks, wanted, kept, effort)
        if limit is not None and not kept:
            count = self._within(limit, measurement, count, effort)
        stage = Stage(
            measurement,
            self.backend,
            ranks,
            trajectories=count,
            seed=self.archive.settings["seed"],
            index=stream,
            tolerance=effort.tolerance,
            basis=basis,
        )
        if stored and parts:
            restore_state(parts, stage, stored.seconds)
            if stored.tolerance != effort.tolerance:  # the new one may be met already
                stage.tally = replace(stage.tally, next_check=0)
        else:
            stage.sampler.start()
        return stage

    def _within(self, limit: float, measurement: Measurement, count: int, effort: Effort) -> int:
        """A function of time has no result before each trajectory has finished one realisation. So
        the batch is cut until that fits in the time limit, or users are told that it cannot."""
        cores = (self.sampling.threads or self.ranks.cores) * self.ranks.size
        slowness = self.ranks.from_root(lambda: self._slowness or 1 / cores)
        each = slowness * _estimate(measurement) * translation.first_realisation(measurement)
        while (
            not self.sampling.trajectories
            and count * each > limit / 2
            and count >= 2 * FEWEST_REALISATIONS
        ):
            count, each = count // 2, each * 1.2  # fewer trajectories fill the SIMD lanes less well
        if count * each > max(limit, 1) and not effort.spare:
            self.host.note(
                f"the time limit cannot be kept: the first result, from {count} trajectories, will "
                f"take about {count * each:.0f} s; use fewer modes or a shorter --t-max"
            )
        return count

    def _measurement(self, question: Question, burn_in: float = 0.0) -> Measurement:
        measurement = translation.measurement_for(question, burn_in)
        if isinstance(measurement, Correlations):
            measurement = replace(measurement, roulette=self.sampling.roulette)
        single = self.sampling.precision == "single"
        return replace(
            measurement, control_variates=self.sampling.control_variates, single_precision=single
        )


def _estimate(measurement: Measurement) -> float:
    return translation.seconds_per_time(measurement.dynamics)
