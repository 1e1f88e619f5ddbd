"""How finely a signed fit must follow the lead, from the problem and the number of sites."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.baths.scales import EnergyScales
from gpuamea.models.leads.lead import Lead

# These were chosen by the misses against NRG, QmeQ and integrals at U = 0, with four and five
# sites, on problems that no test has. The optimum is flat.
SLOPE = 0.7  # of the contour, away from a Fermi edge
_LEVEL_FLOOR = 0.4  # of a level's width
_KONDO_FLOOR = 0.3  # of the Kondo temperature, or of the field or bias that cuts it off
_BIAS_FLOOR = 0.25  # of a bias below the Kondo temperature
# Of the floor, for a susceptibility. With six sites, Shiba's relation was then off by at most 2%,
# where the usual floor left 5%.
_RESPONSE_FLOOR = 0.15
_RANGE_PER_SITE = 1.05  # e-folds in frequency that one site can cover
_FARTHEST = 30.0  # a transition this many times as far as the nearest is only pinned


@dataclass(frozen=True, eq=False)
class Resolution:
    """The impurity resolves a frequency no better than its distance from the nearest Fermi edge,
    and an edge itself no better than the `floor`, the edge's temperature and its `remoteness` from
    the impurity's transitions. It feels the lead out to `reach` from the edges and transitions."""

    edges: Array
    temperatures: Array
    remoteness: Array
    floor: float
    reach: float
    finer_floor: float = np.inf  # for a bath with sites to spare

    @staticmethod
    def of(lead: Lead, scales: EnergyScales) -> "Resolution":
        """What the problem asks for, however many sites there are."""
        edges = np.unique(lead.fermi_edges())
        positions, temperatures = edges.real, np.abs(edges.imag) / np.pi
        distances = np.abs(np.subtract.outer(scales.allowed or positions, positions))
        nearest, farthest = distances.min(), distances.min(axis=1).max()
        floor = _LEVEL_FLOOR * np.hypot(scales.narrowest, nearest / 3)
        remoteness = _LEVEL_FLOOR * (distances.min(axis=0) - nearest) / 3
        if scales.kondo is not None:
            cutoff = np.linalg.norm([scales.kondo, scales.splitting / 2, np.ptp(positions) / 2])
            floor = min(floor, _KONDO_FLOOR * cutoff)
        width = np.hypot(scales.broadest, temperatures.max())
        farthest = min(farthest, _FARTHEST * np.hypot(nearest, width))
        reach = 2 * width + (nearest + farthest) / 2
        floor = max(floor, 1e-6 * reach)
        # Inelastic scattering needs the steps of a bias, unless that is too small to cause any.
        window = np.ptp(positions) * (scales.kondo is not None)
        finer = max(_BIAS_FLOOR * window, floor - 2 * window)
        if scales.responds:
            finer = min(finer, _RESPONSE_FLOOR * floor)
        return Resolution(
            positions, temperatures, remoteness, float(floor), float(reach), float(finer)
        )

    def for_sites(self, sites: int) -> "Resolution":
        """With the floor raised to what the sites can reach. One that they cannot does harm: the
        fit then ripples at all frequencies."""
        allowed = _RANGE_PER_SITE * sites + np.log(2)
        low, high = min(self.floor, self.finer_floor), self.reach + np.ptp(self.edges)
        if self._range(low) <= allowed:
            return replace(self, floor=low)
        for _ in range(30):
            middle = math.sqrt(low * high)
            if self._range(middle) > allowed:
                low = middle
            else:
                high = middle
        return replace(self, floor=high)

    @cached_property
    def floors(self) -> Array:
        """The finest feature at each edge."""
        return np.asarray(np.hypot(np.hypot(self.floor, self.temperatures), self.remoteness))

    @cached_property
    def finest(self) -> float:
        return float(self.floors.min())

    def at(self, omega: Array, slope: float = 1.0) -> Array:
        return np.asarray(np.hypot(self.floors, slope * (omega[:, None] - self.edges)).min(axis=1))

    def beyond(self, omega: Array) -> Array:
        """[(above, below), frequency]: the distance outside the edges, or zero."""
        return np.asarray(np.maximum([omega - self.edges[-1], self.edges[0] - omega], 0))

    def _range(self, floor: float) -> float:
        """Half of ∫ dω/resolution out to the reach, with that `floor`. For one edge, that is
        ln(2 reach/floor)."""
        floors = np.hypot(np.hypot(floor, self.temperatures), self.remoteness)
        return float(np.arcsinh(self._rooms / floors).sum() / 2)

    @cached_property
    def _rooms(self) -> Array:
        """[(below, above), edge]: how far it is the nearest edge, within the reach."""
        rooms = np.minimum(np.diff(self.edges, prepend=-np.inf, append=np.inf) / 2, self.reach)
        return np.array([rooms[:-1], rooms[1:]])
