"""Where the states of a run's stages lie, so that a save costs only the stage that is running.

They are in the folder FILE.states, one file for each rank and stage, and are written once. A file
there counts only when the result file names it, so a kill at any moment leaves the last checkpoint
whole. States that are small move into the result file when the run ends; and a single rank keeps
its running stage there.
"""

import re
import secrets
from contextlib import suppress
from pathlib import Path

import h5py

from gpuamea.errors import GpuameaError
from gpuamea.storage.checkpoints import Part, write_part
from gpuamea.storage.hdf5 import Group, reading, writing
from gpuamea.trajectories.stage import Stage

ROOM_IN_RESULT = 2**28  # bytes
_OURS = re.compile(r"[0-9a-f]{16}-\d+\.h5(\.partial)?")


def folder_of(path: Path) -> Path:
    return path.resolve().with_name(path.resolve().name + ".states")


def stored_states(path: Path) -> dict[str, tuple[Part, ...]]:
    """By stage. A state whose files are not all there is left out; its stage then starts again."""
    found = {}
    with reading(path) as file:
        for name, stage in file["stages"].items():
            groups = [f"stages/{name}/{key}" for key in stage if re.fullmatch(r"state(_\d+)?", key)]
            files = [
                folder_of(path) / Path(own.decode()).name for own in stage.get("state_files", ())
            ]
            parts = (
                *(Part(path, group) for group in groups),
                *(Part(own, "state") for own in files),
            )
            if parts and all(part.file.is_file() for part in parts):
                found[name] = parts
    return found


class States:
    """Those of the result file at `path`. All ranks know the `parts`; only the root moves them."""

    def __init__(self, path: Path, parts: dict[str, tuple[Part, ...]]) -> None:
        self.path, self.folder, self.parts = path, folder_of(path), parts

    def write(self, name: str, stage: Stage) -> None:
        """By all ranks, each its own part."""
        ranks = stage.ranks
        token = ranks.from_root(self._new_token)

        def write_own() -> None:
            with writing(self.folder / f"{token}-{ranks.rank}.h5") as file:
                write_part(file, stage)

        try:
            ranks.on_each(write_own)
        except GpuameaError as error:
            raise GpuameaError(
                f"{error}{'; the file from before is intact' * self.path.exists()}"
            ) from None
        self.parts[name] = tuple(
            Part(self.folder / f"{token}-{k}.h5", "state") for k in range(ranks.size)
        )

    def enter(self, stages: Group, last: bool) -> dict[str, tuple[Part, ...]]:
        """Names or includes the states in a new result file, and returns where they will then
        be."""
        places, room = {}, ROOM_IN_RESULT * last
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
        """Removes our files that the result file does not name, and the folder if it is empty."""
        with suppress(OSError, GpuameaError):
            named = stored_states(self.path) if self.path.exists() and self.folder.exists() else {}
            kept = {part.file for parts in named.values() for part in parts}
            for file in self.folder.iterdir():
                if file not in kept and _OURS.fullmatch(file.name):
                    file.unlink()
            self.folder.rmdir()

    def _in_folder(self, part: Part) -> Part:
        if part.file.parent == self.folder:
            return part
        with writing(path := self.folder / f"{self._new_token()}-0.h5") as file:
            _copy(part, file, "state")
        return Part(path, "state")

    def _new_token(self) -> str:
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise GpuameaError(f"cannot write {self.folder}: {error.strerror}") from None
        return secrets.token_hex(8)


def _copy(part: Part, parent: Group, key: str) -> None:
    with reading(part.file) as source:
        source.copy(part.group, parent, key)


def _size(part: Part) -> int:
    sizes: list[int] = []
    with reading(part.file) as file:
        file[part.group].visititems(
            lambda _, node: (
                sizes.append(node.id.get_storage_size()) if isinstance(node, h5py.Dataset) else None
            )
        )
    return sum(sizes)
