"""The current of each lead against time, where leads share a bath.

A shared bath knows only their sum. Leads that differ by no more than a factor have fixed shares of
it. For any others, a second evolution gives each lead a bath of its own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.models.problem import Problem
from gpuamea.observables.meir_wingreen import sharing
from gpuamea.operators.charges import connected_sets

# Set by judgement:
_MORE_MODES = 4  # that the second evolution may have; each pair makes it some four times as dear
_CHEAP_MODES = 10  # it may always have so many


class Flows(NamedTuple):
    """Arrays are [time, bath] or [time, lead]."""

    value: Array
    error: Array
    systematic: Array


def needs_own_baths(problem: Problem) -> bool:
    return not all(leads.are_proportional() for leads in sharing(problem))


def with_own_baths(problem: Problem) -> Problem:
    """With as many sites for each lead as the problem has for each bath, if that is affordable."""
    (size,) = problem.sizes
    own = replace(problem, noise=True, start=(), bath_sites=1)  # the noise needs such baths too
    affordable = own.most_bath_sites
    if problem.model.general().two_body:
        room = max(problem.modes(size) + _MORE_MODES, _CHEAP_MODES) - problem.modes(0)
        affordable = min(affordable, max(room // own.modes_per_site, 1))
    return replace(own, bath_sites=min(size, affordable))


def of_each_lead(problem: Problem, baths: Flows, apart: Flows | None = None) -> Flows:
    """`apart` has the current of each lead in the problem `with_own_baths`. Their sum is moved to
    that of the shared baths, so that charge is conserved, and the move counts as error."""
    parts = problem.membership.copy()  # [bath, lead]
    for row, reservoir in zip(parts, problem.reservoirs, strict=True):
        row[list(reservoir.numbers)] = _normalised(reservoir.members.heights())
    found = np.array(baths) @ parts
    if apart is None:
        return Flows(*found)
    is_open = np.array([not own.members.are_proportional() for own in problem.reservoirs])
    for numbers in connected_sets(problem.membership.T @ problem.membership > 0):
        if problem.membership[np.ix_(is_open, numbers)].any():
            shares = _normalised(problem.all_leads.heights()[numbers])
            total = found[..., numbers].sum(axis=-1, keepdims=True)
            found[..., numbers] = _moved_to(total, np.array(apart)[..., numbers], shares)
    return Flows(*found)


def _normalised(heights: Array) -> Array:
    return np.asarray(heights / heights.sum())


def _moved_to(total: Array, apart: Array, shares: Array) -> Array:
    """Arrays are [(value, error, systematic), time, lead]."""
    value, error, systematic = apart
    move = (total[0] - value.sum(axis=1, keepdims=True)) * shares
    others = np.sum(error**2, axis=1, keepdims=True) - error**2 + total[1] ** 2
    beyond_noise = np.sqrt(np.maximum(move**2 - shares**2 * (others + error**2), 0))
    error = np.sqrt((1 - shares) ** 2 * error**2 + shares**2 * np.maximum(others, 0))
    return np.array([value + move, error, systematic + beyond_noise])
