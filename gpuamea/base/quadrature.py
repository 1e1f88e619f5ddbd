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


def refine(edges: Array, poles: Array, ratio: float) -> Array:
    """Halves panels until each is at most `ratio` times as wide as its distance from every pole."""
    for _ in range(_MOST_HALVINGS):
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
        distances = np.abs(middles[:, None] - poles).min(axis=1, initial=np.inf)
        if not (wide := widths > ratio * distances).any():
            break
        edges = np.sort(np.concatenate([edges, middles[wide]]))
    return edges


def nodes_and_weights(edges: Array, order: int) -> tuple[Array, Array]:
    nodes, weights = gauss_rule(order)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()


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


def stencils(grid: Array, points: Array, count: int = 4) -> tuple[Array, Array]:
    """For Lagrange's interpolation from the nearest `count` nodes of an ascending grid: their
    places and weights, as [node, point]. SciPy's splines take half a second to import."""
    count = min(count, len(grid))
    first = np.clip(np.searchsorted(grid, points) - count // 2, 0, len(grid) - count)
    places = first + np.arange(count)[:, None]
    nodes, weights = grid[places], np.ones(places.shape)
    for own, other in permutations(range(count), 2):
        weights[own] *= (points - nodes[other]) / (nodes[own] - nodes[other])
    return places, weights
