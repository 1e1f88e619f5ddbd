"""Signals during a run: noted, acted on when there is something to save, and never swallowed."""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from gpuamea.base.interruptions import CutShort

_FIRST_PROCESS = os.getpid()
_STOPS = (signal.SIGINT, signal.SIGTERM)


class Signals:
    """SIGUSR1 asks for a checkpoint; SIGINT and SIGTERM for a stop, once the run is `armed`.

    A stop is reported in the result, and that is all if the signal had no other use. But it is sent
    on after the run if the host has a handler of its own, if the process is a worker that its
    parent wants to end, or if it came too late to be reported.
    """

    def __init__(self) -> None:
        self._active = threading.current_thread() is threading.main_thread()
        self._before: dict[int, Any] = {}
        self._received: set[int] = set()
        self._checkpoint_due = self._raising = self.reported = False

    def __enter__(self) -> "Signals":
        self._catch(signal.SIGUSR1)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        for number in sorted(self._received):
            handler = self._before[number]
            own = callable(handler) and handler is not signal.default_int_handler
            ends_worker = number == signal.SIGTERM and is_worker()
            if own or ends_worker or (number in _STOPS and not self.reported):
                signal.raise_signal(number)

    def arm(self, saves: bool) -> None:
        """A worker with nothing to save lets SIGTERM have its effect at once."""
        for number in _STOPS:
            if saves or number != signal.SIGTERM or not is_worker():
                self._catch(number)

    @property
    def stop(self) -> bool:
        return any(number in self._received for number in _STOPS)

    def checkpoint_due(self) -> bool:
        due, self._checkpoint_due = self._checkpoint_due, False
        return due

    @contextmanager
    def interrupting(self) -> Iterator[None]:
        """Within it, a stop raises CutShort at once, even in work that does not look up."""
        self._raising = True
        try:
            if self.stop:
                raise CutShort("signal")
            yield
        finally:
            self._raising = False

    def _catch(self, number: int) -> None:
        if self._active and number not in self._before:
            self._before[number] = signal.signal(number, self._note)

    def _note(self, number: int, _: FrameType | None) -> None:
        self._received.add(number)
        self._checkpoint_due |= number == signal.SIGUSR1
        if self._raising and number in _STOPS:
            self._raising = False
            raise CutShort("signal")


def is_worker() -> bool:
    processes = sys.modules.get("multiprocessing")  # which any of its workers has loaded
    has_parent = processes is not None and processes.parent_process() is not None
    return has_parent or os.getpid() != _FIRST_PROCESS
