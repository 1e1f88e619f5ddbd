"""One writer to a result file.

The lock is a small file beside it, since cluster file systems often have no flock. It names its
owner's process, so on the same machine the lock of a killed run is known to be stale. For other
machines the owner touches it every two seconds. An owner that was frozen for long may so lose its
lock, and must then leave the file alone.
"""

import os
import secrets
import socket
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gpuamea.base.errors import GpuameaError, InputError
from gpuamea.base.messages import LOG

_HEARTBEAT = 2.0
_SILENCE = 20.0  # seconds without a heartbeat, after which an owner elsewhere is taken to be dead
_MOMENT = 1.0  # seconds; far more than a living run needs to fill a lock, or to break one
_HELD: dict[Path, str] = {}  # the text of each lock that this process has taken


def lock_path(path: Path) -> Path:
    return path.resolve().with_name(path.resolve().name + ".lock")


@contextmanager
def writing_alone(path: Path) -> Iterator[None]:
    """Raises InputError if another run is writing to `path`. If a lock from another machine has
    gone silent, this waits to see whether it stays so."""
    lock, done = lock_path(path), threading.Event()
    text = f"{_machine()}\n{os.getpid()}\n{_birth(os.getpid())}\n{secrets.token_hex(8)}\n"
    try:
        _acquire(path, lock, text)
    except OSError as error:
        raise InputError(f"cannot write {lock}: {error.strerror}") from None

    def beat() -> None:
        while not done.wait(_HEARTBEAT) and not is_lost(path):
            with suppress(OSError):
                os.utime(lock)

    _HELD[lock] = text
    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        _HELD.pop(lock, None)
        with suppress(OSError):
            if lock.read_text() == text:
                lock.unlink()


def is_lost(path: Path) -> bool:
    """Whether this process took the lock of `path`, and has it no longer."""
    if (text := _HELD.get(lock := lock_path(path))) is None:
        return False
    try:
        return lock.read_text(errors="replace") != text
    except FileNotFoundError:
        return True
    except OSError:  # a file system that does not answer proves nothing
        return False


def require_lock(path: Path) -> None:
    if is_lost(path):
        raise GpuameaError(
            f"this run has lost {lock_path(path).name}, so another may be writing to {path}; it "
            "has stopped, and has left that file as it is"
        )


def _acquire(path: Path, lock: Path, text: str) -> None:
    for _ in range(100):
        with suppress(FileExistsError), lock.open("x") as file:
            file.write(text)
            return
        with suppress(FileNotFoundError):
            found = lock.read_text(errors="replace")
            if owner := _living_owner(lock, found):
                raise InputError(
                    f"{path} is being written by another run ({owner}); wait for it to end, or "
                    "choose another --output"
                )
            if found or _age(lock) > _MOMENT:  # else its owner may be just about to fill it
                _break(lock, found)
        time.sleep(0.02)
    raise InputError(f"cannot take the lock {lock}; remove it if no other run is writing")


def _break(lock: Path, stale: str) -> None:
    """Only one run at a time may do so, or it could remove the lock that another has just made."""
    guard = lock.with_name(lock.name + ".breaking")
    try:
        guard.mkdir()
    except FileExistsError:
        if _age(guard) > _MOMENT:
            guard.rmdir()
        return
    try:
        if lock.read_text(errors="replace") == stale:
            lock.unlink()
    finally:
        guard.rmdir()


def _living_owner(lock: Path, text: str) -> str | None:
    if not text:
        return None
    machine, process, birth, *_ = [*text.split("\n"), "", ""]
    if not process.isdigit():
        raise InputError(f"{lock} is in the way, and is not a lock of gpuamea; move it")
    if machine == _machine() and birth != "None":
        return f"process {process}" if str(_birth(int(process))) == birth else None
    host = machine.split()[0]
    return f"on {host}" if _beats(lock, text, host) else None


def _beats(lock: Path, text: str, host: str) -> bool:
    """Waits for the next heartbeat, until the silence has lasted long enough."""
    last, announced = lock.stat().st_mtime_ns, False
    deadline = time.monotonic() + _SILENCE - max(_age(lock), 0)
    while time.monotonic() < deadline:
        # Opening it also makes a network file system renew what it knows of the file.
        if lock.read_text(errors="replace") != text or lock.stat().st_mtime_ns != last:
            return True
        if not announced and _age(lock) > 1.5 * _HEARTBEAT:
            LOG.info(f"the run on {host} that holds {lock.name} has gone silent; waiting for it")
            announced = True
        time.sleep(_HEARTBEAT / 20)
    return False


def _age(path: Path) -> float:
    """By the file system's own clock."""
    with tempfile.TemporaryFile(dir=path.parent) as now:
        return os.fstat(now.fileno()).st_mtime - path.stat().st_mtime


def _machine() -> str:
    """Within which process numbers mean the same."""
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/proc/self/ns/pid').readlink()}"
    return socket.gethostname()


def _birth(process: int) -> str | None:
    """When a living process started, which tells it from a later one with its number."""
    with suppress(OSError):
        state, *fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
        return None if state in "ZX" else fields[18]
    return None
