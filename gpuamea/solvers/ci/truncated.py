"""The answers to all questions, with at most K particle-hole pairs.

A Green's function has one more particle, and that takes the place of the last pair.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad import questions
from gpuamea.operators.algebra import density, one_body
from gpuamea.operators.motion import outflow
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.ci.expansion import Expansion, gaussian_state
from gpuamea.solvers.ci.generator import Generator
from gpuamea.solvers.ci.krylov import Resolvent, propagate
from gpuamea.solvers.ci.space import Ladder, Space, Term, operator
from gpuamea.solvers.ci.stiff import StiffGenerator

_STEADY_PRECISION = 1e-9
_TIME_PRECISION = 2e-8
_ROUGH = 3e-3
AnyGenerator = Generator | StiffGenerator


class Truncated:
    """Any method may raise Stalled or CutShort, on some ranks only. `guess` is the steady state of
    another truncation."""

    def __init__(
        self, expansion: Expansion, pairs: int, ranks: Ranks, threads: int, guess: Array | None
    ) -> None:
        self.expansion, self.pairs, self.ranks, self.threads = expansion, pairs, ranks, threads
        self.space, self.scale = expansion.space(pairs), expansion.dynamics.energy_scale
        self.guess = np.ones(1, complex) if guess is None else guess
        self.smaller: Truncated | None = None  # whose steady state may serve Green's functions
        self._precision = np.inf
        self.accuracy = _STEADY_PRECISION

    @cached_property
    def generator(self) -> AnyGenerator:
        return self._generator(self.space)

    def _generator(self, space: Space, transposed: bool = False) -> AnyGenerator:
        kind = StiffGenerator if self.expansion.is_stiff else Generator
        return kind(self.expansion, space, transposed)

    @property
    def state(self) -> Array:
        """The steady state, to the present `accuracy`."""
        if self._precision > self.accuracy:
            guess = self.space.resized(self.guess)
            precision = max(self.accuracy * min(10 * self.generator.slowest, 1), 1e-14)
            residual = self.generator @ guess
            residual[0] = 0
            self.guess = guess + self.generator.solve(0, residual, precision)
            self._precision = self.accuracy
        return self.guess

    def release(self) -> None:
        """Frees all but the steady state."""
        vars(self).pop("generator", None)

    def answer(self, question: questions.Question) -> dict[str, Array]:
        match question:
            case questions.Steady():
                found = self._observe(self.state, question.densities)
                values = [np.sum(op * found["one_body"]).real for op in question.operators]
                return found | {"observables": np.array(values)}
            case questions.Spectra():
                return question.from_matrices(*self._spectra(question))
            case questions.TwoTimes():
                return self._green(question) | {"density": self._density_correlation(question)}
            case questions.Transient():
                start = gaussian_state(self.expansion, question.density, self.space)
                states = self._propagate(self.generator, start, question.times)
                found_at = [self._observe(state, question.densities) for state in states]
                return {name: np.array([f[name] for f in found_at]) for name in found_at[0]}
            case questions.Noise():
                return {"noise": self._noise(question)}
        raise TypeError(question)

    def _observe(self, state: Array, densities: Sequence[Sequence[int]]) -> dict[str, Array]:
        values = [self._mean(self.expansion.terms_of(density(*m)), state).real for m in densities]
        return {"one_body": self.expansion.density_of(state).T, "densities": np.array(values)}

    def _mean(self, terms: list[Term], state: Array) -> complex:
        """Of an operator on at most two pairs."""
        small = self.expansion.space(2)
        return complex((operator(terms, small, self.expansion.space(0)) @ small.resized(state))[0])

    def _apply(self, terms: list[Term], target: Space) -> Array:
        return np.asarray(operator(terms, self.space, target) @ self.state)

    def _noise(self, question: questions.Noise) -> Array:
        current = outflow(question.dynamics.system.hamiltonian, question.bath)
        terms = self.expansion.terms_of(one_body(current / self.scale))
        return np.array(2 * self._fluctuation(terms, max(self.accuracy, 1e-8)) * self.scale)

    def correlation_time(self, mode: int) -> float:
        """See `Steady`."""
        return 4 * self._fluctuation(self.expansion.terms_of(density(mode)), _ROUGH) / self.scale

    def _fluctuation(self, terms: list[Term], precision: float) -> float:
        """Re ∫_0^∞ dt ⟨δO(t) δO⟩, where ∫ exp(−iHt) dt = i (0 − H)⁻¹."""
        kicked = self._apply(terms, self.space)
        kicked -= kicked[0] * self.state
        integral = 1j * self.generator.solve(0, kicked, precision * float(np.linalg.norm(kicked)))
        return self._mean(terms, integral).real

    def _odd_space(self, number: int) -> Space:
        return self.expansion.space(self.pairs - 1, number)

    def _sources(self, modes: Sequence[int], space: Space) -> Array:
        """[(c†ρ, ρc†), mode, amplitude]"""
        sides = (self.expansion.charge_of(modes[0]).left, self.expansion.charge_of(modes[0]).right)
        steady = self
        if self.smaller and self._precision > self.accuracy:
            steady, self.smaller.accuracy = self.smaller, self.accuracy
        return np.array(
            [
                [steady._apply([(1, [part]) for part in side(mode)[0]], space) for mode in modes]
                for side in sides
            ]
        )

    def _reader(self, mode: int, space: Space) -> Array:
        """The left state that takes the trace with c."""
        lowering = Ladder(2 * int(space.extra or 0), -1, self.expansion.charge_of(mode).row(mode))
        return np.asarray(operator([(1, [lowering])], space, self.expansion.space(0)).toarray()[0])

    def _spectra(self, question: questions.Spectra) -> tuple[Array, Array]:
        """By the equation of motion, (ω − M) G = G(t = 0) + F. Only F needs the many-body space,
        and it is found directly, so that Σ = F/G is as good in the tails as at the peak."""
        omega, size = question.omega, question.dynamics.system.modes
        halves = np.zeros((2, len(omega), size, len(question.modes)), complex)
        for charge in self.expansion.charges:
            columns = np.flatnonzero(np.isin(question.modes, charge.modes))
            if not columns.size:
                continue
            space = self._odd_space(charge.number)
            left, right = self._sources([question.modes[k] for k in columns], space)
            sources = np.vstack([left + right, left - right])
            single = len(charge.modes)  # the states of one particle come first
            driven = np.tile(charge.basis @ sources[:, :single].T, (len(omega), 1, 1))
            acting = np.flatnonzero(question.dynamics.interaction.acting[charge.modes])
            retarded = self.expansion.retarded[np.ix_(charge.modes, charge.modes)]
            free = np.linalg.inv(omega[:, None, None] * np.eye(single) - retarded)
            if acting.size and self.expansion.is_stiff:
                # F is then a small difference of terms of the size of U, so G itself is solved for.
                own = self._rows_of_green(charge.modes[acting], space, sources, question)
                lacking = own - (free @ driven)[:, acting]
                driven[:, acting] += np.linalg.solve(free[:, acting[:, None], acting], lacking)
            elif acting.size and space.size > single:
                # Where the interaction removes a sharp free peak, F has to cancel it.
                peak = np.abs(free[:, acting, acting] * question.relevance[:, None]).max()
                cancelling = max(1, peak * question.dynamics.interaction.strength / 8)
                precision = float(np.clip(100 * self.accuracy / cancelling, 1e-7, 1e-3))
                generator = Generator(self.expansion, space, transposed=True)
                for row in acting:
                    force = generator.remainder @ self._reader(charge.modes[row], space)
                    force[:single] = 0
                    driven[:, row] += self._resolve(generator, force, sources, question, precision)
            found = free @ driven
            halves[:, :, charge.modes[:, None], columns] = np.split(found, 2, axis=2)
        return halves[0], halves[1]

    def _rows_of_green(
        self, modes: Array, space: Space, sources: Array, question: questions.Spectra
    ) -> Array:
        """[frequency, mode, source]"""
        generator, precision = self._generator(space, True), max(5 * self.accuracy, 1e-7)
        readers = (self._reader(mode, space) / self.scale for mode in modes)
        rows = [self._resolve(generator, own, sources, question, precision) for own in readers]
        return np.stack(rows, axis=1)

    def _resolve(
        self,
        generator: AnyGenerator,
        force: Array,
        sources: Array,
        question: questions.Spectra,
        precision: float,
    ) -> Array:
        """[frequency, source]. Each rank takes a stretch of the frequencies."""
        omega, places = np.unique(question.omega / self.scale, return_inverse=True)
        relevance = np.zeros(len(omega))
        np.maximum.at(relevance, places, np.maximum(question.relevance, 1e-6))
        own = self.ranks.share(len(omega))
        values = np.zeros((len(own), len(sources)), complex)
        if own and force.any():
            resolvent = Resolvent(generator, force, sources, omega[own])
            values = resolvent.converge(relevance[own], precision, self.threads)
        return np.asarray(np.concatenate(self.ranks.all_gather(values))[places])

    def _green(self, question: questions.TwoTimes) -> dict[str, Array]:
        modes = np.array(question.modes, int)
        found = np.zeros((2, len(question.times), len(modes), len(modes)), complex)
        for charge in self.expansion.charges:
            columns = np.flatnonzero(np.isin(modes, charge.modes))
            if not columns.size:
                continue
            space = self._odd_space(charge.number)
            sources = self._sources(modes[columns].tolist(), space)
            generator = self._generator(space, transposed=True)
            for row in columns:
                readers = self._propagate(
                    generator, self._reader(modes[row], space), question.times
                )
                for time, reader in enumerate(readers):
                    found[:, time, row, columns] = sources @ reader
        return {"greater": -1j * found[0], "lesser": 1j * found[1]}

    def _density_correlation(self, question: questions.TwoTimes) -> Array:
        modes = question.density_modes
        found = np.zeros((len(question.times), len(modes), len(modes)), complex)
        numbers = [self.expansion.terms_of(density(mode)) for mode in modes]
        for column, terms in enumerate(numbers):
            start = self._apply(terms, self.space)
            for time, state in enumerate(self._propagate(self.generator, start, question.times)):
                found[time, :, column] = [self._mean(number, state) for number in numbers]
        return found

    def _propagate(self, generator: AnyGenerator, state: Array, times: Array) -> Iterator[Array]:
        dynamics = self.expansion.dynamics
        levels = np.linalg.eigvals(self.expansion.retarded).real
        fastest = np.abs(levels).max() + dynamics.interaction.reach
        if self.expansion.is_stiff:  # the states at U have next to no weight
            fastest = self.expansion.coupling * self.scale + 1 / times[1]
        rate = (2 * fastest + 10 / times[-1]) / self.scale
        precision = max(self.accuracy, _TIME_PRECISION)
        return propagate(generator, state, (times * self.scale).tolist(), rate, precision)
