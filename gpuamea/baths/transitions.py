"""The isolated impurity: the energies at which it takes up a particle, and any moment it holds."""

from typing import Any

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.baths.edges import FermiEdges
from gpuamea.models.impurity import Impurity, over_modes

# Set by judgement:
_MOST_MODES = 10  # beyond that, no bath with more than a site or two fits beside the impurity
_MOST_TRANSITIONS = 8
_VISITED = 3.0  # a state is visited if it lies within this many T or Γ of what the bias reaches
_FAINT = 0.02  # of the strongest transition
_DEGENERATE = 1e-13  # of the largest energy; a splitting that only rounding has made
_REACHED = 15.0  # as _VISITED, for a state whose peaks may still matter to a small current
_INVISIBLE = 1e-6  # of the strongest transition
_MOST_EXPONENT = 100  # of the Kondo temperature, so that it stays above zero


def transitions_of(
    impurity: Impurity, damping: Array, edges: FermiEdges, depth: float
) -> dict[str, Any]:
    """The fields of `EnergyScales` that describe them. `damping` is Γ as [spin, a, b]. Near the
    Fermi edges, Γ is smaller by the factor `depth`."""
    if impurity.orbitals * impurity.spins > _MOST_MODES:
        return {}
    energies, numbers, strengths = _eigenstates(impurity, damping)
    blur = _blur(damping, edges)
    excitations = energies - edges.middle * numbers
    if (polarised := damping - damping.mean(axis=0)).any():
        excitations += _exchange_field(excitations, _eigenstates(impurity, polarised)[2], blur)
    excitations -= excitations.min()

    def involving(states: Array) -> tuple[Array, Array]:
        own = strengths * (states[:, None] | states)
        fuller, emptier = np.nonzero(own > _FAINT * own.max())
        return energies[fuller] - energies[emptier], own[fuller, emptier]

    visited = excitations <= edges.bias + _VISITED * blur
    # A moment flips between the two lowest states that an even number of hops connects.
    order = np.argsort(excitations, kind="stable")
    doublet = order[(numbers[order] - numbers[order[0]]) % 2 == 0][:2]
    in_doublet = np.isin(np.arange(len(energies)), doublet)
    positions, widths = involving(in_doublet)
    screening = widths * max(depth, _FAINT)
    kondo = _haldane(positions, screening, edges.middle) if impurity.two_body else None
    splitting = 0.0 if kondo is None else float(excitations[doublet[-1]])
    if splitting < _DEGENERATE * np.abs(energies).max():
        splitting = 0.0
    centres, strongest = _merged(*involving(visited))
    return {"transitions": centres, "widths": strongest, "kondo": kondo, "splitting": splitting}


def all_transitions(impurity: Impurity, damping: Array, edges: FermiEdges) -> Array:
    """The energy of every peak that a spectrum may have at weak coupling, with those of the lowest
    states first. A bias may reach a state in several steps."""
    if (modes := impurity.orbitals * impurity.spins) > _MOST_MODES:
        return np.zeros(0)
    energies, numbers, strengths = _eigenstates(impurity, damping)
    excitations = energies - edges.middle * numbers
    fuller, emptier = np.nonzero(strengths > _INVISIBLE * strengths.max())
    lower = np.minimum(excitations[fuller], excitations[emptier]) - excitations.min()
    blur = _blur(damping, edges)
    reached = np.count_nonzero(lower <= modes * edges.bias + _REACHED * blur)
    order = np.argsort(lower, kind="stable")[:reached]
    return np.asarray((energies[fuller] - energies[emptier])[order])


def _blur(damping: Array, edges: FermiEdges) -> float:
    """The energy within which Γ and T do not tell two states apart."""
    return float(np.hypot(np.linalg.eigvalsh(damping).max(), edges.warmest))


def _exchange_field(excitations: Array, strengths: Array, blur: float) -> Array:
    """What polarised leads add to each state's energy, in second order. The `strengths` are those
    of the part of Γ that is odd in the spin, so the bandwidth drops out."""
    gaps = np.hypot(excitations[:, None] - excitations, blur)
    return np.asarray(np.sum((strengths + strengths.T) * np.log(gaps / blur), axis=1) / np.pi)


def _eigenstates(impurity: Impurity, damping: Array) -> tuple[Array, Array, Array]:
    """Their energies, their particle numbers, and Σ Γ_ab ⟨f|c_a†|i⟩ ⟨i|c_b|f⟩ as [f, i]."""
    modes = impurity.spins * impurity.orbitals
    hopping, damping = over_modes(impurity.one_body()), over_modes(damping)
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
        spins_up = filled[own, : impurity.orbitals].sum(axis=1)
        energies[own], states = _by_sector(hamiltonian, spins_up)
        amplitudes = adjoint(states) @ creators @ earlier
        driven = np.tensordot(damping, amplitudes.conj(), 1)
        strengths[np.ix_(own, before)] = np.sum(amplitudes * driven, axis=0).real
        before, earlier, below = own, states, creators
    return energies, numbers, strengths


def _by_sector(hamiltonian: Array, labels: Array) -> tuple[Array, Array]:
    """Its eigenvalues and eigenvectors. Those of a multiplet are not mixed across the `labels`."""
    values, vectors = np.zeros(len(labels)), np.zeros_like(hamiltonian)
    for label in np.unique(labels):
        block = np.ix_(labels == label, labels == label)
        values[labels == label], vectors[block] = np.linalg.eigh(hamiltonian[block])
    return values, vectors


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
