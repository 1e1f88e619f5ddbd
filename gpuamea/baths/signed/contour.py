"""The cost of a signed bath, as a list of residuals that are linear in its residues.

    F^≶(z) = ∫ dx Γ^≶(x)/π/(z − x)  ≈  Σ_k r_k^≶/(z − z_k)

At z = ω + iη, this is the lead smoothed over the width η. The miss is taken on a contour whose
height is what the impurity can resolve at each ω, so ripples finer than that cost nothing.
"""

from dataclasses import replace

import numpy as np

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


class Contour:
    """For a bath with that many `sites`; without them, as fine as the problem asks for.

    The residuals are the real and then the imaginary parts of the misses in F^< and F^> at the
    `points`, and then the pins. They are relative to the size of the lead.
    """

    def __init__(self, lead: Lead, scales: EnergyScales, sites: int | None = None) -> None:
        resolution, warmth = Resolution.of(lead, scales), _CAUTIONS[scales.caution][1]
        if sites is not None:
            resolution = resolution_for(resolution, sites, scales.caution)
        self.resolution = resolution
        self.extent = _EXTENT * resolution.reach + np.ptp(resolution.edges)
        self.points, weights = self._points_and_weights(scales)

        self._knots = self._panels(lead, scales)
        omega, measure = self._measure(lead, warmth * resolution.finest)
        transforms = measure @ (1 / (self.points - omega[:, None])) / np.pi
        self.forbidden = np.array(scales.forbidden)
        if scales.drained:
            self._add_drains(transforms, scales)
        size = np.linalg.norm(weights * transforms.imag)
        self._weights = weights / size
        self.unit = float(1 / size)  # the residual of a miss of 1 over an e-fold

        # The kernels are straight between the knots, so their integrals with a pole are exact.
        kernels = pins(self._knots, resolution, scales) / size
        kernels[..., [0, -1]] = 0
        slopes = np.diff(kernels) / np.diff(self._knots)
        self._bends = np.diff(slopes, prepend=0, append=0).reshape(-1, len(self._knots))
        pinned = [
            sum(np.interp(omega, self._knots, kernel[part]) @ measure[part] for part in (0, 1))
            for kernel in kernels
        ]
        weighted = self._weights * transforms
        goal = np.concatenate([weighted.real.ravel(), weighted.imag.ravel(), pinned])
        # A real constant in F^< − F^> comes from states so far away that the impurity feels none.
        offset = np.pad((self._weights * [[1], [-1]]).ravel(), (0, len(goal) - weighted.size))
        self._offset = offset / np.linalg.norm(offset)
        self.goal = self._less_offset(goal)

        on_contour = weighted[:, : len(self.points) - len(scales.transitions)]
        lesser, greater = on_contour[0], on_contour[1, ::-1]
        peaks = scales.peaks() / resolution.reach
        self.is_symmetric = bool(
            np.abs(lesser + greater.conj()).max() < 1e-7
            and np.abs(peaks + peaks[::-1].conj()).max(initial=0) < 1e-9
        )

    def _add_drains(self, transforms: Array, scales: EnergyScales) -> None:
        """A forbidden state must decay. Beyond the band no lead takes its particle, and the tails
        of a bath would fill it as fast as they empty it. So the bath gets states there."""
        first = len(self.points) - len(scales.transitions)
        for k in np.flatnonzero(np.isin(scales.transitions, scales.forbidden)):
            part = int(scales.transitions[k] > self.resolution.edges[-1])
            own = transforms[part, first + k]
            transforms[part, first + k] = own.real + 1j * min(own.imag, -_DRAIN * scales.widths[k])

    def response(self, poles: Array) -> tuple[Array, Array]:
        """[..., pole, (r^<, r^>), residual]: a, such that Re Σ a r − goal are the residuals; and
        its derivative by the pole."""
        count, rows = len(self.points), len(self.goal)
        found = np.zeros((2, *poles.shape, 2, rows), complex)
        inverse = 1 / (self.points - poles[..., None])
        for part, weights in enumerate(self._weights):
            values = np.array([inverse, inverse**2]) * weights
            found[..., part, part * count : (part + 1) * count] = values
            found[..., part, (2 + part) * count : (3 + part) * count] = -1j * values
        if len(self._bends):
            offsets = poles[..., None] - self._knots
            logarithms = np.log(offsets)
            integrals = -1j * np.array([offsets * logarithms, logarithms]) @ self._bends.T
            found[..., 4 * count :] = integrals.reshape(2, *poles.shape, -1, 2).mT
        found = self._less_offset(found)
        return found[0], found[1]

    def _less_offset(self, residuals: Array) -> Array:
        return np.asarray(residuals - (residuals @ self._offset)[..., None] * self._offset)

    def misfits(self, poles: Array, residues: Array) -> Array:
        """On the contour, and in the pins. `residues` are [pole, (r^<, r^>)]."""
        residuals = np.tensordot(residues, self.response(poles)[0], 2).real - self.goal
        parts = np.split(residuals, [4 * len(self.points)])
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

    def _measure(self, lead: Lead, warmth: float) -> tuple[Array, Array]:
        """Frequencies, and Γ^≶ dω at them. `warmth` is a temperature that the edges get on top of
        their own."""
        resolution = self.resolution
        edges = np.union1d(np.append(self._knots, resolution.edges), lead.breakpoints())
        fine, fine_weights = nodes_and_weights(edges, _ORDER if len(edges) < _MANY_PANELS else 2)
        rates = LESSER_AND_GREATER @ np.array(lead.imaginary_parts(fine))
        if warmth:
            for edge, own in zip(resolution.edges, resolution.temperatures, strict=True):
                change = fermi(fine - edge, np.hypot(own, warmth)) - fermi(fine - edge, own)
                rates += np.outer([1, -1], change * rates.sum(axis=0)) / len(resolution.edges)
        omega, weights = nodes_and_weights(self._knots, _ORDER)
        return omega, project(self._knots, fine, rates * fine_weights, _ORDER) * weights
