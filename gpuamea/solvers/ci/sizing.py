"""Which expansion suits a system, and how much time and memory a truncation of it takes."""

import math
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad import questions
from gpuamea.lindblad.stiffness import STIFF, stiffness
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.ci.expansions.orbitals import first_half

LEAST_TRUSTED = 3  # pairs; with fewer, even two equal answers show nothing
_USUAL_PAIRS = 4  # at which a single interaction mostly settles
_MOST_ATOMIC_MODES = 6  # that interact; with more, their own states are too many to keep
# Of all that a mode's partners add to its energy, over the coupling. From here on the atomic
# expansion is the quicker: see `make bench ARGS=expansions`.
BLOCKADED = 14.0
# Measured with `make bench ARGS=costs`. Seconds to start, and for a state in a product:
_START_SECONDS, _STATE_SECONDS = 0.01, 2.2e-8
# Products for the steady state, and for one mode's spectrum or function of time:
_STEADY_PRODUCTS, _SPECTRUM_PRODUCTS, _TIME_PRODUCTS = 60, 200, 1000
_MATSUBARA_PRODUCTS = 50
_EVOLUTION_COST = 15  # in steady states
# Copies of a state that a product works on, and how many more each interaction adds where the
# halves are the particles and the holes:
_COPIES, _COPIES_PER_INTERACTION = 5.5, 5.0
# Vectors in double precision for a solve, for a spectrum, and for a function of time:
_SOLVE_VECTORS, _SPECTRUM_VECTORS, _TIME_VECTORS = 35, 90, 45
_AMPLITUDE_BYTES = 16
SURELY_FREE = 2e7  # bytes; to ask the system takes longer than to solve with so little


def is_stiff(dynamics: Dynamics) -> bool:
    """Whether only the atomic expansion will do."""
    return has_few_states(dynamics) and stiffness(dynamics) > STIFF


def is_blockaded(dynamics: Dynamics) -> bool:
    """Whether it does better."""
    interaction = dynamics.interaction
    if not interaction or not has_few_states(dynamics):
        return False
    return stiffness(dynamics) * interaction.reach > BLOCKADED * interaction.strength


def has_few_states(dynamics: Dynamics) -> bool:
    """Whether the atomic expansion can keep all of the impurity's."""
    return bool(np.count_nonzero(dynamics.interaction.acting) <= _MOST_ATOMIC_MODES)


def depth(pairs: float) -> int:
    """The excitations of the bath that the atomic expansion keeps at K = `pairs`."""
    return max(round(2 * pairs) - 2, 1)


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


class Sizing:
    """For the expansion around a mean field, or for the `atomic` one. Of the symmetries it counts
    only on Hermiticity, and on two halves that are the same."""

    def __init__(self, dynamics: Dynamics, atomic: bool = False) -> None:
        self.dynamics, self.atomic = dynamics, atomic
        self.first_charges = first_half(dynamics)

    def states(self, pairs: float, extra: int | None = None) -> float:
        """The size of a `Space`, without building it."""
        by_excitations: Array = np.ones(1)
        for number, modes in enumerate(self.dynamics.charges):
            kept = int(self.dynamics.interaction.acting[modes].sum()) if self.atomic else 0
            own = _states_of_a_charge(len(modes) - kept, kept, int(number == extra))
            by_excitations = np.convolve(by_excitations, own)
        limit = depth(pairs) if self.atomic else round(2 * pairs)
        return float(by_excitations[: limit + 1].sum())

    @cached_property
    def _twins(self) -> int:
        """2 if the halves look the same, and else 1."""
        dynamics = self.dynamics
        is_first = np.isin(
            list(map(dynamics.charge_of, range(len(dynamics.gain)))), self.first_charges
        )
        first, second = (dynamics.retarded[np.ix_(own, own)] for own in (is_first, ~is_first))
        return 2 if np.array_equal(first, second) else 1

    @cached_property
    def _copies(self) -> float:
        if self.first_charges:
            return _COPIES
        return _COPIES + _COPIES_PER_INTERACTION * len(self.dynamics.interaction)

    def _odd_states(self, question: questions.Question, pairs: float) -> float:
        if not isinstance(question, questions.Spectra | questions.TwoTimes) or not question.modes:
            return 0.0
        return self.states(pairs, self.dynamics.charge_of(question.modes[0]))

    def memory(self, question: questions.Question, pairs: float) -> float:
        """Bytes at the peak."""
        even, odd = self.states(pairs), self._odd_states(question, pairs)
        needs = [even / self._twins * (self._copies + _SOLVE_VECTORS / 2)]
        match question:
            case questions.Spectra():
                needs.append(odd * (self._copies + _SOLVE_VECTORS + _SPECTRUM_VECTORS))
            case questions.Response():
                needs.append(even * (self._copies + _SOLVE_VECTORS + _SPECTRUM_VECTORS))
            case questions.TwoTimes():
                larger = max(odd, even if question.density_modes else 0)
                needs.append(larger * (2 * self._copies + _SOLVE_VECTORS + _TIME_VECTORS))
            case questions.Transient():
                needs.append(even * (self._copies + (_SOLVE_VECTORS + _TIME_VECTORS) / 2))
            case questions.Noise():
                needs.append(even * (self._copies + _SOLVE_VECTORS / 2))
        return _AMPLITUDE_BYTES * max(needs)

    def seconds(self, question: questions.Question, pairs: float) -> float:
        """On one core, within a factor of three or so."""
        dynamics, even = self.dynamics, self.states(pairs)
        work = _STEADY_PRODUCTS * even / self._twins
        match question:
            case questions.Spectra():
                charges = {dynamics.charge_of(mode) for mode in question.modes}
                solves = sum(
                    dynamics.interaction.acting[dynamics.charges[c]].sum() for c in charges
                )
                each = (
                    _MATSUBARA_PRODUCTS if np.iscomplexobj(question.omega) else _SPECTRUM_PRODUCTS
                )
                work += each * solves * self._odd_states(question, pairs)
            case questions.Response():
                work += _SPECTRUM_PRODUCTS * len(question.weights) * even
            case questions.TwoTimes():
                work += _TIME_PRODUCTS * len(question.modes) * self._odd_states(question, pairs)
                work += _TIME_PRODUCTS * len(question.density_modes) * even
            case questions.Transient():
                work = _EVOLUTION_COST * _STEADY_PRODUCTS * even
            case questions.Noise():
                work += _STEADY_PRODUCTS * even
        return float(_START_SECONDS + _STATE_SECONDS * self._copies / _COPIES * work)


def _states_of_a_charge(counted: int, kept: int, net: int) -> Array:
    """By the excitations of its `counted` modes. The `kept` ones have all their states."""
    states = np.zeros(2 * counted + 1)
    for particles in range(counted + 1):
        for holes in range(counted + 1):
            if abs(rest := net - particles + holes) <= kept:
                ways = math.comb(counted, particles) * math.comb(counted, holes)
                states[particles + holes] += ways * math.comb(2 * kept, kept + rest)
    return states
