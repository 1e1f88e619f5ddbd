"""The bias and the temperatures of a problem, which leads without a μ and a T have too."""

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.models.problem import Problem


class FermiEdges:
    """Those of all its leads. An edge μ − iπT has a position and a temperature."""

    def __init__(self, problem: Problem) -> None:
        edges = problem.all_leads.fermi_edges()
        self.positions, temperatures = edges.real, -edges.imag / np.pi
        self.lowest, self.highest = self.positions.min(), self.positions.max()
        self.bias, self.middle = self.highest - self.lowest, (self.lowest + self.highest) / 2
        self.coldest, self.warmest = temperatures.min(), temperatures.max()

    def distance(self, energies: Array) -> float:
        """The least between any of the `energies` and any edge."""
        return float(np.abs(energies[:, None] - self.positions).min())

    def beyond(self, energies: Array) -> Array:
        """How far each lies above the highest edge, or, if negative, below the lowest."""
        return np.asarray(energies - np.clip(energies, self.lowest, self.highest))
