"""Quadrature on panels that shrink towards given points of the complex plane."""

from functools import cache
from itertools import permutations

import numpy as np

from gpuamea.base.arrays import Array

_MOST_HALVINGS = 40  # to 1e-12 of a panel, so that a pole on the real axis ends them too


@cache
def gauss_rule(order: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on (−1, 1)."""
    return np.polynomial.legendre.leggauss(order)


def distance_to_nearest(points: Array, poles: Array) -> Array:
    """From each of the real `points`; infinite without poles."""
    squares = points - poles.real[:, None]
    squares *= squares
    squares += poles.imag[:, None] ** 2
    return np.asarray(np.sqrt(squares.min(axis=0, initial=np.inf)))


def refine(edges: Array, poles: Array, ratio: float) -> Array:
    """Halves panels until each is at most `ratio` times as wide as its distance from every pole."""
    found, low, high = [edges], edges[:-1], edges[1:]
    for _ in range(_MOST_HALVINGS):
        middles = (high + low) / 2
        distances = np.abs(middles - poles[:, None]).min(axis=0, initial=np.inf)
        wide = high - low > ratio * distances
        if not (middles := middles[wide]).size:
            break
        found.append(middles)
        low, high = np.concatenate([low[wide], middles]), np.concatenate([middles, high[wide]])
    return np.sort(np.concatenate(found))


def nodes_and_weights(edges: Array, order: int) -> tuple[Array, Array]:
    nodes, weights = gauss_rule(order)
    halves = (edges[1:, None] - edges[:-1, None]) / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


def simpson_weights(grid: Array) -> Array:
    """For an ascending grid of three or more points: each pair of steps has a parabola through its
    points. A last step without a partner has that through the last three."""
    steps, weights = np.diff(grid), np.zeros(len(grid))
    paired = len(steps) // 2 * 2
    left, right = steps[:paired].reshape(-1, 2).T
    sixth = (left + right) / 6
    weights[0:paired:2] += sixth * (2 - right / left)
    weights[1:paired:2] += sixth * (left + right) ** 2 / (left * right)
    weights[2 : paired + 1 : 2] += sixth * (2 - left / right)
    if paired < len(steps):
        before, last = steps[-2:]
        weights[-3] -= last**3 / (6 * before * (before + last))
        weights[-2] += last * (last + 3 * before) / (6 * before)
        weights[-1] += last * (2 * last + 3 * before) / (6 * (before + last))
    return weights


def project(edges: Array, fine: Array, weighted: Array, order: int) -> Array:
    """A function's projection on the polynomials of each panel, at its `nodes_and_weights`.

    The function comes as its values times the weights of a rule with the nodes `fine`, whose panels
    subdivide these. However sharp it is, the coarse rule then gives its integral with any smooth
    function.
    """
    firsts, widths = np.searchsorted(fine, edges[:-1]), np.diff(edges)
    panel = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(fine)))
    within = 2 * (fine - edges[panel]) / widths[panel] - 1
    legendre = np.polynomial.legendre.legvander(within, order - 1)
    moments = np.add.reduceat(weighted[..., None] * legendre, firsts, axis=-2)
    at_nodes = np.polynomial.legendre.legvander(gauss_rule(order)[0], order - 1)
    values = (moments * (2 * np.arange(order) + 1) / widths[:, None]) @ at_nodes.T
    return np.asarray(values.reshape(*weighted.shape[:-1], -1))


def surprises(grid: Array, values: Array) -> Array:
    """How far the `values` are from the cubic through their four neighbours, along the first axis.
    It is zero at the two points at either end."""
    found, inner = np.zeros_like(values), np.arange(2, len(grid) - 2)
    places = inner + np.array([-2, -1, 1, 2])[:, None]
    weights = _lagrange_weights(grid[places], grid[inner])
    found[inner] = values[inner] - np.einsum("np,np...->p...", weights, values[places])
    return found


def stencils(grid: Array, points: Array, count: int = 4) -> tuple[Array, Array]:
    """For Lagrange's interpolation from the nearest `count` nodes of an ascending grid: their
    places and weights, as [node, point]. SciPy's splines take half a second to import."""
    count = min(count, len(grid))
    first = np.clip(np.searchsorted(grid, points) - count // 2, 0, len(grid) - count)
    places = first + np.arange(count)[:, None]
    return places, _lagrange_weights(grid[places], points)


def _lagrange_weights(nodes: Array, points: Array) -> Array:
    weights = np.ones(nodes.shape)
    for own, other in permutations(range(len(nodes)), 2):
        weights[own] *= (points - nodes[other]) / (nodes[own] - nodes[other])
    return weights
