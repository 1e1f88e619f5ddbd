"""All that is known about one size of a problem."""

from dataclasses import dataclass

import numpy as np

from gpuamea.baths.requests import Fits
from gpuamea.baths.scales import EnergyScales
from gpuamea.observables.auxiliary import Auxiliary, Outcomes
from gpuamea.observables.stand_ins import StandIns
from gpuamea.statistics.estimates import Estimates
from gpuamea.statistics.outcome import Outcome
from gpuamea.uncertainty.guards import Overshoot


@dataclass(frozen=True, eq=False)
class Solved:
    """`estimates` are in the general form. `auxiliary` and `outcomes` are those of the main run,
    and `asked` has the outcomes of all. `scales` are those of the fit."""

    auxiliary: Auxiliary
    outcomes: Outcomes
    estimates: Estimates
    baths: Fits
    signed: bool
    scales: EnergyScales | None
    asked: tuple[Outcome, ...]
    overshoots: tuple[Overshoot, ...]

    @property
    def stand_ins(self) -> StandIns:
        return self.auxiliary.stand_ins(self.estimates["one_body"].value)

    @property
    def has_result(self) -> bool:
        return bool(np.isfinite(self.estimates["occupation"].value).all())

    @property
    def finished(self) -> bool:
        return self.has_result and all(own.stopped_by == "tolerance" for own in self.asked)
