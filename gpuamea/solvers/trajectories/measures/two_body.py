"""Which two-body control variates a steady state gets, and how often it pays to measure them."""

from collections.abc import Iterator

import numpy as np

from gpuamea.base.arrays import Array, pack_hermitian, unpack_hermitian
from gpuamea.lindblad.relaxation import steady_density
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.trajectories.fock.products import Controls, product_sets
from gpuamea.solvers.trajectories.fock.rotation import hops, rotate
from gpuamea.solvers.trajectories.measures.closure import Closure, Equation

_MOST_CONTROLS = 12  # their linear solves then take about as long as a burn-in
# Dampings of the pairs, in units of the largest U. Of 0, 0.05, 0.15 and 0.4, the first was best for
# currents and occupations, and the second for double occupancies. Regression mixes them.
_STRONG_DAMPING, _WEAK_DAMPING = 0.15, 0.05
_MEAN_FIELD_STEPS, _MEAN_FIELD_MIXING = 8, 0.2  # towards the mean field, which need not be reached
_PASSES_OF_A_STEP = 80  # complex products for each row, beside those with the entries of H_eff


def controls_of(dynamics: Dynamics, basis: Array, one: Array, two: Array) -> Controls:
    """From the packed operators of an estimator."""
    matrices = (unpack_hermitian(packed.astype(float)) for packed in (one, two))
    return Controls(dynamics, _equation(dynamics, basis), *matrices)


def control_operators(
    dynamics: Dynamics,
    basis: Array,
    density: Array,
    one_body: Array,
    densities: Array,
    pairs: tuple[tuple[int, ...], ...],
) -> tuple[Array, Array]:
    """Packed X for the quantities Σ one_body[q, i, j] c_i†c_j + Σ densities[q, p] n_i n_j, with
    (i, j) in `pairs`. Of many quantities, the noisiest combinations get one. `density` is that of
    the steady state without interaction."""
    equation, density = _equation(dynamics, basis), basis.conj().T @ density @ basis
    one_body = basis.conj().T @ one_body @ basis
    strength = equation.interaction.strength
    closures = [Closure(equation, density, _STRONG_DAMPING * strength)]
    mixtures = _noisiest(closures[0], one_body, densities)
    if 2 * len(mixtures) <= _MOST_CONTROLS:
        closures.append(Closure(equation, _relaxed(equation, density), _WEAK_DAMPING * strength))

    size = len(equation.pairs.first)
    two_body = np.zeros((len(mixtures), size, size))
    for (i, j), weights in zip(pairs, (mixtures @ densities).T, strict=True):
        two_body[:, equation.pairs.place[i, j], equation.pairs.place[i, j]] += weights
    aims = np.tensordot(mixtures, one_body, 1), two_body
    found = [own for closure in closures for own in _solutions(closure, *aims)]
    one = np.array([own[0] for own in found], np.float32).reshape(-1, *density.shape)
    return one, np.array([own[1] for own in found], np.float32).reshape(-1, size, size)


def measuring_cost(dynamics: Dynamics, basis: Array) -> float:
    """Of the two-body controls, in Krylov steps, from the arithmetic for a row at half filling."""
    # A product is not zero in a third of the rows, and two of them together in a sixth.
    overlaps = sum(own.overlaps - len(own.modes) ** 2 / 2 for own in product_sets(dynamics)) / 6
    # An exchange term has an entry in a quarter as many rows as a hop.
    terms = len(hops(rotate(dynamics.effective, basis))) + len(dynamics.interaction.exchange) / 4
    return float(overlaps / (terms + _PASSES_OF_A_STEP))


def _equation(dynamics: Dynamics, basis: Array) -> Equation:
    retarded, gain = (basis.conj().T @ m @ basis for m in (dynamics.retarded, dynamics.gain))
    scale = dynamics.energy_scale
    return Equation(retarded / scale, gain / scale, dynamics.interaction / scale)


def _noisiest(closure: Closure, one_body: Array, densities: Array) -> Array:
    """[combination, quantity]. The one-body controls leave the noise of [H_U, x], where x is the
    free solution; its size follows from the rows of x that belong to interacting modes. Their
    diagonal commutes with all but the exchange terms."""
    interaction = closure.equation.interaction
    off_diagonal = interaction.norms[:, None] * (1 - np.eye(interaction.modes))
    rows = closure.free_solution(one_body) * (off_diagonal + np.diag(interaction.exchange.norms))
    rows = rows[:, closure.acting].reshape(len(rows), -1)
    noise = np.hstack([rows.real, rows.imag, densities])
    directions, sizes, _ = np.linalg.svd(noise, full_matrices=False)
    return np.asarray(directions[:, sizes > 1e-5 * sizes.max()].T[:_MOST_CONTROLS])


def _relaxed(equation: Equation, density: Array) -> Array:
    """Part of the way to Hartree-Fock, for a level that U moves far."""
    faint = 1e-9 * np.eye(len(density))  # fills an undamped state by half
    for _ in range(_MEAN_FIELD_STEPS):
        retarded = equation.retarded + equation.interaction.mean_field(density) - 2j * faint
        density = density + _MEAN_FIELD_MIXING * (
            steady_density(retarded, equation.gain + faint) - density
        )
    return density


def _solutions(closure: Closure, one_body: Array, two_body: Array) -> Iterator[tuple[Array, Array]]:
    """Scaled so that a jump changes ⟨X⟩ by about as much as an occupation."""
    if not len(one_body):
        return
    for one, two in zip(*closure.solve(one_body, two_body), strict=True):
        size = max(np.linalg.norm(one), np.linalg.norm(two, np.inf))
        if 0 < size < np.inf:
            yield pack_hermitian(one / size), pack_hermitian(two / size)
