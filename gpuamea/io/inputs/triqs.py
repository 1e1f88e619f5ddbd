"""A hybridization function from an HDF5 archive of TRIQS."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.base.limits import MAX_FILE_BYTES, MAX_TABLE_ROWS
from gpuamea.io.archive.hdf5 import opened
from gpuamea.io.inputs.evidence import has_both_signs
from gpuamea.io.inputs.hybridization.matrices import check_causal, spectral_matrices
from gpuamea.io.inputs.imaginary_axis import REMEDY
from gpuamea.io.inputs.members import begins_with, chosen_part, listed, split_place

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ROOT = "."  # the name of a function that is the whole archive
# A name is evidence of Δ if it is one of its words, with only these beside it. So Delta_w is, and
# delta_Sigma is not.
_BESIDE = (
    r"(?:[\W_\d]|i?w|i?omega|(?:re|real)?freq|tau|dlr|im|imag|r|ret|retarded|func|function|imp|loc"
    r"|bath|lead|left|right|l|up|dn|down|in|out|input|new|old|init|initial|final|my)*"
)
_DELTA = re.compile(rf"{_BESIDE}(?:delta|δ|hybridi[sz]ation|hybrid|hyb){_BESIDE}")
_LONGEST_NAME = 40  # that is matched, since the pattern is slow on long ones
_MOST_OFFERS = 50  # functions that are read for a message; it only bounds the time
_ROUNDING = 1e-9  # of the peak, by which equal blocks may differ
_MESHES = {
    "ImFreq": "imaginary frequencies (Matsubara)",
    "ImTime": "imaginary time",
    "ReTime": "real time",
    "Legendre": "Legendre polynomials in imaginary time",
    "DLR": "the discrete Lehmann basis of the imaginary axis",
    "Product": "a product of several meshes",
    "BrZone": "a Brillouin zone",
    "BrillouinZone": "a Brillouin zone",
    "Cyc": "a lattice",
}


@dataclass(frozen=True)
class Function:
    """`values` are Im Δ, which for matrices is (Δ − Δ†)/2i; or, if the archive has only real
    numbers, those."""

    name: str
    omega: Array
    values: Array
    is_complex: bool
    warnings: tuple[str, ...]


def is_archive(path: Path) -> bool:
    return begins_with(path, _SIGNATURE)


def read_archive(path: Path, place: str, size: int | None) -> Function:
    """`place` names a group, and may end in [orbital]. A `size` demands so many orbitals."""
    group, orbital = split_place(place)
    try:
        with opened(path) as file:
            names = _choose(path, file, group, size)
            found = [_function(path, names[0], file[names[0]], orbital, size)]
            for name in names[1:]:
                other = _readable(path, file, name, orbital, size)
                if other is None or not _are_equal(found[0], other):
                    raise _choice(path, file, names, "differing functions", "choose one", size)
                found.append(other)
    except (OSError, RuntimeError) as error:  # HDF5 itself cannot make sense of it
        cause = str(error).splitlines()[0]
        raise InputError(f"{path} is truncated or damaged ({cause})") from None
    return next((function for function in found if function.warnings), found[0])


def _are_equal(one: Function, other: Function) -> bool:
    if one.values.shape != other.values.shape or not np.array_equal(one.omega, other.omega):
        return False
    return bool(np.abs(one.values - other.values).max() <= _ROUNDING * np.abs(one.values).max())


def _choose(path: Path, file: Any, group: str, size: int | None) -> list[str]:
    """The functions that the user has named, or else those whose names say that they are Δ."""
    everything = _functions_in(file)
    if not everything:
        raise InputError(f"{path} is an HDF5 file, but holds no Green's function of TRIQS")
    names = [name for name in everything if not group or f"{name}/".startswith(f"{group}/")]
    if not names:
        raise _choice(path, file, everything, f"nothing at {group!r}", "choose another", size)
    chosen = [name for name in names if _is_named_as_delta(file, name)]
    if group in names or not chosen:
        chosen = [name for name in names if group in (name, _blocks_of(file, name))]
    if not chosen and any(_is_on_real_axis(file[name]) for name in names):
        cause = "nothing that is named as a hybridization"
        raise _choice(path, file, names, cause, "if one of them is Δ, choose it", size)
    if real := [name for name in chosen if _is_on_real_axis(file[name])]:
        return real
    first = (chosen or names)[0]
    raise InputError(f"{path}: {first} is given on {_mesh_in_words(file[first])}; {REMEDY}")


def _functions_in(file: Any) -> list[str]:
    names = []

    def visit(name: str, node: Any) -> None:
        if hasattr(node, "keys") and "data" in node and "mesh" in node:
            names.append(name)

    visit(_ROOT, file)
    file.visititems(visit)
    return names


def _format(node: Any) -> str:
    words = np.ravel(node.attrs.get("Format", node.attrs.get("TRIQS_HDF5_data_scheme", [])))
    word = words[0] if words.size else ""
    return word.decode(errors="replace") if isinstance(word, bytes) else str(word)


def _blocks_of(file: Any, name: str) -> str | None:
    """The function of which this one is a block. Where an archive marks its functions, it marks
    those with blocks too."""
    parent = name.rpartition("/")[0]
    if parent and (_format(file[parent]).startswith("Block") or not _format(file[name])):
        return parent
    return parent if parent and "block_names" in file[parent] else None


def _is_named_as_delta(file: Any, name: str) -> bool:
    """By its own name, or that of the function or the list that it is a member of."""
    words = name.lower().split("/")
    while len(words) > 1 and words[-1].isdigit():
        words.pop()
    own = words[-1:]
    if _blocks_of(file, name) or re.fullmatch(_BESIDE, words[-1][:_LONGEST_NAME]):
        own += [word for word in words[:-1] if not word.isdigit()][-1:]
    return any(len(word) <= _LONGEST_NAME and _DELTA.fullmatch(word) for word in own)


def _is_on_real_axis(node: Any) -> bool:
    return _format(node["mesh"]).startswith("MeshReFreq")


def _mesh_in_words(node: Any) -> str:
    mesh = node["mesh"]
    if not (kind := _format(mesh)):
        parts = listed(list(mesh)) if hasattr(mesh, "keys") else "a plain array"
        return f"a mesh that does not name its kind (it has {parts or 'nothing'}, but no Format)"
    words = next((text for key, text in _MESHES.items() if key in kind), "another kind of mesh")
    return f"{words}, {kind}"


def _choice(
    path: Path, file: Any, names: list[str], cause: str, remedy: str, size: int | None
) -> InputError:
    """It offers only what can then be read."""
    offers = []
    for name in sorted(names, key=lambda own: not _is_named_as_delta(file, own))[:_MOST_OFFERS]:
        found = (_readable(path, file, name, orbital, size) for orbital in (None, 0, 1))
        offers += [function.name for function in found if function][:1]
    if not offers:
        return InputError(
            f"{path} has {cause}; it holds {listed(names)}, and none of those can be Δ on the real "
            "axis"
        )
    return InputError(
        f"{path} has {cause}; of what it holds, {listed(offers)} can be read; {remedy}, as "
        f"'{path}:{offers[0]}'"
    )


def _readable(
    path: Path, file: Any, name: str, orbital: int | None, size: int | None
) -> Function | None:
    with suppress(InputError):
        if _is_on_real_axis(file[name]):
            return _function(path, name, file[name], orbital, size)
    return None


def _function(path: Path, name: str, node: Any, orbital: int | None, size: int | None) -> Function:
    matrices = _matrices(f"{path}: {name}", node["data"])
    omega = _frequencies(f"{path}: {name}", node["mesh"], len(matrices))
    entry, warnings = chosen_part(path, name, matrices, orbital, size)
    name += "" if orbital is None else f"[{orbital}]"
    values = entry.imag if np.iscomplexobj(entry) else entry
    needed = values if entry.ndim == 1 else entry
    if not np.isfinite(needed).all():
        at = omega[np.argwhere(~np.isfinite(needed))[0, 0]]
        raise InputError(f"{path}: {name} is not finite at ω = {at:g}")
    if not values.any():
        raise InputError(f"{path}: the imaginary part of {name} is zero everywhere, so it has no Γ")
    if entry.ndim > 1:
        try:
            values = spectral_matrices("Δ", entry, omega)
            check_causal(values, omega)
        except InputError as error:
            raise InputError(f"{path}: in {name}, {error}") from None
    elif has_both_signs(values):
        what = "the imaginary part of" if np.iscomplexobj(entry) else "the real function"
        raise InputError(f"{path}: {what} {name} has both signs, so it is neither Im Δ nor Γ")
    return Function(name, omega, values, np.iscomplexobj(entry), warnings)


def _matrices(label: str, stored: Any) -> Array:
    """[frequency, a, b]. TRIQS keeps a complex number as two real ones, along a last axis."""
    if getattr(stored, "dtype", np.dtype(object)).kind not in "iufc" or not stored.shape:
        raise InputError(f"{label} has no array of numbers as its data")
    if len(stored) > MAX_TABLE_ROWS or stored.nbytes > MAX_FILE_BYTES:
        raise InputError(
            f"{label} is too large; the limits are {MAX_TABLE_ROWS} frequencies and "
            f"{MAX_FILE_BYTES // 2**20} MB"
        )
    data = stored[()] + 0.0
    in_pairs = "__complex__" in stored.attrs or data.ndim % 2 == 0
    if in_pairs and data.shape[1:][-1:] == (2,) and not np.iscomplexobj(data):
        data = data[..., 0] + 1j * data[..., 1]
    data = data.reshape(-1, 1, 1) if data.size == len(data) else data
    if data.ndim != 3 or not data.shape[1] == data.shape[2] > 0 or len(data) < 2:
        raise InputError(
            f"{label} has the shape {data.shape}; Δ is a number or a square matrix, at two or more "
            "frequencies"
        )
    return np.asarray(data)


def _frequencies(label: str, mesh: Any, count: int) -> Array:
    try:
        if "points" in mesh:
            omega = np.ravel(mesh["points"][()]).astype(float)
        else:
            low, high, size = (np.ravel(mesh[key][()]).item() for key in ("min", "max", "size"))
            omega = np.linspace(low, high, count if size == count else 0)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{label} has a mesh without points, and without min, max and size"
        ) from None
    if len(omega) != count or not np.isfinite(omega).all() or not np.ptp(omega):
        raise InputError(f"{label} has {count} values, but its mesh has not as many frequencies")
    return omega
