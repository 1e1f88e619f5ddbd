"""The response of the impurity's total S_z and n to a field on themselves, and their fluctuations.

They are those of the auxiliary system: no Dyson equation puts the true leads back.
"""

from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.baths.scales import scales_of
from gpuamea.lindblad.questions import Answers, Response
from gpuamea.lindblad.windows import time_grid
from gpuamea.models.embedding import Embedding
from gpuamea.models.measures import SusceptibilityOptions
from gpuamea.models.problem import Problem
from gpuamea.observables.stand_ins import StandIns
from gpuamea.statistics.estimates import STAND_INS
from gpuamea.statistics.samples import Samples

_BY_SPIN = {"spin": (0.5, -0.5), "charge": (1.0, 1.0)}  # the weights of n↑ and n↓
RESPONSES = tuple(
    f"{kind}_{function}" for kind in _BY_SPIN for function in ("susceptibility", "correlation")
)
# Set by judgement:
_SAMPLED_GOAL, _NOISELESS_GOAL = 0.02, 0.005  # the default tolerance, as a part of the largest |χ|
_MOST_MISSES = 65  # frequencies at which a stand-in's miss is found; the rest is interpolated
_POINTS, _PAST_LEVELS = 100, 6  # of the default grid above zero; its reach, in a level's widths
_KONDO_PARTS, _FINEST = 4, 1e-3  # that peak's width is T_K over the first, or this of a level's


def finest_response(problem: Problem) -> float:
    """About the width of the peak at zero, which is the rate at which a moment relaxes."""
    scales = scales_of(problem)
    rate = (scales.kondo or np.inf) / _KONDO_PARTS
    return float(np.clip(rate, _FINEST * scales.narrowest, scales.narrowest))


def default_frequencies(problem: Problem) -> Array:
    """Symmetric about zero. They reach past all transitions, and are even in the logarithm of ω
    down to the peak at zero."""
    scales, edges = scales_of(problem), problem.all_leads.fermi_edges().real
    energies = np.concatenate([scales.allowed or scales.levels, edges])
    farthest = np.abs(np.subtract.outer(energies, edges)).max() + scales.splitting
    reach = farthest + _PAST_LEVELS * scales.broadest
    finest = finest_response(problem)
    half = finest * np.sinh(np.linspace(0, np.arcsinh(reach / finest), _POINTS + 1))
    return np.concatenate([-half[:0:-1], half])


class ResponseReader:
    """For the frequencies `omega`."""

    def __init__(self, problem: Problem, embedding: Embedding, omega: Array, sampled: bool) -> None:
        self.embedding, self.omega, self.sampled = embedding, omega, sampled
        self.options = problem.susceptibility or SusceptibilityOptions()
        self.kinds = list(_BY_SPIN) if problem.model.general().spin else ["charge"]

    @cached_property
    def question(self) -> Response:
        """Its last frequency is zero."""
        dynamics, modes = self.embedding.dynamics, self.embedding.orbital_modes
        weights = np.zeros((len(self.kinds), dynamics.system.modes))
        for row, kind in zip(weights, self.kinds, strict=True):
            row[modes] = np.array(_BY_SPIN[kind])[: len(modes), None]
        return Response(
            dynamics=dynamics,
            weights=weights,
            omega=np.append(self.omega, 0.0),
            times=lambda: time_grid(dynamics, self.options.t_max, self.options.dt),
            goal=_SAMPLED_GOAL if self.sampled else _NOISELESS_GOAL,
        )

    def samples(self, answers: Answers) -> dict[str, Samples]:
        found = {}
        for column, kind in enumerate(self.kinds):
            for name in ("susceptibility", "correlation"):
                found[f"{kind}_{name}"] = answers[name][:-1, column]
            found[f"static_{kind}_susceptibility"] = answers["susceptibility"][-1, column].real
        return found

    def misses(self, free: StandIns) -> dict[str, Array]:
        """Against ω they are the first stand-in's, as for a spectrum."""
        sizes = np.unique(np.abs(self.omega))
        some = sizes[np.unique(np.linspace(0, len(sizes) - 1, _MOST_MISSES).round().astype(int))]
        response, correlation = (
            np.interp(np.abs(self.omega), some, miss) for miss in free.bubble_misses(some)
        )
        response = np.where(self.omega < 0, response.conj(), response)
        static, found = free.static_bubble_misses(), {}
        for kind in self.kinds:
            square = _BY_SPIN[kind][0] ** 2
            found[f"{kind}_susceptibility"] = np.array([square * response] * STAND_INS)
            found[f"{kind}_correlation"] = np.array([square * correlation] * STAND_INS)
            found[f"static_{kind}_susceptibility"] = square * static
        return found
