"""Observables against time, after a start from a pattern of occupations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuamea.analysis.samples import Samples, exact
from gpuamea.arrays import Array
from gpuamea.errors import InputError, one_of, positive, whole
from gpuamea.models.anderson import Anderson
from gpuamea.models.problem import Problem, auxiliary_system, bath_sizes
from gpuamea.options import METHODS, Sampling
from gpuamea.relaxation import steady_density
from gpuamea.studies.context import Context
from gpuamea.studies.fitting import fit_problems
from gpuamea.studies.impurity import check_size
from gpuamea.studies.results import EvolutionResult, with_errors
from gpuamea.studies.session import run_study
from gpuamea.system import Dynamics, LindbladSystem, interacting_pairs
from gpuamea.trajectories.evolution import Evolution
from gpuamea.trajectories.windows import even_times
from gpuamea.trees import stored


def evolve(
    system: LindbladSystem | Problem,
    occupations: Sequence[int] | None = None,
    *,
    t_max: float = 10.0,
    dt: float | None = None,
    method: str = "trajectories",
    sampling: Sampling | None = None,
) -> EvolutionResult:
    """⟨c_i†c_j⟩ at the times 0, dt, ... t_max, from the state with the given `occupations`,
    each 0 or 1; or else from the empty one.

    For a `Problem` they are those of the impurity: (up, down), or (contact, dot, contact). Its
    baths start in their own steady state, and the couplings are switched on at time 0.
    """
    if isinstance(system, Problem) and len(bath_sizes(system)) > 1:
        raise InputError("a time evolution takes one value of bath_sites")
    count = (
        system.modes
        if isinstance(system, LindbladSystem)
        else 2
        if isinstance(system.model, Anderson)
        else 3
    )
    occupations = [0] * count if occupations is None else occupations
    if len(occupations) != count:
        raise InputError(f"occupations must have {count} entries, but has {len(occupations)}")
    pattern = tuple(whole("an occupation", n, 0, 1) for n in occupations)
    times = even_times(t_max, positive("t_max", t_max) / 50 if dt is None else dt)
    return run_study(
        EvolveStudy(system, pattern, times, one_of("method", method, METHODS)), sampling
    )


@stored("evolve_study")
@dataclass(frozen=True, eq=False)
class EvolveStudy:
    system: LindbladSystem | Problem
    occupations: tuple[int, ...]
    times: Array
    method: str

    def execute(self, context: Context) -> EvolutionResult:
        dynamics, density = self._start(context)
        measurement = Evolution(
            dynamics=dynamics,
            densities=interacting_pairs(dynamics.system),
            density=density,
            times=self.times,
        )
        if self.method == "exact":
            found = context.compute(lambda: _exact(measurement))
        else:
            found = context.sample("evolution", measurement, context.tolerance).samples
        modes = np.arange(dynamics.system.modes)
        occupation = found["one_body"][:, modes, modes].real
        values = with_errors(
            occupation=occupation, one_body=found["one_body"], pair_density=found["densities"]
        )
        return EvolutionResult(times=self.times, **values)

    def _start(self, context: Context) -> tuple[Dynamics, Array]:
        if isinstance(self.system, LindbladSystem):
            return Dynamics(self.system), np.diag(self.occupations) + 0j
        check_size(context, self.system)
        (baths,) = fit_problems(context, [self.system])[0].values()
        dynamics = Dynamics(auxiliary_system(self.system, baths))
        density = np.zeros_like(dynamics.retarded)
        density[dynamics.interacting, dynamics.interacting] = self.occupations
        others = np.setdiff1d(np.arange(len(density)), dynamics.interacting)
        block = np.ix_(others, others)
        density[block] = steady_density(dynamics.retarded[block], dynamics.gain[block])
        return dynamics, density


def _exact(measurement: Evolution) -> dict[str, Samples]:
    from gpuamea.reference import exact as reference

    space = reference.exact_space(measurement.dynamics, evolves=True)
    size = measurement.dynamics.system.modes
    operators = reference.one_body_operators(space) + [
        space.number(i) @ space.number(j) for i, j in measurement.densities
    ]
    values = reference.evolution(space, measurement.density, operators, measurement.times)
    return {
        "one_body": exact(values[:, : size**2].reshape(-1, size, size)),
        "densities": exact(values[:, size**2 :].real),
    }
