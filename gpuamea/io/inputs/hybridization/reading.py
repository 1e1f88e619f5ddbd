"""What a table was found to hold, and the lead that this makes."""

from dataclasses import dataclass

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.io.inputs.columns import Table
from gpuamea.io.inputs.evidence import Doubt, distribution_role, has_both_signs, main_sign
from gpuamea.models.leads.matrices import NOISE
from gpuamea.models.leads.tabulated import TabulatedLead

_F_SLACK = 2.5 * NOISE  # by which noise may take f beyond 0 and 1; set by judgement
_PRINTED_DIGITS = 1e-4  # of the peak; they alone can make an eigenvalue of Γ so negative


@dataclass(frozen=True)
class Reading:
    """In the order of the table's rows. Γ and Im Δ^K are [ω], or Hermitian as [ω, a, b]."""

    omega: Array
    gamma: Array
    keldysh: Array | None
    filling: Array | None  # f
    words: str  # on what the columns were taken for


def lead_of(
    table: Table, reading: Reading, mu: float, temperature: float, listed: bool
) -> tuple[TabulatedLead, str]:
    """And a note on it. `listed` says that the user has named the columns."""
    omega, gamma, keldysh = reading.omega, reading.gamma, reading.keldysh
    order = _order(table, omega, gamma)
    note = f"{len(omega)} rows read as {reading.words}{_clipped(gamma)}"
    if omega.min() >= 0 or omega.max() <= 0:
        note += "; ω has one sign only, and Γ is zero on the other side"
    if reading.filling is not None:
        keldysh = _keldysh(table, gamma, reading.filling)
    if keldysh is not None:
        keldysh, note = keldysh[order], note + "; the distribution is the table's own"
        if not listed and distribution_role(trace(gamma)[order], -trace(keldysh)) == "keldysh":
            raise Doubt(
                "the distribution rises from 0 to 1, as if Im Δ^K had the other sign "
                "(-keldysh reverses it)"
            )
    return TabulatedLead(omega[order], -gamma[order], keldysh, mu=mu, temperature=temperature), note


def trace(part: Array) -> Array:
    return part if part.ndim == 1 else np.einsum("waa->w", part).real


def finite_column(table: Table, column: int) -> Array:
    values = table.values[:, column]
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        cause = f"column {column + 1} is not finite (NaN or infinity); mend or remove the row"
        raise table.fault(cause, bad[0])
    return values


def spectrum_sign(table: Table, omega: Array, spectrum: Array) -> int:
    """The factor that makes it Γ. Whether a matrix is causal, its lead will tell."""
    if not spectrum.any():
        raise InputError(f"line {table.lines[0]} on: the spectrum is zero everywhere")
    sign = main_sign(trace(spectrum))
    if spectrum.ndim == 1 and has_both_signs(spectrum):
        peak, worst = (sign * spectrum).max(), int((sign * spectrum).argmin())
        raise table.fault(
            f"the spectrum has both signs beyond noise ({spectrum[worst]:.3g} at "
            f"ω = {omega[worst]:g}, against a peak of {sign * peak:.3g}); if another "
            "column is Γ or Im Δ^R, name it with --columns",
            worst,
        )
    return sign


def _clipped(gamma: Array) -> str:
    if gamma.ndim == 1:
        wrong = np.count_nonzero(gamma < 0)
        return f"; {wrong} small values of the other sign set to zero" if wrong else ""
    values = np.linalg.eigvalsh(gamma)
    wrong = np.count_nonzero(values < -_PRINTED_DIGITS * values.max())
    return f"; {wrong} small negative eigenvalues of Γ set to zero" if wrong else ""


def _keldysh(table: Table, gamma: Array, filling: Array) -> Array:
    """Im Δ^K = 2Γ (2f − 1)"""
    worst = int(np.abs(filling - 0.5).argmax())
    if abs(filling[worst] - 0.5) > 0.5 + _F_SLACK:
        raise table.fault(f"f must be from 0 to 1, but is {filling[worst]:g}", worst)
    excess = 2 * np.clip(filling, 0, 1) - 1
    if gamma.ndim == 1:
        return np.asarray(2 * np.maximum(gamma, 0) * excess)
    return np.asarray(2 * gamma * excess[:, None, None])


def _order(table: Table, omega: Array, values: Array) -> Array:
    """Ascending; rows with one ω make a step, and keep their order along the table."""
    steps, rows = np.diff(omega), np.arange(len(omega))
    if not steps.any():
        raise InputError(f"line {table.lines[0]} on: at least two different frequencies are needed")
    if np.all(steps >= 0) or np.all(steps <= 0):
        return rows if omega[0] < omega[-1] else rows[::-1]
    order = np.argsort(omega, kind="stable")
    changes = np.diff(values[order].reshape(len(omega), -1), axis=0).any(axis=1)
    clashes = np.flatnonzero((np.diff(omega[order]) == 0) & changes)
    if len(clashes):
        first, second = order[clashes[0]], order[clashes[0] + 1]
        cause = f"ω = {omega[first]:g} has another value in line {table.lines[first]}"
        raise table.fault(f"{cause}; keep one data set in a file", second)
    return order
