"""The cost of a signed bath for a matrix lead: each component of Δ is a scalar goal on the contour
of its trace."""

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.signed.contour import Contour, cauchy_sums
from gpuamea.baths.weights import Whitening, components, from_components
from gpuamea.models.leads.lead import Lead
from gpuamea.models.leads.matrices import imaginary_part


class MatrixContour(Contour):
    """Its `goal` is [component, residual], for the lead after the `whitening`."""

    def __init__(self, lead: Lead, scales: EnergyScales, sites: int | None = None) -> None:
        super().__init__(lead.total(), scales, sites)
        self.channels, self.is_symmetric = lead.size, False

        def parts(omega: Array) -> Array:
            return np.moveaxis(components(lead.matrix_parts(omega)).real, -1, 0)

        omega, measures = self._measure(parts)
        sums = cauchy_sums(measures.reshape(-1, len(omega)) / np.pi, omega, self.points)
        transforms = from_components(np.moveaxis(sums.reshape(len(measures), 2, -1), 0, -1))
        for place, least in self._drains(scales):
            rates, axes = np.linalg.eigh(-imaginary_part(transforms[place]))
            transforms[place] -= 1j * axes * np.maximum(least - rates, 0) @ adjoint(axes)

        # Residuals are relative to the norm of the weighted Γ^≶, so each channel's is made 1.
        weights = self._weights[:, ::2]
        rates = -imaginary_part(transforms) * weights[..., None, None]
        typical = np.einsum("pzcc,pzab->ab", rates, rates)
        size = float(np.linalg.norm(Whitening(typical).components(rates)))
        self.whitening = Whitening(typical, size)

        weighted = np.moveaxis(self.whitening.components(transforms), -1, 0) * weights
        on_contour = np.ascontiguousarray(weighted).reshape(len(measures), -1).view(float)
        pinned = np.array([self._pinned(omega, measure) for measure in measures])
        if pinned.size:
            pinned = self.whitening.components(from_components(pinned.T)).real.T
        self.goal = self.less_offset(np.hstack([on_contour, pinned]))

    def misfits(self, poles: Array, residues: Array) -> Array:
        """`residues` are [pole, (R^<, R^>), a, b], and not whitened."""
        return super().misfits(poles, self.whitening.components(residues))
