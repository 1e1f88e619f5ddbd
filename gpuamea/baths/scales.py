"""What a fit knows of the impurity."""

from dataclasses import dataclass, replace

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.serialisation import stored
from gpuamea.models.leads.lead import Lead

LEAST_LEAK = 1e-3  # of Γ; holding a leak to less than this would starve the rest of a fit


@stored("focus")
@dataclass(frozen=True)
class EnergyScales:
    """The impurity's energy scales.

    Args:
        narrowest: The half-width of its narrowest level at half filling.
        broadest: That of its broadest.
        levels: Its one-particle levels when it is empty, and when it is full.
        resonance: The width of a still narrower peak at the Fermi edge, for positive baths.
        transitions: The energies at which the isolated impurity takes up or gives off a particle.
        widths: The Γ with which the leads drive each of those.
        kondo: The Kondo temperature, if the impurity holds a moment.
        splitting: The energy that it takes to flip that moment.
        caution: How many signed baths have overshot on this problem already.
        forbidden: Those of the transitions that lead to a state which a huge U keeps empty.
        drained: Whether a signed bath must empty such states, even where the lead would not.
    """

    narrowest: float
    broadest: float
    levels: tuple[float, ...] = ()
    resonance: float | None = None
    transitions: tuple[float, ...] = ()
    widths: tuple[float, ...] = ()
    kondo: float | None = None
    splitting: float = 0.0
    caution: int = 0
    forbidden: tuple[float, ...] = ()
    drained: bool = True

    @property
    def allowed(self) -> tuple[float, ...]:
        return tuple(energy for energy in self.transitions if energy not in self.forbidden)

    @staticmethod
    def of_one_level(lead: Lead) -> "EnergyScales":
        """For a lead alone: a level at its Fermi edge."""
        width = lead.resonance_width()
        return EnergyScales(width, width)

    def peaks(self) -> Array:
        """The transitions as position − i half-width. In blockade a peak is twice as wide as Γ,
        since either spin can end the state."""
        return np.asarray(np.array(self.transitions) - 2j * np.array(self.widths))

    def without_pins(self) -> "EnergyScales":
        """Positive fits that differ in no more than those are made only once. Files keep such fits
        in the order of their requests, so this must not change."""
        return EnergyScales(self.narrowest, self.broadest, self.levels, self.resonance)

    def mirrored(self) -> "EnergyScales":
        return replace(
            self,
            levels=tuple(sorted(0 - x for x in self.levels)),
            transitions=tuple(0 - x for x in reversed(self.transitions)),
            widths=self.widths[::-1],
            forbidden=tuple(0 - x for x in reversed(self.forbidden)),
        )
