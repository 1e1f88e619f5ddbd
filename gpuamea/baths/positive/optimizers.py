"""Three ways downhill. Each improves a stack of parameter vectors for one round, on one grid.

`progress` runs from 0 to 1 over the rounds of a fit.
"""

from collections.abc import Callable

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.baths.positive.cost import Cost

Optimizer = Callable[[Cost, Array, float, np.random.Generator], Array]

# All are set by judgement. Levenberg-Marquardt's damping is in units of the Hessian's mean
# eigenvalue, and costs are in ln χ².
_FIRST_DAMPING, _LATER_DAMPING = 3e-2, 1e-3  # with which a round begins
_EASING, _STIFFENING = 0.2, 4  # the least factor on it after a good step, and that after a bad one
_FEWEST_STEPS, _MOST_STEPS = 6, 12  # in a round; larger baths get more
_SETTLED_GAIN, _SETTLED_DAMPING = 1e-5, 1e-4  # below both, a round ends early
_TRUSTED_RISE = 0.05  # a step that raises the cost by more says little about the curvature
_LEAST_COSINE = 0.02  # between a step and the change in the gradient, for a stable update

_ADAM_STEPS, _ADAM_WARM_UP = 200, 20
_ADAM_RATE = 0.02  # in the first round; it falls tenfold over a fit
_MEAN_UPDATE, _SQUARE_UPDATE = 0.05, 0.01  # 1 − β1 and 1 − β2, in Kingma and Ba's notation

_TEMPERATURES = np.geomspace(0.003, 1, 4) * 0.01  # in the first round; they fall tenfold too
_SWEEPS = 16
_FIRST_MOVE = 0.03  # the width of a move in one parameter
_WIDENING, _NARROWING = 1.6, 0.6  # of that, when one is taken or not; they balance near one in two


def levenberg_marquardt(
    cost: Cost, parameters: Array, progress: float, _: np.random.Generator
) -> Array:
    """All starts step together, which SciPy's least_squares cannot do; that halves the time.

    The residuals stay large at a minimum, so Gauss and Newton's Hessian alone converges slowly.
    After the first round, the steps taken supply the curvature that it lacks.
    """
    parameters = parameters.copy()
    value, gradient, hessian = cost.expansion(parameters)
    identity, missing = np.eye(parameters.shape[1]), np.zeros_like(hessian)
    size = np.trace(hessian, axis1=1, axis2=2) / len(identity)
    damping = np.full(len(parameters), _FIRST_DAMPING if progress == 0 else _LATER_DAMPING)
    steps = max(2 * cost.ansatz.sites - 4, _FEWEST_STEPS) + (2 if progress == 0 else 0)
    for _iteration in range(min(steps, _MOST_STEPS)):
        matrix = hessian + missing
        damped = matrix + (damping * size)[:, None, None] * identity
        step = -np.linalg.solve(damped, gradient[..., None])
        promised = -(step.mT @ (gradient[..., None] + matrix @ step / 2))[:, 0, 0]
        if np.all((promised < _SETTLED_GAIN) & (damping < _SETTLED_DAMPING)):
            break
        trial = parameters + step[..., 0]
        new = cost.expansion(trial)
        if progress > 0:
            unexplained = (new[1] - gradient)[..., None] - (hessian + new[2]) / 2 @ step
            missing = _secant_update(missing, step, unexplained, new[0] < value + _TRUSTED_RISE)
        gain = np.clip((value - new[0]) / np.maximum(promised, 1e-300), -1, 1)
        better = gain > 0
        state = (parameters, value, gradient, hessian)
        for kept, candidate in zip(state, (trial, *new), strict=True):
            kept[better] = candidate[better]
        factor = np.where(better, np.maximum(_EASING, 1 - (2 * gain - 1) ** 3), _STIFFENING)
        damping = np.clip(damping * factor, 1e-12, 1e6)
    return parameters


def _secant_update(matrix: Array, step: Array, change: Array, trusted: Array) -> Array:
    """By the BFGS formula, so that matrix @ step = change; where that would not stay positive, or
    the step is not `trusted`, the matrix fades."""
    curvature, predicted = change.mT @ step, matrix @ step
    lengths = np.sqrt((change.mT @ change) * (step.mT @ step))
    removed = predicted @ predicted.mT / np.maximum(step.mT @ predicted, 1e-300)
    updated = matrix + change @ change.mT / curvature - removed
    # Only rounding, for a step in the matrix's null space, can remove more than there is.
    sound = np.abs(removed).max(axis=(1, 2)) <= 2 * np.abs(matrix).max(axis=(1, 2))
    positive = curvature > _LEAST_COSINE * lengths
    return np.where((trusted & sound)[:, None, None] & positive, updated, matrix / 2)


def adam(cost: Cost, parameters: Array, progress: float, _: np.random.Generator) -> Array:
    """Kingma and Ba's method, with a step that falls as the fit goes on."""
    best, lowest = parameters.copy(), np.full(len(parameters), np.inf)
    mean, square = np.zeros_like(parameters), np.zeros_like(parameters)
    for count in range(1, _ADAM_STEPS + 1):
        value, gradient, _hessian = cost.expansion(parameters)
        best[value < lowest] = parameters[value < lowest]
        lowest = np.minimum(lowest, value)
        mean += _MEAN_UPDATE * (gradient - mean)
        square += _SQUARE_UPDATE * (gradient**2 - square)
        rate = _ADAM_RATE * 0.1**progress * min(count / _ADAM_WARM_UP, 1.2 - count / _ADAM_STEPS, 1)
        spread = np.sqrt(square / (1 - (1 - _SQUARE_UPDATE) ** count)) + 1e-12
        parameters = parameters - rate * (mean / (1 - (1 - _MEAN_UPDATE) ** count) / spread)
    return best


def tempering(cost: Cost, parameters: Array, progress: float, random: np.random.Generator) -> Array:
    """Parallel tempering: Metropolis walks at several temperatures, which swap their states.

    A move shifts one parameter, or all of them along the path that the walker has lately taken.
    """
    (starts, size), copies = parameters.shape, len(_TEMPERATURES)
    temperatures = np.tile(_TEMPERATURES * 0.1**progress, starts)
    walkers = np.repeat(parameters, copies, axis=0)
    values, everyone = cost.value(walkers), np.arange(len(walkers))
    best, lowest = walkers.copy(), values.copy()
    widths, trail = np.full((len(walkers), size), _FIRST_MOVE), [walkers.copy()]
    for sweep in range(_SWEEPS):
        for index in range(size + size // 4):
            trial = walkers.copy()
            if index < size:
                trial[:, index] += widths[:, index] * random.normal(size=len(walkers))
            else:
                path = walkers - trail[random.integers(len(trail))]
                trial += path * random.normal(size=(len(walkers), 1))
            new = cost.value(trial)
            accepted = new - values < temperatures * random.exponential(size=len(walkers))
            walkers[accepted], values[accepted] = trial[accepted], new[accepted]
            if index < size:
                widths[:, index] *= np.where(accepted, _WIDENING, _NARROWING)
            best[values < lowest] = walkers[values < lowest]
            lowest = np.minimum(lowest, values)
        trail.append(walkers.copy())
        cold = everyone[(everyone % 2 == sweep % 2) & (everyone % copies < copies - 1)]
        gap = 1 / temperatures[cold] - 1 / temperatures[cold + 1]
        change = (values[cold + 1] - values[cold]) * gap
        cold = cold[change < random.exponential(size=len(cold))]
        order = everyone.copy()
        order[cold], order[cold + 1] = cold + 1, cold
        walkers, values = walkers[order], values[order]
    return np.asarray(best[everyone[::copies] + lowest.reshape(starts, copies).argmin(axis=1)])


BY_NAME: dict[str, Optimizer] = {"lm": levenberg_marquardt, "adam": adam, "tempering": tempering}
