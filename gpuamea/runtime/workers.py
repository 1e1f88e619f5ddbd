"""Independent tasks, spread over ranks and over the cores of each."""

import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from gpuamea.base.errors import OutOfMemory
from gpuamea.runtime.ranks import Ranks, portable

Task = Callable[[int, Ranks, int], Any]  # of its number, the ranks that share it, and their threads
_task: Task | None = None  # in a worker


def spread(
    task: Task,
    numbers: Sequence[int],
    ranks: Ranks,
    cores: int,
    fork: bool,
    stop: Callable[[], bool],
) -> Iterator[tuple[int, Any]]:
    """Yields on the root each task's number and value, as they finish. All ranks must run it to its
    end. With more ranks than tasks, groups of them share a task.

    If a task raises an exception, the other groups find their `abandoned()` true. What has been
    finished is still yielded, and then all ranks raise that exception.
    """
    groups = max(min(ranks.size, len(numbers)), 1)
    own, failure = numbers[ranks.rank % groups :: groups], None
    with ranks.mailbox() as mailbox, ranks.split(ranks.rank % groups, mailbox.alarmed) as team:
        if fork and ranks.size == 1 and min(cores, len(own)) > 1 and may_fork():
            found = _in_processes(task, own, min(cores, len(own)), stop)
        else:
            found = _in_turn(task, own, team, cores, stop)
        try:
            for item in found:
                if team.is_root:
                    mailbox.send(item)
                yield from mailbox.arrived()
        except Exception as error:
            failure = error
            mailbox.raise_alarm()
        yield from mailbox.close()
        failures = [other for other in ranks.all_gather(failure and portable(failure)) if other]
        mailbox.clear_alarms(len(failures))
    if failures:
        raise failure or failures[0]


def may_fork() -> bool:
    """A child cannot use its parent's MPI or CUDA, and may break them. On macOS it crashes in
    Accelerate. And a pool's workers may not have children."""
    import multiprocessing

    mpi = sys.modules.get("mpi4py.MPI")
    if sys.platform != "linux" or (mpi is not None and mpi.Is_initialized()):
        return False
    return not (multiprocessing.current_process().daemon or _cuda_is_in_use())


def _cuda_is_in_use() -> bool:
    """Whether this process has started on a card, through CuPy or through any other library."""
    if (cupy := sys.modules.get("cupy")) is not None:
        with suppress(RuntimeError):
            if cupy.cuda.runtime.getDeviceCount():
                return True
    for descriptor in Path("/proc/self/fd").glob("*"):
        with suppress(OSError):
            if str(descriptor.readlink()).startswith("/dev/nvidia"):
                return True
    return False


def _in_turn(
    task: Task, numbers: Sequence[int], team: Ranks, threads: int, stop: Callable[[], bool]
) -> Iterator[tuple[int, Any]]:
    for number in numbers:
        with team.in_step():
            if any(team.all_gather(stop() or team.abandoned())):
                return
            value = task(number, team, threads)
        yield number, value


def _in_processes(
    task: Task, numbers: Sequence[int], count: int, stop: Callable[[], bool]
) -> Iterator[tuple[int, Any]]:
    """Forked, so that neither the task nor the caller's script is loaded again."""
    import multiprocessing
    from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
    from concurrent.futures.process import BrokenProcessPool

    waiting, others = iter(numbers), set(multiprocessing.active_children())
    running: dict[Future[Any], int] = {}
    pool = ProcessPoolExecutor(
        count, multiprocessing.get_context("fork"), _begin, (task, os.getpid())
    )
    try:
        while not stop():
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                running |= {
                    pool.submit(_work, n): n for n in islice(waiting, 2 * count - len(running))
                }
            if not running:
                return
            done = wait(running, 0.25, FIRST_COMPLETED).done
            for future in sorted(done, key=lambda own: own.exception() is not None):
                yield running.pop(future), future.result()
    except BrokenProcessPool:
        raise OutOfMemory(
            "a worker was killed, perhaps for lack of memory; use fewer --threads"
        ) from None
    finally:
        for worker in set(multiprocessing.active_children()) - others if running else ():
            worker.kill()
        pool.shutdown(cancel_futures=True)


def _begin(task: Task, parent: int) -> None:
    """A worker leaves signals to its parent, and does not outlive it."""
    global _task
    _task = task
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _work(number: int) -> Any:
    assert _task is not None
    return _task(number, Ranks(), 1)
