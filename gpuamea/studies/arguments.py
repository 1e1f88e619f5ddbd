"""From what callers pass to the values that a study holds."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuamea.errors import InputError, instance
from gpuamea.fit.bath import FitOptions
from gpuamea.impurity.model import Model
from gpuamea.impurity.problem import Problem
from gpuamea.inputs.problems import ProblemFile, read_problem
from gpuamea.inputs.systems import read_system
from gpuamea.leads.shapes import Semicircle
from gpuamea.lindblad.system import LindbladSystem
from gpuamea.notes import LOG
from gpuamea.options import Sampling
from gpuamea.paths import require_distinct

ProblemSource = Problem | ProblemFile | str | Path


def problem_file(source: ProblemSource, sampling: Sampling | None, **changes: Any) -> ProblemFile:
    """The `changes` that are not None, and what `sampling` sets, override what a file says."""
    if isinstance(source, str | Path):
        source = read_problem(source)
        for note in source.notes:
            LOG.info(note)
    if sampling is not None:
        instance("sampling", sampling, Sampling)
    if not isinstance(source, ProblemFile):
        instance("problem", source, Problem, "a Problem, or the name of a problem file")
        source = ProblemFile(source, Sampling(), ())
    defaults = vars(Sampling())
    chosen = {k: v for k, v in vars(sampling or Sampling()).items() if v != defaults[k]}
    file = replace(source, problem=changed(source.problem, **changes))
    file = replace(file, sampling=replace(file.sampling, **chosen))
    if file.sampling.output is not None:
        require_distinct(Path(file.sampling.output), file.paths)
    return replace(file, warnings=tuple(dict.fromkeys([*file.warnings, *_idle_settings(file)])))


def _idle_settings(file: ProblemFile) -> Iterator[str]:
    problem, defaults = file.problem, vars(Sampling())
    if problem.accuracy is not None and "bath_sites" in file.given:
        yield "bath_sites has no effect, since accuracy chooses the size"
    if problem.fit.fermi_width and problem.fit.fermi_weight is None and problem.fit.cost == "cold":
        yield "fermi_width has no effect without fermi_weight"
    if (method := problem.solver("auto").name) in ("ci", "exact"):
        sampled = ("trajectories", "precision", "matvec", "control_variates", "roulette")
        idle = [name for name in sampled if vars(file.sampling)[name] != defaults[name]]
        idle += ["device"] * (file.sampling.device == "cuda")
        idle += [
            name
            for name in ("t_max", "dt", "predict_tail")
            if getattr(problem.spectrum, name, None)
        ]
        if idle:
            yield f"{', '.join(idle)}: no effect with the method {method}"


def impurity_file(source: ProblemSource, sampling: Sampling | None, **changes: Any) -> ProblemFile:
    file = problem_file(source, sampling, **changes)
    if file.lattice is not None:
        raise InputError("this problem has a [lattice]; solve it with `gpuamea dmft`")
    return file


def as_site(source: Model | ProblemSource) -> ProblemSource:
    """A model alone gets a lead, whose place a lattice will take."""
    return Problem(model=source, leads=[Semicircle()]) if isinstance(source, Model) else source


def system_file(path: str | Path, sampling: Sampling | None) -> LindbladSystem:
    if output := getattr(sampling, "output", None):
        require_distinct(Path(output), [Path(path)])
    return read_system(path)


def changed(
    problem: Problem, cost: str | None = None, rates: str | None = None, **changes: Any
) -> Problem:
    given = {name: value for name, value in changes.items() if value is not None}
    if given.get("method") in ("trajectories", "exact"):
        given.setdefault("excitations", None)
    if (cost, rates) != (None, None):
        given["fit"] = fit_with(given.get("fit", problem.fit), cost, rates)
    return replace(problem, **given) if given else problem


def fit_with(options: FitOptions | None, cost: str | None, rates: str | None) -> FitOptions:
    options = instance("fit", options or FitOptions(), FitOptions)
    return replace(
        options,
        cost=options.cost if cost is None else cost,
        rates=options.rates if rates is None else rates,
    )
