"""What is to be measured: the part of a sampler that knows nothing of batches and backends."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.limits import MAX_TRAJECTORIES
from gpuamea.base.serialisation import stored
from gpuamea.lindblad.questions import DEFAULT_TOLERANCE
from gpuamea.lindblad.relaxation import Relaxation, energy_spread, relaxation
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.trajectories.batch import Component
from gpuamea.solvers.trajectories.fock.operators import OperatorSet, SparseOperator, orbital_ladder
from gpuamea.solvers.trajectories.fock.rotation import sparse_basis
from gpuamea.solvers.trajectories.measures import one_body
from gpuamea.solvers.trajectories.measures.estimator import Estimator
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.tally import Tally

_SINGLE_ROUNDING = 1e-7  # of the norm, in a step
_MOST_SINGLE_STEPS = 1e4  # in a relaxation time; the rates are then good to a thousandth
_LEAST_SINGLE_TOLERANCE = 1e-5  # ten times the floor of an error in single precision
# The Krylov tolerance at one sample, and its range; "Bias" in docs/performance.md tests the top.
_KRYLOV_FACTOR, _KRYLOV_RANGE = 0.5, (1e-6, 1e-2)
# Set by judgement:
_SAMPLES_OF_A_REALISATION = 100  # what it counts as, for the Krylov tolerance
_NEXT_LOOK = 0.8  # the error is next looked at after this share of the length that should suffice
_MOST_GROWTH = 3  # but a run grows by no more than this factor between two looks
_MOST_REALISATIONS = 64  # of a trajectory in an epoch, which otherwise adds a quarter


@stored("epoch")
@dataclass(frozen=True)
class Epoch:
    """The stretch of sampling between two looks at the error. It fills some slots, each of which is
    a sum over consecutive samples."""

    first_sample: int
    slots: int
    samples_per_slot: int = 1
    realisations: int = 0  # of each trajectory, from the start of the run to the end of the epoch

    @property
    def end_sample(self) -> int:
        return self.first_sample + self.slots * self.samples_per_slot


@dataclass(frozen=True)
class Verdict:
    finished: bool
    progress: float  # from 0 to 1, a guess
    error: float = np.nan
    next_check: int = 0
    length: int = 0  # of the run that it is about

    def at(self, length: int) -> "Verdict":
        """What to expect of a longer run, for a progress bar."""
        if not self.length:
            return self
        growth = length / self.length
        return replace(
            self, progress=self.progress * growth, error=self.error / growth**0.5, length=length
        )

    @staticmethod
    def of(error: float, goal: float, length: int, unused: int = 0) -> "Verdict":
        """After a run of this length, of which the first part was `unused`. An analysis can cost as
        much as an epoch, so the next one waits until it might succeed."""
        if error <= goal:
            return Verdict(True, 1.0, error)
        progress = (goal / error) ** 2
        needed = (length - unused) * min(_NEXT_LOOK / max(progress, 1e-9), _MOST_GROWTH)
        return Verdict(False, progress, error, unused + int(needed), length)


@dataclass(frozen=True)
class Start:
    """A mixture of Slater determinants: each row of `orbitals` is filled with its probability."""

    orbitals: Array
    probabilities: Array

    @staticmethod
    def with_density(dynamics: Dynamics, density: Array) -> "Start":
        """The Gaussian state with D_ij = ⟨c_j†c_i⟩."""
        orbitals, probabilities = np.zeros(density.shape, complex), np.zeros(len(density))
        for modes in dynamics.charges:
            probabilities[modes], vectors = np.linalg.eigh(density[np.ix_(modes, modes)])
            orbitals[np.ix_(modes, modes)] = vectors.T
        return Start(orbitals, probabilities)


@dataclass(frozen=True, eq=False, kw_only=True)
class Measurement(ABC):
    """Its operator set's extras begin with the creators of the start's orbitals."""

    dynamics: Dynamics
    densities: tuple[tuple[int, ...], ...] = ()  # products of n_j to measure
    control_variates: bool = True
    single_precision: bool = False
    estimator: Estimator = field(default_factory=Estimator)

    @cached_property
    def relaxation(self) -> Relaxation:
        return relaxation(self.dynamics)

    @cached_property
    def start(self) -> Start:
        """By default, the steady state without interaction."""
        return Start.with_density(self.dynamics, self.relaxation.density)

    @property
    @abstractmethod
    def sample_step(self) -> float: ...

    @abstractmethod
    def features(self, plan: OperatorSet, records: Array) -> Array:
        """From the kernels' records to the tally's features, which are in the user's basis and
        units. A group's features must not depend on which other groups come with it."""

    @abstractmethod
    def empty_tally(self, sizes: Array) -> Tally: ...

    @abstractmethod
    def next_epoch(self, tally: Tally) -> Epoch: ...

    @abstractmethod
    def absorb(self, tally: Tally, epoch: Epoch, features: Array) -> Tally: ...

    @abstractmethod
    def assess(self, tally: Tally, tolerance: float | None) -> Verdict: ...

    @abstractmethod
    def evaluate(self, tally: Tally) -> Outcome: ...

    @property
    def slots(self) -> int:
        """The most that an epoch has, unless a window grows."""
        return 16

    @property
    def most_slots(self) -> int:
        """Even then."""
        return self.slots

    @property
    def counted(self) -> Array | None:
        """For each channel, what a jump adds to the last entry of a record."""
        return None

    def record_size(self, plan: OperatorSet) -> int:
        """A record is what the kernels add up for one trajectory in one slot."""
        return one_body.record_size(plan) + self.estimator.controls

    def useful_trajectories(self, tolerance: float | None) -> int:
        """About how many could each sample for as long as their burn-in, before the tolerance is
        met. A relaxation time brings a variance of the order of 0.01."""
        return int(min(1e-3 / (tolerance or DEFAULT_TOLERANCE) ** 2, MAX_TRAJECTORIES))

    def cpu_trajectories(self, tolerance: float | None) -> int:
        """The most whose burn-in is worth the fuller SIMD lanes."""
        return MAX_TRAJECTORIES

    def best_estimator(self, basis: Array) -> Estimator:
        """For a stage that begins with control variates."""
        return Estimator()

    def single_suffices(self, tolerance: float | None) -> bool:
        """Whether rounding to single precision stays well below the tolerance. It adds up over the
        steps that a trajectory remembers."""
        steps = self.memory * self.dynamics.energy_scale
        relative = tolerance / self.result_size if tolerance else DEFAULT_TOLERANCE
        rounding = max(_SINGLE_ROUNDING * steps, _LEAST_SINGLE_TOLERANCE)
        return steps <= _MOST_SINGLE_STEPS and relative >= rounding and not self.is_exact

    @property
    def memory(self) -> float:
        """For how long a trajectory remembers a disturbance."""
        return self.relaxation.time

    @property
    def result_size(self) -> float:
        """How large the numbers can be that the tolerance is on."""
        return 1.0

    @property
    def is_exact(self) -> bool:
        """Whether the controls remove all noise, so that rounding is the only error."""
        return False

    @property
    def needs_potentials(self) -> bool:
        """Whether it reads the features with e_i c_i; else they may be left at zero."""
        return False

    @property
    def first_controlled_sample(self) -> int:
        """Two-body controls are left at zero before it."""
        return 0

    def length(self, tally: Tally) -> int:
        """How far each trajectory has come, in the units of `next_check`."""
        return tally.repeats

    def absorb_unfinished(self, tally: Tally, epoch: Epoch, features: Array, reached: int) -> Tally:
        """The tally with what can be used of an epoch in which all are at sample `reached`.
        It is not for `Realisations`, which count only when they are whole."""
        complete = (reached - epoch.first_sample) // epoch.samples_per_slot
        return self.absorb(tally, replace(epoch, slots=complete), features)

    def sparse_basis(self) -> Array:
        return sparse_basis(self.dynamics, {mode for modes in self.densities for mode in modes})

    def plan(self, basis: Array | None = None) -> OperatorSet:
        basis = self.sparse_basis() if basis is None else basis
        creators = (
            orbital_ladder(self.dynamics, basis, orbital, +1) for orbital in self.start.orbitals
        )
        return OperatorSet(
            self.dynamics, basis, self.densities, (*creators, *self.excitations(basis))
        )

    def excitations(self, basis: Array) -> tuple[SparseOperator, ...]:
        """The operators that make the further components of a multi-state."""
        return ()

    def components(self, plan: OperatorSet) -> list[Component]:
        first = self.dynamics.system.modes
        extra = enumerate(plan.extras[first:], plan.first_extra + first)
        return [Component(), *(Component(index, op.charge, op.shift) for index, op in extra)]

    @property
    def rounding(self) -> float:
        """Below this, a difference between numbers of order one means nothing."""
        return 1e-6 if self.single_precision else 1e-9

    @cached_property
    def damping_ratio(self) -> float:
        """The mean decay rate of the norm over the spread of energies; Krylov errors must scale
        with it."""
        rate = np.trace(self.dynamics.loss + self.dynamics.gain).real
        spread = energy_spread(self.dynamics)
        return float(min(1, rate / spread)) if spread > 0 else 1.0

    def krylov_tolerance(self, trajectories: int, epoch: Epoch) -> float:
        """Falls like the statistical error, so the bias stays a small part of it at any tolerance.
        See "Accuracy of a step" in docs/method.md."""
        each = epoch.realisations * _SAMPLES_OF_A_REALISATION or epoch.end_sample
        samples = trajectories * each
        tolerance = np.clip(_KRYLOV_FACTOR * samples**-0.5, *_KRYLOV_RANGE)
        return float(tolerance) * max(self.damping_ratio, 1e-4)


@dataclass(frozen=True, eq=False, kw_only=True)
class Realisations(Measurement, ABC):
    """A function of time, averaged over realisations that share the same `slots` times."""

    times: Array

    _LEAST = 512  # realisations, before their spread is believed

    @property
    def oversampling(self) -> int:
        """The samples in each step of `times`."""
        return 1

    @property
    def sample_step(self) -> float:
        return float(self.times[1]) / self.oversampling

    @property
    def slots(self) -> int:
        return (len(self.times) - 1) * self.oversampling + 1

    @abstractmethod
    def feature_count(self) -> int: ...

    @abstractmethod
    def error_and_goal(self, tally: Tally, tolerance: float | None) -> tuple[float, float]: ...

    def useful_trajectories(self, tolerance: float | None) -> int:
        return int(np.clip(0.1 / (tolerance or 0.005) ** 2, self._LEAST, MAX_TRAJECTORIES))

    def empty_tally(self, sizes: Array) -> Tally:
        return Tally(sizes, np.zeros((len(sizes), self.slots, self.feature_count())), 0)

    def next_epoch(self, tally: Tally) -> Epoch:
        more = min(max(tally.repeats // 4, 1), _MOST_REALISATIONS)
        return Epoch(0, self.slots, realisations=tally.repeats + more)

    def absorb(self, tally: Tally, epoch: Epoch, features: Array) -> Tally:
        features += tally.sums  # it can be large, and nobody needs it afterwards
        return replace(tally, sums=features, repeats=epoch.realisations)

    def assess(self, tally: Tally, tolerance: float | None) -> Verdict:
        if tally.repeats * tally.trajectories < self._LEAST:
            return Verdict(False, 0.0)
        error, goal = self.error_and_goal(tally, tolerance)
        return Verdict.of(error, goal, tally.repeats)
