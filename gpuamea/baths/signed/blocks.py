"""Baths of either kind for channels that are fitted apart, and the one bath that they make."""

from collections.abc import Sequence

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.models.bath import AuxiliaryBath
from gpuamea.models.leads.lead import Lead

_ROUNDING = 1e-12  # of a link, over the Γ of its two channels


def is_diagonal(lead: Lead) -> bool:
    """Its channels are then best fitted apart, each at its own Fermi edges."""
    outline = np.abs(lead.outline())
    sizes = np.sqrt(np.diag(outline[0]))
    return bool(np.all(np.triu(outline, 1) <= _ROUNDING * np.outer(sizes, sizes)))


def along_rows(lead: Lead, matrix: Array) -> list[Lead]:
    """The plain leads on the diagonal of P Δ P†, with the rows of P scaled to unit length."""
    return [lead.transformed(row[None] / np.linalg.norm(row)) for row in matrix]


def side_by_side(baths: Sequence[AuxiliaryBath], contacts: Array | None = None) -> AuxiliaryBath:
    """The bath whose Δ' has theirs as its diagonal blocks; or, given `contacts` T, that of T Δ' T†.
    Its χ is left open."""
    parts = [(bath.energy, bath.columns, bath.gamma1, bath.gamma2) for bath in baths]
    energy, coupling, loss, gain = map(_block_diagonal, zip(*parts, strict=True))
    coupling = coupling if contacts is None else coupling @ adjoint(contacts)
    return AuxiliaryBath(baths[0].bath_sites, np.nan, energy, coupling, loss, gain)


def _block_diagonal(blocks: Sequence[Array]) -> Array:
    whole = np.zeros(np.sum([block.shape for block in blocks], axis=0), complex)
    row = column = 0
    for block in blocks:
        whole[row : row + block.shape[0], column : column + block.shape[1]] = block
        row, column = row + block.shape[0], column + block.shape[1]
    return whole
