"""The cost of a signed bath, as a list of residuals that are linear in its residues.

    F^≶(z) = ∫ dx Γ^≶(x)/π/(z − x)  ≈  Σ_k r_k^≶/(z − z_k)

At z = ω + iη, this is the lead smoothed over the width η. The miss is taken on a contour whose
height is what the impurity can resolve at each ω, so ripples finer than that cost nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gpuamea.base.arrays import Array
from gpuamea.base.quadrature import nodes_and_weights, project, refine
from gpuamea.baths.pins import pins
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.signed.resolution import SLOPE, Resolution
from gpuamea.models.leads.lead import LESSER_AND_GREATER, Lead, fermi

# Chosen with the constants of resolution.py.
_LEAK_WEIGHT = 9.0  # on Γ^< above the Fermi edges and Γ^> below them
_LEAK_ONSET = 6.0  # floors beyond an edge
_PEAK_WEIGHT = 3.0  # of a point at each transition; an e-fold of the contour has 1
_DRAIN = 0.5  # the least Γ at a forbidden transition, over that at the Fermi edge
_TILT = 0.25  # the power of ω/Γ by which an e-fold counts less below Γ
# After an overshoot: the factor on the floor, and the temperature that is added, in floors.
_CAUTIONS = ((1.0, 0.0), (1.0, 0.25), (2.0, 0.35))
MOST_CAUTION = len(_CAUTIONS) - 1

# The grids, set by judgement.
_EXTENT = 30.0  # of the contour, in reaches; its weight has then fallen by a thousand
_SPACING = 0.35  # of its points, in heights
_PANEL_RATIO = 0.4  # the most that a panel spans, over its distance from an edge or a peak
_PATH_RATIO = 0.05  # likewise, for measuring the length of the contour
_ORDER = 4  # Gauss points on each panel
_MANY_PANELS = 4000  # a table with as many is so fine that two points on each suffice


def resolution_for(needed: Resolution, sites: int, caution: int) -> Resolution:
    """The one that a bath with so many sites is fitted on."""
    resolution = needed.for_sites(sites)
    return replace(resolution, floor=_CAUTIONS[caution][0] * resolution.floor)


def cauchy_sums(measure: Array, omega: Array, points: Array) -> Array:
    """Σ_ω measure/(z − ω) for each of the `points` z = ω + x + iy, in real arithmetic for speed."""
    x, y = points.real[:, None] - omega, points.imag[:, None]
    inverse_squares = 1 / (x * x + y * y)
    return np.asarray((x * inverse_squares) @ measure.T - 1j * y * (inverse_squares @ measure.T)).T


class Contour:
    """For a bath with that many `sites`; without them, as fine as the problem asks for.

    The residuals are the misses in F^< and then in F^> at the `points`, each as its real and its
    imaginary part, and then the pins. They are relative to the size of the lead. Their component
    along `offset` costs nothing, and `goal` has none.
    """

    def __init__(self, lead: Lead, scales: EnergyScales, sites: int | None = None) -> None:
        resolution, warmth = Resolution.of(lead, scales), _CAUTIONS[scales.caution][1]
        if sites is not None:
            resolution = resolution_for(resolution, sites, scales.caution)
        self.resolution = resolution
        self.extent = _EXTENT * resolution.reach + np.ptp(resolution.edges)
        self.points, weights = self._points_and_weights(scales)
        self.farthest = float(np.abs(self.points).max())

        self._knots = self._panels(lead, scales)
        self._edges = np.union1d(np.append(self._knots, resolution.edges), lead.breakpoints())
        self._warmth = warmth * resolution.finest
        omega, measure = self._measure(lead.imaginary_parts)
        transforms = cauchy_sums(measure / np.pi, omega, self.points)
        self.forbidden = np.array(scales.forbidden)
        for place, least in self._drains(scales):
            own = transforms[place]
            transforms[place] = own.real + 1j * min(own.imag, -least)
        size = np.linalg.norm(weights * transforms.imag)
        weights = weights / size
        self._weights = np.repeat(weights, 2, axis=1)  # for real and imaginary parts
        self.unit = float(1 / size)  # the residual of a miss of 1 over an e-fold

        # The kernels are straight between the knots, so their integrals with a pole are exact.
        kernels = pins(self._knots, resolution, scales) / size
        kernels[..., [0, -1]] = 0
        slopes = np.diff(kernels) / np.diff(self._knots)
        self._bends = np.diff(slopes, prepend=0, append=0).reshape(-1, len(self._knots)).T.copy()
        self._kernels = kernels
        pinned = self._pinned(omega, measure)
        weighted = weights * transforms
        # A real constant in F^< − F^> comes from states so far away that the impurity feels none.
        constant = weights * [[1], [-1]] + 0j
        offset = np.append(constant.ravel().view(float), np.zeros(len(pinned)))
        self.offset = offset / np.linalg.norm(offset)
        self.goal = self.less_offset(np.append(weighted.ravel().view(float), pinned))

        on_contour = weighted[:, : len(self.points) - len(scales.transitions)]
        lesser, greater = on_contour[0], on_contour[1, ::-1]
        peaks = scales.peaks() / resolution.reach
        self.is_symmetric = bool(
            np.abs(lesser + greater.conj()).max() < 1e-7
            and np.abs(peaks + peaks[::-1].conj()).max(initial=0) < 1e-9
        )

    def _pinned(self, omega: Array, measure: Array) -> list[float]:
        return [
            sum(np.interp(omega, self._knots, kernel[part]) @ measure[part] for part in (0, 1))
            for kernel in self._kernels
        ]

    def _drains(self, scales: EnergyScales) -> Iterator[tuple[tuple[int, int], float]]:
        """A forbidden state must decay. Beyond the band no lead takes its particle, and the tails
        of a bath would fill it as fast as they empty it. So the bath gets states there. These
        are their places, as (part, point), and their least Γ."""
        if not scales.drained:
            return
        first = len(self.points) - len(scales.transitions)
        for k in np.flatnonzero(np.isin(scales.transitions, scales.forbidden)):
            part = int(scales.transitions[k] > self.resolution.edges[-1])
            yield (part, int(first + k)), _DRAIN * scales.widths[k]

    def response(self, poles: Array) -> tuple[Array, Array]:
        """[..., pole, term]: what a pole with the residue 1 adds to F at the `points`, and then to
        each pin as a part of F^< and of F^>; and the derivative of that by the pole."""
        count = len(self.points)
        values, slopes = np.empty((2, *poles.shape, count + self._bends.shape[1]), complex)
        inverse = 1 / (self.points - poles[..., None])
        values[..., :count], slopes[..., :count] = inverse, inverse * inverse
        if self._bends.size:
            values[..., count:], slopes[..., count:] = self._pin_integrals(poles)
        return values, slopes

    def _pin_integrals(self, poles: Array) -> tuple[Array, Array]:
        """−i Σ bend · w ln w and −i Σ bend · ln w over the knots, with w = pole − knot = x + iy.
        Real functions take a fraction of the time of the complex logarithm."""
        y = poles.imag.reshape(-1, 1)
        x = poles.real.reshape(-1, 1) - self._knots
        terms = np.empty((4, *x.shape))
        np.log(x * x + y * y, out=terms[0])  # 2 Re ln w
        np.arctan2(y, x, out=terms[1])  # Im ln w
        np.multiply(terms[:2], x, out=terms[2:])
        sums = terms @ self._bends
        slopes, along_x = sums[1::2] - 0.5j * sums[::2]
        values = along_x + 1j * y * slopes
        return values.reshape(*poles.shape, -1), slopes.reshape(*poles.shape, -1)

    def write_apart(self, terms: Array, out: Array) -> None:
        """From `terms` [..., term] like those of a `response`, into `out` [(F^<, F^>), ...,
        residual]: what they add as either part of the bath. Other entries stay as they are."""
        count, size = len(self.points), self._weights.shape[1]
        on_contour = terms[..., :count].view(float)
        for part, weights in enumerate(self._weights):
            np.multiply(on_contour, weights, out=out[part, ..., part * size : (part + 1) * size])
            out[part, ..., 2 * size :] = terms.real[..., count + part :: 2]

    def write_together(self, terms: Array, out: Array) -> None:
        """The same for both parts together, from `terms` [..., (F^<, F^>), term]."""
        count, size = len(self.points), self._weights.size
        on_contour = terms[..., :count].view(float)
        np.multiply(on_contour, self._weights, out=out[..., :size].reshape(on_contour.shape))
        np.add(terms.real[..., 0, count::2], terms.real[..., 1, count + 1 :: 2], out[..., size:])

    def less_offset(self, residuals: Array) -> Array:
        return np.asarray(residuals - (residuals @ self.offset)[..., None] * self.offset)

    def misfits(self, poles: Array, residues: Array) -> Array:
        """On the contour, and in the pins. `residues` are [pole, (r^<, r^>), ...], with any
        further axis of the `goal`."""
        fitted = np.empty(self.goal.shape)
        self.write_together(residues.T @ self.response(poles)[0], fitted)
        parts = np.split(self.less_offset(fitted - self.goal), [self._weights.size], axis=-1)
        return np.array([np.linalg.norm(part) for part in parts])

    def _points_and_weights(self, scales: EnergyScales) -> tuple[Array, Array]:
        """The contour, and then the peaks. The weights are [(F^<, F^>), point]."""
        resolution = self.resolution
        ends = resolution.edges[[0, -1]] + np.array([-1, 1]) * self.extent
        features = resolution.edges - 1j * resolution.floors
        fine = refine(np.linspace(ends[0], ends[1], 3), features, _PATH_RATIO)
        steps = np.diff(fine) / resolution.at((fine[1:] + fine[:-1]) / 2, SLOPE)
        path = np.append(0, np.cumsum(steps))
        omega = np.interp(np.linspace(0, path[-1], int(path[-1] / _SPACING)), path, fine)
        widths, beyond = resolution.at(omega), resolution.beyond(omega)
        distance = beyond.sum(axis=0)
        if scales.transitions:  # in a wide bias window, only their neighbourhood is felt
            inside = np.clip(omega, resolution.edges[0], resolution.edges[-1])
            nearest = np.abs(inside[:, None] - scales.transitions).min(axis=1)
            distance += np.maximum(nearest - resolution.reach, 0)
        fading = 1 + (distance / resolution.reach) ** 2
        tilt = np.minimum(widths / scales.broadest, 1) ** _TILT
        overall = np.sqrt(np.gradient(omega) / widths * tilt / fading)
        onset = _LEAK_ONSET * resolution.floors[[-1, 0], None]
        leaks = _LEAK_WEIGHT - (_LEAK_WEIGHT - 1) / (1 + (beyond / onset) ** 2)

        peaks = scales.peaks().conj()
        points = np.append(omega + 1j * resolution.at(omega, SLOPE), peaks)
        return points, np.hstack([overall * leaks, np.full((2, len(peaks)), _PEAK_WEIGHT)])

    def _panels(self, lead: Lead, scales: EnergyScales) -> Array:
        """They cover the lead and the contour, and resolve the edges and the peaks."""
        resolution = self.resolution
        middle = (resolution.edges[0] + resolution.edges[-1]) / 2
        widths = np.hypot(np.pi * resolution.temperatures, resolution.floor / 8)
        gains = [0, scales.splitting, -scales.splitting]
        flips = np.add.outer(resolution.edges - 1j * widths, gains).ravel()
        features = np.unique(np.append(flips, scales.peaks()))
        everything = np.concatenate([lead.breakpoints(), 2 * features, self.points.real])
        ends = middle + np.array([-1, 0, 1]) * np.abs(everything - middle).max()
        return refine(ends, features, _PANEL_RATIO)

    def _measure(self, parts: Callable[[Array], ArrayLike]) -> tuple[Array, Array]:
        """Frequencies, and Γ^≶ dω at them, from the `parts` [..., (Im Δ^R, Im Δ^K), frequency].
        After an overshoot, the edges get a `warmth` on top of their own temperature."""
        resolution, edges, warmth = self.resolution, self._edges, self._warmth
        fine, fine_weights = nodes_and_weights(edges, _ORDER if len(edges) < _MANY_PANELS else 2)
        rates = LESSER_AND_GREATER @ np.array(parts(fine))
        if warmth:
            for edge, own in zip(resolution.edges, resolution.temperatures, strict=True):
                change = fermi(fine - edge, np.hypot(own, warmth)) - fermi(fine - edge, own)
                moved = change * rates.sum(axis=-2, keepdims=True) / len(resolution.edges)
                rates += moved * [[1], [-1]]
        omega, weights = nodes_and_weights(self._knots, _ORDER)
        return omega, project(self._knots, fine, rates * fine_weights, _ORDER) * weights
