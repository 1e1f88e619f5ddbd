"""How a stage turns its trajectories into numbers, beyond the plain means."""

from dataclasses import dataclass

from gpuamea.base.arrays import Array
from gpuamea.base.serialisation import stored
from gpuamea.lindblad.symmetries import Group


@stored("estimator")
@dataclass(frozen=True, eq=False)
class Estimator:
    """It is chosen when a stage begins, and stored with its state. A state without one has these
    defaults.

    `one` and `two` hold the operators X of the two-body controls, as in closure.py: in
    the basis of the trajectories, and packed. `sample_step` is then the time between measurements.
    """

    symmetries: Group = ()
    one: Array | None = None
    two: Array | None = None
    sample_step: float | None = None
    next_equation: bool = False  # whether a Green's function has the controls of F's motion too
    spacing: float | None = None  # between the realisations of a parent, in relaxation times

    @property
    def controls(self) -> int:
        return 0 if self.one is None else len(self.one)
