"""One writer to a result file.

The lock is a small file beside it, since cluster file systems often have no flock. It names its
owner's process, so on the same machine the lock of a killed run is known to be stale. For other
machines the owner touches it every two seconds.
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

from gpuamea.errors import InputError

_HEARTBEAT = 2.0
_SILENCE = 20.0  # seconds without a heartbeat, after which an owner elsewhere is taken to be dead


def lock_path(path: Path) -> Path:
    return path.resolve().with_name(path.resolve().name + ".lock")


@contextmanager
def writing_alone(path: Path) -> Iterator[None]:
    """Raises InputError at once if another run is writing to `path`."""
    lock, done = lock_path(path), threading.Event()
    text = f"{_machine()}\n{os.getpid()}\n{_birth(os.getpid())}\n{secrets.token_hex(8)}\n"
    try:
        _acquire(path, lock, text)
    except OSError as error:
        raise InputError(f"cannot write {lock}: {error.strerror}") from None

    def beat() -> None:
        while not done.wait(_HEARTBEAT):
            with suppress(OSError):
                os.utime(lock)

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        with suppress(OSError):
            if lock.read_text() == text:
                lock.unlink()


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
            if found or _age(lock) > 1:  # else its owner may be just about to fill it
                _break(lock, found)
        time.sleep(0.02)
    raise InputError(f"cannot take the lock {lock}; remove it if no other run is writing")


def _break(lock: Path, stale: str) -> None:
    """Only one run at a time may do so, or it could remove the lock that another has just made."""
    guard = lock.with_name(lock.name + ".breaking")
    try:
        guard.mkdir()
    except FileExistsError:
        if _age(guard) > 1:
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
    age = _age(lock)
    return f"on {machine.split()[0]}, last seen {age:.0f} s ago" if age < _SILENCE else None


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
