"""A study's file: what was asked, the baths, each stage's outcome and state, and the result."""

import platform
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

from gpuamea.base.serialisation import from_tree, to_tree
from gpuamea.io.archive.hdf5 import Group, read_tree, reading, write_tree, writing
from gpuamea.io.archive.migration import migrated
from gpuamea.lindblad.system import LindbladSystem
from gpuamea.models.bath import AuxiliaryBath
from gpuamea.statistics.outcome import Outcome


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
    named_baths: dict[str, tuple[tuple[AuxiliaryBath, ...], ...]] = field(default_factory=dict)


@cache
def versions() -> dict[str, str]:
    from importlib import metadata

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
            read(file["named_baths"]) if "named_baths" in file else {},
        )


def write_archive(
    path: Path, archive: Archive, add_states: Callable[[Group], None] | None = None
) -> None:
    """`add_states` gets the group of the stages."""
    parts = {
        "study": archive.study,
        "settings": archive.settings,
        "versions": versions(),
        "baths": archive.baths,
        "named_baths": archive.named_baths,
        "progress": archive.progress,
        "stages": {
            name: {"system": archive.systems[name], "outcome": outcome}
            for name, outcome in archive.outcomes.items()
        },
    }
    with writing(path) as file:
        for key, part in (
            parts | ({} if archive.result is None else {"result": archive.result})
        ).items():
            write_tree(file, key, to_tree(part))
        if add_states:
            add_states(file["stages"])
