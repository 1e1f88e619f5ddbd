"""The answers to all questions, with one truncation K."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad import questions
from gpuamea.operators.algebra import Operator, density, one_body
from gpuamea.operators.motion import outflow
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.ci.expansions.expansion import CREATE, HOLES, within_charges
from gpuamea.solvers.ci.generator import DISCOUNT, Generator
from gpuamea.solvers.ci.krylov import Stalled
from gpuamea.solvers.ci.product.engine import Product
from gpuamea.solvers.ci.readers import Readers
from gpuamea.solvers.ci.response import SteadyResponse
from gpuamea.solvers.ci.spectra import ChargeSpectra, Sources
from gpuamea.solvers.ci.starts import Starts
from gpuamea.solvers.ci.states.maps import Group
from gpuamea.solvers.ci.states.packing import Packing, packing_of

# Set by judgement. The finest precisions that are asked of the equations stay above rounding:
_STEADY_PRECISION = 1e-9  # until an `accuracy` is set
_FINEST_RESIDUAL = 3e-14  # of the steady state, in the expansion's `rate_unit`
_WORST_ERROR = 1e-3  # that such a residual may leave along the slowest mode
_TIME_PRECISION, _NOISE_PRECISION = 2e-8, 1e-8
_ROUGH = 3e-3  # of a correlation time or a slowest rate, which are only estimates
_INVERSE_ITERATIONS = 2
_SLOW_RATE = 10  # a residual shrinks with the slowest rate, once that is below 1/this
_RATE_PER_ENERGY, _RATE_PER_WINDOW = 2, 10  # the `rate` of an evolution lies above both scales
# For the discounted residual of the steady state. With it, the errors of observables stayed within
# twice the accuracy in twelve systems, from warm to blockaded.
_PART_OF_ACCURACY = 0.1


class Truncated:
    """Any method may raise Stalled or CutShort, on some ranks only. It starts from the `starts` of
    a similar system, or else from what a `smaller` truncation has found."""

    def __init__(
        self,
        readers: Readers,
        pairs: float,
        ranks: Ranks,
        smaller: "Truncated | None" = None,
        starts: Starts | None = None,
    ) -> None:
        self.readers, self.pairs, self.ranks, self.smaller = readers, pairs, ranks, smaller
        self.expansion, self.engine = readers.expansion, readers.engine
        self.scale = self.expansion.dynamics.energy_scale
        self.starts = starts or Starts(self.expansion)
        self.borrows = False  # whether the smaller steady state may serve Green's functions
        self.is_patient = True  # as its generator for the steady state is
        self.accuracy, self._precision = _STEADY_PRECISION, np.inf
        self._state: Array | None = None
        self._seeds: dict[int, Array] = {}
        self._response_seeds: dict[int, Array] = {}

    @cached_property
    def packing(self) -> Packing:
        """Of the steady state."""
        return self._packing(self.expansion.group)

    def _packing(self, group: Group = (), extra: int | None = None) -> Packing:
        return packing_of(self.expansion.space(self.pairs, extra), group)

    def _generator(self, packing: Packing, left: bool = False) -> Generator:
        return Generator(self.engine, self.expansion, packing, left)

    @property
    def state(self) -> Array:
        """The steady state, to the present `accuracy`."""
        if self._state is None or self._precision > self.accuracy:
            slowness = min(_SLOW_RATE * self.expansion.slowest, 1)
            finest = _FINEST_RESIDUAL * self.expansion.rate_unit
            if finest > _WORST_ERROR * self.expansion.slowest:
                raise Stalled
            precision = max(_PART_OF_ACCURACY * self.accuracy * slowness, finest)
            packing, name = self.packing, f"steady state at {self.pairs:g}"
            guess = self.starts.take(name)
            guess = packing.resized(self._best_state() if guess is None else guess)
            generator = Generator(self.engine, self.expansion, packing, discount=DISCOUNT)
            generator.is_patient = self.is_patient
            found = generator.steady_state(packing.discounted(guess, DISCOUNT), precision)
            self._state, self._precision = packing.discounted(found, 1 / DISCOUNT), self.accuracy
            self.starts.leave(name, self._state)
        return self._state

    def _best_state(self) -> Array:
        if self._state is not None:
            return self._state
        return self.smaller._best_state() if self.smaller else np.ones(1, complex)

    def slowest_rate(self) -> float:
        """Among the states with the symmetries of the steady state, by inverse iteration from one
        that differs from it only on the interacting modes. Rough."""
        generator, few = self._generator(self.packing), self.expansion.few(0)
        irregular = np.exp(1j * np.arange(few.size) ** 2)
        irregular[0] = 0  # the trace
        state = self.readers.symmetrised(irregular, few, self.packing)
        for _ in range(_INVERSE_ITERATIONS):
            state = generator.solve(0, state / self.engine.norm(state), _ROUGH)
        return 1 / self.engine.norm(state)

    def answer(self, question: questions.Question) -> dict[str, Array]:
        match question:
            case questions.Steady():
                found = self.observe(self.state, self.packing, question.densities)
                values = [np.sum(op * found["one_body"]).real for op in question.operators]
                return found | {"observables": np.array(values)}
            case questions.Spectra():
                return question.from_matrices(*self._spectra(question))
            case questions.Response():
                return self._response(question)
            case questions.TwoTimes():
                return self._green(question) | {"density": self._density_correlation(question)}
            case questions.Transient():
                packing = self._packing(self.expansion.hermitian)
                start = self._gaussian_state(question.density, packing)
                states = self._propagate(self._generator(packing), start, question.times)
                found_at = [self.observe(state, packing, question.densities) for state in states]
                return {name: np.array([f[name] for f in found_at]) for name in found_at[0]}
            case questions.Noise():
                return {"noise": self._noise(question)}
        raise TypeError(question)

    def observe(
        self, state: Array, packing: Packing, densities: Sequence[tuple[int, ...]] = ()
    ) -> dict[str, Array]:
        start = self.readers.start_of(state, packing)
        values = [(self.readers.density(modes) @ start).real for modes in densities]
        return {"one_body": self.expansion.density_of(start).T, "densities": np.array(values)}

    def _gaussian_state(self, density: Array, packing: Packing) -> Array:
        """exp(p̄ δD h̄) on the reference state, which has the one-body density D + δD."""
        change = within_charges(self.expansion.dynamics, density) - self.expansion.density
        half = self.expansion.routed(self.expansion.bilinear(change / 2, HOLES, CREATE))
        add_pair = Product(self.engine, half, packing, packing, adds_mirror=True)
        power = packing.resized(np.ones(1, complex))
        state = power.copy()
        for order in range(1, len(density) + 1):
            if not (power := add_pair(power) / order).any():
                break
            state += power
        return state

    def _noise(self, question: questions.Noise) -> Array:
        current = outflow(question.dynamics.hamiltonian, question.bath)
        precision = max(self.accuracy, _NOISE_PRECISION)
        return np.array(
            2 * self._fluctuation(one_body(current / self.scale), precision) * self.scale
        )

    def correlation_time(self, mode: int) -> float:
        """See `Steady`."""
        return 4 * self._fluctuation(density(mode), _ROUGH) / self.scale

    def _fluctuation(self, operator: Operator, precision: float) -> float:
        """Re ∫_0^∞ dt ⟨δO(t) δO⟩, where ∫ exp(𝓛t) dt = (0 − 𝓛)⁻¹. The Hermitian part of δO ρ
        gives that real part."""
        packing, state = self._packing(self.expansion.hermitian), self.state
        mean = self.readers.of(operator) @ self.readers.start_of(state, self.packing)
        terms = [*self.expansion.terms_of(operator * 0.5), (-mean.real / 2, ())]
        kick = Product(self.engine, self.expansion.routed(terms), self.packing, packing, True)
        kicked = kick(state)
        integral = self._generator(packing).solve(0, kicked, precision * self.engine.norm(kicked))
        return float((self.readers.of(operator) @ self.readers.start_of(integral, packing)).real)

    def _by_charge(self, modes: Sequence[int]) -> list[tuple[int, Array]]:
        """Each charge that has some of the modes, and their places among those."""
        charges = enumerate(self.expansion.dynamics.charges)
        found = [(number, np.flatnonzero(np.isin(modes, own))) for number, own in charges]
        return [(number, places) for number, places in found if places.size]

    def _sources(self, charge: int, modes: Array) -> Sources:
        steady, packing = self, self._packing(extra=charge)
        if self.borrows and self.smaller and self._precision > self.accuracy:
            steady, self.smaller.accuracy = self.smaller, self.accuracy
        states = np.empty((2, len(modes), packing.size), complex)
        for place, mode in enumerate(modes.tolist()):
            for side, creator in enumerate(self.readers.creators(mode)):
                add_particle = Product(self.engine, creator, steady.packing, packing)
                add_particle(steady.state, states[side, place])
        return Sources(packing, states)

    def _spectra(self, question: questions.Spectra) -> tuple[Array, Array]:
        """The ranks share the charges."""
        dynamics, modes, ranks = question.dynamics, np.array(question.modes), self.ranks
        kind = "Matsubara seeds" if np.iscomplexobj(question.omega) else "seeds"
        names = {
            mode: f"{kind} of {mode} at {self.pairs:g}" for mode in dynamics.interacting.tolist()
        }
        if self.smaller:
            self._seeds, self.smaller._seeds = self.smaller._seeds, {}
        for mode, name in names.items():
            if (seeds := self.starts.take(name)) is not None:
                self._seeds[mode] = seeds
        halves = np.zeros((2, len(question.omega), dynamics.system.modes, len(modes)), complex)
        new: dict[int, Array] = {}
        for charge, places in self._by_charge(question.modes)[ranks.rank :: ranks.size]:
            own, sources = dynamics.charges[charge], self._sources(charge, modes[places])
            spectra = ChargeSpectra(self.readers, question, sources, self._seeds)
            smaller = self.smaller._packing(extra=charge) if self.smaller else None
            halves[:, :, own[:, None], places] = spectra.solve(self.accuracy, smaller)
            new |= {m: s for m, s in self._seeds.items() if m in own and self.starts.wants(s)}
        parts = ranks.all_gather((halves, new))
        for _, found in parts:
            for mode, seeds in found.items():
                self.starts.leave(names[mode], seeds)
        halves = np.sum([part for part, _ in parts], axis=0)
        return halves[0], halves[1]

    def _response(self, question: questions.Response) -> dict[str, Array]:
        """The ranks share the operators."""
        ranks, smaller = self.ranks, self.smaller
        response = SteadyResponse(self.readers, self.state, self.packing, self._packing())
        earlier = smaller._response_seeds if smaller else {}
        found = np.zeros((2, len(question.omega), len(question.weights)), complex)
        for column in range(ranks.rank, len(question.weights), ranks.size):
            start = (
                (earlier.pop(column), smaller._packing()) if smaller and column in earlier else None
            )
            found[..., column], self._response_seeds[column] = response.of(
                question.weights[column], question.omega, self.accuracy, start
            )
        susceptibility, correlation = np.sum(ranks.all_gather(found), axis=0)
        return {"susceptibility": susceptibility, "correlation": correlation.real}

    def _green(self, question: questions.TwoTimes) -> dict[str, Array]:
        modes, times = np.array(question.modes), question.times
        found = np.zeros((2, len(times), len(modes), len(modes)), complex)
        for charge, places in self._by_charge(question.modes):
            packing, sources = self._sources(charge, modes[places])
            generator = self._generator(packing, left=True)
            for row in places:
                start = packing.resized(self.readers.annihilator(int(modes[row])))
                for time, reader in enumerate(self._propagate(generator, start, times)):
                    found[:, time, row, places] = sources @ reader
        return {"greater": -1j * found[0], "lesser": 1j * found[1]}

    def _density_correlation(self, question: questions.TwoTimes) -> Array:
        modes, packing = question.density_modes, self._packing()
        found = np.zeros((len(question.times), len(modes), len(modes)), complex)
        for column, mode in enumerate(modes):
            number = self.expansion.routed(self.expansion.terms_of(density(mode)))
            kicked = Product(self.engine, number, self.packing, packing)(self.state)
            states = self._propagate(self._generator(packing), kicked, question.times)
            for time, state in enumerate(states):
                start = self.readers.start_of(state, packing)
                found[time, :, column] = [self.readers.density((own,)) @ start for own in modes]
        return found

    def _propagate(self, generator: Generator, state: Array, times: Array) -> Iterator[Array]:
        from gpuamea.solvers.ci.propagation import propagate  # it alone needs SciPy

        fastest = self.expansion.fastest(times[1])
        rate = (_RATE_PER_ENERGY * fastest + _RATE_PER_WINDOW / times[-1]) / self.scale
        precision = max(self.accuracy, _TIME_PRECISION)
        return propagate(generator, state, (times * self.scale).tolist(), rate, precision)
