"""A live run of a study: its ranks, its clock, its signals and its file."""

import math
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from gpuamea.base.errors import GpuameaError, InputError, NotSolved, OutOfMemory, instance
from gpuamea.base.interruptions import CutShort, watching
from gpuamea.base.limits import keep_freed_memory
from gpuamea.base.messages import LOG
from gpuamea.base.options import Effort, Method, Sampling
from gpuamea.base.paths import require_writable
from gpuamea.base.serialisation import fingerprint
from gpuamea.baths.requests import Fits, Request
from gpuamea.io.archive.contents import Archive
from gpuamea.io.archive.lock import writing_alone
from gpuamea.lindblad.questions import Question
from gpuamea.lindblad.system import Dynamics
from gpuamea.lindblad.uniqueness import require_unique_steady_state
from gpuamea.results import Result
from gpuamea.runtime.clock import Clock
from gpuamea.runtime.context import Context, Found, Study, no_answer, stored_choice
from gpuamea.runtime.ranks import Ranks
from gpuamea.runtime.saving import Saver
from gpuamea.runtime.signals import Signals
from gpuamea.runtime.workers import may_fork, spread
from gpuamea.solvers import choice as solvers
from gpuamea.solvers.trajectories.solver import Stages
from gpuamea.solvers.trajectories.stage import Requests, Stage
from gpuamea.statistics.outcome import Outcome

_Value = TypeVar("_Value")
_SPARE_STREAMS = 2**20  # stages that serve only for comparison count their streams from here
_NO_TIME = 1e-9  # as a limit, which must be positive
_SAVING_SHARE = 0.05  # of the time, at most, for saving items as they finish


class UnsavedResult(GpuameaError):
    """The study has a `result`, but its file could not be written."""

    result: Result


def run_study(study: Study[Found], sampling: Sampling | None) -> Found:
    sampling = Sampling() if sampling is None else instance("sampling", sampling, Sampling)
    ranks = Ranks(sampling.communicator)
    with ranks.failing_together(), ExitStack() as stack:
        shared = sampling._shared()
        ranks.require_same(lambda: {"the study": fingerprint(study), **shared})
        if sampling.output is not None:
            path = Path(sampling.output)
            ranks.from_root(partial(require_writable, path, replace=True))
            ranks.from_root(lambda: stack.enter_context(writing_alone(path)))
            ranks.from_root(partial(require_writable, path, sampling.force))
        if sampling.seed is None:
            sampling = replace(sampling, seed=ranks.from_root(lambda: secrets.randbelow(2**48)))
        return Session(Archive(study, sampling._settings()), sampling, ranks).run(study)


class Session(Context):
    """`earlier` is the file that holds the states of the archive's stages, if there is one yet.
    One of many small runs has the `outer` session of them all."""

    def __init__(
        self,
        archive: Archive,
        sampling: Sampling,
        ranks: Ranks,
        earlier: Path | None = None,
        signals: Signals | None = None,
        outer: "Session | None" = None,
    ) -> None:
        super().__init__(archive)
        self.sampling, self.ranks = sampling, ranks
        self.signals: Signals = outer.signals if outer else signals or Signals()
        self._outer, self._inner = outer, bool(outer or signals)
        self._clock: Clock = Clock(sampling.time_limit, outer._clock if outer else None)
        # What all ranks have last agreed on.
        self.time_left, self.stopped, self._overdue = sampling.time_limit, False, False
        self._cut_short = False  # whether the time limit has cost it an answer
        self._has_stepped = self._may_end_fits = False
        self.path = None if sampling.output is None else Path(sampling.output)
        self.threads = sampling.threads or ranks.cores
        self._stages = Stages(archive, sampling, ranks, self)
        self._deterministic = solvers.Deterministic(ranks, self.threads)
        self._done = 0.0  # the part of the progress bar that earlier stages filled
        self.saver = Saver(archive, self.path, ranks, earlier, sampling.keep_states)
        self._done_elsewhere: set[str] = set()
        self._failed_save: GpuameaError | None = None
        self._announced: set[str] = set()
        self._checked: Dynamics | None = None

    def run(self, study: Study[Found]) -> Found:
        keep_freed_memory()
        # With one BLAS thread, fits and error analysis repeat bit for bit, and are no slower.
        with threadpool_limits(1), self.signals:
            result = self.archive.result = self.finish(study)
            self.signals.reported = self.stopped
            try:
                if self._failed_save:
                    raise self._failed_save
                self.saver.save(last=True)
            except GpuameaError as error:
                unsaved = UnsavedResult(str(error))
                unsaved.result = result
                raise unsaved from None
        return result

    def each(
        self, work: Callable[[Context, int], _Value], numbers: Sequence[int], method: Method
    ) -> Iterator[tuple[int, _Value]]:
        sampled, device = method.name == "trajectories", self._device_of_points(method)
        fork = device == "cpu" and self.ranks.size == 1 and may_fork()
        at_once = self.threads if fork else self.ranks.size
        waiting = {number: len(numbers) - place for place, number in enumerate(numbers)}

        def task(number: int, ranks: Ranks, threads: int) -> _Value | None:
            # Sampled runs share the time; the others take what they need, until none is left.
            share = min(ranks.all_gather(self._clock.left())) / math.ceil(waiting[number] / at_once)
            limit = share if sampled else self._clock.limit
            inner = self._inner_session(ranks, threads, number, limit, device)
            return inner._whole(lambda: work(inner, number))

        def stop() -> bool:
            late = self._clock.overdue() if sampled else self._clock.left() < 0
            return late or self._must_stop()

        self.arm()
        self.checkpoint()
        with self._saving_on_failure():
            for number, found in spread(task, numbers, self.ranks, self.threads, fork, stop):
                if found is not None:
                    yield number, found
        self._agree()

    def _device_of_points(self, method: Method) -> str:
        """It is settled before the points are shared out, while all ranks can still see who else
        is on their card. A point that only falls back to sampling takes no card unasked."""
        if method.name in ("trajectories", "auto"):
            return self._stages.backend.name
        return "cuda" if self.sampling.device == "cuda" else "cpu"

    @contextmanager
    def _saving_on_failure(self) -> Iterator[None]:
        """For an exception that all ranks have. The points that are finished are not lost."""
        try:
            yield
        except Exception as error:
            if self.ranks.is_root:
                with suppress(GpuameaError):
                    self.saver.save(alone=True)
            if not isinstance(error, MemoryError):
                raise
            cause = error if isinstance(error, GpuameaError) else "a point ran out of memory"
            kept = f"; the finished points are in {self.path}, for `resume`" if self.path else ""
            raise OutOfMemory(f"{cause}{kept}") from None

    def _whole(self, work: Callable[[], _Value], ends_fits: bool = True) -> _Value | None:
        """For a small run: its result, unless that was cut short."""
        with suppress(CutShort), self.interruptible() if ends_fits else nullcontext():
            found = work()
            return None if self.stopped or self._cut_short else found
        return None

    def in_advance(self, work: Callable[[Context, int], object], count: int) -> None:
        """Each group runs its points as this session would, and brings back their outcomes."""
        if min(self.ranks.size, count) < 2:
            return
        limit = self.time_left and max(self.time_left, _NO_TIME) / math.ceil(
            count / self.ranks.size
        )

        def task(number: int, ranks: Ranks, threads: int) -> tuple[Any, ...]:
            sampling = replace(self.sampling, output=None, progress=None, time_limit=limit)
            own = replace(self.archive, outcomes=dict(self.archive.outcomes), systems={})
            own.named_baths = dict(own.named_baths)
            inner = Session(own, sampling, ranks, outer=self)
            work(inner, number)
            outcomes = {name: own.outcomes[name] for name in own.systems if name in own.outcomes}
            return own.systems, outcomes, own.named_baths

        self.arm()
        self.checkpoint()
        found = spread(task, range(count), self.ranks, self.threads, False, self._must_stop)
        with self._saving_on_failure():
            for done, (_, (systems, outcomes, baths)) in enumerate(found, 1):
                self.archive.named_baths |= baths
                self.archive.systems |= systems
                self.archive.outcomes |= outcomes
                self._done_elsewhere |= outcomes.keys()
                self.save_progress()
                self.report(f"{done} of {count} points", done / count)
        self.archive.named_baths = self.on_root(lambda: self.archive.named_baths)
        shared = self.archive.outcomes, self.archive.settings, self._done_elsewhere
        self.archive.outcomes, self.archive.settings, self._done_elsewhere = self.on_root(
            lambda: shared
        )
        self.archive.settings.get("run", {})["ranks"] = self.ranks.size
        self._agree()

    def step(self, work: Callable[[Context], _Value], number: int) -> _Value | None:
        self._agree()
        if self.stopped or (self._has_stepped and self.seconds_left(math.inf) <= 0):
            return None
        if number:  # there is something to save
            self.arm()
        limit = max(self.seconds_left(math.inf), self._clock.limit / 2) / 4
        inner = self._inner_session(self.ranks, self.threads, number, limit, self.sampling.device)
        self.report(f"iteration {number + 1}", 0)
        found = inner._whole(lambda: work(inner), ends_fits=number > 0)
        self._has_stepped = True
        self._agree()
        return found

    def _must_stop(self) -> bool:
        """As this rank sees it."""
        outermost = self._outer or self
        return self.signals.stop or self.ranks.abandoned() or outermost.saver.has_lost_lock()

    def _reason_to_end(self) -> str | None:
        return "signal" if self._must_stop() else "time_limit" if self._clock.overdue() else None

    def _agree(self) -> None:
        """Each rank has its own clock and its own signals, but all must decide alike."""
        own = self._must_stop(), self._clock.overdue(), self._clock.left()
        stops, overdue, left = zip(*self.ranks.all_gather(own), strict=True)
        self.stopped, self._overdue = self.stopped or any(stops), any(overdue)
        self.time_left = None if self.sampling.time_limit is None else min(left)
        self.ending = "signal" if self.stopped else "time_limit"

    def in_step(self) -> AbstractContextManager[None]:
        return self.ranks.in_step()

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        before, self._may_end_fits = self._may_end_fits, True
        try:
            yield
        finally:
            self._may_end_fits = before

    def _inner_session(
        self, ranks: Ranks, threads: int, number: int, limit: float, device: str
    ) -> "Session":
        """For one of many small runs within this one. It has its own seed, and no file."""
        sampling = replace(
            self.sampling,
            seed=(self.archive.settings["seed"] + (number + 1) * 0x9E3779B97F4A7C15) % 2**64,
            threads=threads,
            device=device,
            output=None,
            progress=None,
            time_limit=max(limit, _NO_TIME) if limit < math.inf else None,
        )
        return Session(Archive(None, sampling._settings()), sampling, ranks, outer=self)

    def on_root(self, function: Callable[[], _Value]) -> _Value:
        return self.ranks.from_root(function)

    def checkpoint(self) -> None:
        self.saver.save()

    def choose(self, name: str, questions: Sequence[Question], effort: Effort) -> Method:
        def decide() -> Method:
            return stored_choice(self.archive, name) or solvers.cheapest(
                questions, effort.tolerance
            )

        method = self.ranks.from_root(decide)
        self.archive.settings.setdefault("choices", {})[name] = method.name
        if not effort.spare:
            self.note(f"auto chose the method {method.name}, by its estimated cost")
        return method

    def affords_ci(self, questions: Sequence[Question]) -> bool:
        if "affords_ci" not in self.archive.settings:
            self.archive.settings["affords_ci"] = self.ranks.from_root(
                lambda: solvers.ci_is_affordable(questions, self.time_left)
            )
        return super().affords_ci(questions)

    def advise(self, questions: Sequence[Question], effort: Effort) -> None:
        if self._inner or effort.spare or not questions[0].dynamics.interaction.any():
            return
        if solvers.ci_is_far_quicker(questions, effort.tolerance):
            self._announce("--method auto would probably be far quicker here, and has no noise")

    def check(self, question: Question, method: Method) -> None:
        if method.name in ("ci", "exact"):
            self._deterministic.check(question, method)
        elif method.name == "trajectories":
            self._stages.check(question)
        else:
            try:
                self._deterministic.check(question, Method("ci"))
            except InputError:
                self._stages.check(question)

    def seconds_left(self, unlimited: float) -> float:
        return unlimited if self.time_left is None else self.time_left

    def _announce(self, text: str) -> None:
        if self.ranks.is_root and not self._inner and text not in self._announced:
            self._announced.add(text)
            LOG.info(text)

    def _fit(self, requests: Sequence[Request]) -> tuple[Fits, ...]:
        def fit(number: int, *_: object) -> Fits | GpuameaError:
            try:
                return requests[number].fit()
            except GpuameaError as error:
                return error

        self.report(f"fitting {len(requests)} bath(s)", 0)
        began, fork = time.monotonic(), len(requests) > 2
        watch = self._reason_to_end if self._may_end_fits else lambda: None
        with watching(watch):
            numbers = range(len(requests))
            found = dict(
                spread(fit, numbers, self.ranks, self.threads, fork, lambda: bool(watch()))
            )
        self._clock.add_fit(time.monotonic() - began, also_outside=not self._may_end_fits)
        self._agree()
        if not self._inner and self.on_root(
            lambda: self._clock.fitting > max(self._clock.limit, 1)
        ):
            self.note("the fit alone took longer than the time limit; a fit is never cut short")

        def in_order() -> tuple[Fits, ...]:
            for item in found.values():
                if isinstance(item, GpuameaError):
                    raise item
            if len(found) < len(requests):
                raise CutShort(self.ending)
            return tuple(found[number] for number in range(len(requests)))

        return self.ranks.from_root(in_order)

    def _answer(self, name: str, question: Question, method: Method, effort: Effort) -> Outcome:
        self._stages.drop_provisional(name, effort)
        stored = self.archive.outcomes.get(name)
        known = stored or effort.spare or question.dynamics is self._checked
        if question.stationary and not known:
            require_unique_steady_state(question.dynamics)
            self._checked = question.dynamics
        self.archive.systems[name] = question.dynamics.system
        if stored and (name in self._done_elsewhere or stored.meets(effort.tolerance)):
            outcome = stored
        elif self.stopped or self._overdue:
            outcome = self._without_answer(name, question, method, self.ending)
        elif method.name == "trajectories" or (stored and stored.method == "trajectories"):
            outcome = self._sample(name, question, effort)
        else:
            outcome = self._compute(name, question, method, effort)
        self._done += (1 - self._done) * effort.share
        return outcome

    def _limit(self, effort: Effort) -> float | None:
        return None if self.time_left is None else max(self.time_left * effort.share, _NO_TIME)

    def _without_answer(self, name: str, question: Question, method: Method, why: str) -> Outcome:
        """What the file had, if anything."""
        self._cut_short = True
        return replace(
            self.archive.outcomes.get(name) or no_answer(question, method, why), stopped_by=why
        )

    def _sample(self, name: str, question: Question, effort: Effort) -> Outcome:
        # From the first stage on there is something to save; before it, Ctrl-C just ends the run.
        self.arm()
        stream = _SPARE_STREAMS + len(self._spare) if effort.spare else len(self._used)
        stream += self._stream_offsets[effort.spare]
        try:
            with watching(self._reason_to_end):
                stage = self._stages.run(name, question, effort, stream, self._limit(effort))
        except CutShort as cut:
            self._agree()
            return self._without_answer(name, question, Method(), cut.reason)
        self._cut_short |= stage.is_empty
        return self._close(name, (name, stage))

    def _compute(self, name: str, question: Question, method: Method, effort: Effort) -> Outcome:
        if self.path:  # without a file, Ctrl-C just ends the run
            self.arm()
        self.report(f"{name}: solving", 0)
        seconds = self._limit(effort)
        if method.fallback and seconds is None:
            seconds = float(min(max(solvers.estimates([question], effort.tolerance)[1], 30), 300))
        fallback = method.fallback and not effort.spare
        # Ranks could not agree on where an exception has hit them, so they only look up.
        interrupting = self.signals.interrupting() if self.ranks.size == 1 else nullcontext()
        try:
            with interrupting, watching(self._reason_to_end):
                outcome = self._deterministic.answer(
                    question,
                    method,
                    effort.tolerance,
                    seconds,
                    lambda text: self.report(f"{name}: {text}", 0),
                )
        except CutShort as cut:
            outcome = self._without_answer(name, question, method, cut.reason)
        except NotSolved:
            if not (fallback or effort.spare):
                raise
            outcome = replace(no_answer(question, method), stopped_by="tolerance", settled=False)
        self._cut_short |= outcome.stopped_by != "tolerance"
        if fallback and not outcome.settled and outcome.stopped_by == "tolerance":
            self.note("configuration interaction did not settle, so auto fell back to trajectories")
            self._stages.check(question)
            self._agree()
            return self._sample(name, question, effort)
        self.archive.outcomes[name] = outcome
        return self._close(name, None)

    def _close(self, name: str, running: tuple[str, Stage] | None) -> Outcome:
        outcome = self.archive.outcomes[name]
        self.stopped |= outcome.stopped_by == "signal"
        try:
            if running:
                self.saver.close(*running)
            else:
                self.saver.save()
        except GpuameaError as error:  # the study still gets to its result, which the error carries
            self._failed_save, self.stopped = error, True
        self._agree()
        return outcome

    def arm(self) -> None:
        if not self._inner:
            self.signals.arm(saves=self.path is not None)

    def save_progress(self) -> None:
        cheap = self.saver.seconds < _SAVING_SHARE * (time.monotonic() - self.saver.saved_at)
        if (cheap or self.signals.checkpoint_due()) and not self.saver.has_lost_lock():
            self.saver.save(alone=True)

    def requests(self) -> Requests:
        stale = time.monotonic() - self.saver.saved_at > self.sampling.checkpoint_every
        due = self.path is not None and (self.signals.checkpoint_due() or stale)
        return Requests(stop=self._must_stop(), checkpoint=due, overdue=self._clock.overdue())

    def report(self, text: str, fraction: float) -> None:
        if self.sampling.progress and self.ranks.is_root:
            self.sampling.progress(text, self._done + (1 - self._done) * fraction)
