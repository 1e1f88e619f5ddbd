"""The saves of a live run, and which of its finished stages keep their states."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from gpuamea.io.archive.contents import Archive, write_archive
from gpuamea.io.archive.hdf5 import Group
from gpuamea.io.archive.lock import is_lost
from gpuamea.io.archive.states import Part, States, stored_states
from gpuamea.runtime.ranks import Ranks

_LOOK_EVERY = 1.0  # seconds between looks at the lock, which may be on a slow disk
_SAVING_SHARE = 0.05  # of the time, at most, for saving points as they finish


@dataclass(frozen=True)
class Running:
    """A stage that a later run can go on with. `write` puts this rank's part of its state into a
    group, and `unit_cost` is in proportion to what a unit of its simulated time costs."""

    name: str
    write: Callable[[Group], None]
    unit_cost: float


class Saver:
    """Without a `path` it does nothing. `earlier` is the file that the run goes on from. All ranks
    must make the same calls, unless they say `alone`, which is for the root."""

    def __init__(
        self, archive: Archive, path: Path | None, ranks: Ranks, earlier: Path | None, keep: int
    ) -> None:
        self.archive, self.path, self.ranks, self.keep = archive, path, ranks, keep
        parts = ranks.from_root(lambda: stored_states(earlier)) if earlier else {}
        self.states = States(path, parts) if path else None
        self.has_saved = earlier is not None
        self.running: Running | None = None
        self.saved_at, self.seconds = time.monotonic(), 0.0
        self._lost, self._looked_at = False, self.saved_at
        self._finished: dict[str, float] = {}  # the simulated work of those that keep their states

    def has_lost_lock(self) -> bool:
        """It looks at the disk only now and then."""
        if self.path and not self._lost and time.monotonic() > self._looked_at + _LOOK_EVERY:
            self._lost, self._looked_at = is_lost(self.path), time.monotonic()
        return self._lost

    def parts(self, name: str) -> tuple[Part, ...]:
        return self.states.parts.get(name, ()) if self.states else ()

    def forget(self, name: str) -> None:
        """Its state, so that the stage starts again."""
        if self.states:
            self.states.parts.pop(name, None)

    def close(self, name: str) -> None:
        """An unfinished stage needs its state. Of the others the dearest keep theirs: a tighter
        tolerance runs the rest again, from the same random numbers."""
        outcome = self.archive.outcomes[name]
        if self.running and outcome.stopped_by == "tolerance":
            self._finished[name] = outcome.simulated_time * self.running.unit_cost
            while len(self._finished) > self.keep:
                cheapest = min(self._finished, key=self._finished.__getitem__)
                del self._finished[cheapest]
                self.forget(cheapest)
            if name not in self._finished:
                self.running = None
        try:
            self.save(closing=True)
        finally:
            self.running = None

    def save_progress(self, urgent: bool) -> None:
        """From the root alone, and only if that takes little of the time."""
        cheap = self.seconds < _SAVING_SHARE * (time.monotonic() - self.saved_at)
        if (cheap or urgent) and not self.has_lost_lock():
            self.save(alone=True)

    def save(self, *, closing: bool = False, last: bool = False, alone: bool = False) -> None:
        began, ranks = time.monotonic(), Ranks() if alone else self.ranks
        running = self.running
        if (states := self.states) is not None:
            try:
                if running and (closing or ranks.size > 1):
                    states.write(running.name, running.write, ranks)
                    running = None
                states.parts = ranks.from_root(lambda: self._write(states, running, last))
                self.has_saved = True
            finally:
                if ranks.is_root:
                    states.clear_unnamed()
        self.saved_at = time.monotonic()
        self.seconds = self.saved_at - began

    def _write(
        self, states: States, running: Running | None, last: bool
    ) -> dict[str, tuple[Part, ...]]:
        places: dict[str, tuple[Part, ...]] = {}

        def add_states(stages: Group) -> None:
            if running:
                running.write(stages[running.name])
                places[running.name] = (Part(states.path, f"stages/{running.name}/state"),)
            places.update(states.enter(stages, last))

        write_archive(states.path, self.archive, add_states)
        return places
