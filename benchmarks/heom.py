"""QuTiP's hierarchical equations of motion, for an impurity between Lorentzian leads."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse import linalg

import gpuamea
from gpuamea.base.arrays import Array
from gpuamea.models.leads.lead import Lead

Band = tuple[float, float, float, float]  # Γ, the half-width, μ and T


def centred_lorentzian(gamma: float, half_width: float, mu: float, temperature: float) -> Lead:
    """The same lead for gpuamea: QuTiP's band is centred on μ."""
    if mu == 0:
        return gpuamea.Lorentzian(gamma=gamma, half_width=half_width, temperature=temperature)
    x = np.tan(np.linspace(-1.568, 1.568, 1201))
    return gpuamea.TabulatedLead(
        mu + half_width * x, -gamma / (1 + x**2), mu=mu, temperature=temperature
    )


def heom(
    impurity: gpuamea.Impurity,
    bands: Sequence[Band],
    orbitals: Sequence[Any],
    depth: int,
    poles: int,
    precision: float = 1e-8,
) -> dict[str, Any]:
    """The steady `occupation` [orbital, spin], the `pair` density of the first two modes, and the
    `currents` out of each lead. A lead has an orbital, or a list of couplings."""
    hierarchy = _Hierarchy(impurity, bands, orbitals, depth, poles)
    state = hierarchy.members(_steady_state(hierarchy.generator, hierarchy.size, precision))
    return {
        "occupation": hierarchy.occupations(state).reshape(-1, impurity.orbitals).T,
        "pair": _mean(hierarchy.numbers[0] * hierarchy.numbers[1], state[0]).real,
        "currents": hierarchy.currents(state),
    }


def heom_transient(
    impurity: gpuamea.Impurity,
    bands: Sequence[Band],
    orbitals: Sequence[Any],
    start: Sequence[int],
    times: Array,
    depth: int,
    poles: int,
    precision: float = 1e-7,
) -> dict[str, Array]:
    """`occupation` [time, mode] and the `currents` out of each lead [time, lead]. At time 0 the
    modes have the occupations `start`, spin up first, and are coupled to leads in equilibrium."""
    hierarchy = _Hierarchy(impurity, bands, orbitals, depth, poles)
    solution = solve_ivp(
        lambda _, vector: hierarchy.generator @ vector,
        (0, times[-1]),
        hierarchy.uncoupled(start),
        t_eval=times,
        rtol=precision,
        atol=precision / 100,
    )
    if not solution.success:
        raise ArithmeticError(f"the hierarchy could not be integrated: {solution.message}")
    states = [hierarchy.members(vector) for vector in solution.y.T]
    return {
        "occupation": np.array([hierarchy.occupations(state) for state in states]),
        "currents": np.array([hierarchy.currents(state) for state in states]),
    }


def _kanamori(numbers: gpuamea.Kanamori, up: Sequence[Any], down: Sequence[Any]) -> Any:
    """From the annihilators of each spin."""
    hund, total = numbers.hund, 0
    for a_up, a_down in zip(up, down, strict=True):
        total += numbers.interaction * a_up.dag() * a_up * a_down.dag() * a_down
    for a, b in itertools.permutations(range(len(up)), 2):
        for one, other in itertools.product((up, down), repeat=2):
            strength = numbers.between_orbitals - (hund if one is other else 0)
            total += strength / 2 * one[a].dag() * one[a] * other[b].dag() * other[b]
        total += hund * up[a].dag() * down[a].dag() * down[b] * up[b]
        total -= hund * up[a].dag() * down[a] * down[b].dag() * up[b]
    return total


class _Hierarchy:
    """Its first member is the impurity's density matrix, and `generator` acts on all of them."""

    def __init__(
        self,
        impurity: gpuamea.Impurity,
        bands: Sequence[Band],
        orbitals: Sequence[Any],
        depth: int,
        poles: int,
    ) -> None:
        with warnings.catch_warnings(action="ignore"):
            import qutip
            from qutip.solver.heom import HEOMSolver, LorentzianPadeBath

        count, h = impurity.orbitals, impurity.one_body()
        modes = [qutip.fdestroy(len(h) * count, k) for k in range(len(h) * count)]
        self.numbers = [c.dag() * c for c in modes]
        strengths = np.tile(impurity.interaction, (len(h),) * 2)
        hamiltonian = 0 * modes[0]
        for spin, a, b in np.ndindex(h.shape):
            hamiltonian += h[spin, a, b] * modes[spin * count + a].dag() * modes[spin * count + b]
        for i, j in itertools.combinations(range(len(modes)), 2):
            hamiltonian += strengths[i, j] * self.numbers[i] * self.numbers[j]
        if impurity.kanamori:
            hamiltonian += _kanamori(impurity.kanamori, modes[:count], modes[count:])
        baths = []
        for (lead, (gamma, *rest)), spin in itertools.product(enumerate(bands), range(len(h))):
            place = orbitals[lead]
            couplings = np.conj(place) if np.ndim(place) else np.eye(count)[place]
            touched = sum(t * modes[spin * count + a] for a, t in enumerate(couplings) if t)
            baths.append(LorentzianPadeBath(touched, 2 * gamma, *rest, poles, tag=lead))
        solver = HEOMSolver(hamiltonian, baths, depth)
        self.generator = solver.rhs(0).to("csr").data.as_scipy()
        self.size, self.leads = hamiltonian.shape[0], len(bands)
        self.first_level = {
            place: solver.ados.exps(label)[0]
            for place, label in enumerate(solver.ados.labels)
            if sum(label) == 1
        }

    def uncoupled(self, pattern: Sequence[int]) -> Array:
        """The vector of an impurity with these occupations that has not yet met its leads."""
        matches = [n.diag() == filled for n, filled in zip(self.numbers, pattern, strict=True)]
        vector = np.zeros(self.generator.shape[0], complex)
        vector[: self.size**2] = np.diag(np.all(matches, axis=0)).ravel()
        return vector

    def members(self, vector: Array) -> Array:
        """[member of the hierarchy, row, column]"""
        return np.asarray(vector.reshape(-1, self.size, self.size).mT)

    def occupations(self, state: Array) -> Array:
        return np.array([_mean(n, state[0]).real for n in self.numbers])

    def currents(self, state: Array) -> Array:
        currents = np.zeros(self.leads)
        for place, exponent in self.first_level.items():
            filling = exponent.type == exponent.types["+"]
            operator = exponent.Q if filling else -exponent.Q.dag()
            currents[exponent.tag] -= _mean(operator, state[place]).imag
        return currents


def _mean(operator: Any, member: Array) -> complex:
    return complex(np.trace(operator.full() @ member))


def _steady_state(generator: Any, size: int, precision: float) -> Array:
    """By GMRES. QuTiP's own method factorises the whole hierarchy, which takes far longer."""
    diagonal = range(0, size * size, size + 1)
    trace = sparse.csr_matrix(([1.0] * size, diagonal, [0, size]), (1, generator.shape[1]))
    matrix = sparse.vstack([trace, generator[1:]]).tocsr()
    entries = matrix.tocoo()
    own = entries.row // size**2 == entries.col // size**2
    blocks = sparse.csc_matrix(
        (entries.data[own], (entries.row[own], entries.col[own])), matrix.shape
    )
    near = linalg.splu(blocks - 0.3 * sparse.identity(matrix.shape[0], format="csc"))
    guide = linalg.LinearOperator(matrix.shape, near.solve, dtype=complex)
    source = np.eye(1, matrix.shape[0], dtype=complex)[0]
    state, failed = linalg.gmres(matrix, source, M=guide, rtol=precision, restart=150, maxiter=20)
    if failed:
        raise ArithmeticError("the hierarchy's steady state did not converge")
    return np.asarray(state)
