"""An impurity without interaction that is coupled to its leads at time 0.

Every annihilator then evolves linearly, c(t) = exp(−iHt) c, with the one-body matrix H of impurity
and leads together. The start is diagonal in the impurity's orbitals and in the leads' levels, with
the occupations n_k. So for any two modes a and b,

    ⟨a†b⟩(t) = Σ_k n_k u_k(a) u_k(b)*,    with u(a) = exp(iHt) a.

The sum over a lead's levels is an integral over ω. Its Gauss nodes resolve exp(iωt) up to the last
time, so the result is that of the continuum, bound states included.
"""

import numpy as np
from scipy import sparse
from scipy.special import jv

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PHASE_PER_PANEL = 8  # eight nodes integrate that many radians of exp(iωt) to 1e-8
_TAIL = 10  # in widths of the band; a Lorentzian's weight beyond changes results by about 1e-5


def lead_levels(lead, step, tail=_TAIL):
    """Gauss nodes ω_k on panels no wider than `step`, the couplings v_k with
    Γ(ω) = π Σ v_k² δ(ω − ω_k), and the occupations f(ω_k)."""
    reach = tail * np.abs(lead.band()).max()
    edges = np.unique(lead.breakpoints().clip(-reach, reach))
    edges = np.union1d(edges, np.arange(edges[0], edges[-1], step))
    halves = np.diff(edges)[:, None] / 2
    omega, weights = (edges[:-1, None] + halves * (_NODES + 1)).ravel(), (halves * _WEIGHTS).ravel()
    retarded, keldysh = lead.imaginary_parts(omega)
    filled = 0.5 - keldysh / (4 * np.minimum(retarded, -1e-300))
    return omega, np.sqrt(-retarded * weights / np.pi), filled


def free_transient(problem, start, times, refinement=1):
    """`occupation` as [time, mode] and the `currents` out of each lead as [time, lead].

    `start` holds the occupations of the impurity's modes, spin up first. A larger `refinement`
    makes the panels narrower and the tails longer by that factor.
    """
    impurity = problem.model.general()
    if np.any(impurity.interaction):
        raise ValueError("the closed form holds only without interaction")
    step = _PHASE_PER_PANEL / (refinement * max(times))
    leads = [lead_levels(lead, step, refinement * _TAIL) for lead in problem.leads]
    one_body = impurity.one_body()
    spins = [
        _one_spin(h, pattern, leads, list(problem.lead_orbitals), times)
        for h, pattern in zip(one_body, np.reshape(start, (len(one_body), -1)), strict=True)
    ]
    occupations, currents = zip(*spins, strict=True)
    return {"occupation": np.hstack(occupations), "currents": np.sum(currents, axis=0)}


def _one_spin(h, pattern, leads, contacts, times):
    """A lead's current is 2 Im ⟨c†B⟩, where c is the orbital that it touches, and B = Σ v_k c_k."""
    orbitals = len(h)
    levels, couplings, filled = zip(*leads, strict=True)
    lead_modes = sparse.block_diag([v[:, None] for v in couplings])  # B, as [level, lead]
    hops = sparse.csr_array(lead_modes @ np.eye(orbitals)[contacts])
    diagonal = sparse.diags_array(np.concatenate(levels))
    hamiltonian = sparse.block_array([[sparse.csr_array(h), hops.T], [hops, diagonal]]).tocsr()
    bound = max(np.linalg.norm(h, 2), abs(diagonal.data).max()) + sparse.linalg.norm(hops)

    at_start = np.concatenate([pattern, *filled])
    modes = sparse.block_diag([np.eye(orbitals), lead_modes]).toarray() + 0j
    occupations, currents = [], []
    for duration in np.diff(times, prepend=0):
        modes = _propagated(hamiltonian / bound, modes, bound * duration)
        correlations = (modes.T * at_start) @ modes.conj()
        occupations.append(np.diag(correlations)[:orbitals].real)
        currents.append(2 * np.diag(correlations[contacts, orbitals:]).imag)
    return np.array(occupations), np.array(currents)


def _propagated(matrix, vectors, time):
    """exp(iMt) = J₀(t) + 2 Σ iⁿ Jₙ(t) Tₙ(M), for a matrix M whose eigenvalues lie within ±1."""
    orders = np.arange(1, int(time + 10 * np.cbrt(time)) + 10)  # Jₙ(t) is below 1e-12 beyond
    total, previous, present = jv(0, time) * vectors, vectors, matrix @ vectors
    for coefficient in 2 * 1j ** (orders % 4) * jv(orders, time):
        total += coefficient * present
        previous, present = present, 2 * (matrix @ present) - previous
    return total
