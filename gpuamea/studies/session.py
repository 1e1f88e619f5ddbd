"""A live run of a study: its ranks, its device, its clock, its signals and its file."""

import secrets
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from gpuamea.backends.base import Backend
from gpuamea.errors import GpuameaError
from gpuamea.options import Sampling
from gpuamea.parallel import Ranks
from gpuamea.storage.archive import Archive, write_archive
from gpuamea.storage.checkpoints import restore_state, stored_basis
from gpuamea.storage.paths import require_writable
from gpuamea.studies.context import Context, FitRequest, Found, Ladder, Study, Value
from gpuamea.studies.results import Result
from gpuamea.trajectories.correlations import Correlations
from gpuamea.trajectories.devices import choose_backend, self_check
from gpuamea.trajectories.measurement import Measurement, Outcome, Verdict
from gpuamea.trajectories.sizing import batch_size
from gpuamea.trajectories.stage import Hooks, Requests, Stage


class UnsavedResult(GpuameaError):
    """The study has a `result`, but its file could not be written."""

    result: Result


def run_study(study: Study[Found], sampling: Sampling | None) -> Found:
    sampling = sampling or Sampling()
    ranks = Ranks(sampling.communicator)
    with ranks.failing_together():
        if sampling.output is not None:
            ranks.from_root(partial(require_writable, Path(sampling.output), sampling.force))
        if sampling.seed is None:
            sampling = replace(sampling, seed=ranks.from_root(lambda: secrets.randbelow(2**48)))
        return Session(Archive(study, sampling._settings()), sampling, ranks, earlier=None).run(
            study
        )


class Session(Context):
    """`earlier` is the file that holds the states of the archive's stages, if there is one yet."""

    def __init__(
        self, archive: Archive, sampling: Sampling, ranks: Ranks, earlier: Path | None
    ) -> None:
        super().__init__(archive)
        self.sampling, self.ranks, self.earlier = sampling, ranks, earlier
        self.path = None if sampling.output is None else Path(sampling.output)
        self._time_left = sampling.time_limit
        self._done = 0.0  # the part of the progress bar that earlier stages filled
        self._received: set[int] = set()
        self._stopped = False
        self._saved_at = time.monotonic()
        self._failed_save: GpuameaError | None = None
        self._stop_handlers = ExitStack()

    def run(self, study: Study[Found]) -> Found:
        # With one BLAS thread, fits and error analysis repeat bit for bit, and are no slower.
        with threadpool_limits(1), self._catching(signal.SIGUSR1), self._stop_handlers:
            result = self.finish(study)
            self.archive.result = result
            try:
                if self._failed_save:
                    raise self._failed_save
                self._save(None)
            except GpuameaError as error:
                unsaved = UnsavedResult(str(error))
                unsaved.result = result
                raise unsaved from None
        return result

    @cached_property
    def backend(self) -> Backend:
        options = self.sampling
        backend = choose_backend(
            options.device, options.precision, options.threads, options.matvec, self.ranks
        )
        detail = self.ranks.from_root(lambda: backend.description)
        self.archive.settings["run"] = {
            "device": backend.name,
            "device_detail": detail,
            "ranks": self.ranks.size,
        }
        return backend

    def check(self, measurement: Measurement) -> None:
        batch_size(
            self._configured(measurement), self.backend, self.ranks, self.sampling.trajectories
        )

    def ladders(self, requests: Sequence[FitRequest]) -> tuple[Ladder, ...]:
        def fit_own() -> list[Ladder]:
            own, found = self.ranks.share(len(requests)), []
            for count, index in enumerate(own, 1):
                self._report(f"fitting lead {count} of {len(own)}", 0)
                found.append(requests[index].fit())
            return found

        if not self.archive.baths:
            parts = self.ranks.all_gather(self.ranks.on_each(fit_own))
            self.archive.baths = tuple(ladder for part in parts for ladder in part)
        return self.archive.baths

    def compute(self, function: Callable[[], Value]) -> Value:
        self._report("solving", 0)
        with threadpool_limits(self.sampling.threads or self.ranks.cores):
            return self.ranks.from_root(function)

    def _sample(
        self, name: str, measurement: Measurement, tolerance: float | None, share: float
    ) -> Outcome:
        measurement, stored = self._configured(measurement), self.archive.outcomes.get(name)
        self.archive.systems[name] = measurement.dynamics.system
        if stored and stored.stopped_by == "tolerance" and stored.tolerance == tolerance:
            outcome = stored
        elif self._stopped:
            outcome = replace(stored or measurement.no_outcome(), stopped_by="signal")
        else:
            try:
                outcome = self._run_stage(name, measurement, tolerance, share)
            except MemoryError:
                raise GpuameaError(
                    f"the {self.backend.name} device ran out of memory; use fewer "
                    "--trajectories or modes"
                ) from None
        self._done += (1 - self._done) * share
        return outcome

    def _run_stage(
        self, name: str, measurement: Measurement, tolerance: float | None, share: float
    ) -> Outcome:
        # From the first stage on there is something to save; before it, Ctrl-C just ends the run.
        self._stop_handlers.enter_context(self._catching(signal.SIGINT, signal.SIGTERM))
        stage = self._open_stage(name, measurement, tolerance)

        def progress(verdict: Verdict) -> None:
            by_time = (stage.seconds - before) / limit if limit else 0
            state = "warming up" if np.isnan(verdict.error) else f"error {verdict.error:.2g}"
            self._report(f"{name}: {state}", share * min(max(verdict.progress, by_time), 1))

        def keep(ending: str) -> None:
            outcome, stored = stage.outcome(ending), self.archive.outcomes.get(name)
            # A point that is run again from its start has, at first, less than the file had.
            if stored and ending != "tolerance" and outcome.simulated_time < stored.simulated_time:
                outcome = replace(stored, stopped_by=ending)
            self.archive.outcomes[name] = outcome

        def checkpoint(_: Stage) -> None:
            keep("signal")
            self._save((name, stage))

        before = stage.seconds
        limit = None if self._time_left is None else max(self._time_left * share, 1e-9)
        if self.path and self.earlier is None:
            checkpoint(stage)
        ending = stage.run(limit, Hooks(self._requests, checkpoint, progress))
        self._stopped = ending == "signal"
        if self._time_left is not None:
            self._time_left -= stage.seconds - before
        keep(ending)
        try:
            self._save((name, stage))
        except GpuameaError as error:  # the study still gets to its result, which the error carries
            self._failed_save, self._stopped = error, True
        return self.archive.outcomes[name]

    def _open_stage(self, name: str, measurement: Measurement, tolerance: float | None) -> Stage:
        self._report(f"{name}: building operators", 0)
        stored, earlier = self.archive.outcomes.get(name), self.earlier
        basis = (
            self.ranks.from_root(lambda: stored_basis(earlier, name))
            if stored and earlier
            else None
        )
        wanted, kept = self.sampling.trajectories, stored.trajectories if stored else 0
        rows = measurement.plan().largest_sector
        self.ranks.on_each(lambda: self_check(self.backend, rows))
        stage = Stage(
            measurement,
            self.backend,
            self.ranks,
            trajectories=batch_size(measurement, self.backend, self.ranks, wanted, kept),
            seed=self.archive.settings["seed"],
            index=len(self._used),
            tolerance=tolerance,
            basis=basis,
        )
        if stored and earlier and basis is not None:
            restore_state(earlier, name, stage, stored.seconds)
            if stored.tolerance != tolerance:  # the new one may be met already
                stage.tally = replace(stage.tally, next_check=0)
        else:
            stage.sampler.start()
        return stage

    def _configured(self, measurement: Measurement) -> Measurement:
        if isinstance(measurement, Correlations):
            measurement = replace(measurement, roulette=self.sampling.roulette)
        single = self.sampling.precision == "single"
        return replace(
            measurement, control_variates=self.sampling.control_variates, single_precision=single
        )

    def _save(self, running: tuple[str, Stage] | None) -> None:
        if self.path:
            write_archive(
                self.path, self.archive, self.ranks, earlier=self.earlier, running=running
            )
            self.earlier = self.path
        self._saved_at = time.monotonic()

    def _requests(self) -> Requests:
        due = (
            time.monotonic() - self._saved_at > self.sampling.checkpoint_every
            or signal.SIGUSR1 in self._received
        )
        self._received.discard(signal.SIGUSR1)
        return Requests(
            stop=bool(self._received - {signal.SIGUSR1}), checkpoint=due and self.path is not None
        )

    def _report(self, text: str, fraction: float) -> None:
        if self.sampling.progress and self.ranks.is_root:
            self.sampling.progress(text, self._done + (1 - self._done) * fraction)

    @contextmanager
    def _catching(self, *signals: int) -> Iterator[None]:
        """Notes these signals in place of their usual effect. Only the main thread can."""
        main = threading.current_thread() is threading.main_thread()
        before = {
            number: signal.signal(number, lambda number, _: self._received.add(number))
            for number in signals
            if main
        }
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
