"""Recognising Δ at imaginary frequencies or times, which no fit can use."""

from collections.abc import Iterable

import numpy as np

from gpuamea.base.arrays import Array

_BINS = 10
REMEDY = "the fit needs Δ on the real axis"


def matsubara_temperature(
    omega: Array, columns: Iterable[Array], called_omega: bool
) -> float | None:
    """T, if the grid is (2n + 1)πT and some column behaves as Im Δ(iω) must: odd, with |Im Δ|/ω
    falling and ω |Im Δ| rising. A grid that is `called_omega` gets the benefit of a flat column."""
    side = 1 if omega.max() >= -omega.min() * 0.999 else -1
    rows = np.flatnonzero(side * omega > 0)
    rows = rows[np.argsort(side * omega[rows])]
    grid, both_sides = side * omega[rows], len(rows) < len(omega)
    if (
        len(rows) < 4
        or not omega.all()
        or np.abs(grid[:4] / grid[3] * 7 - [1, 3, 5, 7]).max() > 0.06
    ):
        return None
    for column in columns:
        if not np.isfinite(column).all() or not column.any():
            continue
        values = column[rows] * np.sign(column[rows].sum())
        if both_sides:
            order = np.argsort(omega)
            near = grid <= np.abs(omega[side * omega < 0]).max()
            even = column[rows][near] + np.interp(-omega[rows][near], omega[order], column[order])
            # On the real axis Re Δ can be odd too, but it has the sign of ω.
            if np.abs(even).mean() > 0.3 * values[near].mean() or side * column[rows].sum() > 0:
                continue
        x, y, noise = _binned(grid, values, np.geomspace(1, len(grid) + 1, _BINS + 1) - 1)
        slack = 0.03 * y + 4 * noise
        falls = np.all(((y - slack) / x)[1:] <= ((y + slack) / x)[:-1])
        rises = np.all((y + slack) * x >= np.maximum.accumulate((y - slack) * x) * 0.9)
        if falls and rises and (both_sides or not called_omega or y[-1] < 0.9 * y.max()):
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
    slack = 0.005 * y.max() + 4 * noise.max()
    if len(np.unique(x)) < len(x):
        return False
    chords = y[:-2] + (y[2:] - y[:-2]) * (x[1:-1] - x[:-2]) / (x[2:] - x[:-2])
    ends = min(y[0], y[-1]) if both_ends else max(y[0], y[-1])
    sagging = np.max(np.interp(x, x[[0, -1]], y[[0, -1]]) - y) > slack
    return bool(
        np.all(y[1:-1] <= chords + slack)
        and sagging
        and y.min() > -slack
        and ends > y.min() + slack
    )


def _binned(grid: Array, values: Array, cuts: Array) -> tuple[Array, Array, Array]:
    """Means between the rows `cuts`, and their errors as the roughness of the values shows them."""
    starts = np.unique(np.round(cuts).astype(int))
    counts = np.diff(starts)
    x, y = (np.add.reduceat(part, starts[:-1]) / counts for part in (grid, values))
    roughness = np.median(np.abs(np.diff(values, 3))) / 3
    return x, y, roughness / np.sqrt(counts)
