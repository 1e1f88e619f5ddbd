"""A table of one function Δ(ω): what each of its columns holds."""

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.io.inputs.columns import Table
from gpuamea.io.inputs.evidence import Doubt, grid_column, guess_roles
from gpuamea.io.inputs.headers import SPECTRA, Column, Names, header_columns, listed_columns
from gpuamea.io.inputs.hybridization.doubts import (
    DISTRIBUTIONS,
    are_alike,
    check_axis,
    check_pi,
    check_units,
    check_unnamed,
)
from gpuamea.io.inputs.hybridization.reading import Reading, finite_column, spectrum_sign
from gpuamea.io.inputs.imaginary_axis import refuse_imaginary_axis, refuse_matsubara

_WORDS = {
    "omega": "ω",
    "gamma": "Γ",
    "re": "Re Δ (not used)",
    "im": "Im Δ",
    "keldysh": "Im Δ^K",
    "f": "f",
    "row number": "row number",
}


def read_scalars(table: Table, names: Names) -> Reading:
    columns = _columns(table, names)
    places = {
        "im" if column.role == "gamma" else column.role: k for k, column in enumerate(columns)
    }
    used: dict[str, Array] = {
        role: finite_column(table, k) / columns[k].factor
        for role, k in places.items()
        if role in ("omega", "im", "f", "keldysh")
    }
    omega, factor = used["omega"], columns[places["im"]].factor
    sign = spectrum_sign(table, omega, used["im"])
    times = ""
    if abs(factor) != 1:
        times = "π × " if np.isclose(abs(factor), 1 / np.pi) else f"{1 / abs(factor):.4g} × "
    words = ", ".join(_WORDS.get(column.role, "(not used)") for column in columns)
    source = f"{'+' if sign * factor > 0 else '−'}{times}column {places['im'] + 1}"
    words += f"; Γ = {source}"
    return Reading(omega, sign * used["im"], used.get("keldysh"), used.get("f"), words)


def _columns(table: Table, names: Names) -> list[Column]:
    """With one ω, one spectrum, and at most one distribution."""
    header = header_columns(table)
    check_axis(table, header)
    if names is not None:
        columns = listed_columns(table, names, header)
        roles = [column.role for column in columns]
        spectra, distributions = (sum(map(roles.count, kind)) for kind in (SPECTRA, DISTRIBUTIONS))
        if roles.count("omega") != 1 or spectra != 1 or distributions > 1:
            raise InputError(
                "--columns needs one omega, one gamma or im, and at most one keldysh or f"
            )
    elif header and {column.role for column in header} - {"omega", "", "-"}:
        columns = _from_header(table, header)
    else:
        columns = _from_numbers(table, header)
    roles = [column.role for column in columns]
    spectrum = next(k for k, role in enumerate(roles) if role in SPECTRA)
    refuse_imaginary_axis(
        table, roles.index("omega"), [spectrum], named=bool(header), listed=names is not None
    )
    return columns


def _from_header(table: Table, header: list[Column]) -> list[Column]:
    roles, values = [column.role for column in header], table.values
    spectra = [k for k, role in enumerate(roles) if role in SPECTRA]
    unknown = [k for k, role in enumerate(roles) if role in ("", "?")]
    if not spectra:
        if unknown:
            name = header[unknown[-1]].name
            raise Doubt(f"it is not clear how the column {name!r} is related to Γ = −Im Δ^R")
        raise table.fault("the header names no Im Δ or Γ")
    gammas = [np.abs(values[:, k] / header[k].factor) for k in spectra]
    for gamma in gammas[1:]:
        if not are_alike(gamma, gammas[0]):
            names = ", ".join(header[k].name for k in spectra[:4])
            raise Doubt(f"it is ambiguous which of {names} to take")
    if roles.count("omega") > 1 or max(roles.count("f"), roles.count("keldysh")) > 1:
        raise Doubt("the header names ω or the distribution twice")
    check_units(header[roles.index("omega")], header[spectra[0]])
    check_unnamed(table, header, gammas[0])
    unused = spectra[1:]
    if "f" in roles and "keldysh" in roles:
        unused.append(roles.index("f"))
    return [Column("-") if k in unused else column for k, column in enumerate(header)]


def _from_numbers(table: Table, header: list[Column] | None) -> list[Column]:
    """A header here names ω at most, and errors."""
    check_pi(table)
    every = range(table.values.shape[1])
    kept = [k for k in every if not header or header[k].role != "-" or k in table.imaginary]
    kept.sort(key=lambda k: bool(header and header[k].role != "omega"))
    if len(kept) < 2:
        raise table.fault("the header names no Im Δ or Γ")
    finite = table.values[np.isfinite(table.values).all(axis=1)]
    for k in kept if len(finite) > 3 else ():
        others = [other for other in kept if other != k]
        if k == kept[0] or np.all(np.diff(finite[:, k]) > 0):
            refuse_matsubara(table, k, others, named=bool(header))
    imaginary = tuple(kept.index(k) for k in table.imaginary)
    try:
        roles = dict(zip(kept, guess_roles(table.values[:, kept], imaginary), strict=True))
    except Doubt:
        if len(finite) > 3:
            grid = grid_column(finite, kept)
            refuse_imaginary_axis(table, grid, [k for k in kept if k != grid], bool(header), True)
        raise
    factors = {k: header[k].factor for k in roles if header and roles[k] == "omega"}
    return [Column(roles.get(k, "-"), factors.get(k, 1.0)) for k in every]
