"""Physical answers from other methods: integrals at U = 0, and rate equations.

They share nothing with the package but the leads' Δ(ω).
"""

import numpy as np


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


def sequential_current(interaction, level, gammas, mus, temperature):
    """Of an Anderson dot, from rate equations for 0, 1 and 2 electrons."""
    rates = 2 * np.array(gammas)[:, None]
    filled = 1 / (
        1 + np.exp((np.array([level, level + interaction]) - np.array(mus)[:, None]) / temperature)
    )
    adding, removing = rates * filled * [2, 1], rates * (1 - filled) * [1, 2]
    weights = np.cumprod([1, *(adding.sum(axis=0) / removing.sum(axis=0))])
    return (adding[0] @ weights[:2] - removing[0] @ weights[1:]) / weights.sum()
