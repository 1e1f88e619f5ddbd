"""An operator as three passes over a state, each of which acts on one half.

Its terms are grouped into *channels* A ⊗ B, where A acts on the first half and B on the second.
Whichever removes excitations goes first, so that nothing in between is larger than the space:

    1. the A that remove excitations        2. all B        3. the other A

A pass is a list of *routes*. Each leads from one *slot* to another through a product of ladders.
The slots are the input, the output, and one for the state within each channel.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.solvers.ci.product.terms import Ladder, Monomial, Term, in_order
from gpuamea.solvers.ci.states.space import Halves, Label

INPUT, OUTPUT = 0, 1
SIDES = (0, 1, 0)  # the half that each pass acts on
_DIGITS = 13  # to which two ratios of coefficients must agree, to be taken for one
Polynomial = dict[Monomial, complex]


class Rung(NamedTuple):
    """A ladder without its numbers, which are a row of the `weights`. A `step` of 0 only scales."""

    axis: int  # the number of its kind within the half
    step: int
    row: int


class Route(NamedTuple):
    """Routes share what comes `before` their bridge, and what comes `after` it. So the bridge has
    the coefficient. In both, the last rung acts first."""

    to: int
    after: tuple[Rung, ...]
    bridge: Rung
    before: tuple[Rung, ...]
    source: int
    shift: Label  # of the label


Passes = tuple[tuple[Route, ...], ...]


class RoutedOperator:
    """`passes` has only its shape, which many operators share. `weights` has the numbers: a row
    has the amplitudes of a ladder, their negatives, and the amplitudes again."""

    def __init__(self, terms: Iterable[Term], halves: Halves) -> None:
        self.halves, self._split = halves, len(halves[0].kinds)
        self._rows: list[Array] = []
        self._rungs: dict[Ladder, Rung] = {}
        self._bridges: dict[tuple[object, ...], int] = {}
        self._passes: tuple[list[Route], ...] = ([], [], [])
        self._add_channels(self._by_first_half(terms))
        self.passes: Passes = tuple(map(tuple, self._passes))
        amplitudes = np.zeros((len(self._rows), weight_run(halves)), complex)
        for place, row in enumerate(self._rows):
            amplitudes[place, : len(row)] = row
        self._weights = np.hstack([amplitudes, -amplitudes, amplitudes])

    def weights(self, discount: float = 1.0) -> Array:
        """For states whose amplitudes are multiplied by `discount` for each excitation."""
        added = np.zeros((len(self._weights), 1))
        for route in chain(*self.passes) if discount != 1 else ():
            added[route.bridge.row] = route.shift[0]
        return np.asarray(self._weights * discount**added)

    def _by_first_half(self, terms: Iterable[Term]) -> dict[Monomial, Polynomial]:
        """Σ A ⊗ B, with one polynomial B for each monomial A."""
        sums: dict[Monomial, Polynomial] = defaultdict(lambda: defaultdict(complex))
        for coefficient, ladders in terms:
            sides = [ladder.kind >= self._split for ladder in ladders]
            sign, ordered = in_order(ladders, sides)
            count = sides.count(False)
            sums[ordered[:count]][ordered[count:]] += sign * coefficient
        return {first: {m: v for m, v in second.items() if v} for first, second in sums.items()}

    def _add_channels(self, sums: dict[Monomial, Polynomial]) -> None:
        for monomial, value in sums.pop((), {}).items():
            self._add(1, OUTPUT, INPUT, monomial, value)
        slots: dict[tuple[object, ...], int] = {}
        ranks = {m: rank for rank, m in enumerate(chain.from_iterable(sums.values()))}
        for first, second in sums.items():
            if () in second:
                self._add(2, OUTPUT, INPUT, first, second.pop(()))
            if not second:
                continue
            goes_first = self._shift(0, first)[0] < 0
            factor = second[min(second, key=ranks.__getitem__)]
            ratios = {monomial: value / factor for monomial, value in second.items()}
            key = goes_first, frozenset((m, _rounded(ratio)) for m, ratio in ratios.items())
            is_new = key not in slots
            slot = slots.setdefault(key, OUTPUT + 1 + len(slots))
            if goes_first:
                self._add(0, slot, INPUT, first, factor)
            else:
                self._add(2, OUTPUT, slot, first, factor)
            for monomial, ratio in ratios.items() if is_new else ():
                if goes_first:
                    sign = (-1) ** (len(first) * len(monomial))  # of A B = ± B A
                    self._add(1, OUTPUT, slot, monomial, sign * ratio)
                else:
                    self._add(1, slot, INPUT, monomial, ratio)

    def _add(self, number: int, to: int, source: int, ladders: Monomial, factor: complex) -> None:
        """To the pass with this number. The bridge is the first ladder that creates, if any does.
        Routes that differ only in its amplitudes become one."""
        side = SIDES[number]
        place = max((k for k, ladder in enumerate(ladders) if ladder.step > 0), default=0)
        kind, step, amplitudes = ladders[place] if ladders else (side * self._split, 0, (1,))
        after = tuple(map(self._rung, ladders[:place]))
        before = tuple(map(self._rung, ladders[place + 1 :]))
        key = number, to, after, kind, step, before, source
        if key not in self._bridges:
            self._bridges[key] = len(self._rows)
            bridge = Rung(kind - side * self._split, step, len(self._rows))
            self._rows.append(np.zeros(len(amplitudes), complex))
            route = Route(to, after, bridge, before, source, self._shift(side, ladders))
            self._passes[number].append(route)
        self._rows[self._bridges[key]] += factor * np.array(amplitudes)

    def _rung(self, ladder: Ladder) -> Rung:
        if ladder not in self._rungs:
            axis = ladder.kind - self._split * (ladder.kind >= self._split)
            self._rungs[ladder] = Rung(axis, ladder.step, len(self._rows))
            self._rows.append(np.array(ladder.amplitudes))
        return self._rungs[ladder]

    def _shift(self, side: int, ladders: Monomial) -> Label:
        steps = [0] * len(self.halves[side].kinds)
        for ladder in ladders:
            steps[ladder.kind - side * self._split] += ladder.step
        return self.halves[side].label(tuple(steps))


def weight_run(halves: Halves) -> int:
    """A third of a row of weights."""
    return max(kind.orbitals for half in halves for kind in half.kinds)


def _rounded(value: complex) -> tuple[str, float, float]:
    phase = value / abs(value)
    return f"{abs(value):.{_DIGITS}g}", round(phase.real, _DIGITS), round(phase.imag, _DIGITS)
