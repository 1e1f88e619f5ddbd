"""Results against their physical answers: the misses, and how the error bars fare."""

from dataclasses import dataclass, fields

import numpy as np

from gpuamea.uncertainty.budget import Indicators
from tests.calibration import solutions
from tests.calibration.answers import answer, transient_answer
from tests.calibration.problems import case, transient


@dataclass(frozen=True)
class Comparison:
    """One result of one problem, with flat arrays. `misses` are those of the value and of any best
    estimate; `own_error` is that of the answer; `scale` makes them comparable between problems."""

    number: int
    name: str
    sites: int
    interacting: bool
    warned: bool
    misses: np.ndarray
    bars: np.ndarray
    own_error: np.ndarray
    scale: float
    indicators: Indicators

    @property
    def in_bars(self):
        """The worst miss, beyond the answer's own error."""
        return float(np.max((self.misses - self.own_error) / np.maximum(self.bars, 1e-300)))


def comparisons(kind, number, folder):
    path = solutions.result_file(kind, number, folder)
    of_kind = _steady if kind in solutions.STEADY_KINDS else _evolution
    return list(of_kind(number, path))


def _steady(number, path):
    (found, warnings), problem = solutions.errors_in(path), case(number).problem
    size, warned = found.largest, bool(warnings)
    for name, (truth, own_error) in answer(number).items():
        values = found.found[size][name].value, found.best_estimate(name)
        misses = np.max([np.abs(value - truth) for value in values], axis=0)
        parts = misses, found.systematic(name, size), own_error, found.indicators(name, size)
        yield _comparison(number, name, problem, warned, truth, *parts)


def _evolution(number, path):
    (found, warnings), problem = solutions.errors_in(path), transient(number).problem
    warned = bool(warnings)
    for name, (truth, own_error) in transient_answer(number).items():
        if name == "currents":  # leads on one orbital share a bath
            shares = [np.isin(range(len(problem.leads)), r.numbers) for r in problem.reservoirs]
            truth, own_error = (part @ np.transpose(shares) for part in (truth, own_error))
        misses = np.abs(found.found[name].value - truth)
        parts = misses, found.systematic(name), own_error, found.indicators(name)
        yield _comparison(number, name, problem, warned, truth, *parts)


def _comparison(number, name, problem, warned, truth, misses, bars, own_error, indicators):
    def flat(values):
        return np.broadcast_to(values, np.shape(truth)).ravel()

    scales = {"currents": np.abs(truth).max(), "conductance": 1 / (2 * np.pi)}
    scale = float(scales.get(name, 1.0))
    return Comparison(
        number=number,
        name=name,
        sites=problem.sizes[-1],
        interacting=bool(problem.model.general().interaction.any()),
        warned=warned,
        misses=flat(misses),
        bars=flat(bars),
        own_error=flat(own_error) + 1e-7 * scale,
        scale=scale,
        indicators=Indicators(
            *(flat(getattr(indicators, field.name)) for field in fields(indicators))
        ),
    )


@dataclass(frozen=True)
class Verdict:
    """A problem is covered if all of its results are. The medians are over the results, each at
    its entry with the largest miss."""

    problems: int
    interacting: int
    covered: float
    covered_or_warned: float
    worst_unwarned: float  # in bars
    warned_at_five_sites: float
    median_bar: float
    median_miss: float
    median_own_error: float

    @staticmethod
    def of(results):
        by_problem = {}
        for result in results:
            by_problem.setdefault(result.number, []).append(result)
        in_bars = np.array([max(r.in_bars for r in own) for own in by_problem.values()])
        warned, sites, interacting = (
            np.array([getattr(own[0], name) for own in by_problem.values()])
            for name in ("warned", "sites", "interacting")
        )
        worst_entries = [
            np.array([r.bars, r.misses, r.own_error])[:, r.misses.argmax()] / r.scale
            for r in results
        ]
        return Verdict(
            len(by_problem),
            int(interacting.sum()),
            float(np.mean(in_bars <= 1)),
            float(np.mean(warned | (in_bars <= 1))),
            float(in_bars[~warned].max()),
            float(warned[sites == 5].mean()),
            *np.median(worst_entries, axis=0).tolist(),
        )

    def __str__(self):
        return (
            f"{self.problems} problems, {self.interacting} interacting: "
            f"{self.covered:.1%} covered, {self.covered_or_warned:.1%} covered or warned, "
            f"worst without a warning {self.worst_unwarned:.2f} bars, "
            f"{self.warned_at_five_sites:.0%} warn at 5 sites; "
            f"median bar {self.median_bar:.2g}, miss {self.median_miss:.2g}, "
            f"answer's own error {self.median_own_error:.2g}"
        )
