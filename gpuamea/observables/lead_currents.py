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
    impurity, (size,) = problem.model.general(), problem.sizes
    modes = impurity.spins * (impurity.orbitals + size * len(problem.reservoirs))
    own = replace(problem, noise=True, start=(), bath_sites=1)  # the noise needs such baths too
    affordable = own.most_bath_sites
    if impurity.two_body:
        room = max(modes + _MORE_MODES, _CHEAP_MODES) // impurity.spins - impurity.orbitals
        affordable = min(affordable, max(room // len(problem.leads), 1))
    return replace(own, bath_sites=min(size, affordable))


def of_each_lead(problem: Problem, baths: Flows, apart: Flows | None) -> Flows:
    """`apart` has the currents of the problem `with_own_baths`. Their sum is moved to that of the
    shared bath, so that charge is conserved, and the move counts as error."""
    found = np.zeros((3, len(baths.value), len(problem.leads)))
    order = np.argsort(problem.lead_orbitals, kind="stable")  # of the baths in `apart`
    for bath, reservoir in enumerate(problem.reservoirs):
        numbers, total = list(reservoir.numbers), np.array(baths)[..., bath, None]
        shares = reservoir.members.heights() / reservoir.members.heights().sum()
        found[..., numbers] = total * shares
        if apart is not None and not reservoir.members.are_proportional():
            value, error, systematic = np.array(apart)[..., np.argsort(order)[numbers]]
            move = (total[0] - value.sum(axis=1, keepdims=True)) * shares
            others = np.sum(error**2, axis=1, keepdims=True) - error**2 + total[1] ** 2
            beyond_noise = np.sqrt(np.maximum(move**2 - shares**2 * (others + error**2), 0))
            error = np.sqrt((1 - shares) ** 2 * error**2 + shares**2 * np.maximum(others, 0))
            found[..., numbers] = value + move, error, systematic + beyond_noise
    return Flows(*found)
