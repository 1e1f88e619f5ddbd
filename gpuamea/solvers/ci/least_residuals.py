"""The w that minimises |source − (ω − H) V w| at each ω, for an orthonormal V that grows."""

import numpy as np

from gpuamea.base.arrays import Array

_LEAST_PIVOT = 1e-14  # relative; a vector that adds less at a frequency is left out there
_BAND = 8  # rows of a triangular matrix that are kept together


class LeastResiduals:
    """The source has norm 1. It keeps the inverse T of Cholesky's factor of the normal equations,
    so a new vector costs n² and not n³."""

    def __init__(self, omega: Array) -> None:
        self.omega, self.count = omega, 0
        self._weights, self._squares = np.zeros((len(omega), 0), complex), np.ones(len(omega))
        self._bands: list[Array] = []  # of T, as [frequency, row, column]

    @property
    def weights(self) -> Array:
        """[frequency, vector]"""
        return self._weights[:, : self.count]

    @property
    def residuals(self) -> Array:
        return np.sqrt(np.maximum(self._squares, 0))

    def extend(self, mixed: Array, squares: Array, on_vectors: Array, on_images: Array) -> None:
        """With a row for each new vector v: V†(H + H†)v and V†H†Hv, where V includes them all, and
        the overlaps of v and of Hv with the source."""
        for own in zip(mixed, squares, on_vectors, on_images, strict=True):
            self._add(*own)

    def _add(self, mixed: Array, squares: Array, on_vector: complex, on_image: complex) -> None:
        n, omega = self.count, self.omega
        if n % _BAND == 0:
            self._bands.append(np.zeros((len(omega), _BAND, n + _BAND), complex))
            self._weights = np.hstack([self._weights, np.zeros((len(omega), _BAND))])
        column = np.zeros_like(self._weights)
        column[:, :n] = squares[:n] - omega[:, None] * mixed[:n]
        # The new row of T is (−column† T† T, 1), over the root of the pivot.
        row, pivot = np.zeros_like(column), (squares[n] - omega * mixed[n]).real + omega**2
        for band in self._bands:
            width = band.shape[2]
            along = (band @ column[:, :width, None]).conj().mT
            pivot -= np.sum(along.real**2 + along.imag**2, axis=(1, 2))
            row[:, :width] -= (along @ band)[:, 0]
        row[:, n] = 1
        noise = _LEAST_PIVOT * (squares[n].real + omega**2)
        scale = 1 / np.sqrt(np.where(pivot > noise, pivot, np.inf))
        row *= scale[:, None]
        self._bands[-1][:, n % _BAND] = row
        gained = scale * (omega * on_vector - on_image - np.vecdot(column, self._weights))
        self._weights += row.conj() * gained[:, None]
        self._squares -= np.abs(gained) ** 2
        self.count += 1
