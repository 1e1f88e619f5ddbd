"""A study's file: what was asked, the baths, each stage's outcome and state, and the result."""

import platform
from collections import deque
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from gpuamea.analysis.outcome import Outcome
from gpuamea.fit.bath import AuxiliaryBath
from gpuamea.lindblad.system import LindbladSystem
from gpuamea.parallel import Ranks
from gpuamea.storage.checkpoints import gather_state, write_state
from gpuamea.storage.hdf5 import Group, read_tree, reading, write_tree, writing
from gpuamea.storage.migration import migrated
from gpuamea.trajectories.stage import Stage
from gpuamea.trees import from_tree, to_tree

_CHEAP_SECONDS = 60
_ROOM_FOR_CHEAP_STATES = 2**25  # bytes


@dataclass
class Archive:
    """All of a file but the states and tallies, which stay on the disk."""

    study: Any
    settings: dict[str, Any]
    baths: tuple[tuple[AuxiliaryBath, ...], ...] = ()
    systems: dict[str, LindbladSystem] = field(default_factory=dict)
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    result: Any = None
    progress: dict[str, Any] = field(default_factory=dict)  # of a sweep or a loop


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for package in ("gpuamea", "numpy", "scipy", "h5py", "cupy-cuda12x", "cupy-cuda13x", "mpi4py"):
        for distribution in metadata.distributions(name=package):
            found[package] = distribution.version
    return found


def read_archive(path: Path) -> Archive:
    with reading(path) as file:
        stages, version = file["stages"], int(file.attrs["format_version"])

        def read(node: Any) -> Any:
            return from_tree(migrated(read_tree(node), version))

        return Archive(
            read(file["study"]),
            read(file["settings"]),
            read(file["baths"]),
            {name: read(stages[name]["system"]) for name in stages},
            {name: read(stages[name]["outcome"]) for name in stages},
            read(file["result"]) if "result" in file else None,
            read(file["progress"]) if "progress" in file else {},
        )


def write_archive(
    path: Path,
    archive: Archive,
    ranks: Ranks,
    *,
    earlier: Path | None = None,
    running: tuple[str, Stage] | None = None,
) -> None:
    """The `running` stage's state comes from all ranks, the others' from the `earlier` file."""
    chunks = gather_state(running[1]) if running else iter(())

    def write() -> None:
        try:
            with writing(path) as file:
                parts = {
                    "study": archive.study,
                    "settings": archive.settings,
                    "versions": versions(),
                    "baths": archive.baths,
                    "progress": archive.progress,
                }
                if archive.result is not None:
                    parts["result"] = archive.result
                for key, part in parts.items():
                    write_tree(file, key, to_tree(part))
                stages = {
                    name: {"system": archive.systems[name], "outcome": outcome}
                    for name, outcome in archive.outcomes.items()
                }
                write_tree(file, "stages", to_tree(stages))
                if running:
                    write_state(file["stages"][running[0]], running[1], chunks)
                if earlier:
                    _copy_states(earlier, file, archive.outcomes)
        finally:
            deque(chunks, maxlen=0)  # the other ranks are still sending

    if not ranks.is_root:
        deque(chunks, maxlen=0)
    ranks.from_root(write)


def _copy_states(earlier: Path, file: Group, outcomes: dict[str, Outcome]) -> None:
    """Every save copies them, so a long sweep drops those of finished points that were cheap: a
    tighter tolerance simply runs these again, from the same random numbers."""
    room = _ROOM_FOR_CHEAP_STATES
    with reading(earlier) as old:
        for age, (name, outcome) in enumerate(reversed(outcomes.items())):
            key = f"stages/{name}/state"
            if key in file or key not in old:
                continue
            if age > 0 and outcome.stopped_by == "tolerance" and outcome.seconds < _CHEAP_SECONDS:
                room -= old[key]["plain/states"].nbytes + old[key]["tally/sums"].nbytes
                if room < 0:
                    continue
            old.copy(key, file["stages"][name], "state")
