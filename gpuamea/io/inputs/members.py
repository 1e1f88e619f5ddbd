"""Choosing a function within an archive, and its whole matrix or one orbital, as FILE:NAME[1]."""

import re
from pathlib import Path

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError

_NEGLIGIBLE = 1e-3  # of the geometric mean of two diagonal entries; it enters results squared
_ROUNDING = 1e-9  # of the largest entry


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


def is_scalar(matrices: Array, tolerance: float = _ROUNDING) -> bool:
    """Whether [frequency, a, b] is a multiple of the identity."""
    alike = matrices[:, :1, :1] * np.eye(matrices.shape[1])
    largest = np.abs(np.nan_to_num(matrices)).max()
    return bool(np.allclose(matrices, alike, 0, tolerance * largest, equal_nan=True))


def orbitals_key(size: int) -> str:
    return f"orbitals = {list(range(size))}"


def wrong_size(found: int, wanted: int, one_entry: str = "") -> str:
    """What follows the name of a function in a refusal. `one_entry` says how to take only one."""
    if found == 1:
        return (
            f"is one function, but `orbitals` asks for a matrix over {wanted}; to put one "
            "function on several orbitals, give `couplings`"
        )
    if wanted == 1:
        return (
            f"is a matrix over {found} orbitals, but one function is needed here; give the lead "
            f"`{orbitals_key(found)}` and no couplings, or {one_entry}"
        )
    return f"is a matrix over {found} orbitals, but `orbitals` asks for {wanted}"


def chosen_part(
    path: Path, name: str, matrices: Array, orbital: int | None, size: int | None
) -> tuple[Array, tuple[str, ...]]:
    """Of [frequency, a, b], with any warnings: the diagonal entry of an `orbital`, or else all.
    A multiple of the identity is a number, unless a matrix over `size` orbitals is demanded."""
    count = matrices.shape[1]
    if orbital is not None:
        if size not in (None, 1):
            raise InputError(
                f"{path}: {name}[{orbital}] is one entry, but `orbitals` asks for a matrix; leave "
                f"out [{orbital}]"
            )
        return _one_orbital(path, name, matrices, orbital)
    if size in (None, 1) and is_scalar(matrices):
        return matrices[:, 0, 0], ()
    if size not in (None, count):
        cause = wrong_size(count, size or 0, f"choose one, as '{path}:{name}[0]'")
        raise InputError(f"{path}: {name} {cause}")
    return matrices, ()


def _one_orbital(path: Path, name: str, matrices: Array, own: int) -> tuple[Array, tuple[str, ...]]:
    """With a warning if that leaves out what links it to other orbitals."""
    count, diagonal = matrices.shape[1], np.einsum("wii->wi", matrices)
    if own >= count:
        raise InputError(f"{path}: {name} has the orbitals 0 to {count - 1}, not {own}")
    sizes = np.abs(np.nan_to_num(matrices)).max(axis=0)
    heights = np.diag(sizes)
    links = np.maximum(sizes[own], sizes[:, own]) * (np.arange(count) != own)
    if np.all(links <= _NEGLIGIBLE * np.sqrt(heights * heights[own])):
        return diagonal[:, own], ()
    return diagonal[:, own], (
        f"the off-diagonal elements of {name} in {path} are dropped, though they reach "
        f"{links.max() / (heights[own] or 1):.0%} of its entry [{own}]. The orbitals share a lead, "
        "and the result and its errors leave out their interference. To keep it, give one lead "
        f"the whole matrix, without [{own}] and with `{orbitals_key(count)}`",
    )


def listed(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 6 else [*names[:6], "..."])
