"""Stated limits, and how much memory and how many cores this process may use."""

import os
from functools import lru_cache
from pathlib import Path

from gpuamea.base.errors import InputError

MAX_MODES = 26
MAX_EXACT_MODES = 13
MAX_BATH_SITES = 16
MAX_TRAJECTORIES = 2**20
MAX_THREADS = 4096
MAX_TWO_BODY_ENTRIES = 30_000  # all of 13 orbitals
MAX_MATSUBARA = 10_000
MAX_TIMES = 8192
MAX_FREQUENCIES = 10_001
MAX_IV_POINTS = 1000
MAX_SWEEP_POINTS = 100_000
MAX_TABLE_ROWS = 2_000_000
MAX_FILE_BYTES = 256 * 2**20
MAX_ENERGY = 1e30
MAX_STIFFNESS = 5e7  # U over Γ; beyond it, the slowest rates drown in the rounding of U
_NO_LIMIT = 2**62  # bytes; a cgroup of version 1 without a limit reports more


def available_cores() -> int:
    """The affinity mask, which MPI launchers and queues set, capped by a cgroup's CPU quota."""
    has_mask = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_mask else os.cpu_count() or 1
    for folder in _cgroups("cpu"):
        quota = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and quota[0] > 0:
            cores = min(cores, -(-quota[0] // quota[1]))
    return cores


def available_memory(root: Path = Path("/")) -> int:
    """Bytes that can still be had: the least that the machine and any cgroup above us leave."""
    machine = _table(root / "proc/meminfo").get("MemAvailable:")
    total = 1024 * machine if machine else os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    limits = [total]
    for folder in _cgroups("memory", root):
        own = _numbers(folder / "memory.max") or _numbers(folder / "memory.limit_in_bytes")
        if own and own[0] < _NO_LIMIT:
            usage = _table(folder / "memory.stat")  # the file cache gives way, so it does not count
            limits.append(own[0] - usage.get("anon", usage.get("total_rss", 0)))
    return max(min(limits), 0)


def require_memory(needed: float, what: str, remedy: str, available: float | None = None) -> None:
    available = available_memory() if available is None else available
    if needed > available:
        raise InputError(
            f"{what} needs about {needed / 1e9:.3g} GB of memory, but {available / 1e9:.3g} GB "
            f"are available; {remedy}"
        )


def keep_freed_memory() -> None:
    """glibc hands freed memory back to the system, and must then fault it in again; that is a
    fifth of a fit's time. But it keeps up to twice the largest block that was ever freed."""
    bytes(8 * 2**20)


def _cgroups(controller: str, root: Path = Path("/")) -> list[Path]:
    """This process's cgroup folders, of either version, and all their parents."""
    return _folders(_text(root / "proc/self/cgroup"), controller, root)


@lru_cache(maxsize=4)
def _folders(memberships: str, controller: str, root: Path) -> list[Path]:
    folders = []
    for line in memberships.splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            inside = Path(path.lstrip("/"))
            base = root / "sys/fs/cgroup" / controllers
            folders += [base / part for part in (inside, *inside.parents)]
    return folders


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _numbers(path: Path) -> list[int]:
    words = _text(path).split()
    return [int(word) for word in words] if all(w.lstrip("-").isdigit() for w in words) else []


def _table(path: Path) -> dict[str, int]:
    rows = (line.split() for line in _text(path).splitlines())
    return {row[0]: int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}
