"""One measurement, sampled by all ranks until its tolerance, its time or a signal ends it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.interruptions import Watch
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.trajectories.backends.base import Backend
from gpuamea.solvers.trajectories.batch import PlacedOperators, Stream
from gpuamea.solvers.trajectories.measures.measurement import (
    Epoch,
    Measurement,
    Realisations,
    Verdict,
)
from gpuamea.solvers.trajectories.samplers import STREAMS_PER_STAGE, make_sampler
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.tally import Tally, group_starts

_POLL = 0.25  # seconds between looks at the clock and the signals


@dataclass(frozen=True)
class Hooks:
    reason_to_end: Watch = lambda: None  # the whole run, and not only this stage's share of it
    checkpoint_due: Callable[[], bool] = lambda: False
    checkpoint: Callable[[], None] = lambda: None
    progress: Callable[[Verdict], None] = lambda verdict: None


class Stage:
    """The tally lives on the root alone. It changes only between epochs, which are fixed stretches
    of simulated time, so neither the number of ranks nor an interruption can change it."""

    def __init__(
        self,
        measurement: Measurement,
        backend: Backend,
        ranks: Ranks,
        *,
        trajectories: int,
        seed: int,
        index: int = 0,
        tolerance: float | None = None,
        basis: Array | None = None,
    ) -> None:
        self.measurement, self.ranks, self.tolerance = measurement, ranks, tolerance
        self.trajectories, self.index = trajectories, index
        starts = group_starts(trajectories)
        groups = ranks.share(len(starts) - 1)
        own = starts[groups.start : groups.stop + 1]
        self._group_starts = own - own[0]
        basis = ranks.from_root(measurement.sparse_basis) if basis is None else basis
        plan = measurement.plan(basis)
        stream = Stream(seed, STREAMS_PER_STAGE * index, range(own[0], own[-1]))
        operators = PlacedOperators(plan, backend.fitted_to(plan.largest_sector))
        self.sampler = make_sampler(measurement, operators, stream)
        self.tally = measurement.empty_tally(np.diff(starts) if ranks.is_root else np.ones(1, int))
        self.seconds = 0.0
        self._open(measurement.next_epoch(self.tally))

    @property
    def is_empty(self) -> bool:
        """Whether it is a function of time that has yet to finish its first realisation."""
        return isinstance(self.measurement, Realisations) and self.sampler.epoch.realisations == 1

    def run(self, time_limit: float | None, hooks: Hooks) -> str:
        """Returns what ended it."""
        began, before = time.monotonic(), self.seconds
        deadline = began + (np.inf if time_limit is None else time_limit)
        verdict = self._assess(Verdict(False, 0.0))
        while not verdict.finished:
            hooks.progress(verdict)
            # An unfinished first realisation is no result at all, so it may take the time of
            # the stages after it.
            left = np.inf if self.is_empty else deadline - time.monotonic()
            done = self.sampler.advance(min(_POLL, left))
            late = time.monotonic() > deadline and not self.is_empty
            own = done, late, hooks.checkpoint_due(), hooks.reason_to_end()
            finished, out_of_time, due, reasons = zip(*self.ranks.all_gather(own), strict=True)
            if all(finished):
                self._close_epoch()
                verdict = self._assess(verdict)
            self.seconds = before + time.monotonic() - began
            if not verdict.finished:
                if "signal" in reasons:
                    return "signal"
                if any(out_of_time) or "time_limit" in reasons:
                    return "time_limit"
                if any(due):
                    hooks.checkpoint()
        return "tolerance"

    def outcome(self, stopped_by: str) -> Outcome:
        """The result so far, on all ranks. It changes nothing, so the stage can go on. Before the
        first measurement it has no samples."""
        quanta, _, reached = self._counters()
        wanted = stopped_by != "tolerance" and not isinstance(self.measurement, Realisations)
        features = self._gather_features() if wanted else None

        def evaluate() -> Outcome:
            tally, epoch = self.tally, self.sampler.epoch
            if features is not None:
                tally = self.measurement.absorb_unfinished(tally, epoch, features, reached)
            found = self.measurement.evaluate(tally) if tally.repeats else Outcome({})
            return replace(
                found,
                stopped_by=stopped_by,
                tolerance=self.tolerance,
                trajectories=self.trajectories,
                precision="single" if self.measurement.single_precision else "double",
                simulated_time=self.sampler.simulated_time(quanta),
                seconds=self.seconds,
            )

        return self.ranks.from_root(evaluate)

    def restore(self, tally: Tally | None, epoch: Epoch, seconds: float) -> None:
        """Takes up a stored stage, before its batches are filled. Only the root has a tally."""
        self.tally, self.seconds = tally or self.tally, seconds
        self._open(epoch)

    def _open(self, epoch: Epoch) -> None:
        self.sampler.open(epoch, self.measurement.krylov_tolerance(self.trajectories, epoch))

    def _assess(self, last: Verdict) -> Verdict:
        def assess() -> Verdict:
            length = self.measurement.length(self.tally)
            if length < self.tally.next_check:
                return last.at(length)
            verdict = self.measurement.assess(self.tally, self.tolerance)
            self.tally = replace(self.tally, next_check=verdict.next_check)
            return verdict

        return self.ranks.from_root(assess)

    def _close_epoch(self) -> None:
        jumps, features = self._counters()[1], self._gather_features()
        self.sampler.recording.clear_records()
        if features is not None:
            tally = self.measurement.absorb(self.tally, self.sampler.epoch, features)
            self.tally = replace(tally, jumps=jumps)
        self._open(self.ranks.from_root(lambda: self.measurement.next_epoch(self.tally)))

    def _gather_features(self) -> Array | None:
        own = self.sampler.recording.sum_records(self._group_starts)[:, : self.sampler.epoch.slots]
        parts = self.ranks.gather(self.measurement.features(self.sampler.plan, own))
        if len(parts) < 2:
            return parts[0] if parts else None
        return np.concatenate(parts)

    def _counters(self) -> tuple[int, int, int]:
        quanta, jumps, reached = zip(*self.ranks.all_gather(self.sampler.counters()), strict=True)
        return sum(quanta), sum(jumps), min(reached)
