"""The answers to all questions, from the density matrix itself."""

from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array, hermitian_part
from gpuamea.base.fourier import SPLINE_DEGREE, fourier_weights
from gpuamea.base.limits import MAX_TIMES
from gpuamea.base.messages import Kind, ResultWarning
from gpuamea.lindblad import questions
from gpuamea.lindblad.fock_space import FockSpace, Sparse
from gpuamea.lindblad.stiffness import require_decay
from gpuamea.lindblad.system import Dynamics
from gpuamea.lindblad.windows import resolving_step, time_grid
from gpuamea.operators import algebra
from gpuamea.operators.motion import outflow
from gpuamea.solvers.exact import density_matrix as exact
from gpuamea.solvers.exact.response import ExactResponse
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import exact as without_noise

# Set by judgement: G(t) is followed down to the first, and a rest above the second gets a warning.
_DECAYED = 1e-6
_NOTICEABLE = 100 * _DECAYED
_FEWEST_STEPS = 2 * SPLINE_DEGREE


def check(question: questions.Question) -> None:
    """Refuses what cannot fit in memory, or in the time window."""
    if isinstance(question, questions.Spectra | questions.Response):
        require_decay(question.dynamics, 2 * MAX_TIMES * resolving_step(question.dynamics), "exact")
    evolves = not isinstance(question, questions.Steady | questions.Noise)
    exact.require_room(question.dynamics, evolves)


class DensityMatrix:
    """For one system, whose steady state it keeps for the next question."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.space = dynamics, FockSpace(dynamics)
        self._warnings: list[ResultWarning] = []

    @cached_property
    def density(self) -> Sparse:
        return exact.steady_state(self.space)

    def answer(self, question: questions.Question) -> Outcome:
        self._warnings = []
        found = {name: without_noise(values) for name, values in self._find(question).items()}
        return Outcome(found, {}, tuple(self._warnings))

    def _find(self, question: questions.Question) -> dict[str, Array]:
        space, size = self.space, self.dynamics.system.modes
        match question:
            case questions.Steady():
                means = [exact.expectation(op, self.density) for op in self._operators(question)]
                one_body = hermitian_part(np.reshape(means[: size**2], (size, size)))
                found = {
                    "one_body": one_body,
                    "densities": np.real(means[size**2 :]),
                    "observables": np.real([np.sum(op * one_body) for op in question.operators]),
                }
                slow = map(space.number, question.slow_modes)
                times = [2 * exact.noise(space, self.density, number) for number in slow]
                return {"correlation_times": np.array(times)} | found if times else found
            case questions.Spectra():
                return self._spectra(question)
            case questions.Response():
                return self._response(question)
            case questions.TwoTimes():
                return self._two_times(question)
            case questions.Transient():
                start = exact.gaussian_state(space, question.density)
                values = exact.Blocks(space).traces(
                    self._operators(question), start, question.times
                )
                return {
                    "one_body": values[:, : size**2].reshape(-1, size, size),
                    "densities": values[:, size**2 :].real,
                }
            case questions.Noise():
                current = algebra.one_body(outflow(self.dynamics.hamiltonian, question.bath))
                return {"noise": np.array(exact.noise(space, self.density, space.matrix(current)))}
        raise TypeError(question)

    def _operators(self, question: questions.Steady | questions.Transient) -> list[Sparse]:
        """All c_i†c_j, then the densities."""
        hops = [a.T @ b for a in self.space.annihilators for b in self.space.annihilators]
        return hops + [self.space.number(*modes) for modes in question.densities]

    def _sources(self, mode: int) -> tuple[exact.Blocks, Sparse, Sparse]:
        """The blocks that c†ρ and ρc† lie in, and those two."""
        blocks = exact.Blocks(self.space, self.dynamics.charge_of(mode), shift=1)
        creator = self.space.annihilators[mode].T
        return blocks, (creator @ self.density).tocsr(), self.density @ creator

    def _two_times(self, question: questions.TwoTimes) -> dict[str, Array]:
        """G^>_ij(t) = −i⟨c_i(t) c_j†⟩, G^<_ij(t) = i⟨c_j† c_i(t)⟩ and ⟨n_i(t) n_j⟩."""
        times, greater, lesser = question.times, [], []
        lowering = [self.space.annihilators[mode] for mode in question.modes]
        for blocks, left, right in map(self._sources, question.modes):
            greater.append(-1j * blocks.traces(lowering, left, times))
            lesser.append(1j * blocks.traces(lowering, right, times))
        blocks = exact.Blocks(self.space)
        numbers = [self.space.number(mode) for mode in question.density_modes]
        density = [blocks.traces(numbers, n @ self.density, times) for n in numbers]
        found = {"greater": greater, "lesser": lesser, "density": density}
        return {name: np.stack(columns, axis=-1) for name, columns in found.items() if columns}

    def _response(self, question: questions.Response) -> dict[str, Array]:
        """With half the usual step, since a pair of a particle and a hole has twice the energy."""
        usual = time_grid(self.dynamics, None, None)
        times = np.arange(2 * len(usual)) * usual[1] / 2
        response = ExactResponse(self.space, self.density, question.omega, times)
        susceptibility, correlation = np.stack(list(map(response.of, question.weights)), axis=-1)
        return {"susceptibility": susceptibility, "correlation": correlation.real}

    def _spectra(self, question: questions.Spectra) -> dict[str, Array]:
        """G(t) until it has decayed, then its Fourier integral."""
        times = np.arange(4 * MAX_TIMES) * question.times()[1] / 2
        size, damping = self.dynamics.system.modes, question.omega.imag.min()
        if damping:  # above the real axis, later times do not count
            needed = np.searchsorted(damping * times, -np.log(_DECAYED))
            times = times[: max(int(needed), _FEWEST_STEPS) + 1]
        halves = np.zeros((2, len(question.omega), size, len(question.modes)), complex)
        for column, mode in enumerate(question.modes):
            blocks, left, right = self._sources(mode)
            sources, lowering = [-1j * left, 1j * right], self.space.annihilators
            (greater, lesser), _ = blocks.until_decayed(lowering, sources, times, _DECAYED)
            fading = np.exp(-damping * times[len(greater) - 1])
            if (rest := fading * np.abs([greater[-1], lesser[-1]]).max()) > _NOTICEABLE:
                warning = Kind.SHORT_WINDOW.warning(
                    f"G(t) of mode {mode} is still {rest:.2g} at the last time that the exact "
                    "method takes; use --method ci"
                )
                self._warnings.append(warning)
            weights = fourier_weights(times[: len(greater)], question.omega)
            halves[..., column] = weights @ (greater - lesser), weights @ (greater + lesser)
        return question.from_matrices(halves[0], halves[1])
