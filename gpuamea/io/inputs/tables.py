"""Hybridization tables: from their columns to a lead, and a sentence on how they were read."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.base.keywords import unknown_keyword
from gpuamea.base.messages import LOG
from gpuamea.base.paths import as_path
from gpuamea.io.inputs import triqs
from gpuamea.io.inputs.columns import Table, read_columns
from gpuamea.io.inputs.evidence import (
    Doubt,
    distribution_role,
    grid_column,
    guess_roles,
    has_both_signs,
)
from gpuamea.io.inputs.headers import SPECTRA, Column, header_columns, listed_columns, mentions_pi
from gpuamea.io.inputs.imaginary_axis import REMEDY, is_imaginary_time, matsubara_temperature
from gpuamea.io.inputs.members import split_name
from gpuamea.io.inputs.numpy_files import is_numpy_file, read_numpy_table
from gpuamea.models.leads.matrices import NOISE
from gpuamea.models.leads.tabulated import TabulatedLead

Names = str | Sequence[str] | None
_SAME_SPECTRUM = 1e-4  # of the peak; two columns of one spectrum differ by their printed digits
_F_SLACK = 2.5 * NOISE  # by which noise may take f beyond 0 and 1; set by judgement
_DISTRIBUTIONS = {"f", "keldysh"}
_WORDS = {
    "omega": "ω",
    "gamma": "Γ",
    "re": "Re Δ (not used)",
    "im": "Im Δ",
    "keldysh": "Im Δ^K",
    "f": "f",
    "row number": "row number",
}


def read_lead(
    path: str | Path,
    *,
    mu: float = 0.0,
    temperature: float = 0.025,
    columns: Names = None,
    **unknown: object,
) -> TabulatedLead:
    """Reads Γ(ω) = −Im Δ^R(ω) from a table, and says on standard error how it read it.

    The columns are told apart by the header, then by Kramers-Kronig, then by their signs. Where
    that leaves doubt, the table is refused.

    Args:
        path: A text file or a .npz; or a TRIQS archive, as "FILE.h5" or "FILE.h5:Delta_w/imp".
        mu: The chemical potential, unless the table has Δ^K or a distribution f of its own.
        temperature: Likewise.
        columns: What each column holds: "omega", "gamma", "re", "im", "keldysh" (Im Δ^K), "f", or
            "-" to skip it.
        unknown: Any other keyword is refused, with the right spelling.

    Returns:
        The lead.

    >>> _ = Path("flat.dat").write_text("-1 0.5\\n0 0.5\\n1 0.5\\n")
    >>> read_lead("flat.dat", temperature=0.1).delta_retarded
    array([-0.5, -0.5, -0.5])
    """
    if unknown:
        raise unknown_keyword("read_lead()", min(unknown), ("mu", "temperature", "columns"))
    lead, note, warnings = read_and_describe(as_path(path), mu, temperature, columns)
    LOG.info(note)
    for text in warnings:
        LOG.warning(f"Warning: {text}")
    return lead


def read_and_describe(
    name: Path, mu: float, temperature: float, names: Names = None
) -> tuple[TabulatedLead, str, tuple[str, ...]]:
    """The lead, a sentence on how its columns and its sign were read, and any warnings."""
    path, place = split_name(name)
    note, warnings, is_text = None, tuple[str, ...](), False
    if triqs.is_archive(path):
        if names is not None:
            raise InputError(
                f"{path} is an archive and has no columns; choose within it as {path}:NAME"
            )
        function = triqs.read_archive(path, place)
        count, warnings = len(function.omega), function.warnings
        values = np.column_stack([function.omega, function.values])
        table = Table(values, np.arange(1, count + 1), ["omega Im"], 0, (), "")
        role = "Δ^R" if function.is_complex else "Im Δ" if function.values.sum() < 0 else "Γ"
        note = f"{count} frequencies of the TRIQS function {function.name} read as {role}"
    elif is_numpy_file(path):
        table, warnings = read_numpy_table(path, place, told=names is not None)
    else:
        table, is_text = read_columns(name), True
    try:
        columns = _columns(table, names)
        lead, how = _lead(table, columns, mu, temperature, listed=names is not None)
    except Doubt as doubt:
        where = f", line {table.lines[0]}" if is_text else f" ({table.remarks.lstrip('; ')})"
        raise InputError(
            f"{path}{where}: {doubt}; name them with --columns (`columns` in a problem file), as "
            "omega,re,im or omega,gamma,-"
        ) from None
    except InputError as error:
        cause = str(error) if is_text else re.sub(r"\bline (?=\d)", "row ", str(error))
        raise InputError(f"{path}, {cause}") from None
    return lead, f"{path}: {note or how}{table.remarks}", warnings


def _columns(table: Table, names: Names) -> list[Column]:
    """With one ω, one spectrum, and at most one distribution."""
    header = header_columns(table)
    for column in header or ():
        if column.role == "imaginary axis":
            meaning = "which stands for imaginary time or Matsubara frequencies"
            raise table.fault(f"the header has {column.name!r}, {meaning}; {REMEDY}")
    if names is not None:
        columns = listed_columns(table, names, header)
        roles = [column.role for column in columns]
        spectra, distributions = (sum(map(roles.count, kind)) for kind in (SPECTRA, _DISTRIBUTIONS))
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
    _refuse_imaginary_axis(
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
        if not np.allclose(gamma, gammas[0], 0, _SAME_SPECTRUM * np.nanmax(gamma), True):
            names = ", ".join(header[k].name for k in spectra[:4])
            raise Doubt(f"it is ambiguous which of {names} to take")
    omega, kept = roles.index("omega"), spectra[0]
    if roles.count("omega") > 1 or max(roles.count("f"), roles.count("keldysh")) > 1:
        raise Doubt("the header names ω or the distribution twice")
    if len({header[k].unit for k in (omega, kept)} - {""}) > 1:
        raise Doubt(
            f"ω is in {header[omega].unit} but Γ in {header[kept].unit}, and they need one unit"
        )
    order = np.argsort(values[:, omega])
    for k in unknown if np.isfinite(gammas[0]).all() and not _DISTRIBUTIONS & set(roles) else ():
        if any(distribution_role(gammas[0][order], sign * values[order, k]) for sign in (1, -1)):
            raise Doubt(f"the column {header[k].name!r} looks like a distribution or Δ^K")
    unused = spectra[1:]
    if "f" in roles and "keldysh" in roles:
        unused.append(roles.index("f"))
    return [Column("-") if k in unused else column for k, column in enumerate(header)]


def _from_numbers(table: Table, header: list[Column] | None) -> list[Column]:
    """A header here names ω at most, and errors."""
    if mentions_pi(table):
        raise Doubt(
            "the header mentions a factor of π, but does not say for which column (gamma/pi "
            "says so)"
        )
    every = range(table.values.shape[1])
    kept = [k for k in every if not header or header[k].role != "-" or k in table.imaginary]
    kept.sort(key=lambda k: bool(header and header[k].role != "omega"))
    if len(kept) < 2:
        raise table.fault("the header names no Im Δ or Γ")
    finite = table.values[np.isfinite(table.values).all(axis=1)]
    for k in kept if len(finite) > 3 else ():
        others = [other for other in kept if other != k]
        if k == kept[0] or np.all(np.diff(finite[:, k]) > 0):
            _refuse_matsubara(table, k, others, named=bool(header))
    imaginary = tuple(kept.index(k) for k in table.imaginary)
    try:
        roles = dict(zip(kept, guess_roles(table.values[:, kept], imaginary), strict=True))
    except Doubt:
        if len(finite) > 3:
            grid = grid_column(finite, kept)
            _refuse_imaginary_axis(table, grid, [k for k in kept if k != grid], bool(header), True)
        raise
    factors = {k: header[k].factor for k in roles if header and roles[k] == "omega"}
    return [Column(roles.get(k, "-"), factors.get(k, 1.0)) for k in every]


def _refuse_imaginary_axis(
    table: Table, grid: int, columns: list[int], named: bool, listed: bool
) -> None:
    """`named` and `listed` say whether the header or the user calls the grid ω."""
    values, omega = table.values, table.values[:, grid]
    mostly_imaginary = grid + 1 in table.imaginary and np.ptp(values[:, grid + 1]) > np.ptp(omega)
    if mostly_imaginary or grid in table.imaginary:
        raise table.fault(f"the frequencies are imaginary, as Matsubara's; {REMEDY}")
    _refuse_matsubara(table, grid, columns, named or listed)
    if not named and any(is_imaginary_time(omega, values[:, k], listed) for k in columns):
        raise table.fault(
            f"this looks like Δ in imaginary time τ, convex from 0 to β = {omega.max():.4g}; "
            f"{REMEDY}. If it is on that axis, add a header: # omega Gamma"
        )


def _refuse_matsubara(table: Table, grid: int, columns: list[int], named: bool) -> None:
    omega, functions = table.values[:, grid], table.values.T[columns]
    if np.isfinite(omega).all() and (found := matsubara_temperature(omega, functions, named)):
        raise table.fault(
            "the frequencies look like imaginary Matsubara frequencies "
            f"(2n + 1)πT with T = {found:.3g}; {REMEDY}"
        )


def _lead(
    table: Table, columns: list[Column], mu: float, temperature: float, listed: bool
) -> tuple[TabulatedLead, str]:
    places = {
        "im" if column.role == "gamma" else column.role: k for k, column in enumerate(columns)
    }
    used = {
        role: _finite(table, k) / columns[k].factor
        for role, k in places.items()
        if role in ("omega", "im", "f", "keldysh")
    }
    omega, factor = used["omega"], columns[places["im"]].factor
    sign = _sign(table, omega, used["im"])
    gamma, order = sign * used["im"], _order(table, omega, used["im"])
    times = ""
    if abs(factor) != 1:
        times = "π × " if np.isclose(abs(factor), 1 / np.pi) else f"{1 / abs(factor):.4g} × "
    words = ", ".join(_WORDS.get(column.role, "(not used)") for column in columns)
    source = f"{'+' if sign * factor > 0 else '−'}{times}column {places['im'] + 1}"
    note = f"{len(omega)} rows read as {words}; Γ = {source}"
    if wrong := np.count_nonzero(gamma < 0):
        note += f"; {wrong} small values of the other sign set to zero"
    if omega.min() >= 0 or omega.max() <= 0:
        note += "; ω has one sign only, and Γ is zero on the other side"
    keldysh = used.get("keldysh")
    if "f" in used:
        worst = int(np.abs(used["f"] - 0.5).argmax())
        if abs(used["f"][worst] - 0.5) > 0.5 + _F_SLACK:
            raise table.fault(f"f must be from 0 to 1, but is {used['f'][worst]:g}", worst)
        keldysh = 2 * np.maximum(gamma, 0) * (2 * np.clip(used["f"], 0, 1) - 1)
    if keldysh is not None:
        keldysh, note = keldysh[order], note + "; the distribution is the table's own"
        if not listed and distribution_role(gamma[order], -keldysh) == "keldysh":
            raise Doubt(
                "the distribution rises from 0 to 1, as if Im Δ^K had the other sign "
                "(-keldysh reverses it)"
            )
    return TabulatedLead(omega[order], -gamma[order], keldysh, mu=mu, temperature=temperature), note


def _finite(table: Table, column: int) -> Array:
    values = table.values[:, column]
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        cause = f"column {column + 1} is not finite (NaN or infinity); mend or remove the row"
        raise table.fault(cause, bad[0])
    return values


def _sign(table: Table, omega: Array, values: Array) -> int:
    """The factor that makes the column Γ."""
    sign = 1 if values.max() >= -values.min() else -1
    peak, worst = (sign * values).max(), int((sign * values).argmin())
    if peak == 0:
        raise InputError(f"line {table.lines[0]} on: the spectrum is zero everywhere")
    if has_both_signs(values):
        raise table.fault(
            f"the spectrum has both signs beyond noise ({values[worst]:.3g} at "
            f"ω = {omega[worst]:g}, against a peak of {sign * peak:.3g}); if another "
            "column is Γ or Im Δ^R, name it with --columns",
            worst,
        )
    return sign


def _order(table: Table, omega: Array, values: Array) -> Array:
    """Ascending; rows with one ω make a step, and keep their order along the table."""
    steps, rows = np.diff(omega), np.arange(len(omega))
    if not steps.any():
        raise InputError(f"line {table.lines[0]} on: at least two different frequencies are needed")
    if np.all(steps >= 0) or np.all(steps <= 0):
        return rows if omega[0] < omega[-1] else rows[::-1]
    order = np.argsort(omega, kind="stable")
    clashes = np.flatnonzero((np.diff(omega[order]) == 0) & (np.diff(values[order]) != 0))
    if len(clashes):
        first, second = order[clashes[0]], order[clashes[0] + 1]
        cause = f"ω = {omega[first]:g} has another value in line {table.lines[first]}"
        raise table.fault(f"{cause}; keep one data set in a file", second)
    return order
