"""The isolated impurity: the energies at which it takes up a particle, and any moment it holds."""

from typing import Any

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.baths.edges import FermiEdges
from gpuamea.models.impurity import Impurity

# Set by judgement:
_MOST_MODES = 10  # beyond that, no bath with more than a site or two fits beside the impurity
_MOST_TRANSITIONS = 8
_VISITED = 3.0  # a state is visited if it lies within this many T or Γ of what the bias reaches
_FAINT = 0.02  # of the strongest transition
_MOST_EXPONENT = 100  # of the Kondo temperature, so that it stays above zero


def transitions_of(
    impurity: Impurity, damping: Array, edges: FermiEdges, depth: float
) -> dict[str, Any]:
    """The fields of `EnergyScales` that describe them. `damping` is the Γ of each orbital. Near the
    Fermi edges, Γ is smaller by the factor `depth`."""
    if impurity.orbitals * impurity.spins > _MOST_MODES:
        return {}
    energies, numbers, strengths = _eigenstates(impurity, np.tile(damping, impurity.spins))
    excitations = energies - edges.middle * numbers
    excitations -= excitations.min()

    def involving(states: Array) -> tuple[Array, Array]:
        own = strengths * (states[:, None] | states)
        fuller, emptier = np.nonzero(own > _FAINT * own.max())
        return energies[fuller] - energies[emptier], own[fuller, emptier]

    blur = np.hypot(damping.max(), edges.warmest)
    visited = excitations <= edges.bias + _VISITED * blur
    # A moment flips between the two lowest states that an even number of hops connects.
    order = np.argsort(excitations, kind="stable")
    doublet = order[(numbers[order] - numbers[order[0]]) % 2 == 0][:2]
    in_doublet = np.isin(np.arange(len(energies)), doublet)
    positions, widths = involving(in_doublet)
    screening = widths * max(depth, _FAINT)
    kondo = _haldane(positions, screening, edges.middle) if impurity.two_body else None
    splitting = 0.0 if kondo is None else float(excitations[doublet[-1]])
    centres, strongest = _merged(*involving(visited))
    return {"transitions": centres, "widths": strongest, "kondo": kondo, "splitting": splitting}


def _eigenstates(impurity: Impurity, damping: Array) -> tuple[Array, Array, Array]:
    """Their energies, their particle numbers, and Σ_m Γ_m |⟨f|c_m†|i⟩|² as [f, i]."""
    modes = len(damping)
    hopping = np.einsum("sab,st->satb", impurity.one_body(), np.eye(impurity.spins))
    hopping = hopping.reshape(modes, modes)
    filled = np.arange(2**modes)[:, None] >> np.arange(modes) & 1
    filled = filled[np.argsort(filled.sum(axis=1), kind="stable")]
    numbers = filled.sum(axis=1)
    energies, strengths = np.zeros(len(filled)), np.zeros((len(filled),) * 2)
    before, earlier = np.flatnonzero(numbers == 0), np.ones((1, 1))
    below = np.zeros((modes, 1, 0))  # the creators that lead to the states `before`
    for count in range(1, modes + 1):
        own = np.flatnonzero(numbers == count)
        creators = _creators(filled[own], filled[before])
        hamiltonian = np.sum(creators @ np.tensordot(hopping, creators.mT, 1), axis=0)
        for ((i, j), (k, m)), strength in impurity.two_body.terms:
            hamiltonian += strength * creators[i] @ below[j] @ (creators[k] @ below[m]).T
        energies[own], states = np.linalg.eigh(hamiltonian)
        amplitudes = adjoint(states) @ creators @ earlier
        strengths[np.ix_(own, before)] = np.tensordot(damping, np.abs(amplitudes) ** 2, 1)
        before, earlier, below = own, states, creators
    return energies, numbers, strengths


def _creators(fuller: Array, emptier: Array) -> Array:
    """[mode, fuller, emptier]: c† between two sets of occupation patterns."""
    added = fuller[:, None] - emptier
    signs = (-1.0) ** (np.cumsum(emptier, axis=1) - emptier)
    one_more = np.abs(added).sum(axis=2, keepdims=True) == 1
    return np.asarray(np.moveaxis(added * signs * one_more, 2, 0))


def _haldane(positions: Array, widths: Array, mu: float) -> float | None:
    """The Kondo temperature, if there are transitions on both sides of μ."""
    if not positions.min() < mu < positions.max():
        return None
    below, above = mu - positions[positions < mu].max(), positions[positions > mu].min() - mu
    interaction, width = below + above, widths.max()
    exponent = np.pi * below * above / (2 * width * interaction)
    return float(np.sqrt(interaction * width / 2) * np.exp(-min(exponent, _MOST_EXPONENT)))


def _merged(positions: Array, widths: Array) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Transitions whose peaks overlap count as one, and only the strongest few are kept."""
    order = np.argsort(positions)
    positions, widths = positions[order], widths[order]
    apart = np.diff(positions) > (widths[1:] + widths[:-1]) / 2
    groups = np.split(np.arange(len(order)), np.flatnonzero(apart) + 1)
    groups = sorted(groups, key=lambda group: -widths[group].sum())[:_MOST_TRANSITIONS]
    peaks = sorted(
        (float(np.average(positions[group], weights=widths[group])), float(widths[group].max()))
        for group in groups
    )
    # Rounded, so that those that should be equal or opposite are.
    step = 10 ** np.floor(np.log10(np.abs(peaks).max()) - 11)
    centres, strongest = (np.round(np.transpose(peaks) / step) * step + 0.0).tolist()
    return tuple(centres), tuple(strongest)
