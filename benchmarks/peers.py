"""QuTiP's mcsolve and the plain reference, on the same system and sampling times as gpuamea."""

import time
from functools import cache, cached_property
from typing import Any

import numpy as np
import qutip
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from benchmarks.common import case
from gpuamea import LindbladSystem
from gpuamea.base.arrays import Array
from gpuamea.lindblad.fock_space import FockSpace
from gpuamea.lindblad.system import Dynamics
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.trajectories.backends.base import Allowance
from gpuamea.solvers.trajectories.backends.cpu import CpuBackend
from gpuamea.solvers.trajectories.measures.measurement import Epoch
from gpuamea.solvers.trajectories.measures.steady import SteadyState
from gpuamea.solvers.trajectories.stage import Stage
from tests.oracles.free import current_operator
from tests.oracles.trajectory import Trajectory

_METHODS = ("adams", "tsit5", "vern7", "vern9", "dop853")


def _distance(states: Array, others: Array) -> float:
    """Between rows, as rays: the root mean square of the sine of their angle."""
    overlaps = np.abs(np.sum(states.conj() * others, axis=1))
    cosines = overlaps / np.linalg.norm(states, axis=1) / np.linalg.norm(others, axis=1)
    return float(np.sqrt(np.mean(np.abs(1 - cosines**2))))


@cache
def like_accuracy() -> float:
    """The error of gpuamea's state at 13 modes after the mean time between jumps, at the loosest
    Krylov tolerance of a default run. The peers are allowed as much."""
    steady, states = SteadyState(dynamics=Dynamics(case(13))), []
    loosest = steady.krylov_tolerance(256, Epoch(0, steady.slots))
    for tolerance in (1e-9, loosest):
        sampler = Stage(steady, CpuBackend(), Ranks(), trajectories=32, seed=1).sampler
        sampler.start()
        sampler.plain.job["end_sample"] = 0
        sampler.plain.set_accuracy(1e-9)
        sampler.plain.update(until=3 * sampler.scale)
        sampler.plain.advance(Allowance())
        sampler.plain.set_accuracy(tolerance)
        sampler.plain.update(
            until=(3 + 1 / steady.relaxation.jump_rate) * sampler.scale, jump_threshold=1e9
        )
        sampler.plain.advance(Allowance())
        states.append(sampler.plain.export_states(slice(None))[:, 0])
    return _distance(*states)


class Peers:
    """Both continue one trajectory from call to call. QuTiP measures only the current."""

    def __init__(self, system: LindbladSystem) -> None:
        self.space = FockSpace(Dynamics(system))
        self.steady = SteadyState(dynamics=Dynamics(system))
        start = np.eye(1, self.space.size, self.space.size // 3, complex)[0]
        self.plain = Trajectory(self.space, start, seed=1, tolerance=like_accuracy())
        self.plain.advance(2 * self.steady.sample_step)  # from a basis state to a typical one
        self.state, self.calls = qutip.Qobj(self.plain.normalised), 0

    def reference(self, samples: int) -> float:
        """Milliseconds per unit of simulated time."""
        began = time.monotonic()
        for _ in range(samples):
            self.plain.advance(self.plain.time + self.steady.sample_step)
            self.plain.one_body()
        return 1e3 * (time.monotonic() - began) / (samples * self.steady.sample_step)

    def mcsolve(self, samples: int, options: dict[str, Any]) -> float:
        """The same for QuTiP, without its set-up."""
        self.calls += 1
        searching = {"norm_tol": 1e-2, "norm_t_tol": 1e-3, "norm_steps": 50}
        self._solver.options = (
            options
            | searching
            | {"progress_bar": "", "store_final_state": True, "keep_runs_results": True}
        )
        times = np.arange(samples + 1) * self.steady.sample_step
        result = self._solver.run(
            self.state, times, ntraj=1, e_ops=[self._current], seeds=self.calls
        )
        self.state = result.runs_final_states[0]
        return float(1e3 * result.stats["run time"] / times[-1])

    def fastest_options(self, samples: int) -> dict[str, Any]:
        """The fastest of the methods, each at the loosest tolerance that is accurate enough."""
        interval, start = 1 / self.steady.relaxation.jump_rate, self.state
        exact = expm_multiply(-1j * interval * self.space.effective, start.full())
        timed = []
        for method in _METHODS:
            for tolerance in 10.0 ** -np.arange(1, 8, 0.5):
                options = {
                    "method": method,
                    "rtol": tolerance,
                    "atol": tolerance / np.sqrt(self.space.size),
                }
                found = qutip.sesolve(
                    _operator(self.space.effective),
                    start,
                    [0, interval],
                    options=options | {"normalize_output": False},
                )
                if _distance(found.final_state.full().T, exact.T) < like_accuracy():
                    break
            self.state, self.calls = start, 0
            timed.append((self.mcsolve(samples, options), options))
        return min(timed, key=lambda pair: pair[0])[1]

    @cached_property
    def _solver(self) -> Any:
        jumps = [_operator(jump) for jump in self.space.jumps]
        return qutip.MCSolver(
            _operator(self.space.hamiltonian), jumps, options={"keep_runs_results": True}
        )

    @cached_property
    def _current(self) -> Any:
        rows = current_operator(self.space.dynamics.system)
        return _operator(
            sum(
                c.T @ self.space.annihilator(row)
                for c, row in zip(self.space.annihilators, rows, strict=True)
            )
        )


def _operator(matrix: Any) -> Any:
    return qutip.Qobj(sparse.csr_matrix(matrix))
