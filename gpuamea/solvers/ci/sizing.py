"""How much time and memory a truncation takes."""

import math

import numpy as np

from gpuamea.lindblad import questions
from gpuamea.lindblad.system import Dynamics

LEAST_TRUSTED = 3  # pairs; with fewer, even two equal answers show nothing
_USUAL_PAIRS = 4  # at which a single interaction mostly settles
# Set by judgement. Bytes for an entry of the matrix, for a state, more for a state of a Green's
# function, and for an entry of the widest dense block:
_ENTRY_BYTES, _STATE_BYTES, _ODD_STATE_BYTES, _BLOCK_BYTES = 80, 600, 1500, 200
# Seconds to start; and in a product with the generator, for a state and for each of its entries:
_START_SECONDS, _STATE_SECONDS, _ENTRY_SECONDS = 0.1, 5e-8, 1e-9
# Products for the steady state, and for one mode's spectrum or function of time:
_STEADY_PRODUCTS, _SPECTRUM_PRODUCTS, _TIME_PRODUCTS = 70, 250, 1000
_EVOLUTION_COST = 15  # in steady states


def usual_pairs(question: questions.Question) -> int:
    """Several interactions need one more, and so does an evolution. Without any, two are exact."""
    interactions = len(question.dynamics.interaction)
    if not interactions:
        return 2
    pairs = _USUAL_PAIRS + (interactions > 1)
    return pairs if question.stationary else min(pairs + 1, most_pairs(question.dynamics))


def most_pairs(dynamics: Dynamics) -> int:
    """With this many, nothing is left out."""
    return dynamics.system.modes


def states(dynamics: Dynamics, pairs: int, extra: int | None = None) -> float:
    """The size of a `Space`, without building it."""
    by_pairs = np.ones(1)
    for number, modes in enumerate(dynamics.charges):
        n, more = len(modes), int(number == extra)
        own = [float(math.comb(n, k) * math.comb(n, k + more)) for k in range(n + 1)]
        by_pairs = np.convolve(by_pairs, own)
    return float(by_pairs[: pairs + 1].sum())


def _entries_per_row(dynamics: Dynamics, pairs: int) -> float:
    """Of the interaction's matrix; fitted to Anderson impurities and the IRLM."""
    return float(2 + 0.3 * pairs**2 * (2 * len(dynamics.interaction)) ** 1.5 / 2.8)


def _odd_states(question: questions.Question, pairs: int) -> float:
    if not isinstance(question, questions.Spectra | questions.TwoTimes) or not question.modes:
        return 0.0
    return states(question.dynamics, pairs - 1, question.dynamics.charge_of(question.modes[0]))


def memory(question: questions.Question, pairs: int) -> float:
    """Bytes at the peak."""
    per_state = _ENTRY_BYTES * _entries_per_row(question.dynamics, pairs) + _STATE_BYTES
    widest = max(math.comb(len(c), min(pairs, len(c) // 2)) for c in question.dynamics.charges)
    odd = _odd_states(question, pairs) * (per_state + _ODD_STATE_BYTES)
    return states(question.dynamics, pairs) * per_state + odd + _BLOCK_BYTES * widest**2


def seconds(question: questions.Question, pairs: int) -> float:
    """On one core, within a factor of three or so."""
    dynamics, per_charge = question.dynamics, pairs // len(question.dynamics.charges)
    widths = sum(math.comb(len(c), min(per_charge, len(c) // 2)) for c in dynamics.charges)
    product = _STATE_SECONDS + _ENTRY_SECONDS * widths
    product += _ENTRY_SECONDS * _entries_per_row(dynamics, pairs)
    work = _STEADY_PRODUCTS * states(dynamics, pairs)
    if isinstance(question, questions.Spectra):
        charges = {dynamics.charge_of(mode) for mode in question.modes}
        solves = sum(dynamics.interaction.acting[dynamics.charges[c]].sum() for c in charges)
        work += _SPECTRUM_PRODUCTS * solves * _odd_states(question, pairs)
    elif isinstance(question, questions.TwoTimes):
        work += _TIME_PRODUCTS * len(question.modes) * _odd_states(question, pairs)
        work += _TIME_PRODUCTS * len(question.density_modes) * states(dynamics, pairs)
    elif isinstance(question, questions.Transient):
        work *= _EVOLUTION_COST
    return float(_START_SECONDS + product * work)
