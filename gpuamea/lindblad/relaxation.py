"""Whether a system has one steady state, and the time scales on which it gets there."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpuamea.base.arrays import Array, hermitian_part
from gpuamea.base.errors import Undamped
from gpuamea.lindblad.system import Dynamics
from gpuamea.operators.algebra import commutator, one_body

# Set by judgement:
DARK = 1e-12  # a decay rate below this fraction of the largest energy is none
_WORST_CONDITION, _LEAST_DAMPING = 50, 1e-9  # of an eigenbasis that needs no nudge
_NUDGES = (0, *np.geomspace(1e-3, 1, 7))  # by default of the largest entry; the first that helps
_OPENED = 100  # times faster must a state decay in a mean field, for that to be the better guess
_DARK_GUESS = 1e-2  # of the largest rate: the decay of a state that even a mean field leaves dark
_TAKES_PART = 1e-6  # of the largest weight in a conserved operator, for a mode to be named


@dataclass(frozen=True)
class Relaxation:
    """Estimates from the system without interaction."""

    density: Array  # D_ij = ⟨c_j†c_i⟩
    time: float  # in which the slowest density decays by 1/e
    jump_rate: float
    energy_spread: float  # of a typical state, which sets the length of a Krylov step


def steady_density(retarded: Array, gain: Array) -> Array:
    """D_ij = ⟨c_j†c_i⟩ without interaction: i(M D − D M†) = 2Γ2, for one Γ2 or a stack."""
    identity = np.eye(len(retarded))  # small enough to solve directly, which saves importing SciPy
    equations = 1j * (np.kron(retarded, identity) - np.kron(identity, retarded.conj()))
    sources = 2 * gain.reshape(-1, retarded.size).T
    return hermitian_part(np.linalg.solve(equations, sources).T.reshape(gain.shape))


def slowest_rate(retarded: Array) -> float:
    return float(-np.linalg.eigvals(retarded).imag.max())


def _irregular(count: int) -> Array:
    """Numbers between 0 and 1 that share no symmetry with any system."""
    return np.asarray(np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2 % 1)


def eigenbasis(
    retarded: Array, unit: float | None = None, worst: float = _WORST_CONDITION
) -> tuple[Array, Array, Array]:
    """The eigenvalues and eigenvectors of M + diag(nudge), and that nudge. It is zero unless M has
    an undamped state, or is so close to an exceptional point that the vectors' condition exceeds
    the `worst`. It is at most the `unit`. M is in units of the energy scale."""
    for size in _NUDGES:
        nudge = size * (unit or np.abs(retarded).max()) * (_irregular(len(retarded)) - 0.3j)
        levels, vectors = np.linalg.eig(retarded + np.diag(nudge))
        if np.linalg.cond(vectors) < worst and levels.imag.max() < -_LEAST_DAMPING:
            break
    return levels, vectors, nudge


def energy_spread(dynamics: Dynamics) -> float:
    """The standard deviation of H_eff over all states of half filling."""
    size = dynamics.system.modes
    traceless = dynamics.effective - np.trace(dynamics.effective) * np.eye(size) / size
    variance = np.sum(np.abs(traceless) ** 2) / 4 + np.sum(dynamics.interaction.sizes**2) / 32
    return float(np.sqrt(variance))


def relaxation(dynamics: Dynamics) -> Relaxation:
    """Raises InputError where dissipation leaves the steady state open."""
    retarded = _relaxing(dynamics)
    density = steady_density(retarded, dynamics.gain)
    holes = np.eye(len(density)) - density
    rate = 2 * np.trace(dynamics.loss @ density + dynamics.gain @ holes).real
    time = relaxation_time(dynamics)
    return Relaxation(density, time, max(float(rate), 0.0), energy_spread(dynamics))


def relaxation_time(dynamics: Dynamics) -> float:
    """The `time` of its `relaxation`, which is far cheaper than the rest."""
    return 0.5 / slowest_rate(_relaxing(dynamics))


@lru_cache(maxsize=2)  # the next question is usually about the same system
def _relaxing(dynamics: Dynamics) -> Array:
    """The M of a system without interaction that relaxes about as this one does."""
    require_steady_state(dynamics)
    retarded = dynamics.retarded
    # Only the interaction may open a dark state. A mean field of irregular occupations stands in.
    occupations = _irregular(len(retarded))
    mean_field = retarded + dynamics.interaction.mean_field(np.diag(occupations))
    if slowest_rate(mean_field) > _OPENED * slowest_rate(retarded):
        retarded = mean_field
    if slowest_rate(retarded) <= DARK * dynamics.energy_scale:
        damping = _DARK_GUESS * np.abs(dynamics.loss + dynamics.gain).max()
        retarded = retarded - 1j * damping * np.eye(len(retarded))
    return retarded


def require_steady_state(dynamics: Dynamics) -> None:
    """Refuses a system that conserves some Σ Q_ij c_i†c_j: its steady state is not unique."""
    rates = dynamics.loss + dynamics.gain
    undamped = [modes for modes in dynamics.charges if not rates[modes].any()]
    if undamped:
        involved, what = np.concatenate(undamped).tolist(), "modes"
    elif (weights := _conserved_weights(dynamics)).any():
        involved = np.flatnonzero(weights > _TAKES_PART * weights.max()).tolist()
        what = "a combination of modes"
    else:
        return
    error = Undamped(
        f"no dissipation reaches {what} {involved}, so there is no unique steady state; "
        "couple them to a damped mode, or remove them"
    )
    error.modes = tuple(involved)
    raise error


def _conserved_weights(dynamics: Dynamics) -> Array:
    """How much each mode takes part in one-body operators that commute with H and all jumps."""
    size, interaction = dynamics.system.modes, dynamics.interaction / dynamics.energy_scale
    alone = dynamics.retarded / dynamics.energy_scale + interaction.on_one_particle
    levels, vectors = np.linalg.eig(alone)
    dark = np.linalg.qr(vectors[:, -levels.imag < DARK])[0]
    if not dark.size:
        return np.zeros(size)
    candidates = np.einsum("ia,jb->abij", dark, dark.conj()).reshape(-1, size, size)
    on_pairs = [commutator(one_body(own), interaction.terms).coefficients for own in candidates]
    products = list({product: None for terms in on_pairs for product in terms})
    commutators = np.hstack(
        [
            (alone @ candidates - candidates @ alone).reshape(len(candidates), -1),
            [[terms.get(product, 0) for product in products] for terms in on_pairs],
        ]
    )
    left, singular, _ = np.linalg.svd(commutators, full_matrices=False)
    conserved = np.tensordot(left[:, singular < np.sqrt(DARK)].conj().T, candidates, 1)
    return np.asarray(np.sum(np.abs(conserved) ** 2, axis=(0, 1)))
