"""The sampled stages of a session: their device, their batch, and their checkpoints."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError, OutOfMemory
from gpuamea.base.limits import MAX_TIMES
from gpuamea.base.options import Effort, Sampling
from gpuamea.io.archive.contents import Archive
from gpuamea.lindblad.questions import Question, Spectra
from gpuamea.lindblad.stiffness import STIFF, require_decay, stiffness, too_stiff
from gpuamea.lindblad.windows import resolving_step
from gpuamea.runtime.ranks import Ranks
from gpuamea.runtime.saving import Saver
from gpuamea.solvers.trajectories import translation
from gpuamea.solvers.trajectories.backends.base import Backend
from gpuamea.solvers.trajectories.checkpoints import Part, restore_state
from gpuamea.solvers.trajectories.devices import choose_backend, self_check
from gpuamea.solvers.trajectories.measures.correlations import Correlations
from gpuamea.solvers.trajectories.measures.estimator import Estimator
from gpuamea.solvers.trajectories.measures.measurement import Measurement, Verdict
from gpuamea.solvers.trajectories.sizing import FEWEST_REALISATIONS, batch_size
from gpuamea.solvers.trajectories.stage import Hooks, Requests, Stage
from gpuamea.statistics.outcome import Outcome

_VERY_STIFF = 5 * STIFF
_MARGIN = 10.0  # times the limit
_PATIENCE = 10_000.0  # seconds, without a limit or with a file to resume from
_CORES_OF_A_CARD = 100  # an estimate from its bandwidth, on the generous side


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
        self._backends: dict[bool, Backend] = {}  # by whether their precision is single

    @property
    def backend(self) -> Backend:
        """In the least precision that a stage may have."""
        return self._backend(self.sampling.precision != "double")

    def _backend(self, single: bool) -> Backend:
        if single not in self._backends:
            self._backends[single] = self._new_backend("single" if single else "double")
        return self._backends[single]

    def _new_backend(self, precision: str) -> Backend:
        options = self.sampling
        backend = choose_backend(
            options.device, precision, options.threads, options.matvec, self.ranks
        )
        self.archive.settings["run"] = {
            "device": backend.name,
            "device_detail": self.ranks.from_root(lambda: backend.description),
            "ranks": self.ranks.size,
        }
        return backend

    def check(self, question: Question) -> None:
        if isinstance(question, Spectra) and not question.predict_tail:
            longest = MAX_TIMES * resolving_step(question.dynamics)
            require_decay(question.dynamics, longest, "trajectories")
        batch_size(
            self._measurement(question), self.backend, self.ranks, self.sampling.trajectories
        )

    def drop_provisional(self, name: str, effort: Effort) -> None:
        """A stage that began before its steady state was finished may have branched off too early.
        It starts again once the burn-in is known, unless a looser tolerance asks for a quick end.
        Its result stays in the file until the new one overtakes it."""
        stored = self.archive.outcomes.get(name)
        if not (stored and stored.provisional) or effort.provisional:
            return
        if effort.tolerance and stored.tolerance and effort.tolerance > stored.tolerance:
            return
        self.host.saver.forget(name)
        self.archive.outcomes[name] = replace(stored, provisional=False, stopped_by="time_limit")

    def run(
        self, name: str, question: Question, effort: Effort, stream: int, limit: float | None
    ) -> Stage:
        """Leaves the outcome in the archive. Raises CutShort if it could not begin."""
        began, measurement = time.monotonic(), self._measurement(question, effort.burn_in)
        try:
            with self.ranks.in_step():
                stage = self._open(name, measurement, effort, stream, limit)
            self._sample(name, stage, effort, limit and max(limit - time.monotonic() + began, 1e-9))
        except MemoryError:
            raise OutOfMemory(
                f"the {self.backend.name} device ran out of memory; use fewer --trajectories "
                "or modes"
            ) from None
        return stage

    def _sample(self, name: str, stage: Stage, effort: Effort, limit: float | None) -> None:
        def progress(verdict: Verdict) -> None:
            by_time = (stage.seconds - before) / limit if limit else 0
            state = "warming up" if np.isnan(verdict.error) else f"error {verdict.error:.2g}"
            self.host.report(
                f"{name}: {state}", effort.share * min(max(verdict.progress, by_time), 1)
            )

        def keep(ending: str) -> None:
            outcome, stored = stage.outcome(ending), self.archive.outcomes.get(name)
            if effort.provisional and isinstance(stage.measurement, Correlations):
                outcome = replace(outcome, provisional=True)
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

    def _open(
        self, name: str, measurement: Measurement, effort: Effort, stream: int, limit: float | None
    ) -> Stage:
        self.host.report(f"{name}: building operators", 0)
        stored, ranks = self.archive.outcomes.get(name), self.ranks
        parts = self.host.saver.parts(name) if stored else ()
        single = ranks.from_root(lambda: self._is_single(measurement, effort, stored))
        basis, estimator = ranks.from_root(lambda: _basis_and_estimator(measurement, parts))
        measurement = replace(measurement, single_precision=single, estimator=estimator)
        backend, rows = self._backend(single), measurement.plan(basis).largest_sector
        wanted, kept = self.sampling.trajectories, stored.trajectories if stored else 0
        ranks.on_each(lambda: self_check(backend, rows))
        count = batch_size(measurement, backend, ranks, wanted, kept, effort)
        if not (stored or effort.spare):
            self._require_hope(measurement, count)
        if limit is not None and not kept:
            count = self._within(limit, measurement, count, effort)
        stage = Stage(
            measurement,
            backend,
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

    def _is_single(self, measurement: Measurement, effort: Effort, stored: Outcome | None) -> bool:
        """With `auto`, a tighter tolerance may turn a stored stage to double. None turns back."""
        if self.sampling.precision != "auto":
            return self.sampling.precision == "single"
        was_double = stored is not None and stored.precision == "double"
        return not was_double and measurement.single_suffices(effort.tolerance)

    def _require_hope(self, measurement: Measurement, count: int) -> None:
        """Refuses a huge U if even the least work, without which no result counts, is out of
        reach. The estimate is rough, so the margin is wide."""
        if stiffness(measurement.dynamics) < _VERY_STIFF:
            return
        cores = (self.sampling.threads or self.ranks.cores) * self.ranks.size
        cores *= _CORES_OF_A_CARD if self.backend.name == "cuda" else 1
        seconds = count * translation.least_time(measurement) * _estimate(measurement) / cores
        limit = self.sampling.time_limit
        allowed = _MARGIN * limit if limit and not self.host.saver.path else _PATIENCE
        if self.ranks.from_root(lambda: seconds > allowed):
            within = "within the time limit" if allowed != _PATIENCE else "for hours"
            raise InputError(
                f"{too_stiff(measurement.dynamics)}: trajectories would not finish {within}; use "
                "--method ci"
            )

    def _within(self, limit: float, measurement: Measurement, count: int, effort: Effort) -> int:
        """A function of time has no result before each trajectory has finished one realisation. So
        the batch is cut until that fits in the time limit, or users are told that it may not."""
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
                f"the time limit may end this run before its first result, which needs {count} "
                "whole trajectories; give it more time, or use fewer modes or a shorter --t-max"
            )
        return count

    def _measurement(self, question: Question, burn_in: float = 0.0) -> Measurement:
        measurement = translation.measurement_for(question, burn_in)
        if isinstance(measurement, Correlations):
            measurement = replace(measurement, roulette=self.sampling.roulette)
        return replace(measurement, control_variates=self.sampling.control_variates)


def _basis_and_estimator(
    measurement: Measurement, parts: Sequence[Part]
) -> tuple[Array, Estimator]:
    """A stored state goes on with those that it began with."""
    if parts:
        return parts[0].read("basis"), parts[0].read("estimator", Estimator())
    basis = measurement.sparse_basis()
    return basis, measurement.best_estimator(basis) if measurement.control_variates else Estimator()


def _estimate(measurement: Measurement) -> float:
    return translation.seconds_per_time(measurement.dynamics)
