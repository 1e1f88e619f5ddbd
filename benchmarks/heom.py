"""QuTiP's hierarchical equations of motion, for an impurity between Lorentzian leads."""

import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import gpuamea
from gpuamea.arrays import Array
from gpuamea.leads.lead import Lead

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
    orbitals: Sequence[int],
    depth: int,
    poles: int,
    precision: float = 1e-8,
) -> dict[str, Any]:
    """The steady `occupation` [orbital, spin], the `pair` density of the first two modes, and the
    `currents` out of each lead."""
    with warnings.catch_warnings(action="ignore"):
        import qutip
        from qutip.solver.heom import HEOMSolver, LorentzianPadeBath

    count, h = impurity.orbitals, impurity.one_body()
    modes = [qutip.fdestroy(len(h) * count, k) for k in range(len(h) * count)]
    numbers, strengths = [c.dag() * c for c in modes], np.tile(impurity.interaction, (len(h),) * 2)
    hamiltonian = 0 * modes[0]
    for spin, a, b in np.ndindex(h.shape):
        hamiltonian += h[spin, a, b] * modes[spin * count + a].dag() * modes[spin * count + b]
    for i, j in itertools.combinations(range(len(modes)), 2):
        hamiltonian += strengths[i, j] * numbers[i] * numbers[j]
    baths = [
        LorentzianPadeBath(modes[spin * count + orbitals[lead]], 2 * gamma, *rest, poles, tag=lead)
        for lead, (gamma, *rest) in enumerate(bands)
        for spin in range(len(h))
    ]
    solver = HEOMSolver(hamiltonian, baths, depth)
    state = _steady_state(solver.rhs(0).to("csr").data.as_scipy(), hamiltonian.shape[0], precision)

    def mean(operator: Any, place: int = 0) -> complex:
        return complex(np.trace(operator.full() @ state[place]))

    currents = np.zeros(len(bands))
    for place, label in enumerate(solver.ados.labels):
        if sum(label) == 1:
            (exponent,) = solver.ados.exps(label)
            filling = exponent.type == exponent.types["+"]
            flow = mean(exponent.Q, place) if filling else -mean(exponent.Q.dag(), place)
            currents[exponent.tag] -= flow.imag
    return {
        "occupation": np.array([mean(n).real for n in numbers]).reshape(len(h), count).T,
        "pair": mean(numbers[0] * numbers[1]).real,
        "currents": currents,
    }


def _steady_state(generator: Any, size: int, precision: float) -> Array:
    """[member of the hierarchy, row, column], by GMRES. QuTiP's own method factorises the whole
    hierarchy, which takes far longer."""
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
    return np.asarray(state.reshape(-1, size, size).mT)
