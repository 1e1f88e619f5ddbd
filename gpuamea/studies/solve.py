"""The steady state of any Lindblad system, and its two-time functions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuamea.analysis.samples import Samples, exact
from gpuamea.arrays import Array
from gpuamea.errors import InputError, one_of, whole
from gpuamea.options import METHODS, Sampling
from gpuamea.relaxation import require_steady_state
from gpuamea.studies.context import Context, binning_of
from gpuamea.studies.results import DensityCorrelation, Green, SolveResult, with_errors
from gpuamea.studies.session import run_study
from gpuamea.system import Dynamics, LindbladSystem, interacting_pairs
from gpuamea.trajectories.green import GreenInTime
from gpuamea.trajectories.steady import SteadyState
from gpuamea.trajectories.windows import time_grid
from gpuamea.trees import stored

Modes = int | tuple[int, ...]


def solve(
    system: LindbladSystem,
    *,
    method: str = "trajectories",
    green: int | Sequence[int] = (),
    density_correlation: int | Sequence[int] = (),
    t_max: float | None = None,
    dt: float | None = None,
    sampling: Sampling | None = None,
) -> SolveResult:
    """⟨c_i†c_j⟩ in the steady state, by quantum jumps or from the `exact` density matrix.

    `green` asks for G^>(t) = −i⟨c(t) c†⟩ and G^<(t) = i⟨c† c(t)⟩ of a mode, or for the matrices
    G_ij over a list of modes; `density_correlation` likewise for ⟨n(t) n⟩. The times are 0, dt, ...
    t_max.
    """
    modes = [
        _modes(name, value, system)
        for name, value in (("green", green), ("density_correlation", density_correlation))
    ]
    if modes == [(), ()] and (t_max, dt) != (None, None):
        raise InputError(
            "t_max and dt are the times of a Green's function; name its mode with --green"
        )
    require_steady_state(Dynamics(system))
    times = None if modes == [(), ()] else time_grid(Dynamics(system), t_max, dt)
    return run_study(
        SolveStudy(system, one_of("method", method, METHODS), modes[0], modes[1], times), sampling
    )


def _modes(name: str, value: int | Sequence[int], system: LindbladSystem) -> Modes:
    listed = tuple(
        whole(f"a mode in {name}", mode, 0, system.modes - 1)
        for mode in np.ravel(np.array(value, object))
    )
    if len(set(listed)) < len(listed):
        raise InputError(f"{name} names a mode twice")
    return listed if np.ndim(value) else listed[0]


def _listed(modes: Modes) -> tuple[int, ...]:
    return modes if isinstance(modes, tuple) else (modes,)


@stored("solve_study")
@dataclass(frozen=True, eq=False)
class SolveStudy:
    system: LindbladSystem
    method: str
    green: Modes
    density_correlation: Modes
    times: Array | None

    def execute(self, context: Context) -> SolveResult:
        if self.method == "exact":
            return self._result(
                {name: exact(values) for name, values in context.compute(self._exact).items()}
            )
        dynamics = Dynamics(self.system)
        steady = SteadyState(dynamics=dynamics, densities=interacting_pairs(self.system))
        context.check(steady)
        if self.times is None:
            outcome = context.sample("steady state", steady, context.tolerance)
            return replace(self._result(outcome.samples), binning=binning_of(outcome))
        densities = tuple((mode,) for mode in _listed(self.density_correlation))
        green = GreenInTime(
            dynamics=dynamics, modes=_listed(self.green), densities=densities, times=self.times
        )
        context.check(green)
        outcome = context.sample("steady state", steady, context.tolerance, share=0.2)
        binning = binning_of(outcome)
        later = context.sample(
            "two-time functions", replace(green, burn_in=binning.burn_in), context.tolerance
        )
        return replace(self._result(outcome.samples | later.samples), binning=binning)

    def _exact(self) -> dict[str, Array]:
        from gpuamea.reference import exact as reference

        space = reference.exact_space(Dynamics(self.system), evolves=self.times is not None)
        density = reference.steady_state(space)
        pairs = [space.number(i) @ space.number(j) for i, j in interacting_pairs(self.system)]
        found = {
            "one_body": reference.one_body(space, density),
            "densities": np.array([reference.expectation(pair, density).real for pair in pairs]),
        }
        if self.times is not None and self.green != ():
            found["greater"], found["lesser"] = reference.green(
                space, density, _listed(self.green), self.times
            )
        if self.times is not None and self.density_correlation != ():
            found["density"] = reference.density_correlation(
                space, density, _listed(self.density_correlation), self.times
            )
        return found

    def _result(self, found: dict[str, Samples]) -> SolveResult:
        def shaped(name: str, modes: Modes) -> Samples:
            return found[name] if isinstance(modes, tuple) else found[name][:, 0, 0]

        result = SolveResult(
            **with_errors(one_body=found["one_body"], pair_density=found["densities"])
        )
        if self.times is not None and self.green != ():
            functions = with_errors(
                greater=shaped("greater", self.green), lesser=shaped("lesser", self.green)
            )
            result = replace(
                result, green=Green(modes=_listed(self.green), times=self.times, **functions)
            )
        if self.times is not None and (modes := self.density_correlation) != ():
            values = with_errors(values=shaped("density", modes))
            result = replace(
                result,
                density_correlation=DensityCorrelation(
                    modes=_listed(modes), times=self.times, **values
                ),
            )
        return result
