"""Messages between ranks that do not wait for each other."""

import threading
import time
from collections.abc import Iterator
from typing import Any

_VALUE, _ALARM = 0, 1  # tags
_PAUSE = 0.005  # seconds between looks, while there is nothing else to do


class Mailbox:
    """Values go to the root, and an alarm to all."""

    def __init__(self, communicator: Any) -> None:
        self._communicator, self._thread = communicator, threading.get_ident()
        self._is_root = communicator is None or communicator.rank == 0
        self._senders = communicator.size - 1 if communicator and self._is_root else 0
        self._own: list[Any] = []  # the root's values
        self._sending: list[Any] = []
        self._receiving: list[Any] = []
        self._alarms: list[Any] = []
        self._alarmed = False

    def send(self, value: Any) -> None:
        if self._is_root:
            self._own.append(value)
        else:
            self._sending = [request for request in self._sending if not request.Test()]
            self._sending.append(self._communicator.isend(value, 0, _VALUE))

    def arrived(self) -> Iterator[Any]:
        """It never waits: a large message may move only when its busy sender next calls MPI."""
        while self._own:
            yield self._own.pop(0)
        while self._senders and (message := self._communicator.improbe(tag=_VALUE)):
            self._receiving.append(message.irecv())
        for request in list(self._receiving):
            complete, value = request.test()
            if complete:
                self._receiving.remove(request)
                if value is None:
                    self._senders -= 1
                else:
                    yield value

    def close(self) -> Iterator[Any]:
        """The rest, once all have finished."""
        if not self._is_root:
            self.send(None)
        yield from self.arrived()
        while self._senders or self._receiving or not all(r.Test() for r in self._sending):
            time.sleep(_PAUSE)
            yield from self.arrived()

    def raise_alarm(self) -> None:
        """At most once on each rank."""
        if self._communicator is not None:
            ranks = range(self._communicator.size)
            self._alarms = [self._communicator.isend(None, rank, _ALARM) for rank in ranks]

    def alarmed(self) -> bool:
        """Any thread may ask, but only the mailbox's own calls MPI."""
        if self._communicator and not self._alarmed and threading.get_ident() == self._thread:
            self._alarmed = self._communicator.iprobe(tag=_ALARM)
        return self._alarmed

    def clear_alarms(self, count: int) -> None:
        """MPI must not end with messages on their way."""
        for _ in range(count if self._communicator else 0):
            self._communicator.recv(tag=_ALARM)
        for request in self._alarms:
            request.Wait()
