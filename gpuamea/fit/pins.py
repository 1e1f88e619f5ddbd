"""The integrals over a lead that a signed fit holds at their true values.

Where U ≫ Γ, the slow processes are cotunnelling and spin relaxation, and a small leak outruns
them. Each pin is a kernel k^≶(ω) with its weight, and its residual is ∫ dω (k^< δΓ^< + k^> δΓ^>).
"""

from collections.abc import Iterator

import numpy as np

from gpuamea.arrays import Array
from gpuamea.fit.focus import LEAST_LEAK, Focus
from gpuamea.fit.scales import Scales
from gpuamea.leads.lead import fermi

# Against NRG and QmeQ, results stop improving at about a third of these weights.
_LEAK_WEIGHT = 5.0
_FLIP_WEIGHT = 1.0
_KONDO_WEIGHT = 10.0


def pins(omega: Array, scales: Scales, focus: Focus) -> Array:
    """[pin, (Γ^<, Γ^>), frequency]"""
    edges = zip(scales.edges, scales.temperatures, strict=True)
    filled = np.mean([fermi(omega - edge, temperature) for edge, temperature in edges], axis=0)
    # A particle that leaks in does harm where the lead could take it out again; a hole too.
    unblocked = np.array([1 - filled, filled])
    kernels = [*_leaks(omega, scales, focus), *_spin_flips(omega, scales, focus)]
    return np.asarray(unblocked * np.reshape(kernels, (-1, 2, len(omega))))


def _leaks(omega: Array, scales: Scales, focus: Focus) -> Iterator[Array]:
    """The leak under each peak outside the Fermi edges, relative to what the tail of that peak and
    the temperature give there."""
    for peak in focus.peaks():
        beyond = scales.beyond(np.array([peak.real]))[:, 0]
        distance, width = beyond.max(), -peak.imag
        if distance > 0:
            natural = np.arctan2(width, distance) / np.pi + fermi(
                distance, scales.temperatures.max()
            )
            weight = _LEAK_WEIGHT * np.tanh(distance / width) / max(natural, LEAST_LEAK)
            lorentzian = width / np.pi / np.abs(omega - peak) ** 2
            yield np.outer(beyond > 0, weight * lorentzian)


def _spin_flips(omega: Array, scales: Scales, focus: Focus) -> Iterator[Array]:
    """The golden-rule rate at which the lead flips a moment, ∫ Γ^< Γ^> |amplitude|². It sets the
    moment's temperature. Once with the bare exchange, and once with the Kondo effect."""
    middle, peaks = scales.edges.mean(), focus.peaks()
    below, above = peaks[peaks.real < middle], peaks[peaks.real > middle]
    if focus.kondo is None or not (below.size and above.size):
        return

    def exchange(at: Array) -> Array:
        return np.asarray(np.abs(1 / (at - below[-1]) - 1 / (at - above[0])) ** 2)

    window = scales.finest + np.ptp(scales.edges)
    bare = np.tile(exchange(omega) / exchange(middle) / window, (2, 1))
    yield _FLIP_WEIGHT * bare

    # Hamann's scattering rate of a Kondo impurity, less its elastic part at low energies.
    distance = np.abs(omega[:, None] - scales.edges).min(axis=1)
    energy = np.hypot(distance, np.hypot(np.pi * scales.temperatures.min(), 1e-3 * scales.floor))
    cutoff = np.hypot(energy, np.hypot(focus.splitting, np.ptp(scales.edges)))
    logarithm = np.log(cutoff / (focus.kondo / 2))
    scattering = (1 - logarithm / np.sqrt(logarithm**2 + 3 * np.pi**2 / 4)) / 2
    inelastic = energy / np.hypot(cutoff, focus.kondo / 2)
    yield _KONDO_WEIGHT * bare * scattering * inelastic
