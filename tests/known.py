"""Physical answers from other methods: integrals at U = 0, QuTiP's HEOM, and rate equations.

They share nothing with the package but the leads' Δ(ω).
"""

import itertools
import warnings

import numpy as np
from scipy.sparse import identity, linalg, vstack

import gpuamea


def _nodes(problem, panels=3000):
    """Gauss nodes that cover the bands, and are dense near the Fermi edges and the levels."""
    edges = problem.all_leads.breakpoints()
    reach = 3 * np.abs(problem.model.general().one_body()).sum(axis=-1).max()
    reach += 3 * problem.all_leads.resonance_width()
    edges = np.union1d(edges, np.linspace(-reach, reach, panels).clip(edges[0], edges[-1]))
    x, w = np.polynomial.legendre.leggauss(3)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (x + 1)).ravel(), (halves * w).ravel()


def free_green(problem, omega):
    """[spin, frequency, a, b]"""
    h = problem.model.general().one_body()
    inverse = omega[:, None, None] * np.eye(h.shape[-1]) - h[:, None] + 0j
    for lead, orbital in zip(problem.leads, problem.lead_orbitals, strict=True):
        inverse[..., orbital, orbital] -= lead.retarded(omega)
    return np.linalg.inv(inverse)


def free(problem):
    """Landauer's currents, Lesovik's noise for two leads, and the occupations [orbital, spin]."""
    (omega, weights), places = _nodes(problem), list(problem.lead_orbitals)
    parts = np.array([lead.imaginary_parts(omega) for lead in problem.leads])
    gamma = -parts[:, 0]
    filled = 0.5 + parts[:, 1] / (4 * np.maximum(gamma, 1e-300))
    squares = np.abs(free_green(problem, omega)[..., places]) ** 2
    passing = 4 * np.einsum("swij,iw,jw->sijw", squares[:, :, places], gamma, gamma)
    flows = np.einsum("sijw,ijw->iw", passing, filled[:, None] - filled) / (2 * np.pi)
    mus = np.array([(lead.thermal() or (np.nan,))[0] for lead in problem.leads])
    found = {
        "occupation": np.einsum("swai,iw,w->as", squares, gamma * filled, weights) / np.pi,
        "currents": flows @ weights,
        "heat_currents": (flows * (omega - mus[:, None])) @ weights,
    }
    if len(places) == 2:
        t, (f, g) = passing[:, 0, 1], filled
        density = t * (f * (1 - f) + g * (1 - g)) + t * (1 - t) * (f - g) ** 2
        found["noise"] = density.sum(axis=0) @ weights / (2 * np.pi)
    return found


def centred_lorentzian(gamma, half_width, mu, temperature):
    """QuTiP's band is centred on μ."""
    if mu == 0:
        return gpuamea.Lorentzian(gamma=gamma, half_width=half_width, temperature=temperature)
    x = np.tan(np.linspace(-1.568, 1.568, 1201))
    return gpuamea.TabulatedLead(
        mu + half_width * x, -gamma / (1 + x**2), mu=mu, temperature=temperature
    )


def heom(impurity, bands, orbitals, depth=2, poles=3):
    """For `bands` as the arguments of `centred_lorentzian`."""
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
        LorentzianPadeBath(
            modes[spin * count + orbital], 2 * gamma, width, mu, heat, poles, tag=lead
        )
        for lead, ((gamma, width, mu, heat), orbital) in enumerate(
            zip(bands, orbitals, strict=True)
        )
        for spin in range(len(h))
    ]
    solver = HEOMSolver(hamiltonian, baths, depth)

    # QuTiP's own steady state factorises the hierarchy, which takes far longer than this.
    matrix, size = solver.rhs(0).to("csr").data.as_scipy(), hamiltonian.shape[0]
    trace = type(matrix)(
        ([1.0] * size, range(0, size * size, size + 1), [0, size]), (1, matrix.shape[1])
    )
    matrix = vstack([trace, matrix[1:]]).tocsr()
    blocks = matrix.tocoo()
    own = blocks.row // size**2 == blocks.col // size**2
    near = type(blocks)((blocks.data[own], (blocks.row[own], blocks.col[own])), blocks.shape)
    near = linalg.splu((near - 0.3 * identity(near.shape[0])).tocsc())
    source = np.eye(1, matrix.shape[0], dtype=complex)[0]
    guide = linalg.LinearOperator(matrix.shape, near.solve, dtype=complex)
    state, failed = linalg.gmres(matrix, source, M=guide, rtol=1e-8, restart=150, maxiter=20)
    assert not failed
    state = state.reshape(-1, size, size).mT

    def mean(operator, place=0):
        return np.trace(operator.full() @ state[place])

    currents = np.zeros(len(bands))
    for place, label in enumerate(solver.ados.labels):
        if sum(label) == 1:
            (exponent,) = solver.ados.exps(label)
            filling = exponent.type == exponent.types["+"]
            flow = mean(exponent.Q, place) if filling else -mean(exponent.Q.dag(), place)
            currents[exponent.tag] += (1j * flow).real
    return {
        "occupation": np.array([mean(n).real for n in numbers]).reshape(len(h), count).T,
        "pair": mean(numbers[0] * numbers[1]).real,
        "currents": currents,
    }


def sequential_current(interaction, level, gammas, mus, temperature):
    """Of an Anderson dot, from rate equations for 0, 1 and 2 electrons."""
    rates = 2 * np.array(gammas)[:, None]
    filled = 1 / (
        1 + np.exp((np.array([level, level + interaction]) - np.array(mus)[:, None]) / temperature)
    )
    adding, removing = rates * filled * [2, 1], rates * (1 - filled) * [1, 2]
    weights = np.cumprod([1, *(adding.sum(axis=0) / removing.sum(axis=0))])
    return (adding[0] @ weights[:2] - removing[0] @ weights[1:]) / weights.sum()
