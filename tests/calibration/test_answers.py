"""The stored answers belong to the problems, and can be found again."""

from collections import Counter
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest

from tests.calibration import answers
from tests.calibration.answers import StaleAnswerError, answer, compute, transient_answer
from tests.calibration.problems import CASES, HALVES, TRANSIENTS, case, transient

SETS = {"case": (case, answer, CASES), "transient": (transient, transient_answer, TRANSIENTS)}


@pytest.mark.parametrize("which", SETS)
def test_the_halves_have_the_same_kinds_and_sizes(which):
    pose, _, count = SETS[which]
    tallies = {half: Counter() for half in HALVES}
    for posed in map(pose, range(count)):
        tallies[posed.half][posed.kind, posed.family, posed.problem.bath_sites] += 1
    assert tallies["tuning"] == tallies["held out"]


def test_every_case_has_its_answer():
    for number in range(CASES):
        problem, found = case(number).problem, answer(number)
        assert ("currents" in found) == problem.driven
        assert ("conductance" in found) == problem.conductance
        assert all(value.shape == error.shape for value, error in found.values())
        assert np.all(np.abs(found["occupation"][0] - 0.5) <= 0.5)


def test_every_transient_has_its_answer():
    for number in range(TRANSIENTS):
        posed, found = transient(number), transient_answer(number)
        assert found["occupation"][0][0] == pytest.approx(posed.start)
        assert found["currents"][0].shape == (len(posed.times), len(posed.problem.leads))


def test_the_answer_to_other_parameters_is_refused(monkeypatch):
    posed = case(0)
    model = posed.problem.model
    moved = replace(posed.problem, model=replace(model, level=model.level + 0.01))
    for problem in (moved, posed.problem.displaced(bias=0.01)):
        monkeypatch.setattr(answers, "case", lambda _, p=problem: replace(posed, problem=p))
        with pytest.raises(StaleAnswerError, match="no answer for case 0"):
            answer(0)


@pytest.mark.validate
@pytest.mark.parametrize(
    ("which", "kind"),
    [("case", kind) for kind in ("nrg", "heom", "qmeq", "free")]
    + [("transient", kind) for kind in ("heom", "free")],
)
def test_a_stored_answer_is_found_again(which, kind):
    if kind == "qmeq" and not find_spec("qmeq"):
        pytest.skip("needs QmeQ")
    pose, load, count = SETS[which]
    number = max(number for number in range(count) if pose(number).kind == kind)
    found, stored = compute(pose(number)), load(number)
    assert found.keys() == stored.keys()
    for name, (value, error) in stored.items():
        assert np.all(np.abs(found[name][0] - value) <= 0.2 * error + 1e-7 * np.abs(value).max())
        assert found[name][1] == pytest.approx(error, rel=0.2, abs=1e-7 * np.abs(value).max())
