"""Signed baths: from a lead to poles and residues, and between those and the bath's matrices.

With M = E − i(Γ1 + Γ2) and the bath's own steady state D, for which 2Γ2 = i(MD − DM†),

    F^< + F^> = v†(z − M)⁻¹v        F^< = v†(z − M)⁻¹Dv.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpuamea.base.arrays import Array, adjoint, hermitian_part
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.signed.contour import Contour
from gpuamea.baths.signed.poles import adjust, search
from gpuamea.baths.target import Target
from gpuamea.models.bath import AuxiliaryBath, FitOptions
from gpuamea.models.leads.lead import Lead


def signed_bath(
    lead: Lead, sites: int, scales: EnergyScales | None, start: AuxiliaryBath | None = None
) -> AuxiliaryBath:
    """The best that is found, or the one nearest to `start`."""
    scales = scales or EnergyScales.of_one_level(lead)
    contour = Contour(lead, scales, sites)
    poles, residues = search(contour, sites) if start is None else adjust(contour, start.poles())
    if sites == 1:  # a negative rate would make all of Γ^< or Γ^> negative
        residues = np.maximum(residues.real, 0)
    bath = from_poles(poles, residues)
    return replace(bath, chi=Target(lead, FitOptions(), scales).chi(bath))


def contour_misfits(lead: Lead, scales: EnergyScales, bath: AuxiliaryBath) -> Array:
    """Of any bath: on a contour as fine as the problem asks for, and in the pins."""
    return _finest_contour(lead, scales).misfits(*to_poles(bath))


@lru_cache(maxsize=4)  # baths of several sizes are held against it
def _finest_contour(lead: Lead, scales: EnergyScales) -> Contour:
    return Contour(lead, scales)


def from_poles(poles: Array, residues: Array) -> AuxiliaryBath:
    """`residues` are [pole, (r^<, r^>)]. Many matrices give them, and these are well conditioned.

    Each pole is read out with a_k = √(|r^<| + |r^>|), and driven with b_k = (r^< + r^>)/a_k. The
    usual a = b would make D huge, since r^< and r^> nearly cancel at the poles of a Fermi edge. The
    eigenvectors S of M must give v = Sb and S†v = a. They differ from the identity only in the
    plane of a and b, and D from ½ only along v.
    """
    readout = np.sqrt(np.abs(residues).sum(axis=1) + 1e-24 * np.abs(residues).sum())
    drive = residues.sum(axis=1) / readout
    weight, identity = float(residues.sum().real), np.eye(len(poles))
    metric = identity - np.outer(drive, drive.conj()) / np.vdot(drive, drive)
    metric = metric + np.outer(readout, readout) / weight
    values, axes = np.linalg.eigh(metric)
    vectors = axes * np.sqrt(values) @ adjoint(axes)
    matrix, coupling = vectors * poles @ np.linalg.inv(vectors), vectors @ drive

    excess = vectors @ (residues[:, 0] / readout) - coupling / 2  # (D − ½) v
    excess -= np.vdot(coupling, excess).real / weight / 2 * coupling
    half = np.outer(excess, coupling.conj()) / weight
    density = identity / 2 + half + adjoint(half)
    gain, damping = (hermitian_part(1j * own) + 0j for own in (matrix @ density, matrix))
    energy = hermitian_part(matrix) + 0j
    return AuxiliaryBath(len(poles), np.nan, energy, coupling + 0j, damping - gain, gain)


def to_poles(bath: AuxiliaryBath) -> tuple[Array, Array]:
    poles, vectors = np.linalg.eig(bath.matrix())
    inverse = np.linalg.inv(vectors)
    readout = bath.coupling.conj() @ vectors
    rates = inverse @ np.array([bath.gamma2, bath.gamma1]) @ adjoint(inverse)
    densities = -2j * rates / (poles[:, None] - poles.conj())  # D and 1 − D in the eigenbasis
    return poles, np.asarray(readout * (densities @ readout.conj())).T
