"""Signed baths: from a lead to poles and residues, and between those and the bath's matrices.

With M = E − i(Γ1 + Γ2) and the bath's own steady state D, for which 2Γ2 = i(MD − DM†),

    F^< + F^> = v†(z − M)⁻¹v        F^< = v†(z − M)⁻¹Dv.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from gpuamea.base.arrays import Array, adjoint, hermitian_part
from gpuamea.base.errors import NotSolved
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
    bath = (_scalar_bath if lead.size == 1 else _matrix_bath)(lead, sites, scales, start)
    return replace(bath, chi=Target(lead, FitOptions(), scales).chi(bath))


def _scalar_bath(
    lead: Lead, sites: int, scales: EnergyScales | None, start: AuxiliaryBath | None
) -> AuxiliaryBath:
    contour = Contour(lead, scales or EnergyScales.of_one_level(lead), sites)
    poles, residues = search(contour, sites) if start is None else adjust(contour, start.poles())
    if sites == 1:  # a negative rate would make all of Γ^< or Γ^> negative
        residues = np.maximum(residues.real, 0)
    return from_poles(poles, residues)


def _matrix_bath(
    lead: Lead, sites: int, scales: EnergyScales | None, start: AuxiliaryBath | None
) -> AuxiliaryBath:
    """The last resort is a bath for the diagonal alone, whose misfit shows what it lacks."""
    from gpuamea.baths.signed.blocks import along_rows, is_diagonal, side_by_side

    if start is not None or not is_diagonal(lead):
        try:
            return _linked_bath(lead, sites, scales or EnergyScales.of_one_level(lead), start)
        except NotSolved:
            if start is not None:
                raise
    channels = along_rows(lead, np.eye(lead.size))
    return side_by_side([_scalar_bath(own, sites, scales, None) for own in channels])


def _linked_bath(
    lead: Lead, sites: int, scales: EnergyScales, start: AuxiliaryBath | None
) -> AuxiliaryBath:
    from gpuamea.baths.signed import directions
    from gpuamea.baths.signed.matrix_contour import MatrixContour

    contour = MatrixContour(lead, scales, sites)
    if start is None:
        found = directions.search(contour, lead, scales, sites)
    else:
        poles, vectors = np.linalg.eig(start.matrix())
        readouts = contour.whitening.matrix @ adjoint(start.coupling) @ vectors
        found = directions.adjust(contour, poles, readouts.T)
    bath = from_matrix_poles(*found)
    if sites == 1:  # no rate may be negative, as for a scalar lead
        rates, axes = np.linalg.eigh([bath.gamma1, bath.gamma2])
        loss, gain = hermitian_part(axes * np.maximum(rates, 0)[:, None] @ adjoint(axes))
        bath = replace(bath, gamma1=loss, gamma2=gain)
    return replace(bath, coupling=bath.coupling @ contour.whitening.inverse)


def contour_misfits(lead: Lead, scales: EnergyScales, bath: AuxiliaryBath) -> Array:
    """Of any bath: on a contour as fine as the problem asks for, and in the pins."""
    return _finest_contour(lead, scales).misfits(*to_poles(bath))


@lru_cache(maxsize=4)  # baths of several sizes are held against it
def _finest_contour(lead: Lead, scales: EnergyScales) -> Contour:
    if lead.size == 1:
        return Contour(lead, scales)
    from gpuamea.baths.signed.matrix_contour import MatrixContour

    return MatrixContour(lead, scales)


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
    vectors = _root(metric)
    coupling = vectors @ drive

    excess = vectors @ (residues[:, 0] / readout) - coupling / 2  # (D − ½) v
    excess -= np.vdot(coupling, excess).real / weight / 2 * coupling
    return _bath(poles, vectors, coupling, np.outer(excess, coupling.conj()) / weight)


def from_matrix_poles(poles: Array, residues: Array) -> AuxiliaryBath:
    """The same for `residues` [pole, (R^<, R^>), a, b]. Those of one pole have the form u w^≶†,
    with one u. So a and b become matrices A and B, and the weight is W = AB."""
    directions = np.linalg.svd(np.concatenate(residues.swapaxes(0, 1), axis=-1))[0][..., 0]
    rows = np.einsum("ka,kpab->pkb", directions.conj(), residues)  # w^≶†
    sizes = np.linalg.norm(rows, axis=-1).sum(axis=0)
    sizes = np.sqrt(sizes + 1e-24 * sizes.sum())[:, None]
    readout, drives = (sizes * directions).T, rows / sizes
    drive = drives.sum(axis=0)
    inverse_weight, span = np.linalg.inv(hermitian_part(readout @ drive)), np.linalg.qr(drive)[0]
    metric = np.eye(len(poles)) - span @ adjoint(span) + adjoint(readout) @ inverse_weight @ readout
    vectors = _root(metric)
    coupling = vectors @ drive

    excess = vectors @ drives[0] - coupling / 2
    excess -= coupling @ inverse_weight @ hermitian_part(adjoint(coupling) @ excess) / 2
    return _bath(poles, vectors, coupling, excess @ inverse_weight @ adjoint(coupling))


def _root(matrix: Array) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.sqrt(values) @ adjoint(axes))


def _bath(poles: Array, vectors: Array, coupling: Array, half: Array) -> AuxiliaryBath:
    """With these eigenvectors of M, and D = ½ + half + half†."""
    matrix = vectors * poles @ np.linalg.inv(vectors)
    density = np.eye(len(poles)) / 2 + half + adjoint(half)
    gain, damping = (hermitian_part(1j * own) + 0j for own in (matrix @ density, matrix))
    energy, channels = hermitian_part(matrix) + 0j, coupling.size // len(poles)
    return AuxiliaryBath(
        len(poles) // channels, np.nan, energy, coupling + 0j, damping - gain, gain
    )


def to_poles(bath: AuxiliaryBath) -> tuple[Array, Array]:
    """The poles and the residues, as `from_poles` or `from_matrix_poles` takes them."""
    poles, vectors = np.linalg.eig(bath.matrix())
    inverse = np.linalg.inv(vectors)
    readout = bath.coupling.conj().T @ vectors
    rates = inverse @ np.array([bath.gamma2, bath.gamma1]) @ adjoint(inverse)
    densities = -2j * rates / (poles[:, None] - poles.conj())  # D and 1 − D in the eigenbasis
    if bath.coupling.ndim > 1:
        return poles, np.einsum("ak,pkb->kpab", readout, densities @ adjoint(readout))
    return poles, np.asarray(readout * (densities @ readout.conj())).T
