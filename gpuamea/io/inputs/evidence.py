"""What the numbers of a table say about its columns, where no header does."""

from itertools import permutations

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.models.leads.matrices import NOISE

# Set by judgement. They allow for noise and for tables that are cut short; where they single out no
# reading, a table is refused.
_CELLS, _FEWEST_EDGES = 160, 12  # on which Kramers-Kronig is tested
_MISFIT = 0.3  # below which two columns count as its pair
_CLEARLY_WORSE, _NO_MISFIT = 3, 0.01  # a factor and a margin, by which one misfit loses to another
_SAME_SCALE, _OTHER_SCALE = 0.25, 0.4  # |ln| of the factor between the two, for a pair and for none
_ALIKE, _VERY_ALIKE = 0.8, 0.9  # correlations with the Hilbert transform
_LEAST_CURVED = 0.3  # the part of that transform that is no straight line, if a slope is fitted
_MOST_IMBALANCE = 0.2  # of a column that may be ±Γ
_EVEN_STEPS = 0.02  # the relative spread of the steps of an even grid
_IN_BAND = 0.05  # of the largest Γ; a distribution is judged only above it
_END_SLACK = 0.05  # on a distribution's 1 and 0 at the ends of the band
_KELDYSH_SLACK = 0.2  # in Γ, on |Im Δ^K| = 2Γ


class Doubt(InputError):
    """The table can be read in more than one way."""


def guess_roles(values: Array, imaginary: tuple[int, ...]) -> list[str]:
    """A role for each column. `imaginary` lists those that were a complex cell's second part."""
    count, rows = values.shape[1], np.isfinite(values).all(axis=1)
    if rows.mean() < 0.5:  # some column is mostly NaN or infinite, and cannot be needed
        values = np.where(np.isfinite(values).mean(axis=0) > 0.5, values, 0)
        rows = np.isfinite(values).all(axis=1)
    values = values[rows]
    if len(values) < 2 or (count > 3 and np.array_equal(values, values.round())):
        raise Doubt(
            f"it is ambiguous what the {count} columns are (decimal commas need semicolons, tabs "
            "or spaces between the columns)"
        )
    roles, free = ["-"] * count, list(range(count))
    if has_row_numbers(values) and count - len(imaginary) > 2:
        roles[0] = "row number"
        free.remove(0)
    omega = grid_column(values, free)
    roles[omega] = "omega"
    free = [k for k in free if k != omega and (k != omega + 1 or k not in imaginary)]
    order = np.argsort(values[:, omega], kind="stable")
    for column, role in _data_roles(values[order], omega, free, imaginary).items():
        roles[column] = role
    return roles


def grid_column(values: Array, free: list[int]) -> int:
    """The first, unless another is plainly more like a grid."""
    first, ordered = free[0], [k for k in free if _is_monotonic(values[:, k])]
    steps = np.diff(values.T)
    even = [k for k in ordered if np.ptp(steps[k]) < _EVEN_STEPS * abs(steps[k].mean())]
    if not ordered or ordered == [first] or even == [first]:
        return first
    if len(even or ordered) == 1 and first not in ordered:
        return (even or ordered)[0]
    pairs = list(permutations(free, 2))
    paired = [k for k in ordered if any(is_pair(values, k, *two) for two in pairs if k not in two)]
    if len(paired) == 1:
        return paired[0]
    beside_one = first in ordered and len(free) == 2 and not _one_sign(values[:, first])
    if first in (even or ordered) or beside_one:
        return first
    raise Doubt("it is ambiguous which column is ω")


def _data_roles(
    values: Array, omega: int, free: list[int], imaginary: tuple[int, ...]
) -> dict[int, str]:
    """Rows are in the order of ω."""
    distinct: list[int] = []
    for k in reversed(free):
        copies = (np.array_equal(np.abs(values[:, k]), np.abs(values[:, j])) for j in distinct)
        if values[:, k].any() and not any(copies):
            distinct.insert(0, k)
    if len(distinct) <= 1:
        (only,) = distinct or free[-1:]
        if only + 1 in imaginary and not _one_sign(values[:, only]):
            only += 1
        zeros = {k: "re" for k in free if k < only and len(free) == 2}
        return zeros | {only: "gamma" if values[:, only].sum() >= 0 and not zeros else "im"}
    if len(distinct) == 2 and distinct[1] in imaginary and distinct[0] == distinct[1] - 1:
        return {distinct[0]: "re", distinct[1]: "im"}

    readings = []
    for spectrum in distinct:
        roles = {k: _role_beside(values, omega, spectrum, k) for k in distinct if k != spectrum}
        found = list(roles.values())
        if all(found) and len(set(found)) == len(found) and not {"f", "keldysh"} <= set(found):
            is_imaginary = values[:, spectrum].sum() < 0 or "re" in found
            readings.append(roles | {spectrum: "im" if is_imaginary else "gamma"})
    if len(readings) == len(distinct) == 2 and all("re" in roles.values() for roles in readings):
        # Kramers-Kronig holds both ways but for the shift of Re Δ, which Im Δ cannot have.
        misfits = [
            _kramers_kronig(values[:, omega], values[:, a], values[:, b], strict=True)[0]
            for a, b in permutations(distinct)
        ]
        limit = _CLEARLY_WORSE * min(misfits) + _NO_MISFIT
        readings = [roles for roles, own in zip(readings, misfits, strict=True) if own < limit]
    if len(readings) == 1:
        return readings[0]
    if len(distinct) == 2 and (chosen := _by_signs(values, omega, *distinct)) is not None:
        return dict.fromkeys(distinct, "re") | {chosen: "im"}
    raise Doubt(
        f"it is ambiguous what the {values.shape[1]} columns are: neither a header, nor "
        "Kramers-Kronig, nor their signs single out one as Γ"
    )


def _role_beside(values: Array, omega: int, spectrum: int, other: int) -> str:
    """What another column is, if `spectrum` holds ±Γ; or empty."""
    gamma, column = np.abs(values[:, spectrum]), values[:, other]
    if _imbalance(values[:, spectrum]) > _MOST_IMBALANCE:
        return ""
    if is_pair(values, omega, spectrum, other):
        return "re"
    return distribution_role(gamma, column)


def distribution_role(gamma: Array, column: Array) -> str:
    """ "keldysh" or "f" if the column would be a distribution that falls from 1 to 0; or empty."""
    peak, inside = gamma.max(), gamma > _IN_BAND * gamma.max()
    gamma, column = gamma[inside], column[inside]
    if len(gamma) <= 4:
        return ""
    few = max(len(gamma) // 20, 1)
    for role, filled in (("keldysh", 0.5 + column / (4 * gamma)), ("f", column)):
        first, last = np.median(filled[:few]), np.median(filled[-few:])
        bounded = np.max(gamma * (np.abs(filled - 0.5) - 0.5)) < NOISE * peak
        if bounded and abs(first - 1) < _END_SLACK and abs(last) < _END_SLACK:
            return role
    return ""


def _by_signs(values: Array, omega: int, first: int, second: int) -> int | None:
    """Which of two columns is Im Δ, where Kramers-Kronig cannot tell."""
    for spectrum, other in ((second, first), (first, second)):
        signed, column = values[:, spectrum], values[:, other]
        misfit, factor, likeness = _kramers_kronig(values[:, omega], signed, column)
        same_shape = misfit < _MISFIT / 2 and likeness > _VERY_ALIKE and np.ptp(column)
        if same_shape and abs(np.log(abs(factor))) > _OTHER_SCALE:
            raise Doubt(
                f"columns {first + 1} and {second + 1} are like Re Δ and Im Δ, but by "
                f"Kramers-Kronig their scales differ by a factor {abs(factor):.2g}"
            )
        if not _one_sign(signed):
            continue
        gamma = np.abs(signed)
        from_keldysh = np.median(np.abs(np.abs(column) - 2 * gamma)[gamma > 0] / gamma[gamma > 0])
        like_real = _imbalance(column) > _MOST_IMBALANCE and from_keldysh >= _KELDYSH_SLACK
        if like_real and (spectrum == second or likeness > _ALIKE):
            return spectrum
        like_shift = not np.ptp(column) and (np.ptp(gamma) or column[0] > 0)
        if like_shift and spectrum == second and signed.sum() < 0:
            return spectrum
    return None


def is_pair(values: Array, omega: int, imaginary: int, real: int) -> bool:
    misfit, factor, _ = _kramers_kronig(values[:, omega], values[:, imaginary], values[:, real])
    fits = misfit < _MISFIT and abs(np.log(abs(factor))) < _SAME_SCALE
    return fits and _imbalance(values[:, imaginary]) < _MOST_IMBALANCE


def _kramers_kronig(
    omega: Array, imaginary: Array, real: Array, strict: bool = False
) -> tuple[float, float, float]:
    """Fits `real` by the Hilbert transform of `imaginary`, with room for a shift and for the tails
    beyond the table; unless `strict`, for a slope too. Returns the relative misfit, the factor,
    and the plain correlation."""
    order = np.argsort(omega, kind="stable")
    omega, imaginary, real = omega[order], imaginary[order], real[order]
    # Cells hold equal numbers of rows, but none is wider than a part of the whole.
    ranks = np.linspace(0, 1, len(omega)) + (omega - omega[0]) / max(np.ptp(omega), 1e-300)
    edges = np.unique(np.interp(np.linspace(0, 2, min(_CELLS, len(omega))), ranks, omega))
    if len(edges) < _FEWEST_EDGES:
        return np.inf, 1.0, 0.0
    gamma, wanted = (_cell_means(omega, column, edges) for column in (imaginary, real))
    x, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    logarithms = np.log(np.abs(x[:, None] - edges))
    transform = np.diff(logarithms) @ gamma / np.pi
    # The tails fall as 1/ω², seen from the middle of the table.
    u = np.clip((x - (edges[0] + edges[-1]) / 2) / (np.ptp(edges) / 2), -1 + 1e-9, 1 - 1e-9) + 1e-5j
    tails = [side * (-np.log(1 - side * u) - side * u) / u**2 / np.pi for side in (1, -1)]
    with_tails = transform + (gamma[-1] * tails[0] + gamma[0] * tails[1]).real
    inner, weights = slice(2, -2), np.sqrt(np.sqrt(widths[2:-2]))
    smooth = np.array([np.ones_like(x), u.real])[:, inner].T * weights[:, None]
    best = (np.inf, 1.0, 0.0)
    for candidate in (with_tails, transform):
        both = np.array([candidate, wanted])[:, inner].T * weights[:, None]
        plain, curved = (both - b @ np.linalg.lstsq(b, both)[0] for b in (smooth[:, :1], smooth))
        lengths = np.linalg.norm(plain, axis=0)
        likeness = abs(np.prod(plain, axis=1).sum()) / max(np.prod(lengths), 1e-300)
        # The slope is left free only where enough else is there to compare.
        bends = np.linalg.norm(curved[:, 0]) > _LEAST_CURVED * np.linalg.norm(plain[:, 0])
        own, other = (curved if bends and not strict else plain).T
        factor = own @ other / max(own @ own, 1e-300)
        if factor and np.linalg.norm(other) > 1e-9 * np.abs(wanted).max():
            misfit = np.linalg.norm(other - factor * own) / np.linalg.norm(other)
            best = min(best, (float(misfit), float(factor), float(likeness)))
    return best


def _cell_means(omega: Array, column: Array, edges: Array) -> Array:
    integral = np.append(0, np.cumsum((column[1:] + column[:-1]) / 2 * np.diff(omega)))
    return np.asarray(np.diff(np.interp(edges, omega, integral)) / np.diff(edges))


def _imbalance(column: Array) -> float:
    """0 for one sign, and 1 if both reach equally far."""
    low, high = sorted([max(column.max(), 0), max(-column.min(), 0)])
    return float(low / high) if high else 1.0


def has_both_signs(values: Array) -> bool:
    """Beyond noise, so that they can be neither Γ nor Im Δ."""
    return bool(min(values.max(), -values.min()) > NOISE * np.abs(values).max())


def main_sign(values: Array) -> int:
    """That of the largest."""
    return 1 if values.max() >= -values.min() else -1


def _one_sign(column: Array) -> bool:
    return _imbalance(column) <= NOISE


def _is_monotonic(column: Array) -> bool:
    steps = np.diff(column)
    one_way = np.all(steps >= 0) or np.all(steps <= 0)
    return bool(one_way and 2 * np.count_nonzero(steps) > len(steps))


def has_row_numbers(values: Array) -> bool:
    """Whether the first column counts the rows, while another can be ω."""
    counts = values[0, 0] in (0, 1) and np.all(np.diff(values[:, 0]) == 1)
    return bool(counts and any(map(_is_monotonic, values.T[1:])))
