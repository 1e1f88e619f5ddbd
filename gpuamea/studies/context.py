"""What a study may ask for: fits and samples. They come from a live session, or from a file."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

from gpuamea.fit.bath import AuxiliaryBath, FitOptions
from gpuamea.fit.cache import cached_ladder
from gpuamea.fit.growth import refit
from gpuamea.leads.lead import Lead
from gpuamea.storage.archive import Archive
from gpuamea.studies.results import Binning, Result, Run
from gpuamea.trajectories.measurement import Measurement, Outcome

Ladder = tuple[AuxiliaryBath, ...]
Value = TypeVar("Value")
Found = TypeVar("Found", bound=Result, covariant=True)

_ENDINGS = ("tolerance", "time_limit", "signal")


@dataclass(frozen=True)
class FitRequest:
    lead: Lead
    options: FitOptions
    bath_sites: int
    start: AuxiliaryBath | None = None

    def fit(self) -> Ladder:
        if self.start is not None:
            return (refit(self.lead, self.options, self.start),)
        return cached_ladder(self.lead, self.options, self.bath_sites)


class Study(Protocol[Found]):
    def execute(self, context: "Context") -> Found:
        """Must make the same requests in the same order every time."""


class Context(ABC):
    def __init__(self, archive: Archive) -> None:
        self.archive = archive
        self.tolerance: float | None = archive.settings["tolerance"]
        self._used: list[Outcome] = []

    @abstractmethod
    def check(self, measurement: Measurement) -> None:
        """Refuses a measurement that cannot run, before the work that leads up to it."""

    @abstractmethod
    def ladders(self, requests: Sequence[FitRequest]) -> tuple[Ladder, ...]:
        """All fits of the study, in one call."""

    @abstractmethod
    def compute(self, function: Callable[[], Value]) -> Value:
        """Work without sampling, done once and shared."""

    @abstractmethod
    def _sample(
        self, name: str, measurement: Measurement, tolerance: float | None, share: float
    ) -> Outcome: ...

    def sample(
        self, name: str, measurement: Measurement, tolerance: float | None, share: float = 1.0
    ) -> Outcome:
        """One stage of the study. `share` is its part of the time that is left."""
        self._used.append(self._sample(name, measurement, tolerance, share))
        return self._used[-1]

    def finish(self, study: Study[Found]) -> Found:
        result, settings = study.execute(self), self.archive.settings
        warnings = (
            *result.warnings,
            *(warning for outcome in self._used for warning in outcome.warnings),
        )
        run = None
        if self._used:
            run = Run(
                seed=settings["seed"],
                precision=settings["precision"],
                trajectories=max(outcome.trajectories for outcome in self._used),
                stopped_by=last_ending(self._used),
                simulated_time=sum(outcome.simulated_time for outcome in self._used),
                solve_seconds=sum(outcome.seconds for outcome in self._used),
                **settings["run"],
            )
        return replace(result, run=run, warnings=tuple(dict.fromkeys(warnings)))


class Replay(Context):
    """Answers from the outcomes in a file, without sampling."""

    def check(self, measurement: Measurement) -> None:
        """Nothing will run."""

    def ladders(self, requests: Sequence[FitRequest]) -> tuple[Ladder, ...]:
        return self.archive.baths

    def compute(self, function: Callable[[], Value]) -> Value:
        return function()

    def _sample(
        self, name: str, measurement: Measurement, tolerance: float | None, share: float
    ) -> Outcome:
        return self.archive.outcomes.get(name) or measurement.no_outcome()


def last_ending(outcomes: Sequence[Outcome]) -> str:
    """The least complete way in which one of them ended."""
    return max((outcome.stopped_by for outcome in outcomes), key=_ENDINGS.index)


def binning_of(outcome: Outcome) -> Binning:
    return Binning(
        float(outcome.details["burn_in"]), outcome.details["bin_time"], outcome.details["bin_error"]
    )


def shares(costs: Sequence[float]) -> list[float]:
    """For stages with these costs, each one's part of what the earlier ones have left."""
    return [cost / sum(costs[index:]) for index, cost in enumerate(costs)]
