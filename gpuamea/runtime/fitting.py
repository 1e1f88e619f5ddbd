"""Running fits: on all ranks and cores, and only once for a file."""

import time
from collections.abc import Sequence
from typing import Any, Protocol

from gpuamea.base.errors import GpuameaError
from gpuamea.base.interruptions import CutShort, watching
from gpuamea.runtime.session import Session
from gpuamea.runtime.workers import spread


class Request(Protocol):
    def fit(self) -> Any: ...


def fit_all(
    session: Session, requests: Sequence[Request], name: str | None = None
) -> tuple[Any, ...]:
    """Those in the file, if it has them: a run goes on with the baths that it began with. They are
    kept in the order of the requests, or by `name` where that order depends on answers."""
    archive, first = session.archive, session.fits_taken
    if name is not None and requests:
        if name not in archive.named_baths:
            archive.named_baths[name] = _fit(session, requests)
        return archive.named_baths[name]
    session.fits_taken += len(requests)
    if len(archive.baths) < session.fits_taken:
        archive.baths = (*archive.baths[:first], *_fit(session, requests))
    return archive.baths[first : session.fits_taken]


def _fit(session: Session, requests: Sequence[Request]) -> tuple[Any, ...]:
    def fit(number: int, *_: object) -> Any:
        try:
            return requests[number].fit()
        except GpuameaError as error:
            return error

    session.log.report(f"fitting {len(requests)} bath(s)", 0)
    ranks, clock, numbers = session.ranks, session.clock, range(len(requests))
    began, fork = time.monotonic(), len(requests) > 2
    watch = session.reason_to_end if session.may_end_fits else lambda: None
    with watching(watch):
        found = dict(spread(fit, numbers, ranks, session.threads, fork, lambda: bool(watch())))
    clock.add_fit(time.monotonic() - began, also_outside=not session.may_end_fits)
    session.agree()
    if not session.outer and ranks.from_root(lambda: clock.fitting > max(clock.limit, 1)):
        session.log.note("the fit alone took longer than the time limit; a fit is never cut short")

    def in_order() -> tuple[Any, ...]:
        for item in found.values():
            if isinstance(item, GpuameaError):
                raise item
        if len(found) < len(requests):
            raise CutShort(session.ending)
        return tuple(found[number] for number in numbers)

    return ranks.from_root(in_order)
