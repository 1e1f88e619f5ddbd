"""The search for the poles of a signed bath for a matrix lead, and for their directions.

    F^≶(z) ≈ Σ_k u_k w_k^≶†/(z − z_k)        with Σ_k u_k w_k^≶† Hermitian

One site gives a residue of rank one, so each pole has a *direction* u: a unit vector over the
channels. For given poles and directions, the w^≶ are a linear problem. All is whitened here.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from gpuamea.base.arrays import Array, hermitian_part
from gpuamea.base.errors import NotSolved
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.signed import poles as scalar
from gpuamea.baths.signed.blocks import along_rows
from gpuamea.baths.signed.contour import Contour
from gpuamea.baths.signed.matrix_contour import MatrixContour
from gpuamea.baths.signed.poles import Trials
from gpuamea.baths.signed.shapes import HEIGHT, SHIFT, Shapes, moves_of
from gpuamea.baths.weights import starting_bases
from gpuamea.models.leads.lead import Lead

# Set by judgement.
_ROUNDS = ((4, 20), (2, 30), (1, 60))  # how many starts enter each, and its steps
_LEAST_CURVATURE = 1e-5  # of ln(cost); a direction's length and phase have none


def search(
    contour: MatrixContour, lead: Lead, scales: EnergyScales, sites: int
) -> tuple[Array, Array]:
    """`sites` poles for each channel, and their residues as [pole, (R^<, R^>), a, b]."""
    if not (starts := list(_starts(contour, lead, scales, sites))):
        raise NotSolved(scalar.NO_FIT)
    trials = _first_trials(contour, starts)
    for count, steps in _ROUNDS:
        trials = _descend(contour, trials[np.argsort(trials.cost)[:count]], steps)
    return scalar.best_of(trials)


def adjust(contour: MatrixContour, poles: Array, directions: Array) -> tuple[Array, Array]:
    """The same from the minimum nearest to these. `directions` are [pole, channel]."""
    trials = _first_trials(contour, [(poles, directions)])
    return scalar.best_of(_descend(contour, trials, _ROUNDS[-1][1]))


def _starts(
    contour: MatrixContour, lead: Lead, scales: EnergyScales, sites: int
) -> Iterator[tuple[Array, Array]]:
    """Poles and directions. Each axis of a basis has the poles of its own scalar fit, or all have
    those of the mean lead."""

    def poles_of(plain: Lead) -> Array:
        return scalar.search(Contour(plain, scales, sites), sites)[0]

    size, whitening = contour.channels, contour.whitening
    common = []
    with suppress(NotSolved):
        common = [np.tile(poles_of(whitening.mean_of(lead)), size)]
    for basis in starting_bases(contour.goal):
        own = []
        with suppress(NotSolved):
            leads = along_rows(lead, basis.conj() @ whitening.matrix)
            own = [np.concatenate([poles_of(plain) for plain in leads])]
        for poles in own + common:
            yield poles, np.repeat(basis, sites, axis=0)


def _first_trials(contour: MatrixContour, starts: list[tuple[Array, Array]]) -> Trials:
    """The parameters are those of the scalar search, and then the directions."""
    rows = []
    for poles, directions in starts:
        partners = np.arange(len(poles))
        parameters, origins = scalar.as_parameters(contour, poles, partners)
        rows.append((np.append(parameters, directions.flatten().view(float)), origins, partners))
    return _evaluate(contour, *map(np.array, zip(*rows, strict=True)))


def _descend(contour: MatrixContour, trials: Trials, steps: int) -> Trials:
    modes = trials.poles.shape[1]

    def lengths(step: Array) -> Array:
        """They do not depend on the basis of the channels."""
        turns = step[:, 2 * modes :].reshape(len(step), modes, -1)
        return np.hstack([np.abs(step[:, : 2 * modes]), np.linalg.norm(turns, axis=-1)])

    return scalar.descend(partial(_evaluate, contour), trials, steps, lengths)


def _evaluate(contour: MatrixContour, parameters: Array, origins: Array, partners: Array) -> Trials:
    each = [_trial(contour, *own) for own in zip(parameters, origins, partners, strict=True)]
    return Trials(*map(np.array, zip(*(vars(own).values() for own in each), strict=True)))


def _trial(contour: MatrixContour, parameters: Array, origins: Array, partners: Array) -> Trials:
    """One, within the bounds. The derivatives are those of ln(cost)/2."""
    modes = len(origins)
    logarithms, angles = scalar.bounded(contour, parameters[:modes], parameters[modes : 2 * modes])
    directions = parameters[2 * modes :].view(complex).reshape(modes, -1)
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    widths, offsets = np.exp(logarithms), np.sinh(angles) - 1j
    poles = origins + widths * offsets
    fit = _LinearFit(contour, poles, directions)
    gradient, hessian = fit.derivatives(np.transpose([offsets, np.cosh(angles)]))

    # The matrices need Σ R to be positive, as they do for a scalar lead.
    residues = widths[:, None, None, None] * fit.heights
    sizes = widths * np.linalg.norm(fit.rows, axis=-1).sum(axis=1)
    least = scalar.LEAST_WEIGHT * directions.T * sizes @ directions.conj()
    usable = np.linalg.eigvalsh(hermitian_part(residues.sum(axis=(0, 1))) - least)[0] > 0
    return Trials(
        parameters=np.concatenate([logarithms, angles, directions.ravel().view(float)]),
        origins=origins,
        partners=partners,
        poles=poles,
        residues=residues,
        usable=usable,
        cost=np.where(usable, fit.cost, scalar.UNUSABLE * fit.cost),
        gradient=gradient / fit.cost,
        hessian=hessian / fit.cost + _LEAST_CURVATURE * np.eye(len(gradient)),
    )


class _LinearFit:
    """The best `rows` w^≶†/width, as [pole, (<, >), channel]. The normal equations have a border
    for the condition Im Σ R^≶ = 0, and a ridge."""

    def __init__(self, contour: MatrixContour, poles: Array, directions: Array) -> None:
        self._shapes = shapes = Shapes(contour, poles)
        self._directions, size = directions, contour.channels
        units = np.eye(4 * size).view(complex).reshape(-1, 2, size)
        self._linear = linear = moves_of(HEIGHT, np.einsum("ka,mpb->kmpab", directions, units))
        self._ridge, sums = (scalar.RIDGE * contour.unit) ** 2 / size, shapes.imaginary_sums(linear)
        count, conditions = sums.shape
        normal = shapes.overlaps(linear, linear) + self._ridge * np.eye(count)
        self._bordered = np.block([[normal, sums], [sums.T, np.zeros((conditions, conditions))]])
        wanted = np.append(shapes.along(linear, contour.goal), np.zeros(conditions))
        unknowns, self._multipliers = np.split(np.linalg.solve(self._bordered, wanted), [count])
        self._residuals = shapes.combined(linear, unknowns) - contour.goal
        self.cost = np.sum(self._residuals**2) + self._ridge * unknowns @ unknowns + 1e-20
        self.rows = unknowns.view(complex).reshape(len(poles), 2, size)
        self.heights = np.einsum("ka,kpb->kpab", directions, self.rows)

    def derivatives(self, shifts: Array) -> tuple[Array, Array]:
        """The gradient of cost/2, and its Hessian from Kaufman's Jacobian: what a move changes at
        fixed residues, less what those can undo. `shifts` [pole, parameter] are in widths."""
        shapes, directions = self._shapes, self._directions
        axes = np.eye(2 * directions.shape[1]).view(complex)
        turns = axes - (directions.conj() @ axes.T)[..., None] * directions[:, None]
        shifted = moves_of(SHIFT, np.einsum("km,kpab->kmpab", shifts, self.heights))
        turned = moves_of(HEIGHT, np.einsum("kma,kpb->kmpab", turns, self.rows))
        moves = np.concatenate([shifted, turned], axis=1)
        sums = shapes.imaginary_sums(moves)
        gradient = shapes.along(moves, self._residuals) + sums @ self._multipliers
        mixed = np.hstack([shapes.overlaps(moves, self._linear), sums])
        hessian = shapes.overlaps(moves, moves) - mixed @ np.linalg.solve(self._bordered, mixed.T)

        places = np.arange(len(gradient)).reshape(len(directions), -1)
        # A wider pole with the same residue is lower, which the ridge rewards.
        gradient[places[:, 0]] -= self._ridge * np.sum(np.abs(self.rows) ** 2, axis=(1, 2))
        order = np.append(places[:, :2].T, places[:, 2:])  # that of the parameters
        return gradient[order], hessian[np.ix_(order, order)]
