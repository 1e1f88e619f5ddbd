"""A hybridization function from an HDF5 archive of TRIQS."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from gpuamea.arrays import Array
from gpuamea.errors import InputError
from gpuamea.inputs.imaginary_axis import REMEDY
from gpuamea.limits import MAX_TABLE_ROWS

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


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


def is_archive(path: Path) -> bool:
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        with path.open("rb") as file:
            return file.read(len(_SIGNATURE)) == _SIGNATURE
    except OSError:
        return False


def read_archive(path: Path, place: str) -> tuple[Array, Array, str]:
    """ω, Im Δ and what was read. `place` names a group, and may end in [orbital]."""
    import h5py

    match = re.fullmatch(r"(.*?)(?:\[(\d+)\])?", place)
    assert match
    group, orbital = match[1].strip("/"), match[2]
    try:
        with h5py.File(path, "r", locking=False) as file:
            names = _choose(path, file, group)
            functions = [_function(path, name, file[name or "/"], orbital) for name in names]
    except (OSError, KeyError, TypeError, IndexError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"{path} is damaged, or no TRIQS archive ({str(error).splitlines()[0]})"
        ) from None
    omega, values = functions[0]
    if not all(
        np.array_equal(omega, x) and np.allclose(values, y, 1e-9, 0) for x, y in functions[1:]
    ):
        raise InputError(f"{path} holds {_listed(names)}; choose one, as {path}:{names[0]}")
    return omega, values, names[0] + f"[{orbital}]" * bool(orbital)


def _choose(path: Path, file: Any, group: str) -> list[str]:
    meshes: dict[str, str] = {}

    def visit(name: str, node: Any) -> None:
        if hasattr(node, "keys") and "data" in node and "mesh" in node:
            attributes = node["mesh"].attrs
            scheme = np.ravel(
                attributes.get("Format", attributes.get("TRIQS_HDF5_data_scheme", ""))
            )[0]
            meshes[name] = scheme.decode() if isinstance(scheme, bytes) else str(scheme)

    visit("", file)
    file.visititems(visit)
    if not meshes:
        raise InputError(f"{path} is an HDF5 file, but holds no Green's function of TRIQS")
    names = [name for name in meshes if not group or f"{name}/".startswith(f"{group}/")]
    if not names:
        raise InputError(
            f"{path} has no Green's function at {group!r}; it holds {_listed(list(meshes))}"
        )
    hybridizations = [name for name in names if re.search(r"(?i)delta|hyb", name)]
    names = names if group else hybridizations or names
    real = [name for name in names if meshes[name].startswith("MeshReFreq")]
    if not real:
        kind = meshes[names[0]]
        axis = (
            "imaginary frequencies (Matsubara)"
            if "ImFreq" in kind
            else "imaginary time"
            if "ImTime" in kind
            else "another mesh"
        )
        raise InputError(f"{path}: {names[0]} is given on {axis}, {kind}; {REMEDY}")
    if (
        not group
        and not hybridizations
        and re.search(r"(?i)(^|/)(g0?|sigma|a|chi)(_|/|$|loc|imp)", real[0])
    ):
        raise InputError(
            f"{path} holds {_listed(real)}, but nothing that is named as a hybridization; if one "
            f"is, choose it, as {path}:{real[0]}"
        )
    return real


def _function(path: Path, name: str, node: Any, orbital: str | None) -> tuple[Array, Array]:
    mesh, stored = node["mesh"], node["data"]
    if len(stored) > MAX_TABLE_ROWS:
        raise InputError(f"{path}: {name} has too many frequencies; the limit is {MAX_TABLE_ROWS}")
    omega = (
        mesh["points"][()]
        if "points" in mesh
        else np.linspace(mesh["min"][()], mesh["max"][()], int(mesh["size"][()]))
    )
    data = stored[()]
    data = data if np.iscomplexobj(data) else data[..., 0] + 1j * data[..., 1]
    matrices = data[:, None, None] if data.ndim == 1 else data
    diagonal = np.einsum("wii->wi", matrices).imag
    if orbital is not None and int(orbital) >= diagonal.shape[1]:
        raise InputError(
            f"{path}: {name} has the orbitals 0 to {diagonal.shape[1] - 1}, not {orbital}"
        )
    if orbital is None and not np.allclose(
        matrices, matrices[:, :1, :1] * np.eye(diagonal.shape[1]), 0, 1e-9 * np.abs(data).max()
    ):
        raise InputError(
            f"{path}: {name} is a matrix over {diagonal.shape[1]} orbitals; choose one, as "
            f"'{path}:{name}[0]'"
        )
    return np.asarray(omega, float).reshape(len(data)), diagonal[:, int(orbital or 0)]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:6]) + ", ..." * (len(names) > 6)
