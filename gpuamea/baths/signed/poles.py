"""The search for the poles of a signed bath. For given poles the residues are a linear problem, so
only the poles are searched (variable projection), from several starts at once."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from gpuamea.base.arrays import Array, read_only
from gpuamea.base.errors import NotSolved
from gpuamea.base.interruptions import look_up
from gpuamea.baths.signed.contour import Contour

NO_FIT = "no signed bath of this size fits the lead; use --rates positive"

# Set by judgement.
_ROUNDS = ((10, 8), (4, 8), (2, 16))  # how many starts enter each, and its steps
RIDGE = 1e-4  # on the heights of the poles, which keeps two from growing to cancel each other
_NARROWEST = 0.1  # pole, in floors
_STEEPEST = 4.0  # arsinh of a pole's distance from its Fermi edge, over its width
LEAST_WEIGHT = 0.05  # ∫Γ over Σ|r|; the matrices need it positive, and are ill-conditioned near 0
UNUSABLE = 1e4  # the factor on the cost of a bath with less
_MIRRORED = 1e-3  # the relative distance within which a pole counts as another's mirror image
_START_FACTORS = (0.7, 3.0)  # the range of the random factors on a start's extreme widths
_FIRST_DAMPING = 0.03
_EASING, _STIFFENING = 3, 8  # a good step divides the damping, and a bad one multiplies it
_SETTLED_STEP = 1e-4
_LEAST_INDEPENDENT = 1e-7  # the part of a row's square outside the span of those before it


@dataclass
class Trials:
    """Arrays are [trial, ...]. A pole is origin + exp(s) (sinh a − i), and the parameters are all s
    and then all a. In a symmetric bath, each pole is the mirror image of its partner."""

    parameters: Array
    origins: Array
    partners: Array
    poles: Array
    residues: Array
    usable: Array
    cost: Array
    gradient: Array
    hessian: Array

    def __getitem__(self, chosen: Array) -> "Trials":
        return Trials(*(values[chosen] for values in vars(self).values()))

    def updated(self, other: "Trials", chosen: Array) -> "Trials":
        """With the `chosen` trials taken from the other, which this may change."""
        if not chosen.any():
            return self
        if (kept := (~chosen).nonzero()[0]).size:
            for own, others in zip(vars(self).values(), vars(other).values(), strict=True):
                others[kept] = own[kept]
        return other


def search(contour: Contour, sites: int) -> tuple[Array, Array]:
    """The poles, and their residues as [pole, (r^<, r^>)]. They depend only on the arguments."""
    random = np.random.default_rng(0)
    starts = [_start(contour, sites, number, random) for number in range(_ROUNDS[0][0])]
    evaluate = partial(_evaluate, contour)
    trials = evaluate(*map(np.array, zip(*starts, strict=True)))
    for count, steps in _ROUNDS:
        trials = descend(evaluate, trials[np.argsort(trials.cost)[:count]], steps)
    return best_of(trials)


def adjust(contour: Contour, poles: Array) -> tuple[Array, Array]:
    """The same from the minimum nearest to these poles, which moves smoothly with the lead."""
    partners = np.arange(len(poles))
    if contour.is_symmetric:
        distances = np.abs(poles[:, None] + poles.conj()) / np.abs(poles)
        if distances.min(axis=0).max() > _MIRRORED:
            return search(contour, len(poles))
        partners = distances.argmin(axis=0)
    evaluate = partial(_evaluate, contour)
    parameters, origins = as_parameters(contour, poles, partners)
    trials = evaluate(parameters[None], origins[None], partners[None])
    return best_of(descend(evaluate, trials, _ROUNDS[-1][1]))


def as_parameters(contour: Contour, poles: Array, partners: Array) -> tuple[Array, Array]:
    """And their origins, which are the nearest Fermi edges."""
    edges = contour.resolution.edges
    origins = edges[np.abs(poles[:, None] - edges).argmin(axis=1)]
    if contour.is_symmetric:
        origins = (origins - origins[partners]) / 2
    widths = np.maximum(-poles.imag, _NARROWEST * contour.resolution.finest)
    return np.append(np.log(widths), np.arcsinh((poles.real - origins) / widths)), origins


def bounded(contour: Contour, logarithms: Array, angles: Array) -> tuple[Array, Array]:
    narrowest, broadest = _NARROWEST * contour.resolution.finest, contour.farthest
    logarithms = logarithms.clip(math.log(narrowest), math.log(broadest))
    return logarithms, angles.clip(-_STEEPEST, _STEEPEST)


def best_of(trials: Trials) -> tuple[Array, Array]:
    best = trials.cost.argmin()
    if not trials.usable[best]:
        raise NotSolved(NO_FIT)
    return trials.poles[best], trials.residues[best]


def _start(
    contour: Contour, sites: int, number: int, random: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Widths in a geometric row from the floor to the reach. A symmetric bath has mirrored pairs,
    and its other poles on the imaginary axis; the starts differ in how many."""
    resolution = contour.resolution
    pairs = sites // 2 - number % min(sites // 2 + 1, 3) if contour.is_symmetric else 0
    free = sites - pairs
    factors = random.uniform(*_START_FACTORS, 2)
    narrowest, broadest = factors * [resolution.finest, resolution.reach]
    logarithms = np.linspace(np.log(broadest + np.ptp(resolution.edges)), np.log(narrowest), free)
    if number % 2:
        logarithms = random.permutation(logarithms)
    angles, origins = random.uniform(-1, 1, free), random.choice(resolution.edges, free)
    if contour.is_symmetric:
        angles[pairs:] = origins[pairs:] = 0
    elif contour.forbidden.size and sites > 1:  # no descent would find its way out to there
        away = contour.forbidden[number % len(contour.forbidden)] - resolution.edges.mean()
        outermost, angle = logarithms.argmax(), np.copysign(random.uniform(1, 3), away)
        logarithms[outermost], angles[outermost] = np.log(away / np.sinh(angle)), angle
    return (
        np.concatenate([logarithms, logarithms[:pairs], angles, -angles[:pairs]]),
        np.append(origins, -origins[:pairs]),
        np.concatenate([np.arange(free, sites), np.arange(pairs, free), np.arange(pairs)]),
    )


def descend(
    evaluate: Callable[[Array, Array, Array], Trials],
    trials: Trials,
    steps: int,
    lengths: Callable[[Array], Array] = np.abs,
) -> Trials:
    """By Levenberg and Marquardt's method. No step has `lengths` above 1."""
    damping = np.full(len(trials.cost), _FIRST_DAMPING)
    identity = np.eye(trials.parameters.shape[1])
    for _ in range(steps):
        look_up()
        damped = trials.hessian + damping[:, None, None] * identity
        step = -np.linalg.solve(damped, trials.gradient[..., None])[..., 0]
        step /= np.maximum(lengths(step).max(axis=1, keepdims=True), 1)
        moved = evaluate(trials.parameters + step, trials.origins, trials.partners)
        better = moved.cost < trials.cost
        trials = trials.updated(moved, better)
        damping = np.where(better, damping / _EASING, damping * _STIFFENING)
        if lengths(step).max() < _SETTLED_STEP:
            break
    return trials


def _evaluate(contour: Contour, parameters: Array, origins: Array, partners: Array) -> Trials:
    """Within the bounds and the symmetry. The derivatives are those of ln(cost)/2."""
    count, sites = origins.shape
    logarithms, angles = parameters[:, :sites], parameters[:, sites:]
    if contour.is_symmetric:
        images = np.arange(count)[:, None], partners
        logarithms, angles = (logarithms + logarithms[images]) / 2, (angles - angles[images]) / 2
    logarithms, angles = bounded(contour, logarithms, angles)
    widths = np.exp(logarithms)
    offsets = widths * (np.sinh(angles) - 1j)
    poles = origins + offsets

    response, slopes = contour.response(poles)
    residues, residuals, fitted_space = _linear_fit(contour, response, widths)
    cost = np.vecdot(residuals, residuals) + 1e-20

    # Kaufman's Jacobian: what a pole's move changes at fixed residues, less what they can undo.
    moves = np.concatenate([offsets, widths * np.cosh(angles)], axis=1).reshape(count, 2, sites, 1)
    terms = (moves * residues[:, None])[..., None] * slopes[:, None, :, None]
    jacobian = np.zeros((count, 2 * sites, residuals.shape[1]))
    contour.write_together(
        terms.reshape(count, 2 * sites, 2, -1), jacobian[..., : len(contour.goal)]
    )
    jacobian -= jacobian @ fitted_space.mT @ fitted_space

    usable = residues.real.sum(axis=(1, 2)) > LEAST_WEIGHT * np.abs(residues).sum(axis=(1, 2))
    return Trials(
        parameters=np.concatenate([logarithms, angles], axis=1),
        origins=origins,
        partners=partners,
        poles=poles,
        residues=residues,
        usable=usable,
        cost=np.where(usable, cost, UNUSABLE * cost),
        gradient=(jacobian @ residuals[..., None])[..., 0] / cost[:, None],
        hessian=jacobian @ jacobian.mT / cost[:, None, None],
    )


def _linear_fit(contour: Contour, response: Array, widths: Array) -> tuple[Array, Array, Array]:
    """The best residues with Im Σ r^≶ = 0, their residuals, and orthonormal rows that span the
    residuals which they can change. The unknowns are the poles' heights, r/width, for F^< and for
    F^>; and the contour's offset. The ridge adds a residual for each height."""
    basis = _residues_of_heights(widths)
    count, each, rows = len(widths), basis.shape[1], len(contour.goal)
    heights = 2 * each

    effects = np.zeros((count, heights + 1, rows + heights))  # of each unknown on the residuals
    by_part = effects[:, :heights, :rows].reshape(count, 2, each, rows).swapaxes(0, 1)
    contour.write_apart(basis @ response, by_part)
    effects[:, :heights, rows:] = RIDGE * contour.unit * _identity(heights)
    effects[:, heights, :rows] = contour.offset
    goal = np.concatenate([contour.goal, np.zeros(heights)])

    combinations = np.linalg.inv(_gram_factor(effects))
    orthonormal = combinations @ effects
    overlaps = (orthonormal @ goal)[:, None]
    # The rows are orthonormal only to about 1e-8, so what is left is projected once more.
    overlaps += (goal - overlaps @ orthonormal) @ orthonormal.mT
    residues = (overlaps @ combinations)[..., :heights].reshape(count, 2, each) @ basis
    return residues.mT, (overlaps @ orthonormal)[:, 0] - goal, orthonormal


def _gram_factor(rows: Array) -> Array:
    """A triangle L with L Lᵀ = rows rowsᵀ. Cholesky's method is several times quicker than a QR
    decomposition, but loses twice the digits where rows are nearly dependent."""
    gram = rows @ rows.mT
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(gram)
        independent = factor.diagonal(0, 1, 2) ** 2 / gram.diagonal(0, 1, 2)
        if independent.min() > _LEAST_INDEPENDENT:
            return factor
    return np.asarray(np.linalg.qr(rows.mT, mode="r")).mT


def _residues_of_heights(widths: Array) -> Array:
    """[trial, height, pole]: each pole has a real height. The imaginary heights are orthonormal
    combinations whose residues add up to nothing, from a reflection of the widths onto an axis."""
    count, sites = widths.shape
    identity = _identity(sites)
    normal = widths / np.sqrt(np.vecdot(widths, widths))[:, None] + identity[0]
    basis = np.zeros((count, 2 * sites - 1, sites), complex)
    basis.real[:, :sites] = identity
    basis.imag[:, sites:] = identity[1:] - normal[:, 1:, None] * (normal / normal[:, :1])[:, None]
    return np.asarray(basis * widths[:, None])


@cache
def _identity(size: int) -> Array:
    return read_only(np.eye(size))
