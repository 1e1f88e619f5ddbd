"""The outcomes that a run has been given so far, and which of them entered its result."""

from collections.abc import Iterable

from gpuamea.statistics.outcome import Outcome

# A stage's random numbers follow from its place in the run, so these are part of the file format.
_COMPARISON_STREAMS = 2**20  # stages that serve only for comparison count theirs from here
_STREAMS_PER_POINT = 256


class Ledger:
    def __init__(self) -> None:
        self.outcomes: list[Outcome] = []  # all, in order
        self.used: list[Outcome] = []  # those that are not only for comparison
        self.comparisons: list[Outcome] = []
        self.replaces_sampling = False  # callers then still expect to hear how it was sampled
        self._discarded: set[int] = set()
        self._streams = {False: 0, True: _COMPARISON_STREAMS}

    def add(self, outcome: Outcome, for_comparison: bool) -> None:
        self.outcomes.append(outcome)
        (self.comparisons if for_comparison else self.used).append(outcome)
        self._streams[for_comparison] += 1

    def next_stream(self, for_comparison: bool) -> int:
        return self._streams[for_comparison]

    def begin_point(self, number: int) -> None:
        """Its random numbers will not depend on which points came before it."""
        first = number * _STREAMS_PER_POINT
        self._streams = {False: first, True: _COMPARISON_STREAMS + first}

    def discard(self, outcomes: Iterable[Outcome]) -> None:
        """They did not enter the result, so their warnings do not apply to it."""
        self._discarded |= set(map(id, outcomes))

    @property
    def kept(self) -> list[Outcome]:
        return [outcome for outcome in self.used if id(outcome) not in self._discarded]

    @property
    def seconds(self) -> float:
        return sum(outcome.seconds for outcome in self.outcomes)
