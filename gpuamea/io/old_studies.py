"""The studies in files of earlier formats. Each asks only what its file can hold, so that the
stored stages fit its questions. archive/migration.py says which files have them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.messages import Warnings
from gpuamea.base.serialisation import stored
from gpuamea.lindblad.windows import frequency_grid
from gpuamea.models.problem import Problem
from gpuamea.observables.auxiliary import Auxiliary
from gpuamea.observables.frequencies import Frequencies
from gpuamea.observables.lead_currents import Flows
from gpuamea.results import EvolutionResult
from gpuamea.runtime.session import Session
from gpuamea.studies.evolve import EvolveStudy
from gpuamea.studies.iv import IvStudy
from gpuamea.studies.run import ImpurityStudy
from gpuamea.studies.steps.plan import Plan
from gpuamea.uncertainty.evolution import EvolutionErrors


class _FirstFrequencies(Frequencies):
    @cached_property
    def own(self) -> Array:
        return frequency_grid(self.dynamics, self.problem.all_leads.fermi_edges())


class _FirstAuxiliary(Auxiliary):
    """It has no pair densities but a double occupancy, and no spectrum for the currents alone."""

    grid = _FirstFrequencies

    @cached_property
    def pairs(self) -> Array:
        pairs = super().pairs
        return pairs if len(pairs) == 1 else pairs[:0]

    @property
    def shares_currents(self) -> bool:
        return bool(self.problem.spectrum) and super().shares_currents


@dataclass(frozen=True, eq=False)
class _FirstPlan(Plan):
    compare: bool = False
    observer = _FirstAuxiliary


class _SecondFrequencies(Frequencies):
    """Their number is fixed, and they are not refined at every transition of the impurity."""

    _most_step = np.inf

    def _peaks(self) -> Array:
        return np.zeros(0)


class _SecondAuxiliary(Auxiliary):
    grid = _SecondFrequencies


class _SecondPlan(Plan):
    observer = _SecondAuxiliary


@stored("impurity_study_2")
class SecondImpurityStudy(ImpurityStudy):
    plan = _SecondPlan


@stored("impurity_study_1")
class FirstImpurityStudy(ImpurityStudy):
    plan = _FirstPlan


@stored("iv_study_1")
class FirstIvStudy(IvStudy):
    plan = _FirstPlan
    points_apart = False


@stored("evolve_study_2")
class SecondEvolveStudy(EvolveStudy):
    """Its currents are those of the baths."""

    def _main_share(self, problem: Problem) -> float:
        return 1.0

    def _lead_currents(self, session: Session, main: EvolutionErrors) -> tuple[Flows, Warnings]:
        return main.currents(), ()


@stored("evolve_study_1")
class FirstEvolveStudy(SecondEvolveStudy):
    """It has one size, and does not judge its baths."""

    plan = _FirstPlan

    def execute(self, session: Session) -> EvolutionResult:
        return replace(super().execute(session), warnings=self.warnings)
