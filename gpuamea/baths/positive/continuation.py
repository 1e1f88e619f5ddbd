"""Baths that move continuously with μ and T. Two independent fits can differ by more than a small
change in the leads does, which would spoil any derivative."""

from collections.abc import Sequence

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.baths.positive.cache import cached_baths
from gpuamea.baths.positive.growth import as_bath, as_parameters, cost_of, refit
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.target import Target
from gpuamea.models.bath import AuxiliaryBath, FitOptions
from gpuamea.models.leads.lead import Lead, LeadSum

_COMMON_WEIGHT = 0.2  # of a miss that all nearby baths share
_LONGEST_STEP = 3.0  # in widths of the Fermi edge; from further away, a fit starts afresh


def follow(
    leads: Sequence[Lead], options: FitOptions, bath_sites: int, scales: EnergyScales | None
) -> tuple[AuxiliaryBath, ...]:
    """Each fit starts from that of the nearest lead that has one. The walk is tried from both ends
    of the range, and the better is kept."""
    states = np.array([_state(lead) for lead in leads])  # [lead, member, (μ, πT)]
    widths = np.ptp(states[..., 0], axis=1) + states[..., 1].mean(axis=1)
    order = np.lexsort([np.abs(states[..., 0]).sum(axis=1), widths])
    walks = [
        _walk(leads, states, first, options, bath_sites, scales)
        for first in dict.fromkeys(order[[-1, 0]].tolist())
    ]
    if len(walks) == 1:
        return walks[0]
    targets = [Target(lead, options, scales) for lead in leads]
    return min(walks, key=lambda baths: sum(map(cost_of, targets, baths)))


def _state(lead: Lead) -> Array:
    members = lead.leads if isinstance(lead, LeadSum) else (lead,)
    return np.multiply([member.thermal() or (0.0, 0.0) for member in members], [1, np.pi])


def _walk(
    leads: Sequence[Lead],
    states: Array,
    first: int,
    options: FitOptions,
    bath_sites: int,
    scales: EnergyScales | None,
) -> tuple[AuxiliaryBath, ...]:
    baths: dict[int, AuxiliaryBath] = {}
    distances, nearest = np.full(len(leads), np.inf), np.zeros(len(leads), int)
    index = first
    while len(baths) < len(leads):
        target = Target(leads[index], options, scales)
        if distances[index] > _LONGEST_STEP * target.fermi_width * target.width:
            baths[index] = cached_baths(leads[index], options, bath_sites, scales)[-1]
        else:
            baths[index] = refit(leads[index], options, baths[nearest[index]], scales)
        from_here = np.abs(states - states[index]).max(axis=(1, 2))
        nearest[from_here < distances] = index
        distances = np.minimum(distances, from_here)
        index = int(
            np.where(np.isin(np.arange(len(leads)), list(baths)), np.inf, distances).argmin()
        )
    return tuple(baths[index] for index in range(len(leads)))


def respond(
    lead: Lead,
    nearby: Sequence[Lead],
    options: FitOptions,
    bath: AuxiliaryBath,
    scales: EnergyScales | None,
) -> tuple[AuxiliaryBath, ...]:
    """The changes in the bath that best copy those in the lead, to first order, so that its misfit
    stays what it was. They are damped as far as that improves the copy of the difference between
    the `nearby` leads, in which even orders cancel."""
    target = Target(lead, options, scales)
    ansatz, parameters = as_parameters(target, bath)
    omega, weights = target.grid(bath)
    kernels = target.kernels(omega, weights)

    def residuals(parts: Array) -> Array:
        integrals = parts.reshape(*parts.shape[:-2], -1) @ kernels
        return np.concatenate([target.weighted(parts, omega, weights), integrals], axis=-1)

    targets = [Target(other, options, scales, units=target) for other in nearby]
    wanted = residuals(np.array([other.values(omega) for other in targets]) - target.values(omega))
    values, slopes = ansatz.evaluate(parameters[None], omega, True)
    axes, strengths, shapes = np.linalg.svd(residuals(slopes[0]), full_matrices=False)
    trials = []
    for damping in strengths.max() * np.geomspace(1e-5, 0.1, 13):
        moved = parameters + wanted @ shapes.T * (strengths / (strengths**2 + damping**2)) @ axes.T
        misses = residuals(ansatz.evaluate(moved, omega, False)[0] - values) - wanted
        common = misses.mean(axis=0)
        trials.append((np.sum((misses - common) ** 2) + _COMMON_WEIGHT * np.sum(common**2), moved))
    best = min(trials, key=lambda trial: np.nan_to_num(trial[0], nan=np.inf))[1]
    return tuple(as_bath(own, ansatz, row) for own, row in zip(targets, best, strict=True))
