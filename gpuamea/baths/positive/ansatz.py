"""A bath as a vector of real parameters, with its hybridization and the analytic Jacobian.

E is diagonal, v real, and Γ1 = H1 H1†, Γ2 = H2 H2† with complex H of `rank` columns each. A vector
holds E, v, Re H and Im H, where H = (H1, H2). All functions take a stack of such vectors.
"""

from dataclasses import dataclass

import numpy as np

from gpuamea.base.arrays import Array, adjoint


@dataclass(frozen=True)
class Ansatz:
    sites: int
    rank: int

    def join(self, levels: Array, couplings: Array, factors: Array) -> Array:
        flat = factors.reshape(*factors.shape[:-2], -1)
        return np.concatenate([levels, couplings, flat.real, flat.imag], axis=-1)

    def split(self, parameters: Array) -> tuple[Array, Array, Array]:
        n, size = self.sites, 2 * self.rank * self.sites
        factors = parameters[..., 2 * n : 2 * n + size] + 1j * parameters[..., 2 * n + size :]
        shape = (*parameters.shape[:-1], n, 2 * self.rank)
        return parameters[..., :n], parameters[..., n : 2 * n], factors.reshape(shape)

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

        With g = (ω − M)⁻¹, u = v†g, w = g v and z = g (Γ2 − Γ1) u†:
            δΔ^R = δv†w + u δv + u δM w
            δ Im Δ^K = 4 Re(δv†z + u δM z) + 2 u δ(Γ2 − Γ1) u†
        """
        _, couplings, factors = self.split(parameters)
        poles, right = np.linalg.eig(self.matrix(parameters))
        left = np.linalg.inv(right)
        green = 1 / (omega - poles[..., None])
        v = couplings[..., None]
        u = (left.mT * (right.mT @ v).mT) @ green  # [stack, site, frequency], like w and z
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
        slopes = np.empty((len(parameters), parameters.shape[1], 2, len(omega)))
        slopes[:, :n, 0], slopes[:, :n, 1] = (u * w).imag, 4 * (u * z).real
        slopes[:, n : 2 * n, 0], slopes[:, n : 2 * n, 1] = (u + w).imag, 4 * z.real
        # With δM = −i(δH H† + H δH†), either part changes by Re Σ (a_ik δH_ik).
        products = (
            (-(adjoint(factors) @ w), -projected.conj(), w),
            (4 * (signed - 1j * adjoint(factors) @ z), 4j * projected.conj(), z),
        )
        for part, (with_u, with_other, other) in enumerate(products):
            a = u[:, :, None] * with_u[:, None] + other.conj()[:, :, None] * with_other[:, None]
            a = a.reshape(len(parameters), size, -1)
            slopes[:, 2 * n : 2 * n + size, part], slopes[:, 2 * n + size :, part] = a.real, -a.imag
        return values, slopes
