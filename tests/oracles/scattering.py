"""Free orbitals between leads with couplings, by their scattering matrix.

Each lead is one channel with Δ_ab = (1 ± p) t_a Δ t_b*. Only the function Δ(ω) is the package's.
"""

import numpy as np


def _nodes(leads, panels=1500):
    edges = np.unique(np.concatenate([lead.breakpoints() for lead in leads]))
    edges = np.union1d(edges, np.linspace(-6, 6, panels).clip(edges[0], edges[-1]))
    x, w = np.polynomial.legendre.leggauss(3)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (x + 1)).ravel(), (halves * w).ravel()


def _couplings(leads, spin):
    """[orbital, lead]"""
    sign = 1 - 2 * spin
    return np.transpose(
        [np.multiply(lead.couplings, np.sqrt(1 + sign * lead.polarization)) for lead in leads]
    )


def green(hamiltonian, leads, omega, spin=0):
    """[frequency, a, b]"""
    t, deltas = _couplings(leads, spin), np.transpose([lead.retarded(omega) for lead in leads])
    delta = np.einsum("al,wl,bl->wab", t, deltas, t.conj())
    return np.linalg.inv(omega[:, None, None] * np.eye(len(t)) - hamiltonian - delta)


def scattering(hamiltonian, leads, spins=1):
    """Landauer's currents, Büttiker's noise of the first lead, and ⟨c_a†c_b⟩ as [spin, a, b]."""
    omega, weights = _nodes(leads)
    gamma = -np.transpose([lead.retarded(omega).imag for lead in leads])
    mus, temperatures = np.transpose([(lead.mu, lead.temperature) for lead in leads])
    filled = (1 - np.tanh((omega[:, None] - mus) / (2 * temperatures))) / 2
    found = {"one_body": [], "currents": 0, "heat_currents": 0, "noise": 0}
    for spin in range(spins):
        doors = _couplings(leads, spin) * np.sqrt(np.maximum(gamma, 0))[:, None]
        waves = green(hamiltonian, leads, omega, spin) @ doors
        matrix = np.eye(len(leads)) - 2j * doors.conj().mT @ waves
        flows = (filled - np.einsum("wij,wj->wi", np.abs(matrix) ** 2, filled)) / (2 * np.pi)
        current = -matrix[:, 0, :, None].conj() * matrix[:, 0, None]
        current[:, 0, 0] += 1
        noise = np.einsum("wij,wi,wj->w", np.abs(current) ** 2, filled, 1 - filled) / (2 * np.pi)
        density = np.einsum("wal,wbl,wl,w->ab", waves.conj(), waves, filled, weights) / np.pi
        found["one_body"].append(density)
        found["currents"] += weights @ flows
        found["heat_currents"] += weights @ (flows * (omega[:, None] - mus))
        found["noise"] += weights @ noise
    return {name: np.array(values) for name, values in found.items()}
