"""Naming a function within an archive, and an orbital of that, as FILE:NAME[1]."""

import re
from pathlib import Path

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError

_NEGLIGIBLE = 1e-3  # of the geometric mean of two diagonal entries; it enters results squared


def split_name(name: Path) -> tuple[Path, str]:
    """FILE.h5:Delta_w/imp into the file and the place within it."""
    parts = str(name).split(":")
    for count in range(len(parts), 0, -1):
        try:
            if Path(":".join(parts[:count])).is_file():
                return Path(":".join(parts[:count])), ":".join(parts[count:])
        except OSError:
            continue
    return name, ""


def split_place(place: str) -> tuple[str, int | None]:
    """The name, and any orbital."""
    match = re.fullmatch(r"(.*?)(?:\[(\d+)(?:, ?\2)?\])?", place.strip(), re.DOTALL)
    assert match
    return match[1].strip("/"), None if match[2] is None else int(match[2])


def begins_with(path: Path, *signatures: bytes) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return file.read(8).startswith(signatures)
    except OSError:
        return False


def one_orbital(
    path: Path, name: str, matrices: Array, orbital: int | None
) -> tuple[Array, tuple[str, ...]]:
    """A diagonal entry of [frequency, a, b], and a warning if that leaves out what links it to
    other orbitals. Without an `orbital`, all must be the same."""
    count, diagonal = matrices.shape[1], np.einsum("wii->wi", matrices)
    sizes = np.abs(np.nan_to_num(matrices)).max(axis=0)
    if orbital is not None and orbital >= count:
        raise InputError(f"{path}: {name} has the orbitals 0 to {count - 1}, not {orbital}")
    alike = matrices[:, :1, :1] * np.eye(count)
    if orbital is None and not np.allclose(matrices, alike, 0, 1e-9 * sizes.max(), True):
        raise InputError(
            f"{path}: {name} is a matrix over {count} orbitals; choose one, as '{path}:{name}[0]'"
        )
    own, heights = orbital or 0, np.diag(sizes)
    links = np.maximum(sizes[own], sizes[:, own]) * (np.arange(count) != own)
    if np.all(links <= _NEGLIGIBLE * np.sqrt(heights * heights[own])):
        return diagonal[:, own], ()
    return diagonal[:, own], (
        f"the off-diagonal elements of {name} in {path} are dropped, though they reach "
        f"{links.max() / (heights[own] or 1):.0%} of its entry [{own}]. The orbitals share a lead, "
        "and the result and its errors leave out their interference",
    )


def listed(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 6 else [*names[:6], "..."])
