"""Particle-hole symmetry of a problem, which noise and an imperfect fit would break."""

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.models.problem import Problem
from gpuamea.statistics.samples import Samples

# Relative, and well above rounding: equal entries of h, and opposite frequencies.
_SAME_ENTRY, _SAME_FREQUENCY = 1e-12, 1e-9


def symmetric_orbitals(problem: Problem) -> set[int]:
    """Those with A(ω) = A(−ω). Particles and holes are exchanged, with a sign on each orbital, and
    the order of the orbitals is kept or reversed."""
    impurity = problem.model.general()
    h, found = impurity.half_filled[0], set[int]()
    images = [lead.mirrored() for lead in problem.leads]
    if impurity.field or None in images or not all(lead.is_plain for lead in problem.leads):
        return found
    for order in (np.arange(len(h)), np.arange(len(h))[::-1]):
        moved = np.ix_(order, order)
        before = list(zip(problem.leads, problem.lead_orbitals, strict=True))
        after = [(image, order[a]) for image, a in zip(images, problem.lead_orbitals, strict=True)]
        same_leads = all(before.count(pair) == after.count(pair) for pair in before)
        signs = _signs_between(-h[moved].conj(), h)
        if same_leads and signs is not None and impurity.keeps_interaction(order, signs):
            found |= set(np.flatnonzero(order == np.arange(len(h))).tolist())
    return found


def _signs_between(one: Array, other: Array) -> Array | None:
    """The signs s with s_a one_ab s_b = other_ab, if there are any."""
    signs = np.zeros(len(one))
    while not signs.all():
        votes = ((one * other.conj()).real @ signs) * (signs == 0)
        next_one = np.abs(votes).argmax() if votes.any() else np.abs(signs).argmin()
        signs[next_one] = np.sign(votes[next_one]) or 1
    miss = np.abs(np.outer(signs, signs) * one - other).max()
    return signs if miss <= _SAME_ENTRY * np.abs(one).max() else None


def mirror_places(omega: Array) -> Array:
    """For each frequency the place of its opposite, or −1."""
    order = np.argsort(omega, kind="stable")
    slack = _SAME_FREQUENCY * np.abs(omega).max()
    places = order[np.minimum(np.searchsorted(omega[order], -omega - slack), len(omega) - 1)]
    return np.where(np.abs(omega[places] + omega) <= slack, places, -1)


def symmetrised(samples: Samples, places: Array, orbitals: Array, keldysh: bool = False) -> Samples:
    """Of [orbital, spin, frequency], for the `orbitals` that are marked. A retarded function
    becomes the mean of g(ω) and −g(−ω)*, and a Keldysh one that of g(ω) and −g(−ω)."""
    opposite = samples.values[..., places]
    mean = (samples.values - (opposite if keldysh else opposite.conj())) / 2
    known = orbitals[:, None, None] & (places >= 0)
    return Samples(np.where(known, mean, samples.values), samples.weights, samples.floor)
