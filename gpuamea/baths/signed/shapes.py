"""The linear algebra of a signed fit to a matrix lead, without a Jacobian of its full length.

A pole adds to the residuals of a component in eight *shapes*: to F^< or to F^>, by its height or
by a shift, and with a real or an imaginary factor. All components have the same shapes. A *move*
combines those of one pole, and so the overlaps of moves follow from the overlaps of shapes.

Moves are given as [pole, move, component, shape], and come back as (pole, move) on one axis.
"""

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.baths.signed.contour import Contour
from gpuamea.baths.weights import components

HEIGHT, SHIFT = 0, 1
_PHASES = np.array([[1], [1j]])


def moves_of(kind: int, matrices: Array) -> Array:
    """For changes [pole, move, (F^<, F^>), a, b] in the `HEIGHT`, which is residue/width; or for a
    `SHIFT`, as the height times the change in the pole over its width."""
    given = components(matrices).swapaxes(2, 3)
    factors = np.zeros((*given.shape, 2), complex)
    factors[..., kind] = given
    return factors.view(float).reshape(*given.shape[:3], -1)


class Shapes:
    def __init__(self, contour: Contour, poles: Array) -> None:
        values, slopes = contour.response(poles)
        widths = -poles.imag[:, None]
        terms = np.stack([widths * values, widths**2 * slopes], axis=1)
        shapes = np.zeros((len(poles), 2, 2, 2, len(contour.offset)))
        contour.write_apart(terms[:, :, None] * _PHASES, shapes.swapaxes(0, 1))
        self._rows = contour.less_offset(shapes.reshape(-1, len(contour.offset)))
        self._gram, self._widths = self._rows @ self._rows.T, widths / widths.max()

    def combined(self, moves: Array, amounts: Array) -> Array:
        """[component, residual]"""
        factors = np.einsum("km,kmcs->cks", amounts.reshape(len(moves), -1), moves)
        return np.asarray(factors.reshape(len(factors), -1) @ self._rows)

    def along(self, moves: Array, residuals: Array) -> Array:
        """The overlap of each move with `residuals` [component, residual]."""
        overlaps = (residuals @ self._rows.T).reshape(len(residuals), len(moves), -1)
        return np.asarray(np.einsum("kmcs,cks->km", moves, overlaps).ravel())

    def overlaps(self, left: Array, right: Array) -> Array:
        modes, count, _, each = left.shape
        with_shapes = left.reshape(modes, -1, each) @ self._gram.reshape(modes, each, -1)
        by_pole = np.moveaxis(with_shapes.reshape(modes * count, -1, modes, each), 2, 0)
        whole = by_pole.reshape(modes, modes * count, -1) @ right.reshape(*right.shape[:2], -1).mT
        return np.asarray(whole.swapaxes(0, 1).reshape(modes * count, -1))

    def imaginary_sums(self, moves: Array) -> Array:
        """[move, (component, part)]: what each adds to Im Σ R^≶, in units of the largest width."""
        heights = moves.reshape(*moves.shape[:3], 2, 2, 2)[..., HEIGHT, :]
        sums = heights[..., 1] * self._widths[..., None, None]
        return np.asarray(sums.reshape(-1, 2 * moves.shape[2]))
