"""Matrix leads, and what they and their baths do to orbitals without interaction."""

import numpy as np

from gpuamea import FlatBand, Lorentzian, Semicircle, TabulatedLead
from gpuamea.base.arrays import adjoint
from gpuamea.base.quadrature import nodes_and_weights
from gpuamea.baths.scales import EnergyScales
from gpuamea.models.leads.channels import blocks_of
from gpuamea.models.leads.lead import LESSER_AND_GREATER, LeadSum


def hermitian(random, size):
    matrix = random.normal(size=(size, size, 2)) @ [1, 1j]
    return (matrix + adjoint(matrix)) / np.sqrt(8 * size)


def in_channels(lead):
    """As a problem hands it to the fit."""
    members = lead.leads if isinstance(lead, LeadSum) else (lead,)
    (block,) = blocks_of([member.outline() for member in members])
    return lead.transformed(block.readers)


def three_leads(seed, bias, temperature, size=2):
    """Each has rank one, a shape of its own and complex couplings."""
    random = np.random.default_rng(seed)
    shapes = (FlatBand, 12), (Semicircle, 6), (Lorentzian, 3), (Semicircle, 9), (FlatBand, 5)
    leads = []
    for (shape, width), side in zip(shapes[: size + 1], (1, -1, 0, 1, -1), strict=False):
        couplings = random.normal(size=(size, 2)) @ [1, 1j]
        leads.append(
            shape(
                gamma=random.uniform(0.4, 1),
                half_width=width,
                mu=side * bias / 2,
                temperature=temperature,
                couplings=couplings / np.linalg.norm(couplings),
            )
        )
    return in_channels(LeadSum(tuple(leads)))


def cluster(seed, temperature, size=2):
    """The corner of the Green's function of a few sites, which are broadened by semicircles."""
    random, omega = np.random.default_rng(seed), np.linspace(-7, 7, 561)
    broadening = Semicircle(gamma=1.0, half_width=7).retarded(omega)
    shifted = (omega - broadening)[:, None, None] * np.eye(3 * size)
    green = np.linalg.inv(shifted - 2.5 * hermitian(random, 3 * size))
    return in_channels(TabulatedLead(omega, 1.5 * green[:, :size, :size], temperature=temperature))


def orbitals_for(lead, seed):
    """A Hamiltonian with an orbital for each channel, and its scales."""
    hamiltonian = hermitian(np.random.default_rng(seed + 100), lead.size)
    widths = -np.linalg.eigvals(hamiltonian + lead.matrix_retarded(np.array([0.3j]))[0]).imag
    levels = tuple(np.linalg.eigvalsh(hamiltonian).tolist())
    return hamiltonian, EnergyScales(
        widths.min(), widths.max(), levels, transitions=levels, widths=(widths.mean(),) * lead.size
    )


def with_lead(hamiltonian, lead):
    """<c†_b c_a> as [a, b], from the integral of G Γ^< G†/π."""
    omega, weights = nodes_and_weights(np.union1d(lead.breakpoints(), np.linspace(-6, 6, 121)), 4)
    shifted = omega[:, None, None] * np.eye(lead.size) - hamiltonian
    green = np.linalg.inv(shifted - lead.matrix_retarded(omega))
    lesser = np.tensordot(LESSER_AND_GREATER[0], lead.matrix_parts(omega), 1)
    return np.tensordot(weights, green @ lesser @ adjoint(green), 1) / np.pi


def with_bath(hamiltonian, bath):
    """The same from Lyapunov's equation, i(MD − DM†) = 2Γ2."""
    size = len(hamiltonian)
    matrix = np.block([[hamiltonian, adjoint(bath.columns)], [bath.columns, bath.matrix()]])
    identity, gain = np.eye(len(matrix)), np.pad(bath.gamma2, (size, 0))
    operator = 1j * (np.kron(matrix, identity) - np.kron(identity, matrix.conj()))
    return np.linalg.solve(operator, 2 * gain.ravel()).reshape(matrix.shape)[:size, :size]


def current(hamiltonian, one_body):
    """From the second orbital to the first."""
    return 2 * (hamiltonian[0, 1] * one_body[1, 0]).imag
