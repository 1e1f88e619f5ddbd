"""The susceptibility and the correlation of A = Σ w_i n_i, from multi-states (ψ, Bψ, ...).

B is A less its mean in Hartree-Fock theory. With C(t) = ⟨B(t) B⟩, the susceptibility is the
transform of −2 Im C, and the correlation that of Re C − ⟨B⟩².
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuamea.base import fourier
from gpuamea.base.arrays import Array, adjoint
from gpuamea.base.limits import MAX_TIMES
from gpuamea.base.messages import Kind
from gpuamea.lindblad.mean_field import hartree_fock
from gpuamea.lindblad.questions import Response
from gpuamea.lindblad.relaxation import steady_density
from gpuamea.operators.algebra import IDENTITY, Operator, commutator, one_body
from gpuamea.solvers.trajectories.fock.operators import OperatorSet, SparseOperator
from gpuamea.solvers.trajectories.fock.rotation import rotate, sparse_basis
from gpuamea.solvers.trajectories.measures.correlations import Branching
from gpuamea.solvers.trajectories.measures.green import regressed
from gpuamea.solvers.trajectories.measures.measurement import Epoch, Verdict
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import Samples, jackknife, rare_event_floor
from gpuamea.statistics.tally import Tally

# Of C(0), in the second half of a window. About 1e-4 of a result then lies beyond the window.
_FADED = 2e-3
# Of the largest value. C has frequencies up to twice those of G, and a weak U left 6.5e-4.
_SPLINE_ERROR = 1e-3
# Set by judgement:
_BY_CHANCE = 3.5  # standard errors, up to which a late C may be noise
_LATE_POINTS = 8  # at which C is looked at for an oscillation, which a mean would hide
_HARDLY_FADED = 0.99  # more is not told apart from no decay at all
_MOST_DOUBLINGS = 3  # of a window
_FAINT = 1e-6  # in inverse relaxation times; it damps a state that the mean field leaves dark
_LEAST_GOAL = 1e-4  # of the `result_size`, so that a susceptibility of zero ends a run too


@dataclass(frozen=True, eq=False, kw_only=True)
class Susceptibility(Branching):
    """Answers the question `Response`.

    For each B, the features are ⟨ψ|X|φ⟩ with φ = Bψ at the start: for X = 1, for B, and for any
    further X of the controls; then for 𝓛†X of all but the first. Real and imaginary parts
    alternate. The last feature counts the realisations, since those of a window that proved too
    short are dropped.
    """

    question: Response

    @property
    def component_count(self) -> int:
        return 1 + len(self.question.weights)

    @property
    def result_size(self) -> float:
        return float(self._units.max() ** 2 * self.relaxation.time)

    @property
    def most_slots(self) -> int:
        steps = self.slots - 1
        return 1 + max(steps, min(steps << _MOST_DOUBLINGS, MAX_TIMES - 1))

    def sparse_basis(self) -> Array:
        return sparse_basis(self.dynamics, np.flatnonzero(self.question.weights.any(axis=0)))

    @cached_property
    def _units(self) -> Array:
        """Of each B. They make φ about as long as ψ; a factor 2 in them changes no error."""
        largest = np.abs(self.question.weights).max(axis=1)
        return np.where(largest > 0, largest, 1.0)

    @cached_property
    def _density(self) -> Array:
        return hartree_fock(self.dynamics)

    @cached_property
    def _matrices(self) -> list[list[Array]]:
        """For each B, the one-body X: B itself, and with controls the X whose 𝓛†X would be −B if
        the mean field were all."""
        dynamics = self.dynamics
        operators = [np.diag(row) for row in self.question.weights / self._units[:, None]]
        if not self.controlled:
            return [[own] for own in operators]
        charge = np.array([dynamics.charge_of(mode) for mode in range(dynamics.system.modes)])
        field = dynamics.interaction.mean_field(self._density) * (charge[:, None] == charge)
        damping = _FAINT / self.relaxation.time * np.eye(len(charge))
        backwards = -adjoint(dynamics.retarded + field - 1j * damping)
        solutions = steady_density(backwards, np.array(operators)) * (charge[:, None] == charge)
        return [[b, x / (np.abs(x).max() or 1)] for b, x in zip(operators, solutions, strict=True)]

    def _centred(self, matrix: Array, basis: Array) -> Operator:
        """The mean is rounded, so that a resumed run has the same B on any machine."""
        mean = round(float(np.trace(matrix @ self._density).real), 3)
        return one_body(rotate(matrix, basis)) - IDENTITY * mean

    def _derivative(self, matrix: Array, basis: Array) -> Operator:
        """𝓛†X, in units of the energy scale."""
        dynamics = self.dynamics
        free = 1j * (adjoint(dynamics.retarded) @ matrix - matrix @ dynamics.retarded)
        from_gains = 2 * float(np.trace(matrix @ dynamics.gain).real)
        total = one_body(rotate(free, basis)) + IDENTITY * from_gains
        total += commutator(one_body(rotate(matrix, basis)), dynamics.interaction.operator) * -1j
        return total * (1 / dynamics.energy_scale)

    def excitations(self, basis: Array) -> tuple[SparseOperator, ...]:
        return tuple(SparseOperator.of(self._centred(own[0], basis)) for own in self._matrices)

    def plan(self, basis: Array | None = None) -> OperatorSet:
        plan, readings = super().plan(basis), []
        for matrices in self._matrices:
            operators = [IDENTITY, *(self._centred(own, plan.basis) for own in matrices)]
            if self.controlled:
                operators += [self._derivative(own, plan.basis) for own in matrices]
            readings.append(tuple(map(SparseOperator.of, operators)))
        return replace(plan, readings=tuple(readings))

    @property
    def _reading_count(self) -> int:
        return 1 + len(self._matrices[0]) * (2 if self.controlled else 1)

    def record_size(self, plan: OperatorSet) -> int:
        return 2 * len(plan.readings) * max(*plan.probe_counts, plan.density_count)

    def feature_count(self) -> int:
        return 2 * len(self._matrices) * self._reading_count + 1

    def features(self, plan: OperatorSet, records: Array) -> Array:
        """All but the count, which `absorb` adds."""
        shape = records.shape[:2]
        used = records.reshape(*shape, len(plan.readings), -1)[..., : 2 * self._reading_count]
        return used.reshape(*shape, self.feature_count() - 1)

    def next_epoch(self, tally: Tally) -> Epoch:
        slots = tally.sums.shape[1]
        slots = min(2 * slots - 1, self.most_slots) if self._must_grow(tally) else slots
        return replace(super().next_epoch(tally), slots=slots)

    def absorb(self, tally: Tally, epoch: Epoch, features: Array) -> Tally:
        sums = np.pad(features, ((0, 0), (0, 0), (0, 1)))
        sums[..., -1] = tally.sizes[:, None] * (epoch.realisations - tally.repeats)
        if sums.shape == tally.sums.shape:
            return super().absorb(tally, epoch, sums)
        return replace(tally, sums=sums, repeats=epoch.realisations, next_check=0)

    def assess(self, tally: Tally, tolerance: float | None) -> Verdict:
        used = int(_weights(tally).sum())
        if used < self._LEAST or self._must_grow(tally):
            return Verdict(False, 0.0)
        dropped = tally.repeats - used // tally.trajectories
        return Verdict.of(*self.error_and_goal(tally, tolerance), tally.repeats, dropped)

    def error_and_goal(self, tally: Tally, tolerance: float | None) -> tuple[float, float]:
        """Without the errors of the splines and the window, which no sampling would mend."""
        found = self._susceptibility(tally)
        default = max(self.question.default_tolerance([found]), _LEAST_GOAL * self.result_size)
        return found.largest_error, tolerance or default

    def evaluate(self, tally: Tally) -> Outcome:
        found = {
            "susceptibility": self._susceptibility(tally),
            "correlation": self._correlation(tally),
        }
        left, window = self._left_over(tally), (tally.sums.shape[1] - 1) * self.sample_step
        # An exponential that falls to `left` at 3/4 of the window has this part beyond the end.
        lifetime = 0.75 * window / -np.log(np.clip(left, _FADED, _HARDLY_FADED))
        beyond = (left > 0) / np.expm1(window / lifetime)
        cut_off = beyond / np.abs(1 - 1j * self.question.omega[:, None] * lifetime)
        for name, own in found.items():
            more = (_SPLINE_ERROR + cut_off) * np.abs(own.mean).max(axis=0)
            found[name] = replace(own, floor=own.floor + _in_each_part(more, own.values))
        warnings = list(self.step_warnings())
        if left.any():
            message = (
                f"the time window of {window:.4g} cuts off a slow relaxation: in its second half, "
                f"the correlation still has {left.max():.1%} of its first value. The errors allow "
                "for that roughly; raise t_max, or use --method ci"
            )
            warnings.append(Kind.SHORT_WINDOW.warning(message))
        return Outcome(found, warnings=tuple(warnings))

    def _readings(self, tally: Tally) -> Array:
        """[B, group, time, X], with 𝓛†X in the user's units."""
        means = (tally.sums[..., :-1] / _weights(tally)[:, None, None]).view(complex)
        means = means.reshape(*means.shape[:2], -1, self._reading_count)
        means[..., 1 + len(self._matrices[0]) :] *= self.dynamics.energy_scale
        return np.moveaxis(means, 2, 0)

    def _susceptibility(self, tally: Tally) -> Samples:
        """Im⟨X(t) B⟩ fades, so the controls may take it as zero at the window's end. They then
        remove the noise there, too."""
        weights = _weights(tally)
        values = [self._transform(own.imag, weights, fades=True) for own in self._readings(tally)]
        return self._samples(-2 * np.stack(values, axis=-1), weights)

    def _correlation(self, tally: Tally) -> Samples:
        weights, readings = _weights(tally), self._readings(tally).real
        halves = np.stack([self._transform(own, weights, fades=False) for own in readings], axis=-1)
        means = Samples(readings[:, :, 0, 0].T, weights, np.zeros(len(readings)))
        # The noise of a mean raises its square, and the whole window would multiply that bias.
        squares = jackknife(np.square, means).values[:, None] - means.error**2
        window = self._fourier(tally.sums.shape[1]).sum(axis=1)[:, None]
        return self._samples(2 * (halves - window * squares).real, weights)

    def _samples(self, values: Array, weights: Array) -> Samples:
        """From [group, frequency, B], in the units of B."""
        values = values * self._units**2
        # Where the largest values show rare events, two more may each last a relaxation time.
        sizes = np.abs(values)
        peaks = np.take_along_axis(sizes, sizes.mean(axis=0).argmax(axis=0)[None, None], 1)[:, 0]
        unseen = rare_event_floor(peaks, 2 * self.relaxation.time / weights.sum()) * self._units**2
        floor = np.broadcast_to(unseen, values.shape[1:])
        return Samples(values, weights, _in_each_part(floor, values))

    def _transform(self, series: Array, weights: Array, fades: bool) -> Array:
        """[group, frequency]: ∫_0^T dt exp(iωt) of B's reading in the real `series` [group, time,
        X]. The controls are the same transform of d⟨X⟩/dt − ⟨𝓛†X⟩, and of ⟨1⟩ less its start."""
        omega, count = self.question.omega[:, None], len(self._matrices[0])
        transform = self._fourier(series.shape[1])
        whole = transform.real @ series + 1j * (transform.imag @ series)
        if not self.controlled:
            return np.asarray(whole[..., 1])
        own, moving = np.split(whole, [1 + count], axis=-1)
        controls = 1j * omega * own + series[:, :1, : 1 + count]
        controls[..., 1:] += moving
        if not fades:
            end = (series.shape[1] - 1) * self.sample_step
            controls -= np.exp(1j * omega * end) * series[:, -1:, : 1 + count]
        constant = own[..., :1] - transform.sum(axis=1)[:, None] * series[:, :1, :1]
        # Without its end, the equation of ⟨1⟩ is a multiple of that control.
        equations = controls[..., 1:] if fades else controls
        controls = np.concatenate([constant / self.relaxation.time, equations], axis=-1)
        return regressed(own[..., 1:2], controls, weights)[..., 0]

    def _fourier(self, slots: int) -> Array:
        if slots not in self._transforms:
            times = np.arange(slots) * self.sample_step
            self._transforms[slots] = fourier.fourier_weights(times, self.question.omega)
        return self._transforms[slots]

    @cached_property
    def _transforms(self) -> dict[int, Array]:
        return {}

    def _must_grow(self, tally: Tally) -> bool:
        can_grow = tally.sums.shape[1] < self.most_slots and _weights(tally).sum() >= self._LEAST
        return bool(can_grow and self._left_over(tally).any())

    def _left_over(self, tally: Tally) -> Array:
        """For each B, the part of its correlation that is left in the second half of the window; or
        zero, unless that is significantly more than a faded one has."""
        weights, readings = _weights(tally), self._readings(tally).transpose(3, 1, 2, 0)
        identity, series = readings[:2]  # each as [group, time, B]
        last = series.shape[1] - 1
        points = np.linspace(0.75 * last, last, _LATE_POINTS).astype(int)
        late = np.hstack([series[:, last // 2 :].mean(axis=1, keepdims=True), series[:, points]])

        def ratio(late: Array, first: Array, mean: Array) -> Array:
            return np.asarray((late - mean**2) / np.maximum(first - mean**2, self.rounding))

        parts = (late, series[:, :1].real, identity[:, :1].real)
        left = jackknife(ratio, *(Samples(own, weights, 0 * own[0]) for own in parts))
        significant = np.abs(left.mean) - _BY_CHANCE * np.abs(left.error) > _FADED
        return np.asarray((np.abs(left.mean) * significant).max(axis=0))


def _in_each_part(floor: Array, values: Array) -> Array:
    return floor * (1 + 1j) if np.iscomplexobj(values) else floor


def _weights(tally: Tally) -> Array:
    """The realisations of each group that the tally holds."""
    return np.asarray(tally.sums[:, 0, -1])
