"""The search for the poles of a signed bath. For given poles the residues are a linear problem, so
only the poles are searched (variable projection), from several starts at once."""

from dataclasses import dataclass, fields

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import NotSolved
from gpuamea.base.interruptions import look_up
from gpuamea.baths.signed.contour import Contour

# Set by judgement.
_ROUNDS = ((10, 8), (4, 8), (2, 16))  # how many starts enter each, and its steps
_RIDGE = 1e-4  # on the heights of the poles, which keeps two from growing to cancel each other
_NARROWEST = 0.1  # pole, in floors
_STEEPEST = 4.0  # arsinh of a pole's distance from its Fermi edge, over its width
_LEAST_WEIGHT = 0.05  # ∫Γ over Σ|r|; the matrices need it positive, and are ill-conditioned near 0
_UNUSABLE = 1e4  # the factor on the cost of a bath with less
_MIRRORED = 1e-3  # the relative distance within which a pole counts as another's mirror image
_START_FACTORS = (0.7, 3.0)  # the range of the random factors on a start's extreme widths
_FIRST_DAMPING = 0.03
_EASING, _STIFFENING = 3, 8  # a good step divides the damping, and a bad one multiplies it
_SETTLED_STEP = 1e-4


@dataclass
class _Trials:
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

    def __getitem__(self, chosen: Array) -> "_Trials":
        return _Trials(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def take_over(self, other: "_Trials", chosen: Array) -> None:
        for field in fields(self):
            getattr(self, field.name)[chosen] = getattr(other, field.name)[chosen]


def search(contour: Contour, sites: int) -> tuple[Array, Array]:
    """The poles, and their residues as [pole, (r^<, r^>)]. They depend only on the arguments."""
    random = np.random.default_rng(0)
    starts = [_start(contour, sites, number, random) for number in range(_ROUNDS[0][0])]
    trials = _evaluate(contour, *map(np.array, zip(*starts, strict=True)))
    for count, steps in _ROUNDS:
        trials = _descend(contour, trials[np.argsort(trials.cost)[:count]], steps)
    return _best(trials)


def adjust(contour: Contour, poles: Array) -> tuple[Array, Array]:
    """The same from the minimum nearest to these poles, which moves smoothly with the lead."""
    partners = np.arange(len(poles))
    if contour.is_symmetric:
        distances = np.abs(poles[:, None] + poles.conj()) / np.abs(poles)
        if distances.min(axis=0).max() > _MIRRORED:
            return search(contour, len(poles))
        partners = distances.argmin(axis=0)
    edges = contour.resolution.edges
    origins = edges[np.abs(poles[:, None] - edges).argmin(axis=1)]
    if contour.is_symmetric:
        origins = (origins - origins[partners]) / 2
    widths = np.maximum(-poles.imag, _NARROWEST * contour.resolution.finest)
    parameters = np.append(np.log(widths), np.arcsinh((poles.real - origins) / widths))
    trials = _evaluate(contour, parameters[None], origins[None], partners[None])
    return _best(_descend(contour, trials, _ROUNDS[-1][1]))


def _best(trials: _Trials) -> tuple[Array, Array]:
    best = trials.cost.argmin()
    if not trials.usable[best]:
        raise NotSolved("no signed bath of this size fits the lead; use --rates positive")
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


def _descend(contour: Contour, trials: _Trials, steps: int) -> _Trials:
    """By Levenberg and Marquardt's method."""
    damping = np.full(len(trials.cost), _FIRST_DAMPING)
    identity = np.eye(trials.parameters.shape[1])
    for _ in range(steps):
        look_up()
        damped = trials.hessian + damping[:, None, None] * identity
        step = -np.linalg.solve(damped, trials.gradient[..., None])[..., 0]
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        moved = _evaluate(contour, trials.parameters + step, trials.origins, trials.partners)
        better = moved.cost < trials.cost
        trials.take_over(moved, better)
        damping = np.where(better, damping / _EASING, damping * _STIFFENING)
        if np.abs(step).max() < _SETTLED_STEP:
            break
    return trials


def _evaluate(contour: Contour, parameters: Array, origins: Array, partners: Array) -> _Trials:
    """Within the bounds and the symmetry. The derivatives are those of ln(cost)/2."""
    logarithms, angles = np.hsplit(parameters, 2)
    if contour.is_symmetric:
        logarithms = (logarithms + np.take_along_axis(logarithms, partners, 1)) / 2
        angles = (angles - np.take_along_axis(angles, partners, 1)) / 2
    bounds = np.log([_NARROWEST * contour.resolution.finest, np.abs(contour.points).max()])
    logarithms, angles = np.clip(logarithms, *bounds), np.clip(angles, -_STEEPEST, _STEEPEST)
    widths = np.exp(logarithms)
    offsets = widths * (np.sinh(angles) - 1j)

    response, slopes = contour.response(origins + offsets)
    residues, residuals, fitted_space = _linear_fit(contour, response, widths)
    cost = np.sum(residuals**2, axis=1) + 1e-20

    # Kaufman's Jacobian: what a pole's move changes at fixed residues, less what they can undo.
    by_pole = np.einsum("tkp,tkpr->tkr", residues, slopes)
    moves = (offsets, widths * np.cosh(angles))
    jacobian = np.zeros((*parameters.shape, residuals.shape[1]))
    jacobian[..., : len(contour.goal)] = np.hstack([(by_pole * m[..., None]).real for m in moves])
    jacobian -= jacobian @ fitted_space @ fitted_space.mT

    usable = residues.sum(axis=(1, 2)).real > _LEAST_WEIGHT * np.abs(residues).sum(axis=(1, 2))
    return _Trials(
        parameters=np.hstack([logarithms, angles]),
        origins=origins,
        partners=partners,
        poles=origins + offsets,
        residues=residues,
        usable=usable,
        cost=np.where(usable, cost, _UNUSABLE * cost),
        gradient=(jacobian @ residuals[..., None])[..., 0] / cost[:, None],
        hessian=jacobian @ jacobian.mT / cost[:, None, None],
    )


def _linear_fit(contour: Contour, response: Array, widths: Array) -> tuple[Array, Array, Array]:
    """The best residues with Im Σ r^≶ = 0, their residuals, and an orthonormal basis of the
    residuals that they can change. The unknowns are the poles' heights, r/width."""
    count, sites = widths.shape
    balanced = np.linalg.svd(widths[:, None])[2][:, 1:]  # imaginary heights that add up to nothing
    real = np.broadcast_to(np.eye(sites), (count, sites, sites))
    basis = np.concatenate([real, 1j * balanced], axis=1) * widths[:, None]
    unknowns = 2 * basis.shape[1]
    columns = (basis @ response.reshape(count, sites, -1)).real.reshape(count, unknowns, -1)
    ridge = np.broadcast_to(np.eye(unknowns), (count, unknowns, unknowns)) * _RIDGE * contour.unit
    orthonormal, triangle = np.linalg.qr(np.concatenate([columns, ridge], axis=2).mT)
    goal = np.append(contour.goal, np.zeros(unknowns))
    overlaps = (goal @ orthonormal)[..., None]
    heights = np.linalg.solve(triangle, overlaps).reshape(count, -1, 2)
    return basis.mT @ heights, (orthonormal @ overlaps)[..., 0] - goal, orthonormal
