"""Functions sampled at t = 0, dt, 2 dt, ...: their Fourier integrals, and their continuation."""

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.quadrature import gauss_rule, nodes_and_weights

SPLINE_DEGREE = 7
_FORGOTTEN = 36  # e-foldings, after which a double has no digit left
_SPLINE_REACH = 58  # steps, in which a sample's influence on the spline falls by as much
# Of linear prediction, set by judgement:
_FITTED_POINTS, _MOST_EXPONENTIALS = 150, 12  # a longer series is thinned to about so many points
_RIDGE = 1e-4  # of the Gram matrix's mean diagonal
_LEAST_ROOT = 1e-2  # an exponential that falls below this in one step is left out


def fourier_weights(times: Array, omega: Array) -> Array:
    """W[ω, n] with Σ_n W f(t_n) = ∫_0^T dt exp(iωt) f(t), for the spline through the samples.

    Unlike a plain sum, this has no aliases and the right tail, 1/ω, for the step at t = 0. A
    complex ω must lie above the real axis, and may be of any size.
    """
    if not np.iscomplexobj(omega):
        order = 6 + int(np.abs(omega).max() * times[1])
        nodes = nodes_and_weights(times[:2], order)[0]
        return _spline_weights(times, omega, np.exp(1j * np.outer(nodes, omega)))
    # Far above the axis only the first samples count. Their number is rounded up to a power of two.
    damping = np.maximum(omega.imag * times[1], _FORGOTTEN / len(times))
    counts = 2 ** np.ceil(np.log2(_FORGOTTEN / damping + _SPLINE_REACH)).astype(int)
    counts = np.minimum(counts, len(times))
    weights = np.zeros((len(omega), len(times)), complex)
    for count in np.unique(counts):
        own = omega[counts == count]
        projected = _projected_phases(own * times[1])
        weights[counts == count, :count] = _spline_weights(times[:count], own, projected)
    return weights


def _spline_weights(times: Array, omega: Array, within: Array) -> Array:
    """`within` stands for exp(iωt) at the Gauss nodes of the first step, as [node, ω]."""
    from scipy.interpolate import BSpline, make_interp_spline
    from scipy.sparse.linalg import splu

    knots = make_interp_spline(times, times, k=SPLINE_DEGREE).t
    nodes, weights = nodes_and_weights(times, len(within))
    at_nodes = BSpline.design_matrix(nodes, knots, SPLINE_DEGREE).T.multiply(weights).tocsr()
    collocation = splu(BSpline.design_matrix(times, knots, SPLINE_DEGREE).T.tocsc().astype(complex))
    parts = np.array_split(np.arange(len(omega)), 1 + len(omega) * len(nodes) // 2**22)

    def phases(part: Array) -> Array:
        """At all nodes, which lie alike in all steps."""
        steps = np.exp(1j * np.outer(times[:-1], omega[part]))
        return np.asarray(steps[:, None] * within[:, part]).reshape(len(nodes), -1)

    return np.vstack([collocation.solve(at_nodes @ phases(part)).T for part in parts])


def _projected_phases(turns: Array) -> Array:
    """[node, turn]: exp(i turn x) for 0 < x < 1, projected on the polynomials of a spline's degree.
    However fast it varies, a Gauss rule then gives its integral with any of those."""
    from scipy.special import jve

    degrees, half = np.arange(SPLINE_DEGREE + 1)[:, None], np.where(turns == 0, 1e-30, turns / 2)
    # exp(iκy) = Σ (2n + 1) i^n j_n(κ) P_n(y). The growth of j_n, which jve omits, cancels that of
    # exp(−iκ) for y = 2x − 1.
    bessel = np.sqrt(np.pi / 2) / np.sqrt(half) * jve(degrees + 0.5, half) * np.exp(1j * half.real)
    legendre = np.polynomial.legendre.legvander(gauss_rule(len(degrees))[0], SPLINE_DEGREE)
    return np.asarray(legendre @ ((2 * degrees + 1) * 1j**degrees * bessel))


def motion_defects(
    green: Array, commutator: Array, retarded: Array, rows: Array, dt: float
) -> Array:
    """How far each step is from the equation of motion, i dG/dt = M G + F. On average it is zero.

    `green` is [..., time, mode], and `commutator` is F for the modes `rows`, where it is not zero:
        d_n = G(t_n + dt) − exp(−iM dt) G(t_n) + i ∫_0^dt ds exp(−iM (dt − s)) F(t_n + s)
    """
    from scipy.interpolate import make_interp_spline
    from scipy.linalg import expm

    defects: Array = green[..., 1:, :] - green[..., :-1, :] @ expm(-1j * dt * retarded).T
    if commutator.any():
        steps = np.arange(green.shape[-2], dtype=float)
        spline = make_interp_spline(steps, commutator, k=SPLINE_DEGREE, axis=-2)
        nodes, weights = nodes_and_weights(np.array([0.0, 1.0]), 5)
        kernels = [
            1j * dt * w * expm(-1j * dt * (1 - x) * retarded)[:, rows]
            for x, w in zip(nodes, weights, strict=True)
        ]
        at_nodes = np.concatenate([spline(steps[:-1] + x) for x in nodes], axis=-1)
        defects += at_nodes @ np.hstack(kernels).T
    return defects


def accumulated_defects(defects: Array, retarded: Array, dt: float) -> Array:
    """[..., time, mode]: G(t) less the solution of its equation of motion from G(0)."""
    from scipy.linalg import expm

    step = expm(-1j * dt * retarded).T
    total = np.zeros((*defects.shape[:-2], defects.shape[-2] + 1, defects.shape[-1]), complex)
    for n in range(defects.shape[-2]):
        total[..., n + 1, :] = total[..., n, :] @ step + defects[..., n, :]
    return total


def predicted_tail(series: Array, dt: float, omega: Array) -> Array:
    """∫_T^∞ dt exp(iωt) f(t) by linear prediction: the last two thirds of the series are fitted
    with a few decaying exponentials."""
    stride = max(1, len(series) // _FITTED_POINTS)
    data = series[len(series) // 3 :][::-stride][::-1]
    order = max(1, min(_MOST_EXPONENTIALS, len(data) // 3))
    windows = np.lib.stride_tricks.sliding_window_view(data, order + 1)
    # A ridge in place of a cutoff keeps the result smooth in the data, for the jackknife.
    gram = windows[:, :-1].conj().T @ windows[:, :-1]
    overlaps = windows[:, :-1].conj().T @ windows[:, -1]
    ridge = _RIDGE * np.trace(gram).real / order + 1e-300
    coefficients = np.linalg.solve(gram + ridge * np.eye(order), overlaps)
    roots = np.roots(np.append(1, -coefficients[::-1])).astype(complex)
    rates = np.log(roots[np.abs(roots) > _LEAST_ROOT]) / (stride * dt)
    rates = -np.abs(rates.real) + 1j * rates.imag
    basis = np.exp(np.outer(np.arange(len(data)) * stride * dt, rates))
    at_end = np.linalg.lstsq(basis, data)[0] * basis[-1]
    phases = np.exp(1j * omega * dt * (len(series) - 1))
    return np.asarray(-phases * (at_end / (rates + 1j * omega[:, None])).sum(axis=1))
