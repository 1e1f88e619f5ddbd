"""Which MPI rank runs which trajectories, and what the ranks say to each other."""

import os
import pickle
import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from gpuamea.base.errors import GpuameaError, InputError
from gpuamea.base.interruptions import CutShort
from gpuamea.base.limits import available_cores
from gpuamea.runtime.mailbox import Mailbox

_Value = TypeVar("_Value")
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_INTERACTIVE_STEP = "4294967290"  # Slurm's number for the shell of salloc
_SHARERS: dict[str, int] = {}
_PATIENCE = 3.0  # seconds that a failed rank waits to see whether all have failed


def launched() -> tuple[int, int]:
    """How many copies a launcher has started, and which one this is."""
    # `srun --pty bash` leaves the variables of its step in a shell, where a command runs once.
    in_shell = (
        "SLURM_PTY_PORT" in os.environ or os.environ.get("SLURM_STEP_ID") == _INTERACTIVE_STEP
    )
    if os.environ.get("GPUAMEA_MPI") == "0":
        return 1, 0
    for size, rank in _LAUNCHERS:
        if in_shell and (size.startswith("SLURM") or (size == "PMI_SIZE" and not _under_hydra())):
            continue
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    return 1, int(os.environ.get("PMIX_RANK", 0))


def _under_hydra() -> bool:
    """MPICH's and Intel's mpiexec."""
    return "MPI_LOCALNRANKS" in os.environ


def world() -> Any:
    """MPI's world under mpiexec or srun, and None for a single process."""
    size, _ = launched()
    alone = os.environ.get("GPUAMEA_MPI") == "0" or "SLURM_PTY_PORT" in os.environ
    # A launcher's only task needs no MPI, and without it may fork workers.
    alone |= any(os.environ.get(name) == "1" for name, _ in _LAUNCHERS)
    if size == 1 and (alone or "PMIX_RANK" not in os.environ):
        return None
    remedy = (
        "install the extra `mpi`, with mpi4py using the launcher's MPI library; srun may need "
        "--mpi=pmix or --mpi=pmi2. To run alone, as in a shell under srun, set GPUAMEA_MPI=0"
    )
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if size == 1 and os.environ["PMIX_RANK"] == "0":
            return None
        cause = str(error).splitlines()[0]
        raise GpuameaError(
            f"started as several MPI ranks, but mpi4py does not work ({cause}); {remedy}"
        ) from None
    if MPI.COMM_WORLD.size == 1 < size:
        raise GpuameaError(f"started as {size} ranks, but mpi4py sees only one; {remedy}")
    return MPI.COMM_WORLD


class Ranks:
    """A communicator, or a single process. All ranks must make the same calls in the same order."""

    def __init__(self, communicator: Any = None) -> None:
        self.communicator = (
            communicator if communicator is not None and communicator.size > 1 else None
        )
        self.size, self.rank, self.node_size, self.node_rank = 1, 0, 1, 0
        self.cores, self._is_group, self._depth = available_cores(), False, 0
        self.abandoned: Callable[[], bool] = bool  # for a group: whether another has failed
        if self.communicator is not None:
            from mpi4py import MPI
            from mpi4py.util import pkl5

            # It counts in large blocks, so messages beyond 2 GB need no MPI-4.
            self._large = pkl5.Intracomm(communicator)
            self.size, self.rank = communicator.size, communicator.rank
            node = communicator.Split_type(MPI.COMM_TYPE_SHARED)
            self.node_size, self.node_rank = node.size, node.rank
            mask = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else {0}
            sharing = sum(bool(mask & other) for other in node.allgather(mask))
            self.cores = max(1, self.cores // sharing)
            node.Free()

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def share(self, count: int) -> range:
        """This rank's part of range(count). It may be empty."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def all_gather(self, value: _Value) -> list[_Value]:
        self._meet()
        return [value] if self.communicator is None else list(self._large.allgather(value))

    def gather(self, value: _Value) -> list[_Value]:
        """All values on the root, and none elsewhere."""
        self._meet()
        return [value] if self.communicator is None else list(self._large.gather(value) or [])

    def from_root(self, function: Callable[[], _Value]) -> _Value:
        """Calls `function` on the root; all ranks get its value, or raise its GpuameaError."""
        if self.communicator is None:
            return function()
        outcome = _attempt(function) if self.is_root else None
        self._meet()
        value: _Value = _unwrap(self._large.bcast(outcome))
        return value

    def on_each(self, function: Callable[[], _Value]) -> _Value:
        """Calls `function` everywhere; if it raises a GpuameaError anywhere, all ranks raise it."""
        value, error = _attempt(function)
        for other in self.all_gather(error):
            _unwrap((None, other))
        result: _Value = value
        return result

    def sharing(self, card: str) -> int:
        """How many ranks of this node name the same card. A queue may show each rank one device,
        always numbered 0, so the name must not be that number. A group of ranks cannot ask the
        others, and assumes that they are spread as it has last been seen."""
        if self._is_group:
            return _SHARERS.get(card, 1)
        own = (socket.gethostname(), card)
        _SHARERS[card] = self.all_gather(own).count(own)
        return _SHARERS[card]

    def require_same(self, asked: Callable[[], dict[str, Any]]) -> None:
        """Raises InputError if the ranks were not all `asked` the same."""
        if self.communicator is None:
            return
        first, *others = self.all_gather(asked())
        for rank, other in enumerate(others, 1):
            if names := [name for name in first | other if first.get(name) != other.get(name)]:
                raise InputError(
                    f"ranks 0 and {rank} were given different arguments: they differ in "
                    f"{names[0]}. "
                    "All ranks share one run; start separate jobs, or use `sweep`"
                )

    @contextmanager
    def split(self, group: int, abandoned: Callable[[], bool]) -> Iterator["Ranks"]:
        """The ranks that name the same `group`."""
        if self.communicator is None:
            yield self
            return
        self._meet()
        part = self.communicator.Split(group)
        team = Ranks(part)
        # The node and its cores are still shared with the ranks of other groups.
        team.node_size, team.node_rank, team.cores = self.node_size, self.node_rank, self.cores
        team._is_group, team.abandoned = True, lambda: abandoned() or self.abandoned()
        yield team
        part.Free()

    @contextmanager
    def mailbox(self) -> Iterator[Mailbox]:
        self._meet()
        private = self.communicator and self.communicator.Dup()
        yield Mailbox(private)
        if private:
            private.Free()

    @contextmanager
    def in_step(self) -> Iterator[None]:
        """If any rank leaves this block with an exception, all leave it with that one, at the next
        place where they would have waited for each other. They can then go on together."""
        if self.communicator is None:
            yield
            return
        self._depth += 1
        try:
            try:
                yield
            except Exception as error:
                self._meet(error)
            self._meet()
        except _Unwinding as unwinding:
            if unwinding.depth < self._depth:
                raise
            raise unwinding.error from None
        finally:
            self._depth -= 1

    def _meet(self, error: Exception | None = None) -> None:
        """Within `in_step`, this goes before every collective call."""
        if not self._depth:
            return
        own = error and (self._depth, isinstance(error, CutShort), self.rank, portable(error))
        if failures := [other for other in self._large.allgather(own) if other]:
            depth, _, rank, first = min(failures)  # a real error goes before a mere stop
            raise _Unwinding(depth, error if error and rank == self.rank else first)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """An exception on all ranks passes. On some only, it would hang the rest: the first of them
        reports it and ends the job."""
        if self.communicator is None:
            yield
            return
        failures = self.communicator.Dup()
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            arrival = failures.Ibarrier()
            deadline = time.monotonic() + _PATIENCE + min(self.rank, 20) / 2
            while not arrival.Test():
                if time.monotonic() > deadline:
                    kind = "" if isinstance(error, GpuameaError) else f"{type(error).__name__}: "
                    print(f"Error on rank {self.rank}: {kind}{error}", file=sys.stderr, flush=True)
                    time.sleep(0.2)  # for the launcher to pass the message on
                    self.communicator.Abort(2 if isinstance(error, GpuameaError) else 1)
                time.sleep(0.01)
            raise
        finally:
            failures.Free()


@dataclass(eq=False)
class _Unwinding(BaseException):
    """Takes a rank to the end of the `in_step` block that another has left with an error."""

    depth: int
    error: Exception


def portable(error: Exception) -> Exception:
    """The error itself if it can be sent to other ranks, and else one with its text."""
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:  # whatever the error's own class raises
        kind = MemoryError if isinstance(error, MemoryError) else RuntimeError
        return kind(f"{type(error).__name__}: {error}")
    return error


def _attempt(function: Callable[[], Any]) -> tuple[Any, GpuameaError | None]:
    try:
        return function(), None
    except GpuameaError as error:
        return None, error


def _unwrap(outcome: tuple[Any, GpuameaError | None]) -> Any:
    if outcome[1] is not None:
        raise outcome[1]
    return outcome[0]
