"""Recognising Δ at imaginary frequencies or times, which no fit can use."""

from collections.abc import Iterable

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.io.inputs.columns import Table

# Set by judgement, so that noisy data on the imaginary axis are still recognised.
_BINS = 10
_GRID_SLACK = 0.06  # in πT, on the first four Matsubara frequencies
_MOST_EVEN = 0.3  # the part of an odd column that may be even
_FREQUENCY_SLACK, _TIME_SLACK = 0.03, 0.005  # on the shape of Δ(iω) and of Δ(τ), relative to it
_NOISE_SLACK = 4  # standard errors, on top of those
_CLEAR_FALL = 0.9  # a value has fallen if it is below this part of an earlier one
REMEDY = "the fit needs Δ on the real axis"


def refuse_imaginary_axis(
    table: Table, grid: int, columns: list[int], named: bool, listed: bool
) -> None:
    """`named` and `listed` say whether the header or the user calls the grid ω."""
    values, omega = table.values, table.values[:, grid]
    mostly_imaginary = grid + 1 in table.imaginary and np.ptp(values[:, grid + 1]) > np.ptp(omega)
    if mostly_imaginary or grid in table.imaginary:
        raise table.fault(f"the frequencies are imaginary, as Matsubara's; {REMEDY}")
    refuse_matsubara(table, grid, columns, named or listed)
    if not named and any(is_imaginary_time(omega, values[:, k], listed) for k in columns):
        raise table.fault(
            f"this looks like Δ in imaginary time τ, convex from 0 to β = {omega.max():.4g}; "
            f"{REMEDY}. If it is on that axis, add a header: # omega Gamma"
        )


def refuse_matsubara(table: Table, grid: int, columns: list[int], named: bool) -> None:
    omega, functions = table.values[:, grid], table.values.T[columns]
    if np.isfinite(omega).all() and (found := matsubara_temperature(omega, functions, named)):
        raise table.fault(
            "the frequencies look like imaginary Matsubara frequencies "
            f"(2n + 1)πT with T = {found:.3g}; {REMEDY}"
        )


def matsubara_temperature(
    omega: Array, columns: Iterable[Array], called_omega: bool
) -> float | None:
    """T, if the grid is (2n + 1)πT and some column behaves as Im Δ(iω) must: odd, with |Im Δ|/ω
    falling and ω |Im Δ| rising. A grid that is `called_omega` gets the benefit of a flat column."""
    side = 1 if omega.max() >= -omega.min() * 0.999 else -1
    rows = np.flatnonzero(side * omega > 0)
    rows = rows[np.argsort(side * omega[rows])]
    grid, both_sides = side * omega[rows], len(rows) < len(omega)
    if len(rows) < 4 or not omega.all():
        return None
    if np.abs(grid[:4] / grid[3] * 7 - [1, 3, 5, 7]).max() > _GRID_SLACK:
        return None
    for column in columns:
        if not np.isfinite(column).all() or not column.any():
            continue
        values = column[rows] * np.sign(column[rows].sum())
        if both_sides:
            order = np.argsort(omega)
            near = grid <= np.abs(omega[side * omega < 0]).max()
            even = column[rows][near] + np.interp(-omega[rows][near], omega[order], column[order])
            not_odd = np.abs(even).mean() > _MOST_EVEN * values[near].mean()
            # On the real axis Re Δ can be odd too, but it has the sign of ω.
            if not_odd or side * column[rows].sum() > 0:
                continue
        x, y, noise = _binned(grid, values, np.geomspace(1, len(grid) + 1, _BINS + 1) - 1)
        slack = _FREQUENCY_SLACK * y + _NOISE_SLACK * noise
        falls = np.all(((y - slack) / x)[1:] <= ((y + slack) / x)[:-1])
        rises = np.all((y + slack) * x >= np.maximum.accumulate((y - slack) * x) * _CLEAR_FALL)
        if falls and rises and (both_sides or not called_omega or y[-1] < _CLEAR_FALL * y.max()):
            return float(grid[3] / 7 / np.pi)
    return None


def is_imaginary_time(grid: Array, values: Array, both_ends: bool) -> bool:
    """Δ(τ) lives on 0 ≤ τ ≤ β, has one sign, and is convex. With `both_ends`, it must also rise
    towards each of them."""
    if len(grid) < 8 or not 0 <= grid.min() <= 0.05 * grid.max() or not np.isfinite(values).all():
        return False
    order = np.argsort(grid)
    values = values[order] * np.sign(values.sum())
    x, y, noise = _binned(grid[order], values, np.linspace(0, len(grid), _BINS + 1))
    slack = _TIME_SLACK * y.max() + _NOISE_SLACK * noise.max()
    if len(np.unique(x)) < len(x):
        return False
    chords = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    ends = min(y[0], y[-1]) if both_ends else max(y[0], y[-1])
    sagging = np.max(np.interp(x, x[[0, -1]], y[[0, -1]]) - y) > slack
    convex = np.all(y[1:-1] <= chords + slack)
    return bool(convex and sagging and y.min() > -slack and ends > y.min() + slack)


def _binned(grid: Array, values: Array, cuts: Array) -> tuple[Array, Array, Array]:
    """Means between the rows `cuts`, and their errors as the roughness of the values shows them."""
    starts = np.unique(np.round(cuts).astype(int))
    counts = np.diff(starts)
    x, y = (np.add.reduceat(part, starts[:-1]) / counts for part in (grid, values))
    roughness = np.median(np.abs(np.diff(values, 3))) / 3
    return x, y, roughness / np.sqrt(counts)
