"""Hermitian matrices over the orbitals of a lead: how a table of them is checked, and how numbers
can stand for them."""

from functools import cache
from itertools import combinations

import numpy as np

from gpuamea.base.arrays import Array, adjoint, hermitian_part, read_only
from gpuamea.base.errors import InputError

# Set by judgement.
NOISE = 0.02  # values of the wrong sign up to this fraction of the peak count as zero
_ROUNDING = 1e-12  # of the peak; a negative eigenvalue that small is left as it is
_DEPENDENT = 1e-4  # an eigenvalue of the orbitals' correlations that printed digits can explain


@cache
def probes(size: int) -> Array:
    """[probe, a]: size² unit vectors b, whose b†Xb give any matrix X. The axes come first."""
    axes = np.eye(size, dtype=complex)
    pairs = combinations(axes, 2)
    between = [(a + phase * b) / np.sqrt(2) for a, b in pairs for phase in (1, 1j)]
    return read_only(np.array([*axes, *between]))


def from_probes(values: Array) -> Array:
    """[..., a, b]: the matrices X with these b†Xb, given as [probe, ...]."""
    size = round(len(values) ** 0.5)
    readers = np.einsum("pa,pb->pab", probes(size).conj(), probes(size)).reshape(len(values), -1)
    entries = np.tensordot(values, np.linalg.inv(readers), (0, 1))
    return np.asarray(entries.reshape(*values.shape[1:], size, size))


def imaginary_part(matrices: Array) -> Array:
    """(X − X†)/2i, which is Hermitian."""
    return hermitian_part(-1j * matrices)


def given_imaginary_part(name: str, matrices: Array, omega: Array) -> Array:
    """Of a table [ω, a, b]. One with a real diagonal is taken to be the imaginary part itself."""
    diagonal = np.einsum("waa->wa", matrices)
    if np.abs(diagonal.imag).max() > _ROUNDING * np.abs(diagonal).max():
        return imaginary_part(matrices)
    mismatch = np.abs(matrices - adjoint(matrices))
    if mismatch.max() > NOISE * np.abs(matrices).max():
        row, a, b = np.unravel_index(mismatch.argmax(), mismatch.shape)
        raise InputError(
            f"{name} has a real diagonal, so it stands for (Δ − Δ†)/2i and must be Hermitian; but "
            f"its entries [{a}, {b}] and [{b}, {a}] do not match at ω = {omega[row]:g}"
        )
    return hermitian_part(matrices)


def causal_part(rates: Array, omega: Array, gamma: Array, what: str) -> Array:
    """The `rates` [ω, a, b] without the negative eigenvalues that noise explains. Noise is judged
    by the peaks of `gamma` on the orbitals that take part, so a weak orbital is held to its own."""
    peaks = np.einsum("waa->wa", gamma).real.max(axis=0)
    values, vectors = np.linalg.eigh(rates)
    allowed = NOISE * (np.abs(vectors[..., 0]) ** 2 @ np.maximum(peaks, NOISE * peaks.max()))
    if peaks.max() <= 0 or np.any(-values[:, 0] > allowed):
        worst = values[:, 0].argmin() if peaks.max() <= 0 else (values[:, 0] / allowed).argmin()
        raise InputError(
            f"Δ is not causal at ω = {omega[worst]:g}: {what} must have no negative eigenvalue, "
            f"but has {values[worst, 0]:.3g} there, against a peak of {peaks.max():.3g}"
        )
    clipped = hermitian_part(vectors * np.maximum(values, 0)[:, None] @ adjoint(vectors))
    is_negative = values[:, 0] < -_ROUNDING * peaks.max()
    return np.where(is_negative[:, None, None], clipped, rates)


def range_projector(gamma: Array) -> Array:
    """Onto the combinations of orbitals that a positive matrix acts on, beyond rounded digits."""
    sizes = np.sqrt(np.maximum(np.diag(gamma).real, _ROUNDING * np.abs(gamma).max()))
    values, vectors = np.linalg.eigh(gamma / np.outer(sizes, sizes))
    if values[0] > _DEPENDENT:
        return np.eye(len(gamma))
    basis = np.linalg.qr(sizes[:, None] * vectors[:, values > _DEPENDENT])[0]
    return np.asarray(basis @ adjoint(basis))


def spanning(matrices: Array) -> Array:
    """A few Hermitian matrices that span these, each as large as it gets among them."""
    flat = np.ascontiguousarray(matrices).reshape(len(matrices), -1).view(float)
    amplitudes, sizes, axes = np.linalg.svd(flat, full_matrices=False)
    largest = np.abs(amplitudes).max(axis=0) * sizes
    kept = (largest[:, None] * axes)[sizes > _ROUNDING * sizes[0]]
    return np.asarray(np.ascontiguousarray(kept).view(complex).reshape(-1, *matrices.shape[1:]))
