"""One quantum-jump trajectory in NumPy, step by step as in the paper's two boxes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq

from gpuamea.base.arrays import Array
from gpuamea.lindblad.fock_space import FockSpace, Sparse
from gpuamea.solvers.trajectories.philox import uniforms

_KRYLOV_SIZE = 12


@dataclass
class Trajectory:
    """`state` has one column per component: ψ alone, or Θ = (ψ, φ1, ...) with the φ's `signs`."""

    space: FockSpace
    state: Array
    seed: int
    number: int = 0
    stream: int = 0
    signs: Sequence[int] = (1,)
    tolerance: float = 1e-10  # of the state, per Krylov step
    time: float = 0.0
    draws: int = 0
    history: list[tuple[float, int]] = field(default_factory=list)  # time and channel of each jump

    def __post_init__(self) -> None:
        # 1. Start with a normalised state and draw a random number.
        self.state = self.state.reshape(self.space.size, -1) / np.linalg.norm(self.state)
        self.threshold = self._draw()[1]

    @property
    def normalised(self) -> Array:
        return np.asarray(self.state / np.linalg.norm(self.state))

    def advance(self, until: float) -> None:
        while self.time < until:
            self._step(until)

    def _step(self, until: float) -> None:
        # 2. Evolve with H_eff until the squared norm has fallen to the random number.
        basis, small, reach = _arnoldi(self.space.effective, self.state, self.tolerance)
        norm = np.linalg.norm(self.state)

        def coefficients(time: float) -> Array:
            return np.asarray(norm * expm(-1j * time * small)[:, 0])

        def excess(time: float) -> float:
            return float(np.linalg.norm(coefficients(time)) ** 2 - self.threshold)

        left = until - self.time
        step = min(reach, left)
        jumps = excess(step) < 0
        if jumps:
            step = brentq(excess, 0, step, xtol=1e-3 * self.tolerance * step)
        self.state = (coefficients(step) @ basis).reshape(self.state.shape)
        self.time = until if step == left else self.time + step
        if jumps:
            self._jump()

    def _jump(self) -> None:
        # 3. Weigh all jumps, select one at random, apply it and normalise.
        results = [jump @ self.state * np.asarray(self.signs) for jump in self.space.jumps]
        weights = np.cumsum([np.linalg.norm(result) ** 2 for result in results])
        choice, self.threshold = self._draw()
        channel = int(np.searchsorted(weights, choice * weights[-1], side="right"))
        self.state = results[channel] / np.linalg.norm(results[channel])
        self.history.append((self.time, channel))

    def _draw(self) -> tuple[float, float]:
        first, second = uniforms(self.seed, self.stream, self.number, self.draws)
        self.draws += 1
        return float(first), float(second)

    def one_body(self) -> Array:
        """⟨c_i†c_j⟩ in the present state."""
        lowered = np.array([c @ self.normalised[:, 0] for c in self.space.annihilators])
        return np.asarray(lowered.conj() @ lowered.T)


def green_realisation(
    space: FockSpace,
    state: Array,
    mode: int,
    times: Array,
    seed: int,
    number: int = 0,
    stream: int = 0,
) -> tuple[Array, Array]:
    """One realisation of G^>(t) and G^<(t), from Θ = (ψ, c†ψ, cψ) for a normalised ψ."""
    c = space.annihilators[mode]
    theta = np.column_stack([state, c.T @ state, c @ state])
    weight = np.linalg.norm(theta) ** 2
    trajectory = Trajectory(space, theta, seed, number, stream, signs=(1, -1, -1))
    greater, lesser = np.zeros((2, len(times)), complex)
    for k, time in enumerate(times):
        trajectory.advance(time)
        psi, added, removed = trajectory.normalised.T
        greater[k] = -1j * weight * np.vdot(psi, c @ added)
        lesser[k] = 1j * weight * np.vdot(removed, c @ psi)
    return greater, lesser


def _arnoldi(effective: Sparse, state: Array, tolerance: float) -> tuple[Array, Array, float]:
    """An orthonormal Krylov basis (rows), H_eff in it, and the time up to which it is accurate."""
    basis = np.zeros((_KRYLOV_SIZE + 1, state.size), complex)
    small = np.zeros((_KRYLOV_SIZE + 1, _KRYLOV_SIZE), complex)
    basis[0] = state.ravel() / np.linalg.norm(state)
    for j in range(_KRYLOV_SIZE):
        vector = (effective @ basis[j].reshape(state.shape)).ravel()
        length = np.linalg.norm(vector)
        for _ in range(2):
            overlaps = (basis[: j + 1] @ vector.conj()).conj()
            vector -= overlaps @ basis[: j + 1]
            small[: j + 1, j] += overlaps
        small[j + 1, j] = np.linalg.norm(vector)
        if small[j + 1, j].real <= 1e-13 * length:
            return basis[: j + 1], small[: j + 1, : j + 1], np.inf
        basis[j + 1] = vector / small[j + 1, j]
    # The error is at most Π h_{j+1,j} t^m / m!.
    logarithms = np.log(np.arange(1, _KRYLOV_SIZE + 1) / np.diag(small, -1).real)
    return (
        basis[:-1],
        small[:-1],
        float(np.exp((np.log(tolerance) + logarithms.sum()) / _KRYLOV_SIZE)),
    )
