"""Strings: the sets of a given number of orbitals, in the order of their bit masks."""

from functools import cache
from itertools import combinations

import numpy as np

from gpuamea.base.arrays import Array


@cache
def masks(orbitals: int, count: int) -> Array:
    bits = [1 << orbital for orbital in range(orbitals)]
    return np.sort(np.array([sum(chosen) for chosen in combinations(bits, count)], np.int64))


@cache
def occupied(orbitals: int, count: int) -> Array:
    """[string, orbital]"""
    return np.asarray((masks(orbitals, count)[:, None] >> np.arange(orbitals)) & 1, bool)


@cache
def links(orbitals: int, count: int, step: int) -> tuple[Array, Array, Array]:
    """How a ladder that creates (step +1) or annihilates (−1) reaches the strings of `count`
    orbitals. For each [string, link]: the string that it comes from, the orbital, and whether the
    sign is negative."""
    filled = occupied(orbitals, count)
    strings, moved = np.nonzero(filled if step > 0 else ~filled)
    before = masks(orbitals, count)[strings] ^ (1 << moved)
    sources = np.searchsorted(masks(orbitals, count - step), before)
    passed = (np.cumsum(filled, axis=1) - filled)[strings, moved]
    shape = (len(filled), -1)
    return sources.reshape(shape), moved.reshape(shape), passed.reshape(shape) % 2


def renamed(images: tuple[int, ...], phases: Array, count: int) -> tuple[Array, Array]:
    """The image of each string and its phase, if each orbital becomes its phase times another."""
    filled = occupied(len(images), count)
    members = np.nonzero(filled)[1].reshape(len(filled), count)
    moved = np.array(images, np.int64)[members]
    inversions = np.triu(moved[:, :, None] > moved[:, None, :]).sum(axis=(1, 2))
    places = np.searchsorted(masks(len(images), count), np.sum(1 << moved, axis=1))
    return places, (-1.0) ** inversions * phases[members].prod(axis=1)
