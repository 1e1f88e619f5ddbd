"""Baths that move continuously with μ and T. Two independent fits can differ by more than a small
change in the leads does, which would spoil any derivative."""

from collections.abc import Sequence

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.baths.positive.cache import cached_baths
from gpuamea.baths.positive.cost import integrals_of
from gpuamea.baths.positive.growth import as_bath, as_parameters, cost_of, refit
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.target import Target
from gpuamea.models.bath import AuxiliaryBath, FitOptions
from gpuamea.models.leads.lead import Lead, LeadSum

# Set by judgement.
_DAMPINGS = np.geomspace(1e-5, 0.1, 13)  # that a response tries, in its largest singular value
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
    targets = [Target(lead, options, scales) for lead in leads]
    ends = dict.fromkeys(order[[-1, 0]].tolist())
    walks = [_walk(targets, states, first, bath_sites) for first in ends]
    if len(walks) == 1:
        return walks[0]
    return min(walks, key=lambda baths: sum(map(cost_of, targets, baths)))


def _state(lead: Lead) -> Array:
    members = lead.leads if isinstance(lead, LeadSum) else (lead,)
    return np.multiply([member.thermal() or (0.0, 0.0) for member in members], [1, np.pi])


def _walk(
    targets: list[Target], states: Array, index: int, sites: int
) -> tuple[AuxiliaryBath, ...]:
    """It begins at the target with this `index`."""
    baths: dict[int, AuxiliaryBath] = {}
    distances, nearest = np.full(len(targets), np.inf), np.zeros(len(targets), int)
    while len(baths) < len(targets):
        target = targets[index]
        if distances[index] > _LONGEST_STEP * target.fermi_width * target.width:
            baths[index] = cached_baths(target.lead, target.options, sites, target.scales)[-1]
        else:
            baths[index] = refit(target.lead, target.options, baths[nearest[index]], target.scales)
        from_here = np.abs(states - states[index]).max(axis=(1, 2))
        nearest[from_here < distances] = index
        distances = np.minimum(distances, from_here)
        distances[list(baths)] = np.inf  # so that none is fitted twice
        index = int(distances.argmin())
    return tuple(baths[index] for index in range(len(targets)))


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
        each = [target.weighted(parts, omega, weights), integrals_of(parts, kernels)]
        return np.concatenate(each, axis=-1).reshape(len(parts), -1)

    targets = [Target(other, options, scales, units=target) for other in nearby]
    wanted = residuals(np.array([other.values(omega) for other in targets]) - target.values(omega))
    values, slopes = ansatz.evaluate(parameters[None], omega, True)
    axes, strengths, shapes = np.linalg.svd(residuals(slopes[0]), full_matrices=False)
    trials = []
    for damping in strengths.max() * _DAMPINGS:
        moved = parameters + wanted @ shapes.T * (strengths / (strengths**2 + damping**2)) @ axes.T
        misses = residuals(ansatz.evaluate(moved, omega, False)[0] - values) - wanted
        common = misses.mean(axis=0)
        trials.append((np.sum((misses - common) ** 2) + _COMMON_WEIGHT * np.sum(common**2), moved))
    best = min(trials, key=lambda trial: np.nan_to_num(trial[0], nan=np.inf))[1]
    return tuple(as_bath(own, ansatz, row) for own, row in zip(targets, best, strict=True))
