"""The answers to all questions, from the density matrix itself."""

from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.fourier import fourier_weights
from gpuamea.base.limits import MAX_TIMES
from gpuamea.base.messages import Kind, ResultWarning
from gpuamea.lindblad import questions
from gpuamea.lindblad.fock_space import FockSpace, Sparse
from gpuamea.lindblad.stiffness import STIFF, require_decay, stiffness
from gpuamea.lindblad.system import Dynamics
from gpuamea.lindblad.windows import resolving_step
from gpuamea.operators import algebra
from gpuamea.operators.motion import outflow
from gpuamea.solvers.exact import density_matrix as exact
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import exact as without_noise

_DECAYED = 1e-6


def check(question: questions.Question) -> None:
    """Refuses what cannot fit in memory, or in the time window."""
    if isinstance(question, questions.Spectra) and stiffness(question.dynamics) > STIFF:
        require_decay(question.dynamics, 2 * MAX_TIMES * resolving_step(question.dynamics), "exact")
    evolves = not isinstance(question, questions.Steady | questions.Noise)
    exact.exact_space(question.dynamics, evolves)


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
        space = self.space
        match question:
            case questions.Steady():
                one_body = exact.one_body(space, self.density)
                pairs = [exact.expectation(pair, self.density) for pair in self._pairs(question)]
                return self._correlation_times(question.slow_modes) | {
                    "one_body": one_body,
                    "densities": np.real(pairs),
                    "observables": np.real([np.sum(op * one_body) for op in question.operators]),
                }
            case questions.Spectra():
                return self._spectra(question)
            case questions.TwoTimes():
                found, times = {}, question.times
                if modes := question.modes:
                    found["greater"], found["lesser"] = exact.green(
                        space, self.density, modes, times
                    )
                if modes := question.density_modes:
                    found["density"] = exact.density_correlation(space, self.density, modes, times)
                return found
            case questions.Transient():
                size = self.dynamics.system.modes
                operators = exact.one_body_operators(space) + self._pairs(question)
                values = exact.evolution(space, question.density, operators, question.times)
                return {
                    "one_body": values[:, : size**2].reshape(-1, size, size),
                    "densities": values[:, size**2 :].real,
                }
            case questions.Noise():
                current = outflow(self.dynamics.system.hamiltonian, question.bath)
                return {
                    "noise": np.array(
                        exact.noise(space, self.density, space.matrix(algebra.one_body(current)))
                    )
                }
        raise TypeError(question)

    def _correlation_times(self, modes: tuple[int, ...]) -> dict[str, Array]:
        times = [2 * exact.noise(self.space, self.density, self.space.number(m)) for m in modes]
        return {"correlation_times": np.array(times)} if modes else {}

    def _pairs(self, question: questions.Steady | questions.Transient) -> list[Sparse]:
        return [self.space.number(*modes) for modes in question.densities]

    def _spectra(self, question: questions.Spectra) -> dict[str, Array]:
        """G(t) until it has decayed, then its Fourier integral."""
        times = np.arange(4 * MAX_TIMES) * question.times()[1] / 2
        size = self.dynamics.system.modes
        halves = np.zeros((2, len(question.omega), size, len(question.modes)), complex)
        for column, mode in enumerate(question.modes):
            greater, lesser = exact.green_until_decayed(
                self.space, self.density, mode, times, _DECAYED
            )
            if (rest := np.abs([greater[-1], lesser[-1]]).max()) > 100 * _DECAYED:
                warning = Kind.SHORT_WINDOW.warning(
                    f"G(t) of mode {mode} is still {rest:.2g} at the last time that the exact "
                    "method takes; use --method ci"
                )
                self._warnings.append(warning)
            weights = fourier_weights(times[: len(greater)], question.omega)
            halves[..., column] = weights @ (greater - lesser), weights @ (greater + lesser)
        return question.from_matrices(halves[0], halves[1])
