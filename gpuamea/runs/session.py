"""A live run of a study: its ranks, its clock, its signals and its file."""

import math
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from gpuamea.analysis.outcome import Outcome
from gpuamea.errors import GpuameaError, InputError, NotSolved, instance
from gpuamea.fit.requests import Fits, Request
from gpuamea.lindblad.questions import Question
from gpuamea.lindblad.system import Dynamics
from gpuamea.notes import LOG
from gpuamea.options import Effort, Method, Sampling
from gpuamea.parallel import Ranks
from gpuamea.paths import require_writable
from gpuamea.reference.uniqueness import require_unique_steady_state
from gpuamea.results import Result
from gpuamea.runs import solvers
from gpuamea.runs.context import Context, Found, Study, no_answer, stored_choice
from gpuamea.runs.saving import Saver
from gpuamea.runs.signals import Interrupted, Signals
from gpuamea.runs.stages import Stages
from gpuamea.runs.workers import spread
from gpuamea.storage.archive import Archive
from gpuamea.storage.lock import writing_alone
from gpuamea.trajectories.stage import Requests, Stage
from gpuamea.trees import fingerprint

_Value = TypeVar("_Value")
_SPARE_STREAMS = 2**20  # stages that serve only for comparison count their streams from here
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
    """`earlier` is the file that holds the states of the archive's stages, if there is one yet."""

    def __init__(
        self,
        archive: Archive,
        sampling: Sampling,
        ranks: Ranks,
        earlier: Path | None = None,
        signals: Signals | None = None,
    ) -> None:
        super().__init__(archive)
        self.sampling, self.ranks = sampling, ranks
        self.signals, self.stopped = signals or Signals(), False
        self.path = None if sampling.output is None else Path(sampling.output)
        self.threads = sampling.threads or ranks.cores
        self.time_left = sampling.time_limit
        self._inner = signals is not None
        self._stages = Stages(archive, sampling, ranks, self)
        self._deterministic = solvers.Deterministic(ranks, self.threads)
        self._done = 0.0  # the part of the progress bar that earlier stages filled
        self.saver = Saver(archive, self.path, ranks, earlier, sampling.keep_states)
        self._done_elsewhere: set[str] = set()
        self._failed_save: GpuameaError | None = None
        self._announced: set[str] = set()
        self._checked: Dynamics | None = None

    def run(self, study: Study[Found]) -> Found:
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
        limit, sampled = self.time_left, method.name == "trajectories"
        # Sampled runs share the time; the others take what they need, until none is left.
        deadline = time.monotonic() + (math.inf if limit is None or sampled else limit)
        on_gpu = self.archive.settings.get("run", {}).get("device") == "cuda"
        if limit is not None and sampled:
            at_once = self.ranks.size if self.ranks.size > 1 or on_gpu else self.threads
            limit *= min(at_once / max(len(numbers), 1), 1)

        def task(number: int, ranks: Ranks, threads: int) -> _Value | None:
            inner = self._inner_session(ranks, threads, number, limit)
            found = work(inner, number)
            return None if inner.stopped else found

        def stop() -> bool:
            return self.signals.stop or time.monotonic() > deadline

        self.arm()
        self.checkpoint()
        for number, found in spread(task, numbers, self.ranks, self.threads, not on_gpu, stop):
            if found is not None:
                yield number, found
        self._note_ending()

    def in_advance(self, work: Callable[[Context, int], object], count: int) -> None:
        """Each group runs its points as this session would, and brings back their outcomes."""
        if min(self.ranks.size, count) < 2:
            return
        limit, began = self.time_left, time.monotonic()
        limit = limit and limit / math.ceil(count / self.ranks.size)

        def task(number: int, ranks: Ranks, threads: int) -> tuple[Any, ...]:
            sampling = replace(self.sampling, output=None, progress=None, time_limit=limit)
            own = replace(self.archive, outcomes=dict(self.archive.outcomes), systems={})
            own.named_baths = dict(own.named_baths)
            inner = Session(own, sampling, ranks, signals=self.signals)
            work(inner, number)
            outcomes = {name: own.outcomes[name] for name in own.systems if name in own.outcomes}
            return own.systems, outcomes, own.named_baths

        self.arm()
        self.checkpoint()
        found = spread(
            task, range(count), self.ranks, self.threads, False, lambda: self.signals.stop
        )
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
        self.time_left = self.time_left and self.time_left - (time.monotonic() - began)
        self._note_ending()

    def step(self, work: Callable[[Context], _Value], number: int) -> _Value | None:
        self._note_ending()
        if self.stopped or (self.time_left is not None and self.time_left <= 0):
            return None
        if number:  # there is something to save
            self.arm()
        began = time.monotonic()
        limit = (
            None
            if self.time_left is None
            else max(self.time_left, (self.sampling.time_limit or 0) / 2) / 4
        )
        inner = self._inner_session(self.ranks, self.threads, number, limit)
        found = work(inner)
        if self.time_left is not None:
            self.time_left -= max(self.ranks.all_gather(time.monotonic() - began))
        self._note_ending()
        return None if inner.stopped else found

    def _note_ending(self) -> None:
        self.stopped = any(self.ranks.all_gather(self.signals.stop))
        self.ending = "signal" if self.stopped else "time_limit"

    def _inner_session(
        self, ranks: Ranks, threads: int, number: int, limit: float | None
    ) -> "Session":
        """For one of many small runs within this one. It has its own seed, and no file."""
        seed = (self.archive.settings["seed"] + (number + 1) * 0x9E3779B97F4A7C15) % 2**64
        sampling = replace(
            self.sampling, seed=seed, threads=threads, output=None, progress=None, time_limit=limit
        )
        return Session(Archive(None, sampling._settings()), sampling, ranks, signals=self.signals)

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
        fork = len(requests) > 2
        found = dict(spread(fit, range(len(requests)), self.ranks, self.threads, fork, bool))

        def in_order() -> tuple[Fits, ...]:
            for item in found.values():
                if isinstance(item, GpuameaError):
                    raise item
            return tuple(found[number] for number in range(len(requests)))

        return self.ranks.from_root(in_order)

    def _answer(self, name: str, question: Question, method: Method, effort: Effort) -> Outcome:
        stored = self.archive.outcomes.get(name)
        known = stored or effort.spare or question.dynamics is self._checked
        if question.stationary and not known:
            require_unique_steady_state(question.dynamics)
            self._checked = question.dynamics
        self.archive.systems[name] = question.dynamics.system
        if stored and (name in self._done_elsewhere or stored.meets(effort.tolerance)):
            outcome = stored
        elif self.stopped:
            outcome = replace(stored or no_answer(question, method), stopped_by="signal")
        elif method.name == "trajectories" or (stored and stored.method == "trajectories"):
            outcome = self._sample(name, question, effort)
        else:
            outcome = self._compute(name, question, method, effort)
        self._done += (1 - self._done) * effort.share
        return outcome

    def _limit(self, effort: Effort) -> float | None:
        return None if self.time_left is None else max(self.time_left * effort.share, 1e-9)

    def _sample(self, name: str, question: Question, effort: Effort) -> Outcome:
        # From the first stage on there is something to save; before it, Ctrl-C just ends the run.
        self.arm()
        stream = _SPARE_STREAMS + len(self._spare) if effort.spare else len(self._used)
        stream += self._stream_offsets[effort.spare]
        stage, seconds = self._stages.run(name, question, effort, stream, self._limit(effort))
        return self._close(name, seconds, (name, stage))

    def _compute(self, name: str, question: Question, method: Method, effort: Effort) -> Outcome:
        self.report(f"{name}: solving", 0)
        seconds = self._limit(effort)
        if method.fallback and seconds is None:
            seconds = float(min(max(solvers.estimates([question], effort.tolerance)[1], 30), 300))
        fallback = method.fallback and not effort.spare
        # Ranks could not agree on where an exception has hit them, so they finish the stage.
        interrupting = self.signals.interrupting() if self.ranks.size == 1 else nullcontext()
        try:
            with interrupting:
                outcome = self._deterministic.answer(question, method, effort.tolerance, seconds)
        except Interrupted:
            outcome = no_answer(question, method)
        except NotSolved:
            if not (fallback or effort.spare):
                raise
            outcome = replace(no_answer(question, method), stopped_by="tolerance", settled=False)
        if fallback and not outcome.settled:
            self.note("configuration interaction did not settle, so auto fell back to trajectories")
            self._stages.check(question)
            return self._sample(name, question, effort)
        self.archive.outcomes[name] = outcome
        return self._close(name, outcome.seconds, None)

    def _close(self, name: str, seconds: float, running: tuple[str, Stage] | None) -> Outcome:
        outcome = self.archive.outcomes[name]
        self.stopped = outcome.stopped_by == "signal" or any(
            self.ranks.all_gather(self.signals.stop)
        )
        if self.time_left is not None:
            self.time_left -= max(self.ranks.all_gather(seconds))
        try:
            if running:
                self.saver.close(*running)
            else:
                self.saver.save()
        except GpuameaError as error:  # the study still gets to its result, which the error carries
            self._failed_save, self.stopped = error, True
        return outcome

    def arm(self) -> None:
        if not self._inner:
            self.signals.arm(saves=self.path is not None)

    def save_progress(self) -> None:
        cheap = self.saver.seconds < _SAVING_SHARE * (time.monotonic() - self.saver.saved_at)
        if cheap or self.signals.checkpoint_due():
            self.saver.save(alone=True)

    def requests(self) -> Requests:
        overdue = time.monotonic() - self.saver.saved_at > self.sampling.checkpoint_every
        due = self.path is not None and (self.signals.checkpoint_due() or overdue)
        return Requests(stop=self.signals.stop, checkpoint=due)

    def report(self, text: str, fraction: float) -> None:
        if self.sampling.progress and self.ranks.is_root:
            self.sampling.progress(text, self._done + (1 - self._done) * fraction)
