"""From the entries of a matrix Δ to its Hermitian parts Γ and Im Δ^K."""

from itertools import combinations

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.io.inputs.columns import Table
from gpuamea.io.inputs.evidence import Doubt, main_sign
from gpuamea.io.inputs.hybridization.doubts import SAME_SPECTRUM, are_alike, check_units
from gpuamea.io.inputs.hybridization.entries import REAL_KELDYSH, RETARDED, Entry, EntryColumn
from gpuamea.io.inputs.hybridization.reading import Reading, finite_column, spectrum_sign, trace
from gpuamea.io.inputs.members import is_scalar, wrong_size
from gpuamea.models.leads.matrices import NOISE, causal_part, given_imaginary_part

_Part = dict[Entry, Array]  # the real or the imaginary parts of the entries that a table has
_ROUNDING = 1e-6  # what single precision leaves of the imaginary part of a real diagonal
_OF_ENTRIES = (*RETARDED, "keldysh", REAL_KELDYSH)


def spectral_matrices(name: str, matrices: Array, omega: Array) -> Array:
    """(X − X†)/2i of [ω, a, b]; or X itself, if its diagonal is real."""
    try:
        return given_imaginary_part(name, matrices, omega)
    except InputError as error:
        raise InputError(f"{error}; give the real and imaginary part of each entry") from None


def check_causal(spectrum: Array, omega: Array) -> None:
    """Of ±Γ as [ω, a, b]."""
    gamma = main_sign(trace(spectrum)) * spectrum
    causal_part(gamma, omega, gamma, "Γ = i(Δ^R − Δ^R†)/2")


def read_matrices(table: Table, columns: list[EntryColumn], wanted: int | None) -> Reading:
    """A multiple of the identity gives numbers, unless a larger size is `wanted`."""
    grid = next(k for k, column in enumerate(columns) if column.role == "omega")
    for column in columns:
        if column.role in RETARDED:
            check_units(columns[grid], column)
    omega = finite_column(table, grid) / columns[grid].factor
    parts, size = _parts(table, columns)
    spectrum, words = _spectrum(parts, size, omega)
    sign = spectrum_sign(table, omega, spectrum)
    gamma, keldysh, filling = sign * spectrum, None, None
    words = f"Γ is {'plus' if sign > 0 else 'minus'} {words}"
    if parts["keldysh"]:
        keldysh = _keldysh(parts, gamma, omega)
    else:
        filling = _filling(table, columns)
    own = [gamma] if keldysh is None else [gamma, keldysh]
    if wanted in (None, 1) and all(is_scalar(part, SAME_SPECTRUM) for part in own):
        gamma, keldysh = gamma[:, 0, 0].real, None if keldysh is None else keldysh[:, 0, 0].real
        words += "; it is a multiple of the identity, and so taken as one function"
    elif wanted not in (None, size):
        raise InputError(f"its Δ {wrong_size(size, wanted or 0, 'choose one with `columns`')}")
    return Reading(omega, gamma, keldysh, filling, f"ω, {_order(columns)}; {words}")


def _parts(table: Table, columns: list[EntryColumn]) -> tuple[dict[str, _Part], int]:
    """For each role, with indices from 0; and the number of orbitals."""
    used = {k: column for k, column in enumerate(columns) if column.role in _OF_ENTRIES}
    indices = {index for column in used.values() for index in column.entry or ()}
    if not indices:
        raise Doubt("no column is named as Im Δ or Γ")
    first = min(*indices, 1)
    parts: dict[str, _Part] = {role: {} for role in _OF_ENTRIES}
    names: dict[tuple[str, Entry], str] = {}
    for k, column in used.items():
        if column.entry is None:
            raise Doubt(f"the column {column.name!r} has no indices, though Δ is a matrix")
        a, b = (index - first for index in column.entry)
        # The first half of a complex cell is Γ if the diagonal turns out to be real.
        role = "gamma" if column.role == "re" and k + 1 in table.imaginary else column.role
        if role == "re" and a == b:
            continue  # it is no part of Γ
        values = finite_column(table, k) / column.factor
        earlier = names.setdefault((role, (a, b)), column.name)
        if not are_alike(parts[role].setdefault((a, b), values), values):
            raise Doubt(f"it is ambiguous which of {earlier} and {column.name} to take")
    return parts, max(indices) - first + 1


def _spectrum(parts: dict[str, _Part], size: int, omega: Array) -> tuple[Array, str]:
    """±Γ, and how it was found."""
    real, imaginary = parts["gamma"] | parts["re"], parts["im"]
    is_hermitian = _diagonal_peak(imaginary) < _ROUNDING * _diagonal_peak(parts["gamma"])
    given = parts["gamma"] if is_hermitian else imaginary
    matrices = _filled(given, size, omega, 1)
    if is_hermitian:
        matrices = matrices + 1j * _filled(imaginary, size, omega, -1) * (1 - np.eye(size))
        words = "the Hermitian matrix"
    elif _diagonal_peak(imaginary) and any(a != b for a, b in real):
        matrices, words = _filled(real, size, omega, 1) + 1j * matrices, "the matrix (Δ − Δ†)/2i"
    else:
        words = "the real matrix"
    _check_complete("Im Δ or Γ", given, size, beside=real | imaginary)
    words += f" over {size} orbitals"
    counts = {((a, b) in given) + ((b, a) in given) for a, b in combinations(range(size), 2)}
    if 1 in counts:
        is_complex = is_hermitian and matrices.imag.any()
        words += (
            f", with one triangle given and taken as {'Hermitian' if is_complex else 'symmetric'}"
        )
    if 0 in counts:
        words += ", with zero for the entries that are not given"
    return spectral_matrices("Δ", matrices, omega), words


def _keldysh(parts: dict[str, _Part], gamma: Array, omega: Array) -> Array:
    """Δ^K is anti-Hermitian, which gives a missing triangle."""
    real, imaginary, size = parts[REAL_KELDYSH], parts["keldysh"], gamma.shape[1]
    _check_complete("Im Δ^K", imaginary, size, beside=parts["gamma"] | parts["im"])
    if real:
        matrices = _filled(real, size, omega, -1) + 1j * _filled(imaginary, size, omega, 1)
        return spectral_matrices("Δ^K", matrices, omega)
    if np.abs(gamma.imag).max() > NOISE * np.abs(gamma).max():
        raise InputError(
            "its Γ is complex, so Δ^K needs its real parts too; add them, named as ReDeltaK_01"
        )
    return spectral_matrices("Δ^K", _filled(imaginary, size, omega, 1), omega)


def _filling(table: Table, columns: list[EntryColumn]) -> Array | None:
    places = [k for k, column in enumerate(columns) if column.role == "f"]
    fillings = [finite_column(table, k) / columns[k].factor for k in places]
    if not all(are_alike(fillings[0], other) for other in fillings):
        raise Doubt("f must be one number at each ω, and orbitals that differ in it need Δ^K")
    return fillings[0] if fillings else None


def _diagonal_peak(part: _Part) -> float:
    return max((np.abs(values).max() for (a, b), values in part.items() if a == b), default=0.0)


def _check_complete(what: str, part: _Part, size: int, beside: _Part) -> None:
    """It must have the diagonal, and one of each pair of entries that are given `beside` it."""
    for a, b in [*((a, a) for a in range(size)), *beside]:
        if (a, b) not in part and (b, a) not in part:
            raise Doubt(f"no column has {what} of the entry [{a}, {b}], counted from 0")


def _filled(part: _Part, size: int, omega: Array, parity: int) -> Array:
    """[ω, a, b]. An entry that is missing is `parity` times its mirror image, or else zero."""
    matrices = np.zeros((len(omega), size, size))
    for (a, b), values in part.items():
        matrices[:, b, a] = part.get((b, a), parity * values)
        matrices[:, a, b] = values
    return matrices


def _order(columns: list[EntryColumn]) -> str:
    """The columns of Δ, as the user would list them."""
    used = [column for column in columns if column.entry and column.role in RETARDED]
    names = [f"{own.role}_{''.join(map(str, own.entry or ()))}" for own in used]
    return ", ".join(names if len(names) <= 8 else [*names[:6], "...", names[-1]])
