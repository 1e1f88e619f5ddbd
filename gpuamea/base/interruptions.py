"""How long loops learn that they must end: they call `look_up`, and a run says what it watches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from gpuamea.base.errors import GpuameaError

Watch = Callable[[], str | None]  # gives the reason to end, if there is one
_WATCHES: ContextVar[tuple[Watch, ...]] = ContextVar("watches", default=())


class CutShort(GpuameaError):
    """Work has ended before its answer. The `reason` is that of a watch."""

    @property
    def reason(self) -> str:
        return str(self.args[0])


@contextmanager
def watching(watch: Watch) -> Iterator[None]:
    """A thread that is started within it needs a copy of the context."""
    token = _WATCHES.set((*_WATCHES.get(), watch))
    try:
        yield
    finally:
        _WATCHES.reset(token)


def look_up() -> None:
    """Raises CutShort if a watch says so. It costs about a microsecond."""
    for watch in _WATCHES.get():
        if reason := watch():
            raise CutShort(reason)
