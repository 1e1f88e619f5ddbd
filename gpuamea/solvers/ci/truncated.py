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
from gpuamea.solvers.ci.expansion import Charge, Expansion, gaussian_state
from gpuamea.solvers.ci.generator import Generator
from gpuamea.solvers.ci.krylov import Resolvent, propagate
from gpuamea.solvers.ci.space import Ladder, Space, Term, operator
from gpuamea.solvers.ci.stiff import StiffGenerator

# Set by judgement. The finest precisions that are asked of the equations stay above rounding:
_STEADY_PRECISION = 1e-9  # until an `accuracy` is set
_FINEST_RESIDUAL = 1e-14  # of the steady state
_TIME_PRECISION, _NOISE_PRECISION, _SPECTRUM_PRECISION = 2e-8, 1e-8, 1e-7
_ROUGH = 3e-3  # of a correlation time, which is only an estimate
_SLOW_RATE = 10  # a residual shrinks with the slowest rate, once that is below 1/this
_GREEN_SLACK, _FORCE_SLACK = 5, 100  # times the accuracy, for G and for F; F is only a part of G
_COARSEST_FORCE = 1e-3
_SHARP_PEAK = 8  # U times the free G, beyond which F needs more precision in proportion
_LEAST_RELEVANCE = 1e-6  # of a frequency, since its goal is divided by that
_RATE_PER_ENERGY, _RATE_PER_WINDOW = 2, 10  # the `rate` of an evolution lies above both scales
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
            slowness = min(_SLOW_RATE * self.generator.slowest, 1)
            precision = max(self.accuracy * slowness, _FINEST_RESIDUAL)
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
        precision = max(self.accuracy, _NOISE_PRECISION)
        return np.array(2 * self._fluctuation(terms, precision) * self.scale)

    def correlation_time(self, mode: int) -> float:
        """See `Steady`."""
        return 4 * self._fluctuation(self.expansion.terms_of(density(mode)), _ROUGH) / self.scale

    def _fluctuation(self, terms: list[Term], precision: float) -> float:
        """Re ∫_0^∞ dt ⟨δO(t) δO⟩, where ∫ exp(−iHt) dt = i (0 − H)⁻¹."""
        kicked = self._apply(terms, self.space)
        kicked -= kicked[0] * self.state
        integral = 1j * self.generator.solve(0, kicked, precision * float(np.linalg.norm(kicked)))
        return self._mean(terms, integral).real

    def _sources(self, modes: Sequence[int]) -> Iterator[tuple[Charge, Array, Space, Array]]:
        """For each charge with some of the `modes`: their places among those, the space with one
        more particle, and the states [(c†ρ, ρc†), mode, amplitude] in it."""
        steady = self
        if modes and self.smaller and self._precision > self.accuracy:
            steady, self.smaller.accuracy = self.smaller, self.accuracy
        for charge in self.expansion.charges:
            columns = np.flatnonzero(np.isin(modes, charge.modes))
            if not columns.size:
                continue
            space = self.expansion.space(self.pairs - 1, charge.number)
            sources = np.empty((2, len(columns), space.size), complex)
            for row, side in enumerate((charge.left, charge.right)):
                for k, column in enumerate(columns.tolist()):
                    creator = side(modes[column])[0]
                    sources[row, k] = steady._apply([(1, [part]) for part in creator], space)
            yield charge, columns, space, sources

    def _reader(self, mode: int, space: Space) -> Array:
        """The left state that takes the trace with c."""
        lowering = Ladder(2 * int(space.extra or 0), -1, self.expansion.charge_of(mode).row(mode))
        return np.asarray(operator([(1, [lowering])], space, self.expansion.space(0)).toarray()[0])

    def _spectra(self, question: questions.Spectra) -> tuple[Array, Array]:
        """By the equation of motion, (ω − M) G = G(t = 0) + F. Only F needs the many-body space,
        and it is found directly, so that Σ = F/G is as good in the tails as at the peak."""
        omega, size = question.omega, question.dynamics.system.modes
        halves = np.zeros((2, len(omega), size, len(question.modes)), complex)
        for charge, columns, space, (left, right) in self._sources(question.modes):
            sources = np.vstack([left + right, left - right])
            single = len(charge.modes)  # the states of one particle come first
            driven = np.tile(charge.basis @ sources[:, :single].T, (len(omega), 1, 1))
            acting = np.flatnonzero(question.dynamics.interaction.acting[charge.modes])
            retarded = self.expansion.retarded[np.ix_(charge.modes, charge.modes)]
            free = np.linalg.inv(omega[:, None, None] * np.eye(single) - retarded)
            if acting.size and self.expansion.is_stiff:
                # F is then a small difference of terms of the size of U, so G itself is solved for.
                precision = max(_GREEN_SLACK * self.accuracy, _SPECTRUM_PRECISION)
                own = self._resolve(charge.modes[acting], space, sources, question, precision)
                lacking = own - (free @ driven)[:, acting]
                driven[:, acting] += np.linalg.solve(free[:, acting[:, None], acting], lacking)
            elif acting.size and space.size > single:
                # Where the interaction removes a sharp free peak, F has to cancel it.
                peak = np.abs(free[:, acting, acting] * question.relevance[:, None]).max()
                cancelling = max(1, peak * question.dynamics.interaction.strength / _SHARP_PEAK)
                precision = _FORCE_SLACK * self.accuracy / cancelling
                precision = float(np.clip(precision, _SPECTRUM_PRECISION, _COARSEST_FORCE))
                force = self._resolve(charge.modes[acting], space, sources, question, precision)
                driven[:, acting] += force
            found = free @ driven
            halves[:, :, charge.modes[:, None], columns] = np.split(found, 2, axis=2)
        return halves[0], halves[1]

    def _resolve(
        self, modes: Array, space: Space, sources: Array, asked: questions.Spectra, precision: float
    ) -> Array:
        """[frequency, mode, source]: F, or G itself if the system is stiff. Each rank takes a
        stretch of the frequencies."""
        omega, places = np.unique(asked.omega / self.scale, return_inverse=True)
        relevance = np.zeros(len(omega))
        np.maximum.at(relevance, places, np.maximum(asked.relevance, _LEAST_RELEVANCE))
        own, rows = self.ranks.share(len(omega)), []
        generator = self._generator(space, transposed=True)
        for mode in modes:
            reader = self._reader(mode, space)
            if isinstance(generator, StiffGenerator):
                reader = reader / self.scale
            else:
                reader = generator.remainder @ reader
                reader[: len(self.expansion.charge_of(mode).modes)] = 0  # one particle alone
            values = np.zeros((len(own), len(sources)), complex)
            if own and reader.any():
                resolvent = Resolvent(generator, reader, sources, omega[own])
                values = resolvent.converge(relevance[own], precision, self.threads)
                del resolvent  # its vectors are large
            rows.append(np.concatenate(self.ranks.all_gather(values))[places])
        return np.stack(rows, axis=1)

    def _green(self, question: questions.TwoTimes) -> dict[str, Array]:
        modes, times = question.modes, question.times
        found = np.zeros((2, len(times), len(modes), len(modes)), complex)
        for _, columns, space, sources in self._sources(modes):
            generator = self._generator(space, transposed=True)
            for row in columns:
                start = self._reader(modes[row], space)
                for time, reader in enumerate(self._propagate(generator, start, times)):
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
        levels = np.linalg.eigvals(self.expansion.retarded).real
        fastest = np.abs(levels).max() + self.expansion.dynamics.interaction.reach
        if self.expansion.is_stiff:  # the states at U have next to no weight
            fastest = self.expansion.coupling * self.scale + 1 / times[1]
        rate = (_RATE_PER_ENERGY * fastest + _RATE_PER_WINDOW / times[-1]) / self.scale
        precision = max(self.accuracy, _TIME_PRECISION)
        return propagate(generator, state, (times * self.scale).tolist(), rate, precision)
