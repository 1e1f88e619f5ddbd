"""Any problem over one or two of its parameters."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuamea.base.arrays import Array, finite_array
from gpuamea.base.errors import GpuameaError, InputError, instance
from gpuamea.base.interruptions import CutShort
from gpuamea.base.limits import MAX_SWEEP_POINTS, require_memory
from gpuamea.base.options import Effort, Method, Sampling
from gpuamea.base.serialisation import stored
from gpuamea.baths.plans import allowed_transitions
from gpuamea.models.problem import Problem
from gpuamea.results import SweepResult, rates_of, triple
from gpuamea.runtime.context import Context
from gpuamea.runtime.session import run_study
from gpuamea.studies.arguments import SOLVER_KEYS, ProblemSource, impurity_file, with_options
from gpuamea.studies.steps.accuracy import climb
from gpuamea.studies.steps.grid import Grid, place_name, plain_name
from gpuamea.studies.steps.method import planned
from gpuamea.studies.steps.points import Point, Points
from gpuamea.studies.steps.sizes import BathsBySize, check_size, solve_sizes
from gpuamea.uncertainty.diagnostics import default_tolerance_warnings
from gpuamea.uncertainty.steady import Assembly, lead_states

_LEFT_OUT = ("retarded", "keldysh", "self_energy", "auxiliary", "conserved")
_FREQUENCIES = 201


def sweep(
    problem: ProblemSource,
    vary: Mapping[str, ArrayLike],
    sampling: Sampling | None = None,
    *,
    method: str | None = None,
    excitations: int | None = None,
    accuracy: float | None = None,
    noise: bool | None = None,
    conductance: bool | None = None,
    cost: str | None = None,
    rates: str | None = None,
    **settings: Any,
) -> SweepResult:
    """The current I, dI/dV and all other results of `run`, over one or two parameters.

    Args:
        problem: A `Problem`, the name of a problem file, or what `read_problem` returns.
        vary: The values of each parameter. A name is a number of the model, "temperature", "bias"
            or "temperature_difference". The last two add half of their value to the first lead's μ
            or T, and take half from the second's.
        sampling: The tolerance of each point, the time limit of all, the hardware and the file.
        method: "auto" (the default), "trajectories", "ci" or "exact".
        conductance: False leaves out dI/dV, which saves half of the time.
        excitations: As for `run`, and so are `accuracy`, `noise`, `cost` and `rates`.
        settings: As for `run`.

    Returns:
        A result with the `axes`, and arrays over them such as `current`, `conductance` and
        `occupation`, each with `_error` and `_systematic`. They are the best estimates, and `_raw`
        has what `run` gives under the same name. A point that `failed` is NaN.

    >>> import gpuamea
    >>> leads = [gpuamea.FlatBand(gamma=0.5)] * 2
    >>> dot = Problem(model=gpuamea.Anderson(interaction=0), leads=leads, bath_sites=2)
    >>> (2 * np.pi * sweep(dot, {"level": [0, 1]}).conductance).round(1)
    array([2., 1.])
    """
    sampling, changes = with_options(sweep, sampling, settings, SOLVER_KEYS)
    file = impurity_file(
        problem,
        sampling,
        method=method,
        excitations=excitations,
        accuracy=accuracy,
        noise=noise,
        cost=cost,
        rates=rates,
        **changes,
    )
    instance("vary", vary, Mapping, "a dict from names to values")
    axes = {
        plain_name(name): finite_array(name, values, float).ravel() for name, values in vary.items()
    }
    if not 1 <= len(vary) == len(axes) <= 2:
        raise InputError(
            "a sweep varies one parameter or two different ones, as --vary bias=-2:2:0.1"
        )
    if not 1 <= (count := Grid(file.problem, axes).size) <= MAX_SWEEP_POINTS:
        raise InputError(f"a sweep must have 1 to {MAX_SWEEP_POINTS} points, but has {count}")
    base = replace(file.problem, start=())
    if conductance is None and "conductance" in file.given:
        conductance = base.conductance
    if conductance is None:
        conductance = len(base.leads) > 1 and all(lead.thermal() for lead in base.leads[:2])
    grid = Grid(replace(base, conductance=conductance), axes)
    grid.check()
    warnings = tuple(
        text for text in file.warnings if "temperature" not in axes or "temperature" not in text
    )
    return run_study(SweepStudy(_with_frequencies(grid), axes, warnings), file.sampling)


def _with_frequencies(grid: Grid) -> Problem:
    """All points share the frequencies of their spectra."""
    problem = grid.problem
    if problem.spectrum is None:
        return problem
    allowed = [own for own in map(allowed_transitions, grid.models) if own is not None]
    levels = np.hstack(allowed if len(allowed) == len(grid.models) else [grid.scales.levels])
    reach = np.abs(levels).max() + 4 * grid.scales.broadest
    omega = (
        np.linspace(-reach, reach, _FREQUENCIES)
        if problem.spectrum.omega is None
        else problem.spectrum.omega
    )
    entries = grid.size * len(omega) * problem.model.general().one_body()[..., 0].size
    require_memory(200 * entries, "a spectrum at each point", "use fewer points or frequencies")
    return replace(problem, spectrum=replace(problem.spectrum, omega=omega))


@stored("sweep_study")
@dataclass(frozen=True, eq=False)
class SweepStudy:
    problem: Problem
    axes: dict[str, Array]
    warnings: tuple[str, ...] = ()

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.problem, self.axes)

    def execute(self, context: Context) -> SweepResult:
        grid, warnings = self.grid, context.warn_early(self.warnings)
        dearest = max(
            grid.models, key=lambda own: np.count_nonzero(own.model.general().interaction)
        )
        method = planned(context, dearest, self.problem.solver("auto"))
        if context.tolerance is None and method.name == "trajectories":
            warnings += context.warn_early(default_tolerance_warnings(grid.models[0]))
        baths = {}
        if self.problem.accuracy is None:
            check_size(context, grid.models[-1], method)
            baths = {} if method.signed else grid.fit(context)
        points: Points = context.archive.progress.setdefault(
            "points", Points.empty(grid.size, context.tolerance)
        )
        if points.tolerance != context.tolerance:
            points.tolerance, points.finished[:] = context.tolerance, False

        def work(inner: Context, number: int) -> Point:
            own = baths.get(grid.lead_state(grid.place(number)), {})
            return self._point(inner, number, own, method)

        waiting = np.flatnonzero(~points.finished).tolist()
        twins = grid.twins(waiting) if method.signed else {}
        waiting = sorted({*waiting} - {*twins.values()})
        context.report(f"{grid.size - np.sum(~points.finished)} of {grid.size} points", 0)
        for number, point in context.each(work, waiting, method):
            points.add(number, point)
            if number in twins:
                points.add(twins[number], _with_leads_swapped(point))
            context.save_progress()
            count = int(points.finished.sum())
            context.report(f"{count} of {grid.size} points", count / grid.size)
        return self._result(context, context.on_root(lambda: points), warnings)

    def _point(self, context: Context, number: int, baths: BathsBySize, method: Method) -> Point:
        """A problem that cannot be solved fails alone. Trouble with the machine ends the sweep."""
        try:
            with context.in_step():
                assembly, warnings = self._solved(context, number, baths, method)
        except (CutShort, MemoryError):
            raise
        except (GpuameaError, np.linalg.LinAlgError) as error:
            return Point(failure=str(error))
        values: dict[str, Any] = {}
        for name, estimate in assembly.found[assembly.largest].items():
            if not name.startswith(_LEFT_OUT):
                systematic = assembly.systematic(name, assembly.largest)
                values |= triple(name, assembly.best_estimate(name), estimate.error, systematic)
                values[f"{name}_raw"] = estimate.value
        if not np.isfinite(values["occupation"]).all():
            return Point(failure="the time limit left no result")
        arrays = {name: np.asarray(value) for name, value in values.items()}
        return Point(_with_current(arrays), signed=assembly.signed, **context.summary(warnings))

    def _solved(
        self, context: Context, number: int, baths: BathsBySize, method: Method
    ) -> tuple[Assembly, tuple[str, ...]]:
        problem = self.grid.at(self.grid.place(number))
        if problem.accuracy is not None:
            assembly, result = climb(context, problem, method)
            return assembly, result.warnings
        # A signed fit is quick, so each point has one for its own energies.
        scales = None if method.signed else self.grid.scales
        effort = Effort(tolerance=context.tolerance)
        assembly = Assembly(
            problem, solve_sizes(context, problem, baths, method, effort, scales=scales)
        )
        return assembly, assembly.warnings()

    def _result(self, context: Context, points: Points, warnings: tuple[str, ...]) -> SweepResult:
        grid, spectrum = self.grid, self.problem.spectrum
        unfinished = int(np.count_nonzero(~points.finished))
        if unfinished:
            warnings += (
                f"{unfinished} of {grid.size} points are not finished; `resume` goes on with them",
            )
        values = {
            name: np.full(grid.size, np.nan) for name in _always(self.problem)
        } | points.values
        return SweepResult(
            axes=self.axes,
            values={
                name: v.reshape(grid.shape + v.shape[1:]) for name, v in sorted(values.items())
            },
            finished=points.finished.reshape(grid.shape),
            failed=points.failed.reshape(grid.shape),
            flagged=points.flagged().reshape(grid.shape),
            seed=context.archive.settings["seed"],
            leads=lead_states(self.problem),
            omega=None if spectrum is None else np.asarray(spectrum.omega),
            method="trajectories"
            if "trajectories" in points.methods
            else min(points.methods, default=None),
            excitations=points.excitations or None,
            rates=rates_of(points.signed),
            stopped_by=context.ending if unfinished else None,
            warnings=(*warnings, *self._said(points, "failure"), *self._said(points, "warning")),
            notes=tuple(self._said(points, "note")),
        )

    def _said(self, points: Points, kind: str) -> Iterator[str]:
        for first, count, text in points.said(kind):
            place = place_name(self.grid.place(first))
            where = f"at {place}" + f" and {count - 1} more point(s)" * (count > 1)
            where = "at all points" if count == self.grid.size > 1 else where
            yield f"{'failed ' * (kind == 'failure')}{where}: {text}"


def _with_current(values: dict[str, Array]) -> dict[str, Array]:
    """That of the first lead."""
    names = (name for name in values if name.startswith("currents"))
    return values | {name.replace("currents", "current"): values[name][0, ...] for name in names}


def _with_leads_swapped(point: Point) -> Point:
    flows = {name: value[::-1] for name, value in point.values.items() if "currents" in name}
    return replace(point, values=_with_current(point.values | flows))


def _always(problem: Problem) -> list[str]:
    names = ["current", "occupation", *["conductance"] * problem.conductance]
    return [name + suffix for name in names for suffix in ("", "_error", "_systematic", "_raw")]
