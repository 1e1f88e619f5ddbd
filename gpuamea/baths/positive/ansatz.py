"""A bath as a vector of real parameters, with its hybridization and the analytic Jacobian.

E is diagonal, v real, and Γ1 = H1 H1†, Γ2 = H2 H2† with complex H of `rank` columns each. A vector
holds E, v, Re H and Im H, where H = (H1, H2). All functions take a stack of such vectors.

For a matrix lead, v is a complex matrix [site, channel], and the vector holds its entries as pairs.
"""

from dataclasses import dataclass

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.baths.weights import components
from gpuamea.models.leads.matrices import from_probes, probes


@dataclass(frozen=True)
class Ansatz:
    sites: int  # of all channels together
    rank: int
    channels: int = 1

    @property
    def first_factor(self) -> int:
        """The place in a vector where H begins."""
        return self.sites * (2 if self.channels == 1 else 1 + 2 * self.channels)

    def join(self, levels: Array, couplings: Array, factors: Array) -> Array:
        if self.channels > 1:
            couplings = np.array(couplings, complex, order="C").view(float)
            couplings = couplings.reshape(*levels.shape[:-1], -1)
        flat = factors.reshape(*factors.shape[:-2], -1)
        return np.concatenate([levels, couplings, flat.real, flat.imag], axis=-1)

    def split(self, parameters: Array) -> tuple[Array, Array, Array]:
        n, first, size = self.sites, self.first_factor, 2 * self.rank * self.sites
        factors = parameters[..., first : first + size] + 1j * parameters[..., first + size :]
        by_site, couplings = (*parameters.shape[:-1], n), parameters[..., n:first]
        if self.channels > 1:
            couplings = couplings.reshape(*by_site, self.channels, 2) @ np.array([1, 1j])
        return parameters[..., :n], couplings, factors.reshape(*by_site, 2 * self.rank)

    def matrix(self, parameters: Array) -> Array:
        levels, _, factors = self.split(parameters)
        return np.asarray(levels[..., None] * np.eye(self.sites) - 1j * factors @ adjoint(factors))

    def symmetrised(self, parameters: Array) -> Array:
        """One vector, averaged with its particle-hole image."""
        levels, couplings, factors = self.split(parameters)
        order = np.argsort(levels)
        levels, couplings = levels[order], couplings[order]
        loss, gain = np.hsplit(factors[order] * np.where(couplings < 0, -1, 1)[:, None], 2)
        image = gain[::-1].conj()
        left, _, right = np.linalg.svd(adjoint(image) @ loss)  # H is fixed only up to a unitary
        loss = (loss + image @ left @ right) / 2
        couplings = (np.abs(couplings) + np.abs(couplings[::-1])) / 2
        levels = (levels - levels[::-1]) / 2
        return self.join(levels, couplings, np.hstack([loss, loss[::-1].conj()]))

    def evaluate(self, parameters: Array, omega: Array, jacobian: bool) -> tuple[Array, Array]:
        """(Im Δ^R, Im Δ^K) as [stack, part, frequency]; derivatives as [stack, parameter, ...].
        With several channels, an axis over the components precedes the parts."""
        _, couplings, factors = self.split(parameters)
        if self.channels == 1:
            return self._scalar(self.matrix(parameters), couplings, factors, omega, jacobian)
        # Along each probe b, the bath is a scalar one with the couplings v b.
        n, stack, vectors = self.sites, len(parameters), probes(self.channels)
        matrices, factors = (
            np.repeat(own, len(vectors), axis=0) for own in (self.matrix(parameters), factors)
        )
        along = (vectors @ couplings.mT).reshape(-1, n)
        values, slopes = self._scalar(matrices, along, factors, omega, jacobian)
        readers = components(from_probes(np.eye(len(vectors)))).real.T  # [component, probe]
        shape = len(vectors), 2, len(omega)
        values = (readers @ values.reshape(stack, len(vectors), -1)).reshape(stack, *shape)
        if not jacobian:
            return values, values

        slopes = slopes.reshape(stack, len(vectors), -1, 2 * len(omega)).swapaxes(1, 2)
        found = np.empty((*parameters.shape, *slopes.shape[2:]))
        np.matmul(readers, slopes[:, :n], out=found[:, :n])
        np.matmul(readers, slopes[:, 3 * n :], out=found[:, self.first_factor :])
        changes = (np.eye(2 * self.channels).view(complex) @ vectors.T)[:, None]  # of v b
        by_coupling = readers * changes.real @ slopes[:, n : 2 * n, None]
        by_coupling += readers * changes.imag @ slopes[:, 2 * n : 3 * n, None]
        found[:, n : self.first_factor] = by_coupling.reshape(stack, -1, *slopes.shape[2:])
        return values, found.reshape(*parameters.shape, *shape)

    def _scalar(
        self, matrix: Array, couplings: Array, factors: Array, omega: Array, jacobian: bool
    ) -> tuple[Array, Array]:
        """For a vector v. If it is complex, the derivatives by Im v follow those by Re v.

        With g = (ω − M)⁻¹, u = v†g, w = g v and z = g (Γ2 − Γ1) u†:
            δΔ^R = δv†w + u δv + u δM w
            δ Im Δ^K = 4 Re(δv†z + u δM z) + 2 u δ(Γ2 − Γ1) u†
        """
        poles, right = np.linalg.eig(matrix)
        left = np.linalg.inv(right)
        green = 1 / (omega - poles[..., None])
        v = couplings[..., None]
        u = (left.mT * (right.mT @ v.conj()).mT) @ green  # [stack, site, frequency], like w and z
        projected = factors.mT @ u  # u H
        signs = np.repeat([-1.0, 1.0], self.rank)
        squares = projected.real**2 + projected.imag**2
        values = np.stack([-np.ones_like(signs), 2 * signs]) @ squares
        if not jacobian:
            return values, values

        w = (right * (left @ v).mT) @ green
        signed = signs[:, None] * projected.conj()
        z = right @ (green * (left @ factors @ signed))
        n, size = self.sites, 2 * self.rank * self.sites
        first = 3 * n if np.iscomplexobj(couplings) else 2 * n
        slopes = np.empty((len(matrix), first + 2 * size, 2, len(omega)))
        slopes[:, :n, 0], slopes[:, :n, 1] = (u * w).imag, 4 * (u * z).real
        slopes[:, n : 2 * n, 0], slopes[:, n : 2 * n, 1] = (u + w).imag, 4 * z.real
        if np.iscomplexobj(couplings):
            slopes[:, 2 * n : first, 0], slopes[:, 2 * n : first, 1] = (u - w).real, 4 * z.imag
        # With δM = −i(δH H† + H δH†), either part changes by Re Σ (a_ik δH_ik).
        products = (
            (-(adjoint(factors) @ w), -projected.conj(), w),
            (4 * (signed - 1j * adjoint(factors) @ z), 4j * projected.conj(), z),
        )
        for part, (with_u, with_other, other) in enumerate(products):
            a = u[:, :, None] * with_u[:, None] + other.conj()[:, :, None] * with_other[:, None]
            a = a.reshape(len(matrix), size, -1)
            slopes[:, first : first + size, part], slopes[:, first + size :, part] = a.real, -a.imag
        return values, slopes
