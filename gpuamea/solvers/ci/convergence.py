"""Raising the number of pairs K until an answer has settled, and saying so when it has not."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import NotSolved
from gpuamea.base.interruptions import CutShort, watching
from gpuamea.base.limits import available_memory
from gpuamea.base.messages import Kind
from gpuamea.base.options import Effort
from gpuamea.lindblad.questions import Answers, Question, Spectra, Steady
from gpuamea.lindblad.stiffness import coupling, require_resolvable
from gpuamea.lindblad.system import Dynamics
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.ci import sizing
from gpuamea.solvers.ci.krylov import Stalled
from gpuamea.solvers.ci.product.engine import Engine
from gpuamea.solvers.ci.readers import Readers
from gpuamea.solvers.ci.reference import reference_for
from gpuamea.solvers.ci.sizing import LEAST_TRUSTED
from gpuamea.solvers.ci.starts import Starts
from gpuamea.solvers.ci.truncated import Truncated
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import Samples, exact

# Set by judgement, to keep the equations' own errors well below that of the truncation:
_FULL_ACCURACY = 1e-10  # of the equations, where a K is known to leave nothing out
_COARSEST_ACCURACY, _PART_OF_TOLERANCE = 1e-5, 1e-3  # else the finer of these two
_FOR_DIFFERENCE = 2e-6  # takes the place of the first
_FULL_SPACE_GAIN = 10  # divides that, where a small space is solved whole
# Set by judgement, since one change from K to K + 1 may be small by chance:
_FIRST_MARGIN = 4  # divides the goal at the first trusted K
_FAST_FALL = 3  # a change this many times below the last may exceed the goal by up to this factor
_ACAUSAL = 1e-3  # of the size of Σ; a positive Im Σ beyond it counts
_ACAUSAL_MARGIN = 20  # then divides the goal; beyond that, the truncation is not the cause
_WHOLE_SPECTRUM = 400  # frequencies; a few near the Fermi edge do not show how large Σ gets
# Set by judgement; they decide the work:
_PATIENCE = 300.0  # seconds that one more K may be expected to take, without a time limit
_OVERRUN = 3.0  # times its share of the time, after which a K that was begun is given up
_LONG_STEP, _QUICK = 10.0, 0.5  # seconds for one K
_FEW_MODES = 6  # with no more, any mean field is solved quickly
_SMALL = 5000  # states, below which the full space is quicker than several truncations
# From this K on, Green's functions start from the steady state with one pair less. That halves
# their time, and changes them by about a hundredth of what the last K does.
_FIRST_BORROWING = 5
_LONGER = "needs a longer --time-limit"
_REMEDY = "use --method trajectories"
Countdown = Callable[[], float]  # gives the seconds that are left, the same on all ranks


@dataclass
class _Level:
    pairs: float
    answers: dict[str, Samples]
    question: Question

    @cached_property
    def main(self) -> list[Samples]:
        return self.question.main(self.answers)


class Convergence:
    """For one system. It keeps the steady states, since the next question needs them again.
    `excitations` is the K that the user has fixed, if any: pairs over a mean field, unless U is
    too large for one."""

    def __init__(
        self,
        dynamics: Dynamics,
        excitations: int | None,
        ranks: Ranks,
        engine: Engine,
        starts: dict[str, Array] | None = None,
    ) -> None:
        self.dynamics, self.excitations, self.ranks = dynamics, excitations, ranks
        self.engine, self._is_stiff = engine, sizing.is_stiff(dynamics)
        atomic = self._is_stiff or (excitations is None and sizing.is_blockaded(dynamics))
        self.sizing, self._full = sizing.Sizing(dynamics, atomic), sizing.most_pairs(dynamics)
        self._is_small = self.sizing.states(self._full) < _SMALL
        self._shared_starts = starts
        self._expanded: tuple[Readers, Starts] | None = None
        self._truncations: dict[float, Truncated] = {}
        self._report: Callable[[str], None] = lambda text: None

    def answer(
        self,
        question: Question,
        effort: Effort,
        seconds_left: Countdown,
        report: Callable[[str], None],
    ) -> Outcome:
        """Raises CutShort if it is stopped before it has two truncations to compare."""
        self._report, excitations, tolerance = report, self.excitations, effort.tolerance
        if self._is_stiff:
            require_resolvable(self.dynamics.interaction.strength, coupling(self.dynamics))
        if not self.dynamics.interaction:  # Wick's theorem holds, and two pairs are exact
            return self._outcome(self._level(question, min(2, self._full), _FULL_ACCURACY))
        if excitations is not None and excitations >= self._full:
            return self._outcome(self._level(question, self._full, _FULL_ACCURACY))
        # A tolerance may be on a number, an energy or its inverse.
        scale = self.dynamics.energy_scale
        relative = 1.0 if tolerance is None else tolerance * min(scale, 1 / scale)
        coarsest = _FOR_DIFFERENCE if effort.for_difference else _COARSEST_ACCURACY
        accuracy = min(coarsest, _PART_OF_TOLERANCE * relative)
        if excitations is not None:
            return self._fixed(question, tolerance, accuracy, excitations)
        if self._is_small:
            with suppress(NotSolved):
                return self._outcome(self._level(question, self._full, accuracy / _FULL_SPACE_GAIN))
        return self._rising(question, tolerance, accuracy, seconds_left)

    def _rising(
        self, question: Question, tolerance: float | None, accuracy: float, left: Countdown
    ) -> Outcome:
        levels: list[_Level] = []
        obstacle, ending = "its equations stalled", "tolerance"
        for pairs in self._steps(question, self._first_pairs(question, left())):
            seconds, optional = left(), len(levels) > 1
            if pairs > LEAST_TRUSTED and (
                why := self._obstacle(question, pairs, seconds, optional)
            ):
                obstacle = why
                break
            share = seconds if optional else np.inf
            try:
                levels.append(self._level(question, pairs, accuracy, share))
            except NotSolved:
                continue
            except MemoryError:
                if not optional:
                    raise
                obstacle = f"K = {pairs:g} did not fit in memory"
                break
            except CutShort as cut:
                if not optional:
                    raise
                ending = "tolerance" if cut.reason == "share" else cut.reason
                obstacle = f"K = {pairs:g} " + ("was stopped" if ending == "signal" else _LONGER)
                break
            if pairs == self._full:
                return self._outcome(levels[-1])
            if len(levels) > 1 and _settled(question, tolerance, levels[-3:]):
                return self._outcome(levels[-1], levels[-2])
        if len(levels) < 2:
            raise NotSolved(f"configuration interaction found no answer: {obstacle}; {_REMEDY}")
        change = _change(*levels[-2:])
        warning = (
            f"configuration interaction has not settled: the result changed by {change:.2g} from "
            f"K = {levels[-2].pairs:g} to {levels[-1].pairs:g}, and {obstacle}; use fewer bath "
            f"sites, or {_REMEDY}"
        )
        return self._outcome(levels[-1], levels[-2], warning, ending)

    def _steps(self, question: Question, first: int) -> Iterator[float]:
        """K grows by 1. In the atomic expansion that is two more excitations, and one at a time is
        enough where two would take long."""
        pairs: float = min(first, self._full)
        while pairs < self._full:
            yield pairs
            is_long = self.sizing.seconds(question, pairs + 1) > _LONG_STEP
            by_halves = self.sizing.atomic and pairs > LEAST_TRUSTED and is_long
            pairs += 0.5 if by_halves else 1
        yield self._full

    def _first_pairs(self, question: Question, seconds: float) -> int:
        """Where the steady state needed many pairs, Green's functions with few are far off, and
        their equations are the hardest to solve."""
        many = LEAST_TRUSTED + 2
        hard = isinstance(question, Spectra) and many in self._truncations
        return many - 1 if hard and not self._obstacle(question, many, seconds / 2) else 2

    def _fixed(
        self, question: Question, tolerance: float | None, accuracy: float, pairs: int
    ) -> Outcome:
        """The smaller truncations come first, since each is the start of the next."""
        trusted, other = pairs >= LEAST_TRUSTED, None
        for smaller in range(2, pairs - 1) if question.stationary else ():
            with suppress(NotSolved):
                self._level(Steady(dynamics=self.dynamics), smaller, accuracy)
        if trusted:
            other = self._comparison(question, pairs - 1, accuracy)
        level = self._level(question, pairs, accuracy)
        for count in range(max(pairs + 1, LEAST_TRUSTED), pairs, -1):
            other = other or self._comparison(question, min(count, self._full), accuracy)
        if other is None:
            raise NotSolved(f"K = {pairs} cannot be checked against another; {_REMEDY}")
        if trusted and _settled(question, tolerance, [other, level]):
            return self._outcome(level, other)
        warning = (
            f"K = {pairs} has not been shown to converge: K = {other.pairs} differs from "
            f"it by {_change(other, level):.2g}; raise --excitations, or leave it out"
        )
        return self._outcome(level, other, warning)

    def _comparison(self, question: Question, pairs: int, accuracy: float) -> _Level | None:
        if not self._lack_of_memory(question, pairs):
            with suppress(NotSolved):
                return self._level(question, pairs, accuracy)
        return None

    def _outcome(
        self, level: _Level, other: _Level | None = None, warning: str = "", end: str = "tolerance"
    ) -> Outcome:
        question = level.question
        if isinstance(question, Steady) and question.slow_modes and end == "tolerance":
            with suppress(Stalled):
                with self.ranks.in_step():
                    truncated = self._affordable(question, level.pairs)
                    times = [truncated.correlation_time(mode) for mode in question.slow_modes]
                level.answers["correlation_times"] = exact(np.array(times))
        return Outcome(
            level.answers,
            warnings=(Kind.NOT_CONVERGED.warning(warning),) if warning else (),
            stopped_by=end,
            coarser=other.answers if other else None,
            excitations=int(level.pairs),
            settled=not warning,
        )

    def _affordable(self, question: Question, pairs: float) -> Truncated:
        """For a rough estimate: that truncation if it is quick, and else a smaller trusted one."""
        solved = sorted(own for own in self._truncations if LEAST_TRUSTED <= own <= pairs)
        quick = [own for own in solved if self.sizing.seconds(question, own) < _QUICK]
        return self._truncations[max(quick, default=min(solved, default=pairs))]

    def _obstacle(
        self, question: Question, pairs: float, seconds: float, optional: bool = True
    ) -> str | None:
        """A K without which there is no answer is tried even if its share of the time is short."""
        if seconds == np.inf:
            seconds = _PATIENCE
        elif not optional:
            seconds = max(seconds, _PATIENCE)
        is_slow = self.sizing.seconds(question, pairs) > seconds
        too_slow = f"K = {pairs:g} {_LONGER}" if is_slow else None
        return self._lack_of_memory(question, pairs) or too_slow

    def _lack_of_memory(self, question: Question, pairs: float) -> str | None:
        if (needed := self.sizing.memory(question, pairs)) < sizing.SURELY_FREE:
            return None
        free = min(self.ranks.all_gather(available_memory() / self.ranks.node_size))
        return f"K = {pairs:g} would need {needed / 1e9:.3g} GB" if needed > free else None

    def _level(
        self, question: Question, pairs: float, accuracy: float, seconds: float = np.inf
    ) -> _Level:
        """Raises CutShort("share") if it takes far more than the `seconds`."""
        self._report(f"solving with K = {pairs:g}")
        deadline = time.monotonic() + max(_OVERRUN * seconds, 1)
        try:
            with (
                self.ranks.in_step(),
                watching(lambda: "share" if time.monotonic() > deadline else None),
            ):
                truncated = self._truncation(question, pairs)
                truncated.accuracy = accuracy
                found = truncated.answer(question)
        except (Stalled, np.linalg.LinAlgError):
            raise NotSolved(
                f"the equations of configuration interaction stalled at K = {pairs:g}; try "
                f"another --excitations or number of bath sites, or {_REMEDY}"
            ) from None
        return _Level(pairs, {name: exact(values) for name, values in found.items()}, question)

    def _truncation(self, question: Question, pairs: float) -> Truncated:
        if pairs not in self._truncations:
            readers, starts = self._reference(question)
            below = max((own for own in self._truncations if own < pairs), default=0)
            new = Truncated(readers, pairs, self.ranks, self._truncations.get(below), starts)
            is_next = below == pairs - 1 and not self.sizing.atomic
            new.borrows = is_next and _FIRST_BORROWING <= pairs < self._full
            self._truncations[pairs] = new
        return self._truncations[pairs]

    def _reference(self, question: Question) -> tuple[Readers, Starts]:
        """Slow levels can make a mean field hard to solve at any U. The atomic expansion then takes
        over, if it may."""
        if self._expanded is None:
            dynamics = self.dynamics
            worthwhile = bool(dynamics.interaction) and question.stationary
            has_choice = self.excitations is None and sizing.has_few_states(dynamics)
            is_large = dynamics.system.modes > _FEW_MODES if has_choice else not self._is_small
            improve = worthwhile and is_large and not self._lack_of_memory(question, LEAST_TRUSTED)
            try:
                readers = reference_for(self.sizing, self.engine, improve, not has_choice)
            except Stalled:
                self.sizing = sizing.Sizing(dynamics, atomic=True)
                readers = reference_for(self.sizing, self.engine, improve)
            self._expanded = readers, Starts(readers.expansion, self._shared_starts)
        return self._expanded


def _change(before: _Level, after: _Level) -> float:
    pairs = zip(before.main, after.main, strict=True)
    return max(float(np.abs(new.mean - old.mean).max(initial=0)) for old, new in pairs)


def _settled(question: Question, tolerance: float | None, levels: list[_Level]) -> bool:
    """The first trusted K is held to a stricter test, and so is an acausal self-energy. Without a
    tolerance, changes that fall fast may end a little sooner; the last one counts as error."""
    *earlier, before, after = levels
    goal = tolerance or question.default_tolerance(after.main)
    is_whole_step = after.pairs - before.pairs >= 1
    if after.pairs <= LEAST_TRUSTED:
        goal /= _FIRST_MARGIN
    elif tolerance is None and is_whole_step and (earlier or before.pairs > LEAST_TRUSTED):
        previous = _change(earlier[0], before) if earlier else np.inf
        goal = float(np.clip(previous / _FAST_FALL, goal, _FAST_FALL * goal))
    positive = not question.dynamics.system.signed  # or else the baths are the likelier cause
    if isinstance(question, Spectra) and positive and _acausal(question, after.answers):
        goal /= _ACAUSAL_MARGIN
    return after.pairs >= LEAST_TRUSTED and _change(before, after) <= goal


def _acausal(question: Spectra, answers: Answers) -> bool:
    """Where a charge has one interacting mode, Σ = F/G there."""
    dynamics, acting = question.dynamics, question.dynamics.interaction.acting
    for place, (i, j) in enumerate(question.entries):
        charge = dynamics.charges[dynamics.charge_of(i)]
        if i == j and acting[i] and acting[charge].sum() == 1:
            sigma = (answers["commutator"].mean / answers["retarded"].mean)[:, place]
            size = np.abs(sigma.imag).max()
            if len(sigma) < _WHOLE_SPECTRUM:
                size = max(size, dynamics.interaction.strength / 4)
            if np.max(question.relevance * sigma.imag) > _ACAUSAL * size:
                return True
    return False
