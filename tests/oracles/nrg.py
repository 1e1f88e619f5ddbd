"""The Anderson impurity in equilibrium, by the full-density-matrix NRG.

The sites of a Wilson chain are added one by one. Each step is a *shell*: it is diagonalised, its
low states are *kept* for the next, and the others are *discarded*. The discarded states of all
shells form a complete basis (Anders and Schiller), in which the thermal density matrix is written
(Weichselbaum and von Delft). Every result is a sum over discrete poles, so nothing is broadened.

A *sector* is a pair (N↑, N↓). An operator is a dictionary from the sector that it acts on to a
matrix. In a product state, the creators of the newest site stand to the left, and ↑ before ↓.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from tests.oracles.wilson import wilson_chain

SPINS = (0, 1)
SITE_STATES = ((0, 0), (1, 0), (0, 1), (1, 1))
_LAST_SCALE = 1 / 30  # the chain ends where its hoppings have fallen to this fraction of T
_DEGENERATE = 1e-3  # states that are closer than this fraction of the hopping are kept together


@dataclass(frozen=True)
class Settings:
    """Wilson's Λ, the number of twisted grids to average over, and the states to keep."""

    ratio: float = 4.0
    twists: int = 2
    kept: int = 900


@dataclass(frozen=True)
class Equilibrium:
    occupation: np.ndarray  # n↑ and n↓
    double_occupancy: float
    conductance: float  # in e²/h, between two leads that have half of Γ(ω) each
    green: complex  # G↑(iπT)


@dataclass(frozen=True)
class Block:
    """One sector of a shell. `rows` says where each state of the new site lies in `vectors`."""

    rows: dict
    energies: np.ndarray  # ascending, from the shell's ground state
    vectors: np.ndarray
    kept: int


@dataclass(frozen=True)
class Shell:
    blocks: dict
    ground_energy: float  # above that of the shell before
    annihilators: list  # of the impurity, for each spin, between all states of the shell


def anderson(interaction, level, field, band, temperature, settings=None):
    """H = Σ_σ (ε − σB) n_σ + U n↑n↓, in a `wilson.Band` that holds the Γ(ω) of all leads."""
    settings = settings or Settings()
    energies = {
        (up, down): (level - field) * up + (level + field) * down + interaction * up * down
        for up, down in SITE_STATES
    }
    span = max(-band.low, band.high) / (_LAST_SCALE * temperature)
    sites = 2 + int(2 * np.log(span) / np.log(settings.ratio))
    results = []
    for twist in (np.arange(settings.twists) + 0.5) / settings.twists:
        chain = wilson_chain(band, settings.ratio, twist, sites)
        shells = _diagonalise_chain(energies, chain, settings.kept)
        results.append(_measure(shells, band, temperature))
    up, down, double, conductance, green = np.mean(results, axis=0)
    return Equilibrium(np.array([up.real, down.real]), double.real, conductance.real, green)


def _without(sector, spin):
    up, down = sector
    return (up, down - 1) if spin else (up - 1, down)


def _before(sector, state):
    """The sector of the shorter chain, if the new site is in `state`."""
    return sector[0] - state[0], sector[1] - state[1]


def _site_sign(state, spin):
    """Of taking `spin` from a site: ↓ has to pass ↑."""
    return -1.0 if spin and state[0] else 1.0


def _parity(state):
    """The sign with which an operator of the shorter chain passes the new site."""
    return (-1.0) ** sum(state)


def _diagonalise_chain(impurity_energies, chain, most_kept):
    energies = {state: np.array([energy]) for state, energy in impurity_energies.items()}
    impurity = [
        {state: np.array([[_site_sign(state, spin)]]) for state in SITE_STATES if state[spin]}
        for spin in SPINS
    ]
    last_site, shells = impurity, []
    for site, (site_energy, hopping) in enumerate(zip(*chain, strict=True)):
        rows = _product_basis(energies)
        spectra = {
            sector: np.linalg.eigh(
                _hamiltonian(sector, own, energies, last_site, site_energy, hopping)
            )
            for sector, own in rows.items()
        }
        ladder = np.sort(np.concatenate([values for values, _ in spectra.values()]))
        is_last = site == len(chain[0]) - 1
        cutoff = -np.inf if is_last else _cutoff(ladder, most_kept, _DEGENERATE * hopping)
        blocks = {
            sector: Block(rows[sector], values - ladder[0], vectors, int(np.sum(values <= cutoff)))
            for sector, (values, vectors) in spectra.items()
        }
        annihilators = [_carried_over(impurity[spin], spin, blocks) for spin in SPINS]
        shells.append(Shell(blocks, ladder[0], annihilators))

        energies = {sector: b.energies[: b.kept] for sector, b in blocks.items() if b.kept}
        impurity = [_kept_part(annihilators[spin], spin, blocks) for spin in SPINS]
        last_site = [_site_annihilator(spin, blocks) for spin in SPINS]
    return shells


def _product_basis(energies):
    """For each sector of the longer chain, the rows that each state of the new site takes."""
    rows, sizes = defaultdict(dict), defaultdict(int)
    for (up, down), values in energies.items():
        for state in SITE_STATES:
            sector = up + state[0], down + state[1]
            rows[sector][state] = slice(sizes[sector], sizes[sector] + len(values))
            sizes[sector] += len(values)
    return dict(rows)


def _hamiltonian(sector, rows, energies, last_site, site_energy, hopping):
    """H_before + ε n_new + t Σ_σ (f†_new,σ f_last,σ + h.c.)"""
    diagonal = [energies[_before(sector, state)] + site_energy * sum(state) for state in rows]
    matrix = np.diag(np.concatenate(diagonal))
    for spin in SPINS:
        for filled in rows:
            emptied = _without(filled, spin)
            if emptied in rows:
                sign = _site_sign(filled, spin) * _parity(emptied)
                hop = sign * hopping * last_site[spin][_before(sector, emptied)]
                matrix[rows[filled], rows[emptied]] = hop
                matrix[rows[emptied], rows[filled]] = hop.T
    return matrix


def _cutoff(ladder, most_kept, resolution):
    """The highest energy to keep. A cut through a multiplet would break its symmetry."""
    gaps = np.diff(ladder[most_kept - 1 :], append=np.inf)
    if not len(gaps):
        return np.inf
    return ladder[most_kept - 1 + np.argmax(gaps > resolution)]


def _neighbours(blocks, spin):
    """Each sector and its block, with the block that has one particle of `spin` fewer."""
    for sector, block in blocks.items():
        if (lower := blocks.get(_without(sector, spin))) is not None:
            yield sector, block, lower


def _carried_over(annihilator, spin, blocks):
    """An annihilator of the shorter chain, between the eigenstates of the longer one."""
    carried = {}
    for sector, block, lower in _neighbours(blocks, spin):
        carried[sector] = np.zeros((len(lower.energies), len(block.energies)))
        for state in block.rows.keys() & lower.rows.keys():
            matrix = _parity(state) * annihilator[_before(sector, state)]
            left, right = lower.vectors[lower.rows[state]], block.vectors[block.rows[state]]
            carried[sector] += left.T @ matrix @ right
    return carried


def _kept_part(annihilator, spin, blocks):
    return {
        sector: annihilator[sector][: lower.kept, : block.kept]
        for sector, block, lower in _neighbours(blocks, spin)
    }


def _site_annihilator(spin, blocks):
    """That of the new site, between the kept states."""
    annihilator = {}
    for sector, block, lower in _neighbours(blocks, spin):
        annihilator[sector] = np.zeros((lower.kept, block.kept))
        for state in block.rows:
            if state[spin]:
                left = lower.vectors[lower.rows[_without(state, spin)], : lower.kept]
                right = block.vectors[block.rows[state], : block.kept]
                annihilator[sector] += _site_sign(state, spin) * left.T @ right
    return annihilator


def _measure(shells, band, temperature):
    """n↑, n↓, d, the conductance and G↑(iπT), in one pass from the chain's end to the impurity.

    The conductance is Σ_σ ∫dω πΓ(ω) A_σ(ω) (−∂f/∂ω), after Meir and Wingreen.
    """
    reduced, excitation, conductance, green = {}, 0.0, 0.0, 0j
    for later_sites, shell in enumerate(reversed(shells)):
        degeneracy = len(SITE_STATES) ** later_sites
        densities = {}
        for sector, block in shell.blocks.items():
            boltzmann = np.exp(-(block.energies[block.kept :] + excitation) / temperature)
            densities[sector] = np.diag(np.append(np.zeros(block.kept), degeneracy * boltzmann))
            if block.kept:
                densities[sector][: block.kept, : block.kept] = reduced[sector]
        for spin in SPINS:
            omega, weights = _poles(shell, densities, spin)
            conductance += np.pi * weights @ (band.gamma(omega) * _window(omega, temperature))
            if spin == 0:
                green += weights @ (1 / (1j * np.pi * temperature - omega))
        reduced = _trace_out_site(shell.blocks, densities)
        excitation -= shell.ground_energy
    empty, up, down, double = (reduced[state].item() for state in SITE_STATES)
    partition_sum = empty + up + down + double
    return np.array([up + double, down + double, double, conductance, green]) / partition_sum


def _window(omega, temperature):
    """−∂f/∂ω"""
    decay = np.exp(-np.abs(omega) / temperature)
    return decay / (temperature * (1 + decay) ** 2)


def _poles(shell, densities, spin):
    """The frequencies and weights that a shell adds to A_σ(ω)."""
    frequencies, weights = [], []
    for sector, block, lower in _neighbours(shell.blocks, spin):
        matrix = shell.annihilators[spin][sector]
        weight = matrix * (densities[_without(sector, spin)] @ matrix + matrix @ densities[sector])
        weight[: lower.kept, : block.kept] = 0  # later shells resolve these
        frequencies.append((block.energies - lower.energies[:, None]).ravel())
        weights.append(weight.ravel())
    return np.concatenate(frequencies), np.concatenate(weights)


def _trace_out_site(blocks, densities):
    """The density matrix of the kept states of the shell before."""
    reduced = defaultdict(float)
    for sector, block in blocks.items():
        for state, rows in block.rows.items():
            vectors = block.vectors[rows]
            reduced[_before(sector, state)] += vectors @ densities[sector] @ vectors.T
    return dict(reduced)
