"""The work of the trajectories' solver: the device, the batch and the checkpoints of each stage."""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError, OutOfMemory
from gpuamea.base.limits import MAX_TIMES
from gpuamea.base.options import Effort
from gpuamea.io.archive.states import Part
from gpuamea.lindblad.questions import Question, Response, Spectra
from gpuamea.lindblad.stiffness import STIFF, require_decay, stiffness, too_stiff
from gpuamea.lindblad.windows import resolving_step
from gpuamea.runtime.clock import NO_TIME
from gpuamea.runtime.saving import Running
from gpuamea.runtime.session import Session
from gpuamea.solvers.protocol import Task
from gpuamea.solvers.trajectories import costs, sizing
from gpuamea.solvers.trajectories.backends.base import Backend
from gpuamea.solvers.trajectories.checkpoints import restore_state, write_part
from gpuamea.solvers.trajectories.devices import choose_backend, self_check
from gpuamea.solvers.trajectories.measures.correlations import Branching
from gpuamea.solvers.trajectories.measures.estimator import Estimator
from gpuamea.solvers.trajectories.measures.for_question import measurement_for
from gpuamea.solvers.trajectories.measures.measurement import Measurement, Verdict
from gpuamea.solvers.trajectories.stage import Hooks, Stage
from gpuamea.statistics.outcome import Outcome

_VERY_STIFF = 5 * STIFF
_MARGIN = 10.0  # times the limit
_PATIENCE = 10_000.0  # seconds, without a limit or with a file to resume from
_COST_OF_HALVING = 1.2  # for each trajectory, since fewer fill the SIMD lanes less well
_CORES_OF_A_CARD = 100  # an estimate from its bandwidth, on the generous side


class Runner:
    def __init__(self, session: Session) -> None:
        self.session, self.sampling, self.ranks = session, session.sampling, session.ranks
        self._slowness: float | None = None  # of the last stage, against its estimate
        self._backends: dict[bool, Backend] = {}  # by whether their precision is single

    @property
    def backend(self) -> Backend:
        """In the least precision that a stage may have."""
        return self._backend(self.sampling.precision != "double")

    def _backend(self, single: bool) -> Backend:
        if single not in self._backends:
            options, precision = self.sampling, "single" if single else "double"
            self._backends[single] = backend = choose_backend(
                options.device, precision, options.threads, options.matvec, self.ranks
            )
            self.session.archive.settings["run"] = {
                "device": backend.name,
                "device_detail": self.ranks.from_root(lambda: backend.description),
                "ranks": self.ranks.size,
            }
        return self._backends[single]

    def check(self, question: Question) -> None:
        needs_window = isinstance(question, Spectra) and not question.predict_tail
        if needs_window or isinstance(question, Response):
            longest = MAX_TIMES * resolving_step(question.dynamics)
            require_decay(question.dynamics, longest, "trajectories")
        sizing.batch_size(
            self._measurement(question), self.backend, self.ranks, self.sampling.trajectories
        )

    def answer(self, task: Task) -> Outcome:
        began, measurement = time.monotonic(), self._measurement(task.question, task.effort.burn_in)
        saver = self.session.saver
        try:
            with self.ranks.in_step():
                stage = self._open(task, measurement)
            size = stage.sampler.plan.largest_sector
            saver.running = Running(task.name, partial(write_part, stage=stage), size)
            limit = task.seconds and max(task.seconds - time.monotonic() + began, NO_TIME)
            outcome = self._sample(task, stage, limit)
        except BaseException as error:
            saver.running = None
            if not isinstance(error, MemoryError):
                raise
            raise OutOfMemory(
                f"the {self.backend.name} device ran out of memory; use fewer --trajectories "
                "or modes"
            ) from None
        self.session.cut_short |= stage.is_empty
        if not sizing.first_realisation(measurement) and outcome.simulated_time:
            expected = outcome.simulated_time * costs.seconds_per_time(measurement.dynamics)
            self._slowness = outcome.seconds / expected
        return outcome

    def _sample(self, task: Task, stage: Stage, limit: float | None) -> Outcome:
        session, saver, before = self.session, self.session.saver, stage.seconds

        def is_due() -> bool:
            stale = time.monotonic() - saver.saved_at > self.sampling.checkpoint_every
            return saver.path is not None and (session.signals.checkpoint_due() or stale)

        def checkpoint() -> None:
            session.archive.outcomes[task.name] = self._outcome(task, stage, "signal")
            saver.save()

        def progress(verdict: Verdict) -> None:
            by_time = (stage.seconds - before) / limit if limit else 0
            state = "warming up" if np.isnan(verdict.error) else f"error {verdict.error:.2g}"
            fraction = min(max(verdict.progress, by_time), 1)
            session.log.report(f"{task.name}: {state}", task.effort.share * fraction)

        if saver.path and not saver.has_saved:
            checkpoint()
        hooks = Hooks(session.reason_to_end, is_due, checkpoint, progress)
        return self._outcome(task, stage, stage.run(limit, hooks))

    def _outcome(self, task: Task, stage: Stage, ending: str) -> Outcome:
        outcome, stored = stage.outcome(ending), self.session.archive.outcomes.get(task.name)
        # A stage that is run again from its start has, at first, less than the file had.
        if stored and ending != "tolerance" and outcome.simulated_time < stored.simulated_time:
            return replace(stored, stopped_by=ending)
        if not outcome.samples:
            blank = task.unanswered(ending)
            outcome = replace(outcome, samples=blank.samples, warnings=blank.warnings)
        provisional = task.effort.provisional and isinstance(stage.measurement, Branching)
        return replace(outcome, method=task.method.name, provisional=provisional)

    def _open(self, task: Task, measurement: Measurement) -> Stage:
        session, effort, ranks = self.session, task.effort, self.ranks
        session.log.report(f"{task.name}: building operators", 0)
        stored = session.archive.outcomes.get(task.name)
        parts = session.saver.parts(task.name) if stored else ()
        single = ranks.from_root(lambda: self._is_single(measurement, effort, stored))
        basis, estimator = ranks.from_root(lambda: _basis_and_estimator(measurement, parts))
        measurement = replace(measurement, single_precision=single, estimator=estimator)
        backend, rows = self._backend(single), measurement.plan(basis).largest_sector
        wanted, kept = self.sampling.trajectories, stored.trajectories if stored else 0
        ranks.on_each(lambda: self_check(backend, rows))
        count = sizing.batch_size(measurement, backend, ranks, wanted, kept, effort)
        if not (stored or effort.for_comparison):
            self._require_hope(measurement, count)
        if task.seconds is not None and not kept:
            count = self._within(task.seconds, measurement, count, effort)
        stage = Stage(
            measurement,
            backend,
            ranks,
            trajectories=count,
            seed=task.seed,
            index=task.stream,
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
        cores = self.session.threads * self.ranks.size
        cores *= _CORES_OF_A_CARD if self.backend.name == "cuda" else 1
        seconds = (
            count
            * sizing.least_time(measurement)
            * costs.seconds_per_time(measurement.dynamics)
            / cores
        )
        limit = self.sampling.time_limit
        allowed = _MARGIN * limit if limit and not self.session.saver.path else _PATIENCE
        if self.ranks.from_root(lambda: seconds > allowed):
            within = "within the time limit" if allowed != _PATIENCE else "for hours"
            raise InputError(
                f"{too_stiff(measurement.dynamics)}: trajectories would not finish {within}; use "
                "--method ci"
            )

    def _within(self, limit: float, measurement: Measurement, count: int, effort: Effort) -> int:
        """A function of time has no result before each trajectory has finished one realisation. So
        the batch is cut until that fits in the time limit, or users are told that it may not."""
        cores = self.session.threads * self.ranks.size
        slowness = self.ranks.from_root(lambda: self._slowness or 1 / cores)
        each = (
            slowness
            * costs.seconds_per_time(measurement.dynamics)
            * sizing.first_realisation(measurement)
        )
        while (
            not self.sampling.trajectories
            and count * each > limit / 2
            and count >= 2 * sizing.FEWEST_REALISATIONS
        ):
            count, each = count // 2, each * _COST_OF_HALVING
        if count * each > max(limit, 1) and not effort.for_comparison:
            self.session.log.note(
                f"the time limit may end this run before its first result, which needs {count} "
                "whole trajectories; give it more time, or use fewer modes or a shorter --t-max"
            )
        return count

    def _measurement(self, question: Question, burn_in: float = 0.0) -> Measurement:
        measurement = measurement_for(question, burn_in)
        if isinstance(measurement, Branching):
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
