"""Three ways downhill. Each improves a stack of parameter vectors for one round, on one grid.

`progress` runs from 0 to 1 over the rounds of a fit.
"""

from collections.abc import Callable

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.baths.positive.cost import Cost

Optimizer = Callable[[Cost, Array, float, np.random.Generator], Array]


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
    damping = np.full(len(parameters), 3e-2 if progress == 0 else 1e-3)
    for _iteration in range(min(max(2 * cost.ansatz.sites - 4, 6) + 2 * (progress == 0), 12)):
        matrix = hessian + missing
        damped = matrix + (damping * size)[:, None, None] * identity
        step = -np.linalg.solve(damped, gradient[..., None])
        promised = -(step.mT @ (gradient[..., None] + matrix @ step / 2))[:, 0, 0]
        if np.all((promised < 1e-5) & (damping < 1e-4)):
            break
        trial = parameters + step[..., 0]
        new = cost.expansion(trial)
        if progress > 0:
            unexplained = (new[1] - gradient)[..., None] - (hessian + new[2]) / 2 @ step
            missing = _secant_update(missing, step, unexplained, new[0] < value + 0.05)
        gain = np.clip((value - new[0]) / np.maximum(promised, 1e-300), -1, 1)
        better = gain > 0
        for kept, candidate in zip(
            (parameters, value, gradient, hessian), (trial, *new), strict=True
        ):
            kept[better] = candidate[better]
        damping = np.clip(
            damping * np.where(better, np.maximum(0.2, 1 - (2 * gain - 1) ** 3), 4), 1e-12, 1e6
        )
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
    positive = curvature > 0.02 * lengths
    return np.where((trusted & sound)[:, None, None] & positive, updated, matrix / 2)


def adam(cost: Cost, parameters: Array, progress: float, _: np.random.Generator) -> Array:
    """Kingma and Ba's method, with a step that falls as the fit goes on."""
    best, lowest = parameters.copy(), np.full(len(parameters), np.inf)
    mean, square = np.zeros_like(parameters), np.zeros_like(parameters)
    steps = 200
    for count in range(1, steps + 1):
        value, gradient, _hessian = cost.expansion(parameters)
        best[value < lowest] = parameters[value < lowest]
        lowest = np.minimum(lowest, value)
        mean += 0.05 * (gradient - mean)
        square += 0.01 * (gradient**2 - square)
        rate = 0.02 * 0.1**progress * min(count / 20, 1.2 - count / steps, 1)
        direction = mean / (1 - 0.95**count) / (np.sqrt(square / (1 - 0.99**count)) + 1e-12)
        parameters = parameters - rate * direction
    return best


def tempering(cost: Cost, parameters: Array, progress: float, random: np.random.Generator) -> Array:
    """Parallel tempering: Metropolis walks at a ladder of temperatures, which swap their states.

    A move shifts one parameter, or all of them along the path that the walker has lately taken.
    """
    starts, size = parameters.shape
    temperatures = np.tile(np.geomspace(0.003, 1, 4) * 0.01 * 0.1**progress, starts)
    walkers = np.repeat(parameters, 4, axis=0)
    values, everyone = cost.value(walkers), np.arange(len(walkers))
    best, lowest = walkers.copy(), values.copy()
    widths, trail = np.full((len(walkers), size), 0.03), [walkers.copy()]
    for sweep in range(16):
        for index in range(size + size // 4):
            trial = walkers.copy()
            if index < size:
                trial[:, index] += widths[:, index] * random.normal(size=len(walkers))
            else:
                trial += (walkers - trail[random.integers(len(trail))]) * random.normal(
                    size=(len(walkers), 1)
                )
            new = cost.value(trial)
            accepted = new - values < temperatures * random.exponential(size=len(walkers))
            walkers[accepted], values[accepted] = trial[accepted], new[accepted]
            if index < size:
                widths[:, index] *= np.where(accepted, 1.6, 0.6)
            best[values < lowest] = walkers[values < lowest]
            lowest = np.minimum(lowest, values)
        trail.append(walkers.copy())
        cold = everyone[(everyone % 2 == sweep % 2) & (everyone % 4 < 3)]
        change = (values[cold + 1] - values[cold]) * (
            1 / temperatures[cold] - 1 / temperatures[cold + 1]
        )
        cold = cold[change < random.exponential(size=len(cold))]
        order = everyone.copy()
        order[cold], order[cold + 1] = cold + 1, cold
        walkers, values = walkers[order], values[order]
    return np.asarray(best[4 * np.arange(starts) + lowest.reshape(starts, 4).argmin(axis=1)])


BY_NAME: dict[str, Optimizer] = {"lm": levenberg_marquardt, "adam": adam, "tempering": tempering}
