"""Control variates: subtracting the best combination of quantities with a known mean of zero."""

from collections.abc import Iterator

import numpy as np

from gpuamea.base.arrays import Array, adjoint

# Set by judgement:
_FOLDS = 9
_MOST_LEVERAGE = 0.8  # the share of a constant that the controls can imitate
_RIDGES = np.geomspace(1e-12, 1e2, 15)
_MOST_FREEDOM = 0.6  # a fit's degrees of freedom, as a share of its rows
_DEPENDENT = 1e-6  # the length that is left of a column that others span


def apply_controls(values: Array, controls: Array, event: float = 0.0) -> Array:
    """[..., unit, quantity]: each unit's mean over its blocks, less its controls' share. The
    arguments are those of `coefficients_by_fold`."""
    result: Array = values.mean(axis=-2)
    for units, coefficients in coefficients_by_fold(values, controls, event):
        result[..., units, :] -= controls[..., units, :, :].mean(axis=-2) @ coefficients
    return result


def coefficients_by_fold(
    values: Array, controls: Array, event: float = 0.0, always_centred: bool = False
) -> Iterator[tuple[slice, Array]]:
    """The units of each fold, and their coefficients as [..., control, quantity].

    `values` is [..., unit, block, quantity] and `controls` is [..., unit, block, control]; leading
    axes are separate problems. The coefficients for a fold of units are fitted on the next half of
    the folds, round a circle. So they cause no bias; and since no two folds are fitted on each
    other, the results are uncorrelated, and their spread gives the error.

    `event` is how far one jump can move a control in a block. The fit counts one such event for
    each control as seen: a control whose mean only unseen jumps would bring to zero must not get a
    large coefficient, however well it seems to follow the values. For `always_centred`, see
    `_ridge_regression`.
    """
    units = values.shape[-3]
    folds = min(_FOLDS, units - 1 + units % 2)
    if folds < 3:
        return
    centred = values - values.mean(axis=(-3, -2), keepdims=True)
    moments = [
        _moments(_rows(centred[..., fold::folds, :, :]), _rows(controls[..., fold::folds, :, :]))
        for fold in range(folds)
    ]
    for fold in range(folds):
        training = [moments[(fold + step) % folds] for step in range(1, folds // 2 + 1)]
        *sums, gram, overlaps = (np.sum(parts, axis=0) for parts in zip(*training, strict=True))
        gram += event**2 * np.eye(gram.shape[-1])
        yield slice(fold, None, folds), _ridge_regression(always_centred, gram, overlaps, *sums)


def independent_columns(matrix: Array) -> list[int]:
    """The places of columns that span all others, the longest first."""
    rest, chosen = matrix.copy(), []
    while (lengths := np.linalg.norm(rest, axis=0)).max() > _DEPENDENT:
        chosen.append(int(lengths.round(6).argmax()))
        direction = rest[:, chosen[-1]] / lengths[chosen[-1]]
        rest -= np.outer(direction, direction.conj() @ rest)
    return chosen


def independent_places(controls: Array) -> list[int]:
    """Along the last axis. Symmetries make some controls combinations of others in all samples."""
    rows = controls.reshape(-1, controls.shape[-1])
    spectrum, axes = np.linalg.eigh(adjoint(rows) @ rows)
    columns = np.sqrt(np.maximum(spectrum, 0))[:, None] * adjoint(axes)
    chosen = independent_columns(columns / (np.linalg.norm(columns, axis=0).max() or 1))
    return sorted(chosen) or [0]


def _rows(blocks: Array) -> Array:
    return blocks.reshape(*blocks.shape[:-3], -1, blocks.shape[-1])


def _moments(values: Array, controls: Array) -> tuple[Array, ...]:
    transposed = adjoint(controls)
    return (
        np.array(values.shape[-2]),
        values.sum(axis=-2, keepdims=True),
        np.sum(np.abs(values) ** 2, axis=-2, keepdims=True),
        transposed.sum(axis=-1, keepdims=True),
        transposed @ controls,
        transposed @ values,
    )


def _ridge_regression(
    always_centred: bool,
    gram: Array,
    overlaps: Array,
    rows: Array,
    total: Array,
    squares: Array,
    control_total: Array,
) -> Array:
    """[..., control, quantity], with each quantity's ridge chosen by generalised cross-validation.

    The Gram matrix is not centred; the Sherman-Morrison formula does that afterwards, unless some
    combination of the controls is nearly constant. That one has not yet shown the fluctuations that
    bring its mean to zero, and must not get a large coefficient. It could still cancel the means
    of the others, which would remove the spread of the values and leave their error. So with
    `always_centred`, the ridge must be large enough to damp it.
    """
    overlaps = overlaps - control_total * total / rows
    squares = squares - np.abs(total) ** 2 / rows
    lengths = np.sqrt(np.diagonal(gram, axis1=-2, axis2=-1).real)[..., None]
    lengths = np.maximum(lengths, 1e-5 * lengths.max(axis=-2, keepdims=True) + 1e-150)
    spectrum, axes = np.linalg.eigh(gram / lengths / lengths.mT)
    spectrum = np.maximum(spectrum, 0)[..., None, :]
    projections = adjoint(axes) @ (overlaps / lengths)
    means = adjoint(axes) @ (control_total / lengths) / np.sqrt(rows)

    gains = np.where(spectrum > 1e-11, 1 / (spectrum + _RIDGES[:, None]), 0)  # [..., ridge, axis]
    kept = gains**2 * spectrum
    leverage, along = gains @ np.abs(means) ** 2, gains @ (means.conj() * projections)
    centring = np.where(leverage < _MOST_LEVERAGE, along / np.maximum(1 - leverage, 0.2), 0)
    residuals = (
        squares
        - (2 * gains - kept) @ np.abs(projections) ** 2
        + 2 * (centring.conj() * (kept @ (means.conj() * projections) - along)).real
        + np.abs(centring) ** 2 * (kept @ np.abs(means) ** 2)
        - np.abs(along + leverage * centring) ** 2
    )
    freedom = (np.sum(gains * spectrum, axis=-1, keepdims=True) + 1) / rows
    scores = np.maximum(residuals, 0) / np.maximum(1 - freedom, 0.1) ** 2
    scores = np.where(freedom < _MOST_FREEDOM, scores, np.inf)
    if always_centred:
        scores = np.where(leverage < _MOST_LEVERAGE, scores, np.inf)
    best = scores.argmin(axis=-2, keepdims=True)
    coefficients = np.take_along_axis(gains, best.mT, axis=-2).mT * (
        projections + means * np.take_along_axis(centring, best, axis=-2)
    )
    useful = scores.min(axis=-2, keepdims=True) < squares
    return np.asarray(axes @ (coefficients * useful) / lengths)
