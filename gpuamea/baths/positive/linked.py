"""Baths by size for a matrix lead. Each size starts from scalar fits side by side, and the descent
then links their sites."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.quadrature import nodes_and_weights
from gpuamea.baths.positive.growth import as_bath, as_parameters, descend, grow_baths
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.signed.blocks import along_rows, is_diagonal, side_by_side
from gpuamea.baths.target import Target
from gpuamea.baths.weights import starting_bases
from gpuamea.models.bath import AuxiliaryBath, FitOptions
from gpuamea.models.leads.lead import Lead

_ROUNDS = (3, 8)  # for every start, and then for the best; set by judgement


def grow_linked_baths(
    lead: Lead, options: FitOptions, scales: EnergyScales | None
) -> Iterator[AuxiliaryBath]:
    """The fits with 1, 2, 3, ... sites for each channel."""
    target = Target(lead, options, scales)
    if is_diagonal(lead):
        baths = _apart(target, scales, np.eye(lead.size))
        return (replace(bath, chi=target.chi(bath)) for bath in baths)
    return (_linked(target, starts) for starts in _starts(target))


def _linked(target: Target, starts: tuple[AuxiliaryBath, ...]) -> AuxiliaryBath:
    """The starts may differ in rank, so each descends alone."""
    trials = []
    for start in starts:
        ansatz, parameters = as_parameters(target, start)
        stack, value = descend(target, ansatz, parameters[None], (1,) * _ROUNDS[0])
        trials.append((value, ansatz, stack))
    _, ansatz, stack = min(trials, key=lambda trial: trial[0])
    return as_bath(target, ansatz, descend(target, ansatz, stack, (1,) * _ROUNDS[1])[0][0])


def _starts(target: Target) -> Iterator[tuple[AuxiliaryBath, ...]]:
    """By size: the fits along the axes of each starting basis, and copies of the mean lead's."""
    lead, whitening = target.lead, target.whitening
    scales = target.scales or EnergyScales.of_one_level(lead)
    x, weights = nodes_and_weights(target.panels(np.zeros(0)), 2)
    goal = target.weighted(target.values(np.tan(x)), np.tan(x), weights / np.cos(x) ** 2)
    own = [_apart(target, scales, axes.conj() @ whitening.matrix) for axes in starting_bases(goal)]
    copies = (
        side_by_side([bath] * lead.size, whitening.inverse * np.sqrt(lead.size))
        for bath in grow_baths(whitening.mean_of(lead), target.options, scales)
    )
    return zip(*own, copies, strict=True)


def _apart(target: Target, scales: EnergyScales | None, rows: Array) -> Iterator[AuxiliaryBath]:
    """By size: baths that fit only the diagonal of P Δ P†, where P has these `rows`."""
    contacts = np.linalg.inv(rows) * np.linalg.norm(rows, axis=1)
    each = [grow_baths(own, target.options, scales) for own in along_rows(target.lead, rows)]
    return (side_by_side(baths, contacts) for baths in zip(*each, strict=True))
