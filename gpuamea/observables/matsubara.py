"""G and Σ at the Matsubara frequencies ω_n = (2n + 1)πT, counted from μ.

They are the retarded functions at z = μ + iω_n. Σ comes from the auxiliary system there, and G from
Dyson's equation with the true leads. So no spectrum is needed, and bound states count too.
"""

from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad.questions import Answers, Spectra
from gpuamea.lindblad.windows import time_grid
from gpuamea.models.embedding import Embedding
from gpuamea.models.problem import Problem
from gpuamea.observables.dyson import Dyson, Layout
from gpuamea.statistics.samples import Samples, exact, jackknife

MATSUBARA_FUNCTIONS = ("matsubara_green", "matsubara_self_energy")
_GOAL = 0.003  # the default tolerance, of the largest |G|; Monte Carlo reaches that in minutes


def matsubara_frequencies(problem: Problem) -> Array:
    _, temperature = problem.all_leads.thermal() or (0.0, 0.0)
    return np.asarray((2 * np.arange(problem.matsubara or 0) + 1) * np.pi * temperature)


class MatsubaraReader:
    def __init__(self, problem: Problem, embedding: Embedding) -> None:
        mu, _ = problem.all_leads.thermal() or (0.0, 0.0)
        acting = tuple(problem.model.general().interacting_orbitals.tolist())
        self.layout = Layout(embedding, (), acting)
        self.points = mu + 1j * matsubara_frequencies(problem)
        self._dyson = Dyson(problem, self.layout, self.points)

    @cached_property
    def question(self) -> Spectra | None:
        """Without interaction there is nothing to ask."""
        if not self.layout.entries:
            return None
        return Spectra(
            dynamics=self.layout.embedding.dynamics,
            entries=self.layout.entries,
            omega=self.points,
            relevance=np.ones(len(self.points)),
            times=lambda: time_grid(self.layout.embedding.dynamics, None, None),
            aim=self._green,
            goal=lambda values: _GOAL * float(np.abs(values).max()),
        )

    def samples(self, answers: Answers | None) -> dict[str, Samples]:
        """As [spin, a, b, n]."""
        nothing = exact(np.zeros((len(self.points), 0)))
        answers = answers or {"retarded": nothing, "commutator": nothing}
        with np.errstate(divide="ignore", invalid="ignore"):
            sigma = jackknife(
                lambda g, f: self.layout.reported(self._dyson.whole_sigma(g, f)),
                answers["retarded"],
                answers["commutator"],
            )
            return dict(zip(MATSUBARA_FUNCTIONS, (self._green(answers), sigma), strict=True))

    def _green(self, answers: Answers) -> Samples:
        return jackknife(
            lambda g, f: self.layout.reported(self._dyson.dressed(g, f)),
            answers["retarded"],
            answers["commutator"],
        )
