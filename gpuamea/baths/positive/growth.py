"""Baths by size: one site more at a time, from several starts, and more rank while it pays."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gpuamea.base.arrays import Array, adjoint, hermitian_part
from gpuamea.baths.positive.ansatz import Ansatz
from gpuamea.baths.positive.cost import Cost
from gpuamea.baths.positive.optimizers import BY_NAME
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.target import Target
from gpuamea.models.bath import AuxiliaryBath, FitOptions
from gpuamea.models.leads.lead import Lead

# The effort of the search, set by judgement.
_SURVIVORS = (12, 6, 4, 3, 2, 2, 1, 1, 1, 1, 1, 1)  # starts that enter each round
_PARENTS = 2  # minima from which the next size starts
_RANK_ROUNDS = (2, 6)  # of a higher rank: a trial, which must bring half the gain, and the rest
_REFIT_ROUNDS = 12
_SYMMETRY_ROUNDS = 3
# New parameters start small, so that they hardly spoil the fit so far. Set by judgement.
_NEW_WIDTH = 0.5  # of a new site, over the number of sites
_NEW_COUPLING = 0.3  # of a new site, over the root of its width
_NEW_COLUMN = 0.1  # of H, over the others
# Differences in ln χ², also set by judgement.
_RANK_GAIN = 0.25  # which a higher rank must bring: it doubles the jump operators
_SYMMETRY_PRICE = 0.3  # the most that is paid to keep particle-hole symmetry
_SYMMETRY_SETTLED = 1e-2  # a price that is not worth another round
_SAME_MINIMUM = 1e-4
_LEAST_GAIN = 5e-4  # a round that brings less is the last
_MOST_RISE = 1e-3  # but not if its steps, seen on the new grid, have lost more than this


def grow_baths(
    lead: Lead, options: FitOptions, scales: EnergyScales | None = None
) -> Iterator[AuxiliaryBath]:
    """The fits with 1, 2, 3, ... sites. They depend on nothing but the arguments."""
    target = Target(lead, options, scales)
    ansatz, parents = Ansatz(0, 1), np.zeros((1, 0))
    while True:
        random = np.random.default_rng(ansatz.sites)
        ansatz, starts = _with_new_site(target, ansatz, parents, random)
        parents, value = descend(target, ansatz, starts, _SURVIVORS, random)
        while ansatz.rank < (ansatz.sites - 1) // 2:
            wider, starts = _with_new_rank(ansatz, parents[0], random)
            trial, lower = descend(target, wider, starts, (1,) * _RANK_ROUNDS[0], random)
            if lower > value - _RANK_GAIN / 2:
                break
            trial, lower = descend(target, wider, trial, (1,) * _RANK_ROUNDS[1], random)
            if lower > value - _RANK_GAIN:
                break
            ansatz, parents, value = wider, trial, lower
        yield as_bath(target, ansatz, _keep_symmetry(target, ansatz, parents, value))


def refit(
    lead: Lead, options: FitOptions, start: AuxiliaryBath, scales: EnergyScales | None = None
) -> AuxiliaryBath:
    """The nearest minimum to an earlier bath, as a self-consistency loop wants it."""
    target = Target(lead, options, scales)
    ansatz, parameters = as_parameters(target, start)
    best, value = descend(target, ansatz, parameters[None], (1,) * _REFIT_ROUNDS)
    return as_bath(target, ansatz, _keep_symmetry(target, ansatz, best, value))


def cost_of(target: Target, bath: AuxiliaryBath) -> float:
    ansatz, parameters = as_parameters(target, bath)
    return float(Cost.around(target, ansatz, parameters[None]).verdict(parameters[None])[0])


def as_parameters(target: Target, bath: AuxiliaryBath) -> tuple[Ansatz, Array]:
    levels, modes = np.linalg.eigh(bath.energy)
    channels = target.lead.size
    if channels == 1:
        modes = modes * np.exp(1j * np.angle(adjoint(modes) @ bath.coupling))
    rates, vectors = np.linalg.eigh(adjoint(modes) @ np.array([bath.gamma1, bath.gamma2]) @ modes)
    rank = max(1, int(np.sum(rates > 1e-9 * rates.max(), axis=1).max()))
    ansatz = Ansatz(bath.modes, rank, channels)
    factors = (vectors * np.sqrt(np.maximum(rates, 0) / target.width)[:, None])[..., -ansatz.rank :]
    couplings = adjoint(modes) @ bath.coupling
    couplings = couplings.real if channels == 1 else couplings @ target.whitening.matrix
    couplings = couplings / np.sqrt(target.width * target.height)
    return ansatz, ansatz.join(target.reduced(levels), couplings, np.hstack(list(factors)))


def descend(
    target: Target,
    ansatz: Ansatz,
    stack: Array,
    survivors: tuple[int, ...],
    random: np.random.Generator | None = None,
) -> tuple[Array, float]:
    """The best distinct minima found, best first, and the lowest cost. Each round has a new grid,
    on which a spike that hid between the points of the last one shows its true cost."""
    optimizer, random = BY_NAME[target.options.optimizer], random or np.random.default_rng(0)
    cost = Cost.around(target, ansatz, stack)
    values, runners_up = cost.value(stack), stack[:0]
    for index, count in enumerate(survivors):
        if index > 0 and count < len(stack):
            stack, values, runners_up = stack[:count], values[:count], stack[count:]
            cost = Cost.around(target, ansatz, stack)
        with np.errstate(all="ignore"):
            moved = optimizer(cost, stack, index / len(survivors), random)
        cost = Cost.around(target, ansatz, moved)
        new, lowest = cost.verdict(moved), values.min()
        stack, values = np.where((new < values)[:, None], moved, stack), np.minimum(new, values)
        if np.any(new > values):
            cost = Cost.around(target, ansatz, np.concatenate([stack, moved]))
        order = np.argsort(values, kind="stable")
        distinct = order[np.diff(values[order], prepend=-np.inf) > _SAME_MINIMUM]
        stack, values = stack[distinct], values[distinct]
        settled = 0 <= lowest - values[0] < _LEAST_GAIN and np.all(new <= values[0] + _MOST_RISE)
        if len(stack) == 1 and settled:
            break
    return np.concatenate([stack, runners_up])[:_PARENTS], float(values[0])


def _keep_symmetry(target: Target, ansatz: Ansatz, minima: Array, value: float) -> Array:
    """The best of the minima; for a particle-hole symmetric lead, made exactly symmetric too.
    Otherwise a current would flow without bias."""
    if not target.is_symmetric():
        return np.asarray(minima[0])
    stack = np.array([ansatz.symmetrised(parameters) for parameters in minima])
    for _ in range(_SYMMETRY_ROUNDS):
        moved, _ = descend(target, ansatz, stack, (len(stack),))
        stack = np.array([ansatz.symmetrised(parameters) for parameters in moved])
        values = Cost.around(target, ansatz, stack).verdict(stack)
        if values.min() < value + _SYMMETRY_SETTLED:
            break
    affordable = values.min() < value + _SYMMETRY_PRICE or ansatz.sites == 1
    return np.asarray(stack[values.argmin()] if affordable else minima[0])


def _with_new_site(
    target: Target, ansatz: Ansatz, parents: Array, random: np.random.Generator
) -> tuple[Ansatz, Array]:
    """Starts with a weakly coupled level at a Fermi edge, at a band edge, or anywhere."""
    larger = Ansatz(ansatz.sites + 1, ansatz.rank)
    edges = np.clip(target.fermi_edges.real, -1, 1)
    starts = []
    for index in range(_SURVIVORS[0]):
        levels, couplings, factors = ansatz.split(parents[index // 8 % len(parents)])
        edge = edges[index // 2 % len(edges)]
        level = (edge, -1.0, 1.0, edge, random.uniform(-1, 1))[index % 8 % 5]
        width = _NEW_WIDTH / larger.sites * np.exp(random.normal() / 2)
        if level == edge and ansatz.sites:
            poles = np.linalg.eigvals(ansatz.matrix(parents[0]))
            width = min(width, np.abs(poles - edge).min() / 2)
        row = random.normal(size=(2 * ansatz.rank, 2)) @ [1, 1j]
        row *= np.sqrt(width) / np.linalg.norm(row)
        coupling = np.sqrt(width) * (_NEW_COUPLING if ansatz.sites else 1)
        level += width * random.normal() / 2
        levels, couplings = np.append(levels, level), np.append(couplings, coupling)
        starts.append(larger.join(levels, couplings, np.vstack([factors, row])))
    return larger, np.array(starts)


def _with_new_rank(
    ansatz: Ansatz, parameters: Array, random: np.random.Generator
) -> tuple[Ansatz, Array]:
    levels, couplings, factors = ansatz.split(parameters)
    sizes = _NEW_COLUMN * np.linalg.norm(factors, axis=1, keepdims=True)
    columns = sizes * (random.normal(size=(ansatz.sites, 2, 2)) @ [1, 1j])
    wider = Ansatz(ansatz.sites, ansatz.rank + 1)
    factors = np.insert(factors, [ansatz.rank, 2 * ansatz.rank], columns, axis=1)
    return wider, wider.join(levels, couplings, factors)[None]


def as_bath(target: Target, ansatz: Ansatz, parameters: Array) -> AuxiliaryBath:
    levels, couplings, factors = ansatz.split(parameters)
    loss, gain = (target.width * part @ adjoint(part) for part in np.hsplit(factors, 2))
    if ansatz.channels > 1:
        couplings = couplings @ target.whitening.inverse
    bath = AuxiliaryBath(
        bath_sites=ansatz.sites // ansatz.channels,
        chi=np.nan,
        energy=np.diag(target.centre + target.width * levels) + 0j,
        coupling=couplings * np.sqrt(target.width * target.height) + 0j,
        gamma1=hermitian_part(loss),
        gamma2=hermitian_part(gain),
    )
    return replace(bath, chi=target.chi(bath))
