"""The integrals over a lead that a signed fit holds at their true values.

Where U ≫ Γ, the slow processes are cotunnelling and spin relaxation, and a small leak outruns
them. Each pin is a kernel k^≶(ω) with its weight, and its residual is ∫ dω (k^< δΓ^< + k^> δΓ^>).
"""

from collections.abc import Iterator

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.baths.scales import LEAST_LEAK, EnergyScales
from gpuamea.baths.signed.resolution import Resolution
from gpuamea.models.leads.lead import fermi

# Chosen with the constants of signed/resolution.py.
_LEAK_WEIGHT = 5.0
_FLIP_WEIGHT = 1.0
_KONDO_WEIGHT = 10.0
_PROBE = 0.5  # in floors: the shift of a peak in the field that a susceptibility is held for
_SOFTENING = 0.2  # of a resonance in the exchange, in its distances from the Fermi edges
_SPLIT = 0.5  # floors of splitting, from which the flips up and down are held apart


def pins(omega: Array, resolution: Resolution, scales: EnergyScales) -> Array:
    """[pin, (Γ^<, Γ^>), frequency]"""
    kernels = [*_leaks(omega, resolution, scales), *_spin_flips(omega, resolution, scales)]
    return np.reshape(kernels, (-1, 2, len(omega)))


def _unblocked(omega: Array, resolution: Resolution, gain: float = 0.0) -> Array:
    """A particle that comes in at ω can leave again where the lead is empty, and a hole where it is
    full. The impurity keeps the energy `gain`."""

    def filled(at: Array) -> Array:
        edges = zip(resolution.edges, resolution.temperatures, strict=True)
        return np.asarray(np.mean([fermi(at - mu, own) for mu, own in edges], axis=0))

    return np.array([1 - filled(omega - gain), filled(omega + gain)])


def _leaks(omega: Array, resolution: Resolution, scales: EnergyScales) -> Iterator[Array]:
    """The leak under each peak outside the Fermi edges, relative to what the tail of that peak and
    the temperature give there. A field moves the peaks of the two spins apart, so the response of a
    moment needs the slope of that leak too."""
    for peak in scales.peaks():
        beyond = resolution.beyond(np.array([peak.real]))[:, 0]
        distance, width = beyond.max(), -peak.imag
        if distance > 0:
            tail = np.arctan2(width, distance) / np.pi
            natural = tail + fermi(distance, resolution.temperatures.max())
            weight = _LEAK_WEIGHT * np.tanh(distance / width) / max(natural, LEAST_LEAK)
            lorentzian = width / np.pi / np.abs(omega - peak) ** 2
            leak = np.outer(beyond > 0, weight * lorentzian) * _unblocked(omega, resolution)
            yield leak
            if scales.responds and scales.kondo is not None:
                slope = 2 * (omega - peak.real) / np.abs(omega - peak) ** 2
                yield leak * slope * _PROBE * resolution.finest


def _spin_flips(omega: Array, resolution: Resolution, scales: EnergyScales) -> Iterator[Array]:
    """The golden-rule rates at which the lead flips a moment, ∫ Γ^< Γ^> |amplitude|². Their ratio
    sets its temperature. They are held with the bare exchange, and with the Kondo effect."""
    middle, peaks = resolution.edges.mean(), scales.peaks()
    below, above = peaks[peaks.real < middle], peaks[peaks.real > middle]
    if scales.kondo is None or not (below.size and above.size):
        return
    # Near a resonance the flip is two real steps, and the leaks are pinned for those.
    poles = np.array([below[-1], above[0]])
    poles -= 1j * _SOFTENING * np.abs(poles - middle)

    def exchange(at: Array) -> Array:
        return np.asarray(np.abs(1 / (at - poles[0]) - 1 / (at - poles[1])) ** 2)

    window = resolution.finest + np.ptp(resolution.edges)
    bare = exchange(omega) / exchange(middle) / window
    split = scales.splitting > resolution.finest * _SPLIT
    for gain in (scales.splitting, -scales.splitting) if split else (0.0,):
        yield _FLIP_WEIGHT * bare * _unblocked(omega, resolution, gain)

    # Hamann's scattering rate of a Kondo impurity, less its elastic part at low energies.
    distance = np.abs(omega[:, None] - resolution.edges).min(axis=1)
    thermal = np.hypot(np.pi * resolution.temperatures.min(), 1e-3 * resolution.floor)
    energy = np.hypot(distance, thermal)
    cutoff = np.hypot(energy, np.hypot(scales.splitting, np.ptp(resolution.edges)))
    logarithm = np.log(cutoff / (scales.kondo / 2))
    scattering = (1 - logarithm / np.sqrt(logarithm**2 + 3 * np.pi**2 / 4)) / 2
    inelastic = energy / np.hypot(cutoff, scales.kondo / 2)
    yield _KONDO_WEIGHT * bare * scattering * inelastic * _unblocked(omega, resolution)
