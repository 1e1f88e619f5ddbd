"""Raising the number of pairs K until an answer has settled, and saying so when it has not."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import NotSolved
from gpuamea.base.interruptions import CutShort, watching
from gpuamea.base.limits import available_memory
from gpuamea.base.messages import Kind
from gpuamea.lindblad.questions import Question, Spectra, Steady, Transient
from gpuamea.lindblad.stiffness import coupling, require_resolvable
from gpuamea.lindblad.system import Dynamics
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.ci import sizing
from gpuamea.solvers.ci.expansion import Expansion, first_guess, is_stiff
from gpuamea.solvers.ci.krylov import Stalled
from gpuamea.solvers.ci.sizing import LEAST_TRUSTED
from gpuamea.solvers.ci.truncated import Truncated
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import Samples, exact

_PATIENCE = 300.0  # seconds that one more K may be expected to take, without a time limit
# From this K on, Green's functions start from the steady state with one pair less. That halves
# their time, and changes them by about a hundredth of what the last K does.
_FIRST_BORROWING = 5
_OVERRUN = 3.0  # times its share of the time, after which a K that was begun is given up
_LONGER = "needs a longer --time-limit"
_SMALL = 5000  # states
_ROUGH_STEPS = 3
_NEAR = 0.15  # a reference whose occupations move by less than this is good enough
_REMEDY = "use --method trajectories"
Answers = dict[str, Samples]


@dataclass
class _Level:
    pairs: int
    answers: Answers
    question: Question

    @cached_property
    def main(self) -> list[Samples]:
        return self.question.main(self.answers)


class Convergence:
    """For one system. It keeps the steady states, since the next question needs them again."""

    def __init__(self, dynamics: Dynamics, ranks: Ranks, threads: int) -> None:
        self.dynamics, self.ranks, self.threads = dynamics, ranks, threads
        self._expansion: Expansion | None = None
        self._truncations: dict[int, Truncated] = {}
        self._report: Callable[[str], None] = lambda text: None

    def answer(
        self,
        question: Question,
        tolerance: float | None,
        excitations: int | None,
        seconds_left: Callable[[], float],
        report: Callable[[str], None],
    ) -> Outcome:
        """`seconds_left` must give the same on all ranks. Raises CutShort if it is stopped before
        it has two truncations to compare."""
        self._report = report
        if is_stiff(self.dynamics):
            require_resolvable(self.dynamics.interaction.strength, coupling(self.dynamics))
        outcome = self._converged(question, tolerance, excitations, seconds_left)
        if (
            isinstance(question, Steady)
            and question.slow_modes
            and outcome.stopped_by == "tolerance"
        ):
            truncated = self._truncations[outcome.excitations or 0]
            with suppress(Stalled):
                with self.ranks.in_step():
                    times = [truncated.correlation_time(mode) for mode in question.slow_modes]
                outcome.samples["correlation_times"] = exact(np.array(times))
        return outcome

    def _converged(
        self,
        question: Question,
        tolerance: float | None,
        excitations: int | None,
        seconds_left: Callable[[], float],
    ) -> Outcome:
        full = sizing.most_pairs(self.dynamics)
        if not self.dynamics.interaction:  # Wick's theorem holds, and two pairs are exact
            return _outcome(self._level(question, min(2, full), 1e-9), None)
        if excitations is not None and excitations >= full:
            return _outcome(self._level(question, full, 1e-9), None)
        accuracy = min(1e-5, 1e-3 * self._relative(tolerance))
        if excitations is not None:
            return self._fixed(question, tolerance, excitations, accuracy)
        if self._is_small:
            with suppress(NotSolved):
                return _outcome(self._level(question, full, accuracy / 10), None)
        levels: list[_Level] = []
        obstacle, ending = "its equations stalled", "tolerance"
        first = min(self._first_pairs(question, seconds_left()), full)
        for pairs in range(first, full + 1):
            seconds, optional = seconds_left(), len(levels) > 1
            if pairs > LEAST_TRUSTED and (
                found := self._obstacle(question, pairs, seconds, optional)
            ):
                obstacle = found
                break
            try:
                levels.append(
                    self._level(question, pairs, accuracy, seconds if optional else np.inf)
                )
            except NotSolved:
                continue
            except CutShort as cut:
                if not optional:
                    raise
                ending = "tolerance" if cut.reason == "share" else cut.reason
                obstacle = f"K = {pairs} " + ("was stopped" if ending == "signal" else _LONGER)
                break
            if pairs == full:
                return _outcome(levels[-1], None)
            if len(levels) > 1 and _settled(question, tolerance, levels[-3:]):
                return _outcome(levels[-1], levels[-2])
        if len(levels) < 2:
            raise NotSolved(f"configuration interaction found no answer: {obstacle}; {_REMEDY}")
        change = _change(*levels[-2:])
        warning = (
            f"configuration interaction has not settled: the result changed by {change:.2g} from "
            f"K = {levels[-2].pairs} to {levels[-1].pairs}, and {obstacle}; use fewer bath sites, "
            f"or {_REMEDY}"
        )
        return replace(_outcome(levels[-1], levels[-2], warning), stopped_by=ending)

    def _first_pairs(self, question: Question, seconds: float) -> int:
        """Where the steady state needed many pairs, Green's functions with few are far off, and
        their equations are the hardest to solve."""
        many = LEAST_TRUSTED + 2
        hard = isinstance(question, Spectra) and many in self._truncations
        return many - 1 if hard and not self._obstacle(question, many, seconds / 2) else 2

    @property
    def _is_small(self) -> bool:
        """Whether the full space is quicker than several truncations."""
        return sizing.states(self.dynamics, sizing.most_pairs(self.dynamics)) < _SMALL

    def _relative(self, tolerance: float | None) -> float:
        """A tolerance may be on a number, an energy or its inverse."""
        scale = self.dynamics.energy_scale
        return 1.0 if tolerance is None else tolerance * min(scale, 1 / scale)

    def _fixed(
        self, question: Question, tolerance: float | None, pairs: int, accuracy: float
    ) -> Outcome:
        level = self._level(question, pairs, accuracy)
        others = [pairs - 1, pairs + 1] if pairs >= LEAST_TRUSTED else [LEAST_TRUSTED, pairs + 1]
        for count in others:
            if self._lack_of_memory(question, count):
                continue
            with suppress(NotSolved):
                other = self._level(
                    question, min(count, sizing.most_pairs(self.dynamics)), accuracy
                )
                if pairs >= LEAST_TRUSTED and _settled(question, tolerance, [other, level]):
                    return _outcome(level, other)
                change = _change(other, level)
                warning = (
                    f"K = {pairs} has not been shown to converge: K = {other.pairs} differs "
                    "from it "
                    f"by {change:.2g}; raise --excitations, or leave it out"
                )
                return _outcome(level, other, warning)
        raise NotSolved(f"K = {pairs} cannot be checked against another; {_REMEDY}")

    def _obstacle(
        self, question: Question, pairs: int, seconds: float, optional: bool = True
    ) -> str | None:
        """A K without which there is no answer is tried even if its share of the time is short."""
        if seconds == np.inf:
            seconds = _PATIENCE
        elif not optional:
            seconds = max(seconds, _PATIENCE)
        if sizing.seconds(question, pairs) > seconds:
            return self._lack_of_memory(question, pairs) or f"K = {pairs} {_LONGER}"
        return self._lack_of_memory(question, pairs)

    def _lack_of_memory(self, question: Question, pairs: int) -> str | None:
        free = min(self.ranks.all_gather(available_memory() / self.ranks.node_size))
        if (needed := sizing.memory(question, pairs)) > free:
            return f"K = {pairs} would need {needed / 1e9:.3g} GB"
        return None

    def _level(
        self, question: Question, pairs: int, accuracy: float, seconds: float = np.inf
    ) -> _Level:
        """Raises CutShort("share") if it takes far more than the `seconds`."""
        self._report(f"solving with K = {pairs}")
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
                f"the equations of configuration interaction stalled at K = {pairs}; try another "
                f"--excitations or number of bath sites, or {_REMEDY}"
            ) from None
        return _Level(pairs, {name: exact(values) for name, values in found.items()}, question)

    def _truncation(self, question: Question, pairs: int) -> Truncated:
        if pairs not in self._truncations:
            smaller = [t for count, t in sorted(self._truncations.items()) if count < pairs]
            for truncation in smaller:
                truncation.release()
            self._truncations[pairs] = Truncated(
                self._reference(question),
                pairs,
                self.ranks,
                self.threads,
                smaller[-1].guess if smaller else None,
            )
            if _FIRST_BORROWING <= pairs < sizing.most_pairs(self.dynamics):
                self._truncations[pairs].smaller = self._truncations.get(pairs - 1)
        return self._truncations[pairs]

    def _reference(self, question: Question) -> Expansion:
        """The Gaussian state to expand around. The one-body density from a rough solution is a
        better one than Hartree-Fock's, and does not need that to have converged."""
        if self._expansion is None:
            density = first_guess(self.dynamics)
            worthwhile = self.dynamics.interaction and not isinstance(question, Transient)
            affordable = not self._is_small and not self._lack_of_memory(question, LEAST_TRUSTED)
            if worthwhile and affordable:
                density = self._improved(density)
            self._expansion = Expansion(self.dynamics, density)
        return self._expansion

    def _improved(self, density: Array) -> Array:
        """In a small field Hartree-Fock polarises a moment fully. Rough solutions then swing
        about the true occupations, so the later ones are averaged."""
        acting = self.dynamics.interaction.acting
        for step in range(_ROUGH_STEPS):
            expansion = Expansion(self.dynamics, density)
            rough = Truncated(expansion, LEAST_TRUSTED, self.ranks, self.threads, None)
            rough.accuracy = 1e-3
            try:
                found = expansion.density_of(rough.state)
            except Stalled:
                break
            if not self._is_plausible(found):
                break
            moved = np.abs(np.diag(found - density)[acting]).max()
            density = (density + found) / 2 if step else found
            if moved < _NEAR:
                break
        return density

    def _is_plausible(self, density: Array) -> bool:
        """The modes of a signed bath have no occupations in any physical sense."""
        if self.dynamics.system.signed:
            acting = self.dynamics.interaction.acting
            density = density[np.ix_(acting, acting)]
        return bool(np.abs(np.linalg.eigvalsh(density) - 0.5).max() < 0.55)


def _change(before: _Level, after: _Level) -> float:
    pairs = zip(before.main, after.main, strict=True)
    return max(float(np.abs(new.mean - old.mean).max(initial=0)) for old, new in pairs)


def _settled(question: Question, tolerance: float | None, levels: list[_Level]) -> bool:
    """The first trusted K is held to a stricter test, and so is an acausal self-energy. Without a
    tolerance, changes that fall fast may end a little sooner; the last one counts as error."""
    *earlier, before, after = levels
    goal = tolerance or question.default_tolerance(after.main)
    if after.pairs <= LEAST_TRUSTED:
        goal /= 4
    elif tolerance is None and (earlier or before.pairs > LEAST_TRUSTED):
        previous = _change(earlier[0], before) if earlier else np.inf
        goal = float(np.clip(previous / 3, goal, 3 * goal))
    positive = not question.dynamics.system.signed  # or else the baths are the likelier cause
    if isinstance(question, Spectra) and positive and _acausal(question, after.answers):
        goal /= 20  # beyond that, the truncation is not the cause
    return after.pairs >= LEAST_TRUSTED and _change(before, after) <= goal


def _acausal(question: Spectra, answers: Answers) -> bool:
    """Where a charge has one interacting mode, Σ = F/G there."""
    acting = question.dynamics.interaction.acting
    for place, (i, j) in enumerate(question.entries):
        charge = question.dynamics.charges[question.dynamics.charge_of(i)]
        if i == j and acting[i] and acting[charge].sum() == 1:
            sigma = (answers["commutator"].mean / answers["retarded"].mean)[:, place]
            # A few frequencies near the Fermi edge do not show how large Σ gets.
            size = max(
                np.abs(sigma.imag).max(),
                question.dynamics.interaction.strength / 4 * (len(sigma) < 400),
            )
            if np.max(question.relevance * sigma.imag) > 1e-3 * size:
                return True
    return False


def _outcome(level: _Level, other: _Level | None, warning: str | None = None) -> Outcome:
    return Outcome(
        level.answers,
        warnings=(Kind.NOT_CONVERGED.warning(warning),) if warning else (),
        coarser=other.answers if other else None,
        excitations=level.pairs,
        settled=warning is None,
    )
