"""From what callers pass to the values that a study holds."""

import inspect
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuamea.base.errors import InputError, instance
from gpuamea.base.keywords import unknown_keyword
from gpuamea.base.messages import LOG, Kind
from gpuamea.base.options import SAMPLING_FIELDS, Sampling
from gpuamea.base.paths import require_distinct
from gpuamea.io.inputs.problem_file import MEASURE_KEYS, PROBLEM_KEYS, ProblemFile
from gpuamea.io.inputs.systems import read_system
from gpuamea.lindblad.system import LindbladSystem
from gpuamea.models.bath import FitOptions
from gpuamea.models.problem import Problem
from gpuamea.solvers.table import AUTO, overriding

ProblemSource = Problem | ProblemFile | str | Path
FIT_KEYS = (*vars(FitOptions()), "fit_window")
SOLVER_KEYS = (*PROBLEM_KEYS, *MEASURE_KEYS, "fit", *FIT_KEYS)  # and those of `Sampling`


def problem_file(source: ProblemSource, sampling: Sampling, **changes: Any) -> ProblemFile:
    """The `changes`, and what `sampling` sets, override what a file says."""
    if isinstance(source, str | Path):
        from gpuamea.io.inputs.problems import read_problem

        source = read_problem(source)
        for note in source.notes:
            LOG.info(note)
    if not isinstance(source, ProblemFile):
        instance("problem", source, Problem, "a Problem, or the name of a problem file")
        source = ProblemFile(source, Sampling(), ())
    problem, sampling = changed(source.problem, **changes), sampling.over(source.sampling)
    if sampling.output is not None:
        require_distinct(Path(sampling.output), source.paths)
    file = replace(source, problem=problem, sampling=sampling, given=(*source.given, *changes))
    idle = map(Kind.IDLE_SETTING.warning, _idle_settings(file))
    return replace(file, warnings=tuple(dict.fromkeys([*file.warnings, *idle])))


def _idle_settings(file: ProblemFile) -> Iterator[str]:
    problem, defaults = file.problem, vars(Sampling())
    if problem.accuracy is not None and "bath_sites" in file.given:
        yield "bath_sites has no effect, since accuracy chooses the size"
    if problem.fit.fermi_width and problem.fit.fermi_weight is None and problem.fit.cost == "cold":
        yield "fermi_width has no effect without fermi_weight"
    impurity = problem.model.general()
    if impurity.coulomb is not None and not impurity.spin and not impurity.two_body:
        yield "coulomb has no effect: without spin, an entry with a = b or c = d vanishes"
    method = problem.solver(AUTO)
    if not (method.is_open or method.has_noise):
        sampled = ("trajectories", "precision", "matvec", "control_variates", "roulette")
        idle = [name for name in sampled if vars(file.sampling)[name] != defaults[name]]
        if file.sampling.device == "cuda":
            idle.append("device")
        of_window = ("t_max", "dt", "predict_tail")
        functions = problem.spectrum, problem.susceptibility
        idle += [name for name in of_window if any(getattr(own, name, None) for own in functions)]
        if idle:
            yield f"{', '.join(idle)}: no effect with the method {method.name}"


def impurity_file(source: ProblemSource, sampling: Sampling, **changes: Any) -> ProblemFile:
    file = problem_file(source, sampling, **changes)
    if file.lattice is not None:
        raise InputError("this problem has a [lattice]; solve it with `gpuamea dmft`")
    return file


def system_file(path: str | Path, sampling: Sampling) -> LindbladSystem:
    if sampling.output:
        require_distinct(Path(sampling.output), [Path(path)])
    return read_system(path)


def changed(problem: Problem, **changes: Any) -> Problem:
    """With these fields of `Problem` and `FitOptions`. What is in conflict with them gives way."""
    given = overriding(changes.get("method"), changes.get("excitations")) | changes
    if "bath_sites" in given:
        given.setdefault("accuracy", None)
    if given.get("susceptibility") is True and problem.susceptibility:  # it keeps its frequencies
        del given["susceptibility"]
    if not given.get(problem.aim or "", True):  # what it was aimed at is no longer asked for
        given.setdefault("aim", None)
    if of_fit := {name: given.pop(name) for name in FIT_KEYS if name in given}:
        given["fit"] = fit_with(given.get("fit", problem.fit), **of_fit)
    return replace(problem, **given) if given else problem


def fit_with(options: FitOptions | None, **given: Any) -> FitOptions:
    if "fit_window" in given:
        given["window"] = given.pop("fit_window")
    return replace(instance("fit", options or FitOptions(), FitOptions), **given)


def with_options(
    study: Callable[..., object], arguments: dict[str, Any], keys: Collection[str] = ()
) -> tuple[Sampling, dict[str, Any]]:
    """From the `locals()` with which a `study` begins: its `sampling`, with any fields among its
    further `settings`; and the options with these `keys`, whether it names them or not."""
    named = [name for name in inspect.signature(study).parameters if name != "settings"]
    sampling, settings = arguments["sampling"], arguments["settings"]
    for name in settings:
        if name not in (*SAMPLING_FIELDS, *keys):
            known = dict.fromkeys([*named, *keys, *SAMPLING_FIELDS])
            raise unknown_keyword(f"{study.__name__}()", name, known)
    sampling = Sampling() if sampling is None else instance("sampling", sampling, Sampling)
    given = {name: value for name, value in (arguments | settings).items() if value is not None}
    own = {name: value for name, value in given.items() if name in SAMPLING_FIELDS}
    return Sampling(**own).over(sampling), {name: given[name] for name in given if name in keys}
