"""Time to a given error, set-up and burn-in included, and the bias of the Krylov steps."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

import gpuamea
from benchmarks.common import UNREACHABLE, Row, case, case_path, one_core, timed
from benchmarks.peers import Peers
from benchmarks.speed import qutip_options
from gpuamea.analysis.outcome import Outcome
from gpuamea.backends.cpu import CpuBackend
from gpuamea.impurity.irlm import current_operator
from gpuamea.limits import available_cores
from gpuamea.lindblad.system import Dynamics
from gpuamea.parallel import Ranks
from gpuamea.trajectories.measurement import Epoch
from gpuamea.trajectories.stage import Hooks, Stage
from gpuamea.trajectories.steady import SteadyState


def _sample(
    measurement: SteadyState, threads: int, tolerance: float, seconds: float | None
) -> Stage:
    stage = Stage(
        measurement,
        CpuBackend("double", threads),
        Ranks(),
        trajectories=256,
        seed=1,
        tolerance=tolerance,
    )
    stage.sampler.start()
    stage.run(seconds, Hooks())
    return stage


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


def current(full: bool) -> Iterator[Row]:
    """Seconds on one core to an error in the current. QuTiP's time is scaled: its time per unit,
    times the units that the plain estimator needs on the same trajectories, without any burn-in."""
    for modes in (7, 9, 11, 13) if full else (7, 9, 13):
        goal = 1e-4 if full else 3e-4
        peers = Peers(case(modes))
        before = peers.mcsolve(12, qutip_options())
        stage, seconds = timed(_sample, _Current.of(modes), 1, goal, None)
        per_unit = (before + peers.mcsolve(12, qutip_options())) / 2e3
        ours = stage.outcome("tolerance")
        plain = _Current.of(modes, controls=False).evaluate(stage.tally)
        measured_time = plain.samples["observables"].weights.sum() * stage.measurement.sample_step
        qutip = per_unit * measured_time * (_error(plain) / goal) ** 2
        yield {
            "modes": modes,
            "error": goal,
            "gpuamea": seconds,
            "exact": timed(gpuamea.solve, case(modes), method="exact", sampling=one_core())[1]
            if modes < 13
            else None,
            "qutip_scaled": qutip,
            "qutip_over_gpuamea": qutip / seconds,
            "variance_cut_by_controls": (_error(plain) / _error(ours)) ** 2,
            "last_krylov_tolerance": stage.sampler.plain.job["krylov_tolerance"],
        }


def bias(full: bool) -> Iterator[Row]:
    """The miss of the current at fixed Krylov tolerances; a default run to an error of 1e-4 has
    0.003 on average. At 9 modes the known value is exact. At 13 its error of 7e-5 is included, so
    only far looser tolerances show a miss."""
    runs = [(9, 0.1, 10), (9, 0.03, 20), (9, 0.01, 60), (9, 0.003, 150)]
    runs += [(13, 0.3, 15), (13, 0.1, 30), (13, 0.03, 60)]
    for modes, tolerance, seconds in runs if full else [(9, 0.1, 3), (13, 0.3, 6)]:
        known = json.loads(case_path(modes).with_name(f"irlm-{modes}.expected.json").read_text())
        measurement = _Current.of(modes, fixed_tolerance=tolerance)
        stage = _sample(measurement, available_cores(), UNREACHABLE, seconds)
        outcome = stage.outcome("time_limit")
        miss = outcome.samples["observables"].mean[0] - known["current"]
        yield {
            "modes": modes,
            "krylov_tolerance": tolerance,
            "miss": miss,
            "error": np.hypot(_error(outcome), known.get("current_error", 0)),
            "miss_per_tolerance": miss / tolerance,
        }
