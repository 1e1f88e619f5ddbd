"""A run of a study: its ranks, its clock, its signals and its file, and when it must end."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from gpuamea.base.errors import GpuameaError
from gpuamea.base.limits import keep_freed_memory
from gpuamea.base.options import Sampling
from gpuamea.io.archive.contents import Archive
from gpuamea.runtime.clock import NO_TIME, Clock
from gpuamea.runtime.ledger import Ledger
from gpuamea.runtime.log import Log
from gpuamea.runtime.ranks import Ranks
from gpuamea.runtime.saving import Saver
from gpuamea.runtime.signals import Signals
from gpuamea.statistics.outcome import Outcome

_Value = TypeVar("_Value")


class UnsavedResult(GpuameaError):
    """The study has a `result`, but its file could not be written."""

    result: Any


class Session:
    """`earlier` is the file that holds the states of the archive's stages, if there is one yet.
    One of many small runs has the `outer` session of them all."""

    def __init__(
        self,
        archive: Archive,
        sampling: Sampling,
        ranks: Ranks,
        earlier: Path | None = None,
        outer: "Session | None" = None,
    ) -> None:
        self.archive, self.sampling, self.ranks, self.outer = archive, sampling, ranks, outer
        self.tolerance: float | None = archive.settings["tolerance"]
        self.threads = sampling.threads or ranks.cores
        self.is_live = True
        self.signals: Signals = outer.signals if outer else Signals()
        self.clock: Clock = Clock(sampling.time_limit, outer.clock if outer else None)
        path = None if sampling.output is None else Path(sampling.output)
        self.saver = Saver(archive, path, ranks, earlier, sampling.keep_states)
        self.log, self.ledger = Log(ranks.is_root and not outer, sampling.progress), Ledger()
        self.solvers: dict[str, Any] = {}  # those that it has used, by name
        self.fits_taken = 0  # of those that the file keeps in the order of their requests
        self.done_elsewhere: set[str] = set()  # stages that a group of its ranks has solved
        # What all ranks have last agreed on.
        self.time_left, self.stopped, self.overdue = sampling.time_limit, False, False
        self.cut_short = False  # whether the time limit has cost it an answer
        self.may_end_fits = False
        self._failed_save: GpuameaError | None = None

    @staticmethod
    def replaying(archive: Archive) -> "Session":
        """One that was stopped before it began. It answers from the file, and solves nothing."""
        session = Session(archive, Sampling(), Ranks())
        session.is_live, session.stopped, session.log = False, True, Log(False, None)
        return session

    def run(self, study: Callable[[], _Value]) -> _Value:
        """Gives the study the process, and saves its result."""
        keep_freed_memory()
        # With one BLAS thread, fits and error analysis repeat bit for bit, and are no slower.
        with threadpool_limits(1), self.signals:
            result = self.archive.result = study()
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

    def close(self, name: str, outcome: Outcome) -> Outcome:
        """Ends the stage with this name, and saves it."""
        self.archive.outcomes[name] = outcome
        self.stopped |= outcome.stopped_by == "signal"
        try:
            self.saver.close(name)
        except GpuameaError as error:  # the study still gets to its result, which the error carries
            self._failed_save, self.stopped = error, True
        self.agree()
        return outcome

    def arm(self) -> None:
        """From here on, a signal asks for the result so far."""
        if not self.outer:
            self.signals.arm(saves=self.saver.path is not None)

    def must_stop(self) -> bool:
        """As this rank sees it."""
        outermost = self.outer or self
        return self.signals.stop or self.ranks.abandoned() or outermost.saver.has_lost_lock()

    def reason_to_end(self) -> str | None:
        return "signal" if self.must_stop() else "time_limit" if self.clock.overdue() else None

    def agree(self) -> None:
        """Each rank has its own clock and its own signals, but all must decide alike."""
        own = self.must_stop(), self.clock.overdue(), self.clock.left()
        stops, overdue, left = zip(*self.ranks.all_gather(own), strict=True)
        self.stopped, self.overdue = self.stopped or any(stops), any(overdue)
        self.time_left = None if self.sampling.time_limit is None else min(left)

    @property
    def ending(self) -> str:
        """What has ended it, if it is not finished."""
        return "signal" if self.stopped else "time_limit"

    def seconds_left(self, unlimited: float = math.inf) -> float:
        return unlimited if self.time_left is None else self.time_left

    def seconds_for(self, share: float) -> float | None:
        return None if self.time_left is None else max(self.time_left * share, NO_TIME)

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Within it, a signal or the time limit ends a fit too, which then raises CutShort."""
        before, self.may_end_fits = self.may_end_fits, True
        try:
            yield
        finally:
            self.may_end_fits = before
