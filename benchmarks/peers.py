"""QuTiP's mcsolve and the plain reference, on the same system and sampling times as gpuamea."""

import time
from functools import cached_property
from typing import Any

import numpy as np
import qutip
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from gpuamea import LindbladSystem
from gpuamea.models.irlm import current_operator
from gpuamea.reference.operators import FockSpace
from gpuamea.reference.trajectory import Trajectory
from gpuamea.system import Dynamics
from gpuamea.trajectories.steady import SteadyState

ACCURACY = 1e-2  # of the state from one jump to the next: the loosest that gpuamea ever uses
_METHODS = ("adams", "tsit5", "vern7", "vern9", "dop853")


class Peers:
    """Both continue one trajectory from call to call. QuTiP measures only the current."""

    def __init__(self, system: LindbladSystem) -> None:
        self.space, self.steady = (
            FockSpace(Dynamics(system)),
            SteadyState(dynamics=Dynamics(system)),
        )
        start = np.eye(1, self.space.size, self.space.size // 3, complex)[0]
        self.plain = Trajectory(self.space, start, seed=1, tolerance=ACCURACY)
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
        searching = {"norm_tol": ACCURACY, "norm_t_tol": 1e-3, "norm_steps": 50}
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
        """Each method at its loosest tolerance that is accurate enough, and of those the
        fastest."""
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
                if np.linalg.norm(found.final_state.full() - exact) < ACCURACY:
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
