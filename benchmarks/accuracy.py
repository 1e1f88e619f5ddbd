"""Time to a given error, set-up and burn-in included, and the bias of the Krylov steps."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import gpuamea
from benchmarks.common import UNREACHABLE, Row, case, case_path, one_core, timed
from benchmarks.peers import Peers
from benchmarks.speed import qutip_options
from gpuamea.base.limits import available_cores
from gpuamea.base.options import Effort
from gpuamea.lindblad.system import Dynamics
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.trajectories.backends.cpu import CpuBackend
from gpuamea.solvers.trajectories.measures.measurement import Epoch
from gpuamea.solvers.trajectories.measures.steady import SteadyState
from gpuamea.solvers.trajectories.sizing import batch_size
from gpuamea.solvers.trajectories.stage import Hooks, Stage
from gpuamea.statistics.outcome import Outcome
from tests.oracles.free import current_operator


def _sample(
    measurement: SteadyState, threads: int, tolerance: float, seconds: float | None
) -> Outcome:
    """With the estimator, the precision and the batch that a run has by default."""
    if measurement.control_variates:
        estimator = measurement.best_estimator(measurement.sparse_basis())
        measurement = replace(measurement, estimator=estimator)
    single = measurement.single_suffices(tolerance)
    measurement = replace(measurement, single_precision=single)
    backend = CpuBackend("single" if single else "double", threads)
    count = batch_size(measurement, backend, Ranks(), None, effort=Effort(tolerance=tolerance))
    stage = Stage(measurement, backend, Ranks(), trajectories=count, seed=1, tolerance=tolerance)
    stage.sampler.start()
    return stage.outcome(stage.run(seconds, Hooks()))


@dataclass(frozen=True, eq=False, kw_only=True)
class _Current(SteadyState):
    fixed_tolerance: float | None = None

    @staticmethod
    def of(modes: int, controls: bool = True, fixed_tolerance: float | None = None) -> "_Current":
        system = case(modes)
        return _Current(
            dynamics=Dynamics(system),
            operators=(current_operator(system),),
            control_variates=controls,
            fixed_tolerance=fixed_tolerance,
        )

    def krylov_tolerance(self, trajectories: int, epoch: Epoch) -> float:
        return self.fixed_tolerance or super().krylov_tolerance(trajectories, epoch)


def _error(outcome: Outcome) -> float:
    return float(outcome.samples["observables"].error[0])


def _miss(outcome: Outcome, modes: int) -> float:
    known = json.loads(case_path(modes).with_name(f"irlm-{modes}.expected.json").read_text())
    return float(outcome.samples["observables"].mean[0] - known["current"])


def _variance(outcome: Outcome) -> float:
    """Of the mean over a unit of time, after the burn-in."""
    samples = outcome.samples["observables"].weights.sum()
    return float(_error(outcome) ** 2 * samples * outcome.details["bin_time"][0])


def current(full: bool) -> Iterator[Row]:
    """Seconds on one core to an error in the current. QuTiP's time is scaled: its time per unit,
    times the units that the plain estimator needs, without any burn-in."""
    for modes in (7, 9, 11, 13) if full else (7, 9, 13):
        goal = 2e-5 if full else 1e-4
        peers = Peers(case(modes))
        before = peers.mcsolve(12, qutip_options())
        ours, seconds = timed(_sample, _Current.of(modes), 1, goal, None)
        per_unit = (before + peers.mcsolve(12, qutip_options())) / 2e3
        plain = _variance(_sample(_Current.of(modes, controls=False), 1, 4e-4, None))
        qutip = per_unit * plain / goal**2
        yield {
            "modes": modes,
            "error": goal,
            "gpuamea": seconds,
            "exact": timed(gpuamea.solve, case(modes), method="exact", sampling=one_core())[1]
            if modes < 13
            else None,
            "qutip_scaled": qutip,
            "qutip_over_gpuamea": qutip / seconds,
            "variance_cut": plain / _variance(ours),
            "miss": _miss(ours, modes) if modes < 13 else None,
        }


def bias(full: bool) -> Iterator[Row]:
    """The miss from the exact current at fixed Krylov tolerances. A default run has 0.01 or
    less."""
    runs = product((9, 11), (0.1, 0.03, 0.01, 0.003)) if full else [(9, 0.1), (9, 0.01)]
    for modes, tolerance in runs:
        measurement = _Current.of(modes, fixed_tolerance=tolerance)
        outcome = _sample(measurement, available_cores(), UNREACHABLE, 12 if full else 3)
        yield {
            "modes": modes,
            "krylov_tolerance": tolerance,
            "miss": _miss(outcome, modes),
            "error": _error(outcome),
        }
