"""How much time and memory a truncation takes."""

import math

import numpy as np

from gpuamea.lindblad import questions
from gpuamea.lindblad.system import Dynamics

LEAST_TRUSTED = 3  # pairs; with fewer, even two equal answers show nothing
_USUAL_PAIRS = 4  # at which a single interaction mostly settles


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
    per_state = 80 * _entries_per_row(question.dynamics, pairs) + 600
    widest = max(math.comb(len(c), min(pairs, len(c) // 2)) for c in question.dynamics.charges)
    odd = _odd_states(question, pairs)
    return states(question.dynamics, pairs) * per_state + odd * (per_state + 1500) + 200 * widest**2


def seconds(question: questions.Question, pairs: int) -> float:
    """On one core, within a factor of three or so."""
    dynamics = question.dynamics
    widths = sum(
        math.comb(len(c), min(pairs // len(dynamics.charges), len(c) // 2))
        for c in dynamics.charges
    )
    product = 5e-8 + 1e-9 * widths + 1e-9 * _entries_per_row(dynamics, pairs)
    work = 70 * states(dynamics, pairs)
    if isinstance(question, questions.Spectra):
        charges = {dynamics.charge_of(mode) for mode in question.modes}
        solves = sum(dynamics.interaction.acting[dynamics.charges[c]].sum() for c in charges)
        work += 250 * solves * _odd_states(question, pairs)
    elif isinstance(question, questions.TwoTimes):
        work += 1000 * len(question.modes) * _odd_states(question, pairs)
        work += 1000 * len(question.density_modes) * states(dynamics, pairs)
    elif isinstance(question, questions.Transient):
        work *= 15
    return float(0.1 + product * work)
