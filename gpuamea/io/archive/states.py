"""Where the states of a run's stages lie, so that a save costs only the stage that is running.

They are in the folder FILE.states, one file for each rank and stage, and are written once. A file
there counts only when the result file names it, so a kill at any moment leaves the last checkpoint
whole. States that are small move into the result file when the run ends; and a single rank keeps
its running stage there.
"""

import re
import secrets
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gpuamea.base.errors import GpuameaError
from gpuamea.base.messages import LOG
from gpuamea.base.paths import partial_path
from gpuamea.io.archive.contents import read_value
from gpuamea.io.archive.hdf5 import Group, reading, writing
from gpuamea.io.archive.lock import require_lock

ROOM_IN_RESULT = 2**28  # bytes
_SET_ASIDE = "-result.h5"
_OURS = re.compile(r"[0-9a-f]{16}-\d+\.h5(\.partial)?")


@dataclass(frozen=True)
class Part:
    """Where one rank's part of a state lies. The first also holds what belongs to all."""

    file: Path
    group: str

    def read(self, key: str, default: Any = None) -> Any:
        with reading(self.file) as file:
            if default is not None and key not in file[self.group]:
                return default
            return read_value(file[f"{self.group}/{key}"])


def folder_of(path: Path) -> Path:
    return path.resolve().with_name(path.resolve().name + ".states")


def named_states(path: Path) -> dict[str, tuple[Part, ...]]:
    """By stage: the parts that the result file names, whether or not their files can be seen."""
    found = {}
    with reading(path) as file:
        for name, stage in file["stages"].items():
            groups = [f"stages/{name}/{key}" for key in stage if re.fullmatch(r"state(_\d+)?", key)]
            parts = [Part(path, group) for group in groups]
            for own in stage.get("state_files", ()):
                parts.append(Part(folder_of(path) / Path(own.decode()).name, "state"))
            if parts:
                found[name] = tuple(parts)
    return found


def stored_states(path: Path) -> dict[str, tuple[Part, ...]]:
    """Those that are whole. The stage of any other starts again, and users are told."""
    whole = {}
    for name, parts in named_states(path).items():
        missing = [part.file for part in parts if not part.file.is_file()]
        if not missing:
            whole[name] = parts
            continue
        text = f"Warning: {missing[0]} is missing, so the stage {name!r} starts again"
        if len(missing) < len(parts):
            copy = _set_aside(path, missing[0])
            text += f". To go on from its state after all, restore that and copy {copy} to {path}"
        LOG.warning(text)
    return whole


def _set_aside(path: Path, missing: Path) -> Path:
    """A copy of the result file, which keeps all the files that it names from being cleared."""
    copy = missing.with_name(missing.name.partition("-")[0] + _SET_ASIDE)
    try:
        if not copy.exists():
            shutil.copyfile(path, partial_path(copy))
            partial_path(copy).replace(copy)
    except OSError as error:
        raise GpuameaError(
            f"{missing} is missing, and {copy} cannot be written: {error.strerror}"
        ) from None
    return copy


class States:
    """Those of the result file at `path`. All ranks know the `parts`; only the root moves them."""

    def __init__(self, path: Path, parts: dict[str, tuple[Part, ...]]) -> None:
        self.path, self.folder, self.parts = path, folder_of(path), parts

    def write(self, name: str, write_part: Callable[[Group], None], ranks: Any) -> None:
        """By all `Ranks`, each its own part."""
        token = ranks.from_root(self._new_token)
        parts = tuple(Part(self.folder / f"{token}-{k}.h5", "state") for k in range(ranks.size))

        def write_own() -> None:
            with writing(parts[ranks.rank].file) as file:
                write_part(file)

        try:
            ranks.on_each(write_own)
        except GpuameaError as error:
            kept = "; the file from before is intact" if self.path.exists() else ""
            raise GpuameaError(f"{error}{kept}") from None
        self.parts[name] = parts

    def enter(self, stages: Group, last: bool) -> dict[str, tuple[Part, ...]]:
        """Names or includes the states in a new result file. Returns where they will be."""
        places, room = {}, ROOM_IN_RESULT if last else 0
        for name, parts in self.parts.items():
            if name not in stages or "state" in stages[name]:
                continue
            if room and (size := sum(map(_size, parts))) <= room:
                keys, room = ["state", *(f"state_{k}" for k in range(1, len(parts)))], room - size
                for part, key in zip(parts, keys, strict=True):
                    _copy(part, stages[name], key)
                places[name] = tuple(Part(self.path, f"stages/{name}/{key}") for key in keys)
            else:
                places[name] = tuple(self._in_folder(part) for part in parts)
                stages[name]["state_files"] = [part.file.name for part in places[name]]
        return places

    def clear_unnamed(self) -> None:
        """Removes our files that no result file names, and the folder if it is empty. If the
        result file cannot be read, nothing is removed."""
        with suppress(OSError, GpuameaError):
            files, kept = list(self.folder.iterdir()), set[str]()
            for result in (self.path, *(own for own in files if own.name.endswith(_SET_ASIDE))):
                kept |= {part.file.name for own in named_states(result).values() for part in own}
            require_lock(self.path)
            for file in files:
                if file.name not in kept and _OURS.fullmatch(file.name):
                    file.unlink()
            self.folder.rmdir()

    def _in_folder(self, part: Part) -> Part:
        if part.file.parent == self.folder:
            return part
        with writing(path := self.folder / f"{self._new_token()}-0.h5") as file:
            _copy(part, file, "state")
        return Part(path, "state")

    def _new_token(self) -> str:
        require_lock(self.path)
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise GpuameaError(f"cannot write {self.folder}: {error.strerror}") from None
        return secrets.token_hex(8)


def _copy(part: Part, parent: Group, key: str) -> None:
    with reading(part.file) as source:
        source.copy(part.group, parent, key)


def _size(part: Part) -> int:
    import h5py

    nodes: list[Any] = []
    with reading(part.file) as file:
        file[part.group].visititems(lambda _, node: nodes.append(node))
        return sum(node.id.get_storage_size() for node in nodes if isinstance(node, h5py.Dataset))
