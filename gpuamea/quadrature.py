"""Quadrature on panels that shrink towards given points of the complex plane."""

from functools import cache

import numpy as np

from gpuamea.arrays import Array


@cache
def gauss_rule(order: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on (−1, 1)."""
    return np.polynomial.legendre.leggauss(order)


def refine(edges: Array, poles: Array, ratio: float) -> Array:
    """Halves panels until each is at most `ratio` times as wide as its distance from every pole."""
    for _ in range(40):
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
