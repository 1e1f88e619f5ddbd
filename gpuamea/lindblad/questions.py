"""What a study can ask about a system. Every solver answers each question with the same names and
shapes, as `Samples`, whether or not it has noise."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad.system import Dynamics
from gpuamea.statistics.samples import Samples

DEFAULT_TOLERANCE = 1e-3
# Set by judgement: the noise's default tolerance, and its floor in units of the energy scale.
_NOISE_TOLERANCE, _LEAST_NOISE = 0.025, 1e-5
Answers = Mapping[str, Samples]


@dataclass(frozen=True, eq=False, kw_only=True)
class Question(ABC):
    dynamics: Dynamics

    stationary: ClassVar[bool] = True

    @abstractmethod
    def zeros(self) -> dict[str, Array]:
        """The names of the answers, with their shapes."""

    def main(self, answers: Answers) -> list[Samples]:
        """What the tolerance is on."""
        return list(answers.values())

    def default_tolerance(self, main: list[Samples]) -> float:
        return DEFAULT_TOLERANCE


@dataclass(frozen=True, eq=False, kw_only=True)
class Steady(Question):
    """`one_body` is ⟨c_i†c_j⟩, `densities` are ⟨n_i n_j⟩ for the given pairs, and `observables`
    are Σ O_ij ⟨c_i†c_j⟩ for the `operators` O.

    The tolerance is on the observables, and on the densities too if they are `aimed_at`. Without
    operators, `one_body` takes their place.

    For any `slow_modes`, the solvers without noise also give rough `correlation_times`, which are
    Re ∫_0^∞ dt ⟨δn(t) δn⟩ in units of the largest variance, ¼.
    """

    densities: tuple[tuple[int, ...], ...] = ()
    operators: tuple[Array, ...] = ()
    aimed_at: bool = True
    slow_modes: tuple[int, ...] = ()

    def zeros(self) -> dict[str, Array]:
        return {
            "one_body": np.zeros_like(self.dynamics.retarded),
            "densities": np.zeros(len(self.densities)),
            "observables": np.zeros(len(self.operators)),
        }

    def main(self, answers: Answers) -> list[Samples]:
        first = answers["observables" if self.operators else "one_body"]
        return [first, answers["densities"]] if self.aimed_at else [first]


@dataclass(frozen=True, eq=False, kw_only=True)
class Spectra(Question):
    """`retarded`, `keldysh` and `commutator`, as [frequency, entry], for the `entries` (i, j).
    With (i, j) there must be (j, i). `commutator` is G^R with c_i replaced by [c_i, H_U].

    The tolerance is on `aim` of the answers, and by default `goal` of its mean. `relevance` says
    from 0 to 1 how much each frequency matters to it. A solver that works in time takes the
    `times`, and may continue G beyond them if `predict_tail`.

    `omega` may also be complex, with one real part and positive imaginary parts, as for Matsubara
    frequencies. `keldysh` then means nothing.
    """

    entries: tuple[tuple[int, int], ...]
    omega: Array
    relevance: Array
    times: Callable[[], Array]
    aim: Callable[[Answers], Samples]
    goal: Callable[[Array], float]
    aim_needs_keldysh: bool = False
    predict_tail: bool = False

    def zeros(self) -> dict[str, Array]:
        zeros = np.zeros((len(self.omega), len(self.entries)), complex)
        return dict.fromkeys(("retarded", "commutator", "keldysh"), zeros)

    @property
    def modes(self) -> tuple[int, ...]:
        return tuple(dict.fromkeys(j for _, j in self.entries))

    def main(self, answers: Answers) -> list[Samples]:
        return [self.aim(answers)]

    def default_tolerance(self, main: list[Samples]) -> float:
        return self.goal(main[0].mean)

    def transposed(self) -> list[int]:
        """For each entry (i, j), the place of (j, i)."""
        return [self.entries.index((j, i)) for i, j in self.entries]

    def from_matrices(self, retarded: Array, half_keldysh: Array) -> dict[str, Array]:
        """The answers, from ∫_0^∞ dt exp(iωt) (G^> ∓ G^<) as [frequency, any mode, j in modes]."""
        size = self.dynamics.system.modes
        inverse = self.omega[:, None, None] * np.eye(size) - self.dynamics.retarded
        commutator = inverse @ retarded - np.eye(size)[:, self.modes]
        commutator[:, ~self.dynamics.interaction.acting] = 0
        rows, columns = zip(*((i, self.modes.index(j)) for i, j in self.entries), strict=True)
        half = half_keldysh[:, rows, columns]
        return {
            "retarded": retarded[:, rows, columns],
            "commutator": commutator[:, rows, columns],
            "keldysh": half - half[:, self.transposed()].conj(),
        }


@dataclass(frozen=True, eq=False, kw_only=True)
class Response(Question):
    """For each A = Σ_i w_i n_i, with w a row of `weights`, these two as [frequency, operator]:

        susceptibility = i ∫_0^∞ dt exp(iωt) ⟨[A(t), A]⟩
        correlation    = ½ ∫ dt exp(iωt) ⟨{δA(t), δA}⟩        over all t, with δA = A − ⟨A⟩

    Only modes that interact, or that the impurity has, have a weight. `omega` includes 0. The
    tolerance is on the susceptibility, and by default the part `goal` of its largest size. A solver
    that works in time takes the `times`.
    """

    weights: Array
    omega: Array
    times: Callable[[], Array]
    goal: float

    def zeros(self) -> dict[str, Array]:
        shape = len(self.omega), len(self.weights)
        return {"susceptibility": np.zeros(shape, complex), "correlation": np.zeros(shape)}

    def main(self, answers: Answers) -> list[Samples]:
        return [answers["susceptibility"]]

    def default_tolerance(self, main: list[Samples]) -> float:
        return self.goal * float(np.abs(main[0].mean).max())


@dataclass(frozen=True, eq=False, kw_only=True)
class TwoTimes(Question):
    """`greater` and `lesser` over the `modes`, and `density`, which is ⟨n_i(t) n_j⟩ over the
    `density_modes`; each as [time, i, j]."""

    modes: tuple[int, ...]
    density_modes: tuple[int, ...]
    times: Array

    def zeros(self) -> dict[str, Array]:
        sizes = len(self.modes), len(self.density_modes)
        green, density = (np.zeros((len(self.times), n, n), complex) for n in sizes)
        return {"greater": green, "lesser": green, "density": density}


@dataclass(frozen=True, eq=False, kw_only=True)
class Transient(Question):
    """`one_body` and `densities` at the `times`, from the Gaussian state with D_ij = ⟨c_j†c_i⟩."""

    densities: tuple[tuple[int, ...], ...]
    density: Array
    times: Array

    stationary: ClassVar[bool] = False

    def zeros(self) -> dict[str, Array]:
        one_body = np.zeros((len(self.times), *self.density.shape), complex)
        return {"one_body": one_body, "densities": np.zeros((len(self.times), len(self.densities)))}


@dataclass(frozen=True, eq=False, kw_only=True)
class Noise(Question):
    """`noise` is var(Q)/t at long times, where Q is the charge that has left the modes of `bath`
    for the others."""

    bath: tuple[int, ...]

    def zeros(self) -> dict[str, Array]:
        return {"noise": np.zeros(())}

    def default_tolerance(self, main: list[Samples]) -> float:
        floor = _LEAST_NOISE * self.dynamics.energy_scale
        return max(_NOISE_TOLERANCE * abs(float(main[0].mean)), floor)
