"""Baths that move continuously with μ and T. Two independent fits can differ by more than a small
change in the leads does, which would spoil any derivative."""

from collections.abc import Sequence

import numpy as np

from gpuamea.arrays import Array
from gpuamea.fit.bath import AuxiliaryBath, FitOptions
from gpuamea.fit.cache import cached_ladder
from gpuamea.fit.cost import Cost
from gpuamea.fit.growth import as_bath, as_parameters, cost_of, refit
from gpuamea.fit.target import Target
from gpuamea.fit.weights import Focus
from gpuamea.leads.lead import Lead, LeadSum

_LONGEST_STEP = 3.0  # in widths of the Fermi edge; from further away, a fit starts afresh


def follow(
    leads: Sequence[Lead], options: FitOptions, bath_sites: int, focus: Focus | None
) -> tuple[AuxiliaryBath, ...]:
    """Each fit starts from that of the nearest lead that has one. The walk is tried from both ends
    of the range, and the better is kept."""
    states = np.array([_state(lead) for lead in leads])  # [lead, member, (μ, πT)]
    widths = np.ptp(states[..., 0], axis=1) + states[..., 1].mean(axis=1)
    order = np.lexsort([np.abs(states[..., 0]).sum(axis=1), widths])
    walks = [
        _walk(leads, states, first, options, bath_sites, focus)
        for first in dict.fromkeys(order[[-1, 0]].tolist())
    ]
    if len(walks) == 1:
        return walks[0]
    targets = [Target(lead, options, focus) for lead in leads]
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
    focus: Focus | None,
) -> tuple[AuxiliaryBath, ...]:
    baths: dict[int, AuxiliaryBath] = {}
    distances, nearest = np.full(len(leads), np.inf), np.zeros(len(leads), int)
    index = first
    while len(baths) < len(leads):
        target = Target(leads[index], options, focus)
        if distances[index] > _LONGEST_STEP * target.fermi_width * target.width:
            baths[index] = cached_ladder(leads[index], options, bath_sites, focus)[-1]
        else:
            baths[index] = refit(leads[index], options, baths[nearest[index]], focus)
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
    focus: Focus | None,
) -> tuple[AuxiliaryBath, ...]:
    """One Newton step, which keeps the cost's gradient what it was. Directions in which the cost is
    flat are damped until the steps are short enough to be linear."""
    target = Target(lead, options, focus)
    model, parameters = as_parameters(target, bath)
    cost, nudges = Cost.around(target, model, parameters[None]), 1e-5 * np.eye(len(parameters))
    gradients = cost.expansion(np.vstack([parameters, parameters + nudges, parameters - nudges]))[1]
    hessian = np.subtract(*np.split(gradients[1:], 2)) / 2e-5
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)

    targets = [Target(other, options, focus, units=target) for other in nearby]
    costs = [Cost.around(other, model, parameters[None]) for other in targets]
    forces = np.array([gradients[0] - c.expansion(parameters[None])[1][0] for c in costs])
    for damping in np.abs(curvatures).max() * np.geomspace(1e-7, 1e-2, 11):
        steps = forces @ axes * (np.abs(curvatures) / (curvatures**2 + damping**2)) @ axes.T
        gains = [
            c.value(np.array([parameters, parameters + s]))
            for c, s in zip(costs, steps, strict=True)
        ]
        expected = np.sum(forces * steps) / 2
        if np.sum(np.subtract(*np.transpose(gains))) > 0.7 * expected - 1e-4:
            break
    return tuple(as_bath(t, model, parameters + s) for t, s in zip(targets, steps, strict=True))
