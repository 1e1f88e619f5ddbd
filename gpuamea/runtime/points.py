"""Many small runs within one: the points of a sweep, and the iterations of a loop.

Each gets a session of its own, which has no file and shares the signals of the whole.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any, TypeVar

from gpuamea.base.errors import GpuameaError, OutOfMemory
from gpuamea.base.interruptions import CutShort
from gpuamea.io.archive.contents import Archive
from gpuamea.runtime.clock import NO_TIME
from gpuamea.runtime.ranks import Ranks
from gpuamea.runtime.session import Session
from gpuamea.runtime.workers import may_fork, spread

_Value = TypeVar("_Value")
Work = Callable[[Session, int], _Value]  # of a point's session and its number
_SEED_STEP = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio, so that no two seeds are close
_ITERATIONS_IN_A_LIMIT = 4  # each gets that part of the time that is left; set by judgement


def each_point(
    session: Session,
    work: Work[_Value],
    numbers: Sequence[int],
    *,
    share_time: bool,
    device: str,
    same_file: bool = False,
) -> Iterator[tuple[int, _Value]]:
    """Yields on the root the points that have finished, until the run is stopped. Unless they
    `share_time`, each takes what it needs until none is left. With `same_file`, a point has the
    run's seed and a copy of its stages, and yields even if it was cut short."""
    if not session.is_live:
        return
    fork = device == "cpu" and session.ranks.size == 1 and may_fork()
    at_once, clock = session.threads if fork else session.ranks.size, session.clock
    waiting = {number: len(numbers) - place for place, number in enumerate(numbers)}

    def task(number: int, ranks: Ranks, threads: int) -> _Value | None:
        share = min(ranks.all_gather(clock.left())) / math.ceil(waiting[number] / at_once)
        limit = share if share_time else clock.limit
        inner = _inner(session, ranks, None if same_file else number, limit, threads, device)
        return work(inner, number) if same_file else _whole(inner, work, number)

    def stop() -> bool:
        return session.must_stop() or (clock.overdue() if share_time else clock.left() < 0)

    session.arm()
    session.saver.save()
    try:
        for number, found in spread(task, numbers, session.ranks, session.threads, fork, stop):
            if found is not None:
                yield number, found
                session.saver.save_progress(session.signals.checkpoint_due())
    except Exception as error:  # all ranks have it, and the finished points are not lost
        if session.ranks.is_root:
            with suppress(GpuameaError):
                session.saver.save(alone=True)
        if not isinstance(error, MemoryError):
            raise
        cause = str(error) if isinstance(error, GpuameaError) else "a point ran out of memory"
        if session.saver.path:
            cause += f"; the finished points are in {session.saver.path}, for `resume`"
        raise OutOfMemory(cause) from None
    session.agree()


def gather_stages(session: Session, work: Work[object], count: int) -> None:
    """Gives groups of ranks different points, and brings their stages into the run's file. When the
    study then goes through its points, it has all the answers."""
    archive, device = session.archive, session.sampling.device

    def stages(inner: Session, number: int) -> tuple[dict[str, Any], ...]:
        work(inner, number)
        own = inner.archive
        outcomes = {name: own.outcomes[name] for name in own.systems if name in own.outcomes}
        return own.systems, outcomes, own.named_baths

    found = each_point(
        session, stages, range(count), share_time=True, device=device, same_file=True
    )
    for done, (_, (systems, outcomes, baths)) in enumerate(found, 1):
        archive.systems |= systems
        archive.outcomes |= outcomes
        archive.named_baths |= baths
        session.done_elsewhere |= outcomes.keys()
        session.log.report(f"{done} of {count} points", done / count)
    shared = archive.outcomes, archive.named_baths, archive.settings, session.done_elsewhere
    shared = session.ranks.from_root(lambda: shared)
    archive.outcomes, archive.named_baths, archive.settings, session.done_elsewhere = shared
    archive.settings.get("run", {})["ranks"] = session.ranks.size


def iterations(session: Session, work: Work[_Value], first: int) -> Iterator[_Value]:
    """One run after the other on all ranks, numbered from `first`, until the whole is stopped."""
    number = first
    while True:
        session.agree()
        if session.stopped or (number > first and session.seconds_left() <= 0):
            return
        if number:  # there is something to save
            session.arm()
        limit = max(session.seconds_left(), session.clock.limit / 2) / _ITERATIONS_IN_A_LIMIT
        device = session.sampling.device
        inner = _inner(session, session.ranks, number, limit, session.threads, device)
        session.log.report(f"iteration {number + 1}", 0)
        found = _whole(inner, work, number, ends_fits=number > 0)
        session.agree()
        if found is None:
            return
        yield found
        number += 1


def _inner(
    outer: Session, ranks: Ranks, number: int | None, limit: float, threads: int, device: str
) -> Session:
    """With a `number`, it has its own seed and starts afresh."""
    seed, archive = outer.archive.settings["seed"], outer.archive
    sampling = replace(
        outer.sampling,
        seed=seed if number is None else (seed + (number + 1) * _SEED_STEP) % 2**64,
        threads=threads,
        device=device,
        output=None,
        time_limit=max(limit, NO_TIME) if limit < math.inf else None,
    )
    if number is None:
        copies = dict(archive.outcomes), dict(archive.named_baths)
        archive = replace(archive, systems={}, outcomes=copies[0], named_baths=copies[1])
    else:
        archive = Archive(None, sampling._settings())
    return Session(archive, sampling, ranks, outer=outer)


def _whole(
    inner: Session, work: Work[_Value], number: int, ends_fits: bool = True
) -> _Value | None:
    """The result, unless it was cut short."""
    with suppress(CutShort), inner.interruptible() if ends_fits else nullcontext():
        found = work(inner, number)
        return None if inner.stopped or inner.cut_short else found
    return None
