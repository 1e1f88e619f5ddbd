"""Hybridization tables: columns ω and Γ, or ω, Re Δ and Im Δ."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpuamea.arrays import Array
from gpuamea.errors import InputError
from gpuamea.leads.tabulated import NOISE, TabulatedLead
from gpuamea.storage.columns import Table, read_columns

_ROLES = {
    "imag": r"-?(im|imag)",
    "real": r"(re|real)(?!t\b|tarded)",
    "gamma": r"(gamma|γ)",
    "omega": r"(omega|ω|w\b|freq|energy|e\b|eps)",
}


@dataclass(frozen=True)
class _Reading:
    omega: int
    spectrum: int
    words: str


def read_lead(path: str | Path, *, mu: float = 0.0, temperature: float = 0.025) -> TabulatedLead:
    """A thermal lead from a table of ω and Γ(ω) = −Im Δ^R, or of ω, Re Δ and Im Δ."""
    return read_and_describe(Path(path), mu, temperature)[0]


def read_and_describe(path: Path, mu: float, temperature: float) -> tuple[TabulatedLead, str]:
    """The lead, and a sentence on how its columns and its sign were read."""
    table = read_columns(path)
    try:
        reading = _choose_columns(table)
        omega, values = table.values[:, reading.omega], table.values[:, reading.spectrum]
        _refuse_matsubara(table, omega, values)
        sign = _sign(table, omega, values)
        order = _order(table, omega, values)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    note = (
        f"{path}: {len(omega)} rows read as {reading.words}; Γ = "
        f"{'+' if sign > 0 else '−'}column {reading.spectrum + 1}"
    )
    if wrong := np.count_nonzero(sign * values < 0):
        note += f"; {wrong} small values of the other sign set to zero"
    if omega.min() >= 0 or omega.max() <= 0:
        note += "; ω has one sign only, and Γ is zero on the other side"
    return TabulatedLead(
        omega[order], -sign * values[order], mu=mu, temperature=temperature
    ), note + table.remarks


def _choose_columns(table: Table) -> _Reading:
    values, count = table.values, table.values.shape[1]
    roles = _header_roles(table.header, count + table.labels)[:count]
    spectra = [k for k, role in enumerate(roles) if role == "gamma"] or [
        k for k, role in enumerate(roles) if role == "imag"
    ]
    if roles.count("omega") == 1 and len(spectra) == 1:
        names = {
            "omega": "ω",
            "gamma": "Γ",
            "real": "Re Δ (not used)",
            "imag": "Im Δ",
            "": "(not used)",
        }
        return _Reading(roles.index("omega"), spectra[0], ", ".join(names[role] for role in roles))
    if roles and roles[-1] == "real":
        raise InputError(f"line {table.lines[0]}: the header names Re Δ, but no Im Δ or Γ")
    numbered = count > 2 and values[0, 0] in (0, 1) and np.all(np.diff(values[:, 0]) == 1)
    first = int(
        numbered and (np.all(np.diff(values[:, 1]) >= 0) or np.all(np.diff(values[:, 1]) <= 0))
    )
    prefix = "row number, " * first
    if count - first == 2:
        negative = values[:, -1].sum() < 0
        return _Reading(first, count - 1, f"{prefix}ω, {'Im Δ' if negative else 'Γ'}")
    if count - first == 3 and len(spectra) < 2:
        return _Reading(first, count - 1, f"{prefix}ω, Re Δ (not used), Im Δ")
    raise InputError(
        f"line {table.lines[0]}: it is ambiguous what the {count} columns are; keep ω and "
        "Γ, or ω, Re Δ "
        "and Im Δ (decimal commas need semicolons, tabs or spaces between the columns)"
    )


def _header_roles(header: list[str], count: int) -> list[str]:
    """What the last line above the data that names all columns calls them."""
    for line in reversed(header):
        text = re.sub(r"\s*[(\[][^)\]]*[)\]]", "", line.lower().lstrip("#!%/ "))
        text = re.sub(r"\b(re|im|real|imag)\b[ _]*(delta|δ|hyb)\S*?(?=[\s,;\"]|$)", r"\1", text)
        splits = [next(csv.reader([text[:1000]], delimiter=mark)) for mark in ";\t,"] + [
            text.split()
        ]
        for cells in splits:
            if len(cells) == count:
                roles = [
                    next(
                        (r for r, pattern in _ROLES.items() if re.match(pattern, c.strip(' "'))), ""
                    )
                    for c in cells
                ]
                if "omega" in roles:
                    return roles
    return []


def _refuse_matsubara(table: Table, omega: Array, values: Array) -> None:
    order = np.argsort(np.abs(omega), kind="stable")
    order = order[np.sign(omega[order]) == np.sign(omega[order[-1]])]
    if len(order) < 4 or omega[order[0]] == 0:
        return
    odd_multiples = np.allclose(
        omega[order] / omega[order[0]], 2 * np.arange(len(order)) + 1, rtol=2e-3
    )
    tail = np.abs(values[order[len(order) // 2 :]])
    if len(order) == len(omega):  # one sign only: a slow, steady fall, as of 1/ω
        suspect = np.all(np.diff(tail) <= 0) and 0.3 * tail[0] < tail[-1] < tail[0]
    else:  # a symmetric grid has odd multiples too, but only there is Im Δ odd
        suspect = np.allclose(
            values[np.argsort(omega)], -values[np.argsort(-omega)], atol=1e-3 * np.abs(values).max()
        )
    if odd_multiples and suspect:
        raise InputError(
            f"line {table.lines[order[0]]}: the frequencies look like Matsubara frequencies "
            "(2n + 1)πT with "
            f"T = {abs(omega[order[0]]) / np.pi:.3g}; the fit needs Δ on the real axis"
        )


def _sign(table: Table, omega: Array, values: Array) -> int:
    """The factor that makes the column Γ."""
    sign = 1 if values.max() >= -values.min() else -1
    peak, worst = (sign * values).max(), int((sign * values).argmin())
    if peak == 0:
        raise InputError(f"line {table.lines[0]} on: the spectrum is zero everywhere")
    if -sign * values[worst] > NOISE * peak:
        raise InputError(
            f"line {table.lines[worst]}: the spectrum has both signs beyond noise "
            f"({values[worst]:.3g} at "
            f"ω = {omega[worst]:g}, against a peak of {sign * peak:.3g}); the last column "
            "must be Γ or Im Δ^R"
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
        raise InputError(
            f"line {table.lines[second]}: ω = {omega[first]:g} has another value in line "
            f"{table.lines[first]}; "
            "keep one data set in a file"
        )
    return order
