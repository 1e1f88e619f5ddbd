"""A run's time limit, by the clock on the wall."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

NO_TIME = 1e-9  # as a limit, which must be positive
_GRACE = 0.3  # seconds, so that a stage which ends on time is not cut short
_FIRST_ANSWER = 2.0  # seconds that the solver may take in any case, for the sake of a result
_LEAST_SHARE = 0.25  # of the limit, that fits leave to the solver
_BEGAN: ContextVar[float | None] = ContextVar("began", default=None)


@contextmanager
def counting_from(began: float) -> Iterator[None]:
    """For a command, whose start-up counts as a fit does."""
    token = _BEGAN.set(began)
    try:
        yield
    finally:
        _BEGAN.reset(token)


class Clock:
    """A solver aims to end when no time is `left`, and is cut short once the run is `overdue`. One
    of many small runs is overdue only when the `outer` run is."""

    def __init__(self, limit: float | None, outer: "Clock | None" = None) -> None:
        self.limit, self._outer = math.inf if limit is None else limit, outer
        now = time.monotonic()
        self._began = now if outer else _BEGAN.get() or now
        self._start_up, self.fitting = now - self._began, 0.0  # seconds that nothing can cut short

    def add_fit(self, seconds: float, also_outside: bool) -> None:
        self.fitting += seconds
        if also_outside and self._outer is not None:
            self._outer.fitting += seconds

    def left(self) -> float:
        spent = time.monotonic() - self._began
        least = max(_LEAST_SHARE * self.limit, min(self.limit, 1.0))
        return max(self.limit - spent, least - (spent - self._start_up - self.fitting))

    def overdue(self) -> bool:
        if self._outer is not None:
            return self._outer.overdue()
        solving = time.monotonic() - self._began - self._start_up - self.fitting
        return self.left() < -_GRACE and solving > _FIRST_ANSWER
