"""What a study may ask for: fits and answers. They come from a live session, or from a file."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Protocol, TypeVar

from gpuamea.base.options import Effort, Method
from gpuamea.baths.requests import Fits, Request
from gpuamea.io.archive.contents import Archive
from gpuamea.lindblad.questions import Question, Spectra
from gpuamea.results import Result, Run, solver_fields
from gpuamea.solvers.trajectories.measures.green import no_spectra
from gpuamea.solvers.trajectories.translation import measurement_for
from gpuamea.statistics.outcome import Outcome

Found = TypeVar("Found", bound=Result, covariant=True)
_Value = TypeVar("_Value")

_STREAMS_PER_POINT = 256
_NO_DEVICE = {"device": "cpu", "device_detail": "nothing was sampled", "ranks": 1}
_ENDINGS = ("tolerance", "time_limit", "signal")


class Study(Protocol[Found]):
    def execute(self, context: "Context") -> Found:
        """Given the same answers, it must make the same requests in the same order."""


class Context(ABC):
    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self.tolerance: float | None = archive.settings["tolerance"]
        self._used: list[Outcome] = []
        self._spare: list[Outcome] = []
        self._discarded: set[int] = set()
        self._notes: list[str] = []
        self._fits_taken = 0
        self._in_place_of_sampling = False  # callers then still expect a `Run`
        self._stream_offsets = 0, 0  # of the stages that are used, and of the spare ones
        self.ending = "signal"  # of a study of many runs, if it is not finished

    @abstractmethod
    def choose(self, name: str, questions: Sequence[Question], effort: Effort) -> Method:
        """A solver in the place of "auto", for questions of which the first has this name."""

    def affords_ci(self, questions: Sequence[Question]) -> bool:
        """Whether configuration interaction can answer these. A run keeps to its first verdict."""
        return bool(self.archive.settings.get("affords_ci", True))

    def advise(self, questions: Sequence[Question], effort: Effort) -> None:  # noqa: B027
        """Tells users if trajectories are a poor choice for these."""

    @abstractmethod
    def check(self, question: Question, method: Method) -> None:
        """Refuses a question that cannot be answered, before the work that leads up to it."""

    @abstractmethod
    def _fit(self, requests: Sequence[Request]) -> tuple[Fits, ...]: ...

    @abstractmethod
    def _answer(self, name: str, question: Question, method: Method, effort: Effort) -> Outcome: ...

    def prepare(
        self, name: str, questions: Sequence[Question], method: Method, effort: Effort
    ) -> Method:
        """The solver for these questions, once it is known to be able to answer them."""
        if method.name in ("auto", "trajectories") and questions[0].dynamics.system.signed:
            self.note("trajectories cannot sample negative rates, so ci solves this system")
            self._in_place_of_sampling, method = True, Method("ci")
        elif method.name == "auto":
            method = self.choose(name, questions, effort)
        elif method.name == "trajectories":
            self.advise(questions, effort)
        for question in questions:
            self.check(question, method)
        return method

    def fits(self, requests: Sequence[Request], name: str | None = None) -> tuple[Fits, ...]:
        """Those in the file, if it has them: a run goes on with the baths that it began with. They
        are kept in the order of the requests, or by `name` where that order depends on answers."""
        if name is not None and requests:
            if name not in self.archive.named_baths:
                self.archive.named_baths[name] = self._fit(requests)
            return self.archive.named_baths[name]
        first, self._fits_taken = self._fits_taken, self._fits_taken + len(requests)
        if len(self.archive.baths) < self._fits_taken:
            self.archive.baths = (*self.archive.baths[:first], *self._fit(requests))
        return self.archive.baths[first : self._fits_taken]

    def in_step(self) -> AbstractContextManager[None]:
        """An exception within it leaves it on all ranks, so that it can be caught."""
        return nullcontext()

    def interruptible(self) -> AbstractContextManager[None]:
        """Within it, a signal or the time limit ends a fit too, which then raises CutShort."""
        return nullcontext()

    def ask(self, name: str, question: Question, method: Method, effort: Effort) -> Outcome:
        """One stage of the study, under the name that it has in the file."""
        outcome = self._answer(name, question, method, effort)
        (self._spare if effort.spare else self._used).append(outcome)
        return outcome

    def discard(self, outcomes: Iterable[Outcome]) -> None:
        """They did not enter the result, so their warnings do not apply to it."""
        self._discarded |= set(map(id, outcomes))

    def note(self, text: str) -> None:
        """Something that users should hear at once, but that does not put the result in doubt."""
        if text not in self._notes:
            self._notes.append(text)
            self._announce(text)

    def warn_early(self, warnings: Iterable[str]) -> tuple[str, ...]:
        """For warnings that users should hear before they wait. The result must have them too."""
        listed = tuple(warnings)
        for text in listed:
            self._announce(f"Warning: {text}")
        return listed

    # What follows is for studies that are made of many small runs. A file has nothing to run, and
    # nobody to tell.

    def each(
        self, work: "Callable[[Context, int], _Value]", numbers: Sequence[int], method: Method
    ) -> Iterator[tuple[int, _Value]]:
        """Yields on the root the independent runs that have finished, until the run is stopped."""
        return iter(())

    def in_advance(self, work: "Callable[[Context, int], object]", count: int) -> None:  # noqa: B027
        """Gives groups of ranks different points. When the study then asks, it has the answers."""

    def begin_point(self, number: int) -> None:
        """Its random numbers will not depend on which points came before it."""
        first = number * _STREAMS_PER_POINT
        self._stream_offsets = first - len(self._used), first - len(self._spare)

    def step(self, work: "Callable[[Context], _Value]", number: int) -> _Value | None:
        """One run on all ranks, or None if it was stopped."""
        return None

    def on_root(self, function: Callable[[], _Value]) -> _Value:
        return function()

    def checkpoint(self) -> None:  # noqa: B027
        """Saves `archive.progress`."""

    def save_progress(self) -> None:  # noqa: B027
        """Likewise, but from the root alone, and only if that takes little of the time."""

    def report(self, text: str, fraction: float) -> None:  # noqa: B027
        """To the progress bar."""

    def note_progress(self, text: str, fraction: float) -> None:
        """To the progress bar, and as a line that stays."""
        self.report(text, fraction)
        self._announce(text)

    def _announce(self, text: str) -> None:  # noqa: B027
        pass

    @property
    def seconds(self) -> float:
        return sum(outcome.seconds for outcome in self._used + self._spare)

    def seconds_left(self, unlimited: float) -> float:
        return unlimited

    def summary(self, warnings: Iterable[str]) -> dict[str, Any]:
        """The fields of a result that say how it was solved, with the study's own `warnings`."""
        kept = [outcome for outcome in self._used if id(outcome) not in self._discarded]
        texts = (*(text for outcome in kept for text in outcome.warnings), *warnings)
        fields = {"warnings": tuple(dict.fromkeys(texts)), "notes": tuple(self._notes)}
        return fields | (solver_fields(kept) if kept else {})

    def finish(self, study: Study[Found]) -> Found:
        result, settings = study.execute(self), self.archive.settings
        fields = self.summary(result.warnings)
        fields["notes"] = (*(result.notes or ()), *self._notes) or None
        if result.method is not None:
            fields |= {"method": result.method, "excitations": result.excitations}
        everything = self._used + self._spare
        # A comparison may use up its share of the time; one that has no answer at all was stopped.
        cut = (o for o in self._spare if o.stopped_by == "signal" or o.method != "trajectories")
        ending = last_ending([*self._used, *cut])
        sampled = any(outcome.method == "trajectories" for outcome in everything)
        if self._in_place_of_sampling or ("run" in settings and sampled):
            fields["run"] = Run(
                seed=settings["seed"],
                precision=_precision(settings["precision"], everything),
                trajectories=max(outcome.trajectories for outcome in self._used or everything),
                stopped_by=ending,
                simulated_time=sum(outcome.simulated_time for outcome in everything),
                solve_seconds=self.seconds,
                **settings.get("run", _NO_DEVICE),
            )
        elif ending != "tolerance":
            fields["stopped_by"] = ending
        return replace(result, **fields)


class Replay(Context):
    """Answers from the outcomes in a file, without solving anything."""

    def choose(self, name: str, questions: Sequence[Question], effort: Effort) -> Method:
        return stored_choice(self.archive, name) or Method("ci")

    def check(self, question: Question, method: Method) -> None:
        """Nothing will run."""

    def _fit(self, requests: Sequence[Request]) -> tuple[Fits, ...]:
        return tuple(request.fit() for request in requests)

    def _answer(self, name: str, question: Question, method: Method, effort: Effort) -> Outcome:
        return self.archive.outcomes.get(name) or no_answer(question, method)


def _precision(asked: str, outcomes: Sequence[Outcome]) -> str:
    """The lowest in which any of them was last sampled. Those of release 0.2 do not say."""
    found = {outcome.precision for outcome in outcomes} - {None} or {asked}
    return "single" if "single" in found else "double"


def stored_choice(archive: Archive, name: str) -> Method | None:
    choice = archive.settings.get("choices", {}).get(name)
    return Method(choice, fallback=choice == "ci") if choice else None


def no_answer(question: Question, method: Method, ending: str = "signal") -> Outcome:
    if isinstance(question, Spectra):  # which may have no times that trajectories could take
        found = no_spectra(question, ending)
    else:
        found = measurement_for(question).no_outcome(ending)
    return replace(found, method=method.name, stopped_by=ending)


def last_ending(outcomes: Sequence[Outcome]) -> str:
    """The least complete way in which one of them ended."""
    return max((o.stopped_by for o in outcomes), key=_ENDINGS.index, default=_ENDINGS[0])
