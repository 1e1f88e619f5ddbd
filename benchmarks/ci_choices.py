"""The measurements behind the choices that configuration interaction makes for its users."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

import gpuamea
from benchmarks.common import ROOT, Row, case, one_core, timed
from gpuamea.lindblad.questions import Question, Spectra, Steady
from gpuamea.lindblad.system import Dynamics, interacting_pairs
from gpuamea.observables.auxiliary import Auxiliary
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.ci import sizing
from gpuamea.solvers.ci import starts as shared_starts
from gpuamea.solvers.ci.product.engine import Engine
from gpuamea.solvers.ci.reference import reference_for
from gpuamea.solvers.ci.truncated import Truncated
from gpuamea.studies.steps.plan import trouble_of_positive_baths
from tests.calibration import problems
from tests.calibration.answers import answer

_ACCURACY = 1e-5  # of the equations, as by default


def _dot(interaction: float, level: float, temperature: float, **model: Any) -> gpuamea.Problem:
    lead = gpuamea.FlatBand(half_width=max(20, 3 * interaction), temperature=temperature)
    dot = gpuamea.Anderson(interaction=interaction, level=level, **model)
    return gpuamea.Problem(
        model=dot, leads=[lead], bath_sites=5, spectrum=gpuamea.SpectrumOptions()
    )


def _questions(problem: gpuamea.Problem) -> list[Question]:
    sites = problem.sizes[-1]
    baths = [gpuamea.fit_lead(r.lead, sites, rates="signed").fits[-1] for r in problem.reservoirs]
    return list(Auxiliary(problem, tuple(baths), sampled=False).questions.values())


def expansions(full: bool) -> Iterator[Row]:
    """Seconds for a dot's steady state and spectrum with 5 signed sites, around a mean field and
    around the impurity's own states. `differs` is the largest difference in A(ω), over its peak."""
    dots = [(6, -3, 0.01, 0), (12, -4, 0.03, 0), (15, -6, 0.2, 0.5), (20, -3, 0.03, 0)]
    gpuamea.run(_dot(1, 0, 1), one_core(), method="ci")  # this loads the solver
    for interaction, level, temperature, field in dots + [(35, -12, 0.5, 0)] * full:
        problem, found = _dot(interaction, level, temperature, field=field), []
        for threshold in (math.inf, 0):
            with mock.patch.object(sizing, "BLOCKADED", threshold):
                found.append(timed(gpuamea.run, problem, one_core(), method="ci"))
        first, second = (own.spectrum.spectral for own, _ in found if own.spectrum)
        yield {
            "U": interaction,
            "level": level,
            "T": temperature,
            "field": field,
            "mean_field": found[0][1],
            "atomic": found[1][1],
            "differs": np.abs(first - second).max() / first.max(),
        }


def starts(full: bool) -> Iterator[Row]:
    """Products with the generator for a dot's steady state and spectrum at K = 4: from nothing,
    from K = 3, and from K = 4 of a neighbour whose level is off by so many Γ."""
    for problem in [_dot(6, -2, 0.01), _dot(20, -3, 0.03)][: 1 + full]:
        dynamics = (questions := _questions(problem))[0].dynamics
        row: Row = {"U": dynamics.interaction.strength, "cold": _products(questions, [4])}
        row["last_K"] = _products(questions, [3, 4])
        for step in (0.5, 0.1, 0.01):
            level = problem.model.general().hamiltonian.real.item() + step
            moved = replace(problem, model=problem.model.with_parameter("level", level))
            shared: dict[str, Any] = {}
            with mock.patch.object(shared_starts, "_NEAR", math.inf):
                _products(_questions(moved), [4], shared)
                row[f"neighbour_at_{step}"] = _products(questions, [4], shared)
        yield row


def _products(questions: list[Question], steps: list[int], shared: Any = None) -> int:
    """At the last of the `steps` in K."""
    dynamics, truncated = questions[0].dynamics, None
    readers = reference_for(sizing.Sizing(dynamics, sizing.is_blockaded(dynamics)), Engine(), True)
    known = shared_starts.Starts(readers.expansion, shared)
    for pairs in steps:
        truncated = Truncated(readers, pairs, Ranks(), truncated, known)
        truncated.accuracy = _ACCURACY
        with mock.patch.object(Engine, "run", autospec=True, side_effect=Engine.run) as run:
            for question in questions:
                truncated.answer(question)
    return int(run.call_count)


def costs(full: bool) -> Iterator[Row]:
    """The seconds of one truncation, and their ratio to the estimate that `auto` goes by."""
    two = gpuamea.read_problem(ROOT / "examples" / "two_orbitals.toml").problem
    chain = Dynamics(case(13))
    asked: dict[str, tuple[list[Question], int]] = {
        "a dot": (_questions(replace(_dot(6, -2, 0.01), bath_sites=6)), 5),
        "a dot in a field": (_questions(_dot(15, -6, 0.2, field=0.5)), 5),
        "the IRLM": ([Steady(dynamics=chain, densities=interacting_pairs(chain.system))], 4),
        "two orbitals": (_questions(replace(two, bath_sites=3 + full)), 4),
    }
    for name, (questions, pairs) in asked.items():
        dynamics, truncated = questions[0].dynamics, None
        sizes = sizing.Sizing(dynamics, sizing.is_blockaded(dynamics))
        readers = reference_for(sizes, Engine(), True)
        for count in range(2, pairs + 1):
            truncated = Truncated(readers, count, Ranks(), truncated)
            truncated.accuracy = _ACCURACY
            times = [timed(truncated.answer, question)[1] for question in questions]
        for question, seconds in zip(questions, times, strict=True):
            yield {
                "system": name,
                "question": "spectrum" if isinstance(question, Spectra) else "steady",
                "seconds": seconds,
                "of_estimate": seconds / sizes.seconds(question, pairs),
            }


def default_sizes(full: bool) -> Iterator[Row]:
    """The calibration's dots that have an answer by NRG, with signed baths of each size: the median
    seconds, and the median and the worst miss in an occupation or in the conductance in e²/h."""
    numbers = [n for n in range(problems.CASES) if problems.case(n).kind == "nrg"]
    by_kind: dict[tuple[bool, int], list[tuple[float, float]]] = {}
    for number in numbers[:: 1 if full else 6]:
        problem, known = problems.case(number).problem, answer(number)
        is_hard = bool(trouble_of_positive_baths(problem))
        for sites in (3, 4, 5, 6):
            found, seconds = timed(gpuamea.run, problem, one_core(), method="ci", bath_sites=sites)
            misses = [np.abs(found.occupation - known["occupation"][0]).max()]
            if "conductance" in known:
                misses.append(2 * np.pi * abs(found.conductance - known["conductance"][0]))
            by_kind.setdefault((is_hard, sites), []).append((seconds, max(misses)))
    for (is_hard, sites), rows in sorted(by_kind.items()):
        seconds, misses = np.transpose(rows)
        yield {
            "dots": f"{len(rows)} cold or blockaded" if is_hard else f"{len(rows)} others",
            "sites": sites,
            "seconds": np.median(seconds),
            "median_miss": np.median(misses),
            "worst_miss": misses.max(),
        }
