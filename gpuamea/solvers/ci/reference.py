"""Which state to expand around."""

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad.mean_field import hartree_fock
from gpuamea.lindblad.symmetries import Group
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.ci.expansions.atomic import LEAST_RATE, Atomic
from gpuamea.solvers.ci.expansions.mean_field import MeanField
from gpuamea.solvers.ci.expansions.symmetries import symmetries_of
from gpuamea.solvers.ci.krylov import Stalled
from gpuamea.solvers.ci.product.engine import Engine
from gpuamea.solvers.ci.readers import Readers
from gpuamea.solvers.ci.sizing import LEAST_TRUSTED, Sizing
from gpuamea.solvers.ci.truncated import Truncated

# Set by judgement:
_ROUGH_PAIRS = 2  # for the slowest rate of the atomic expansion; they include cotunnelling
_ROUGH_STEPS, _ROUGH_ACCURACY = 3, 1e-3  # of the solutions that improve a mean field
_NEAR = 0.15  # a reference whose occupations move by less than this is good enough
_PLAUSIBLE = 0.55  # the furthest that a rough occupation may be from ½


def reference_for(sizing: Sizing, engine: Engine, improve: bool, patient: bool = True) -> Readers:
    """To `improve` a mean field takes rough solutions, which only a large steady state is worth.
    Unless it is `patient`, it raises Stalled if those are hard to find."""
    dynamics, first_charges = sizing.dynamics, sizing.first_charges
    symmetries = symmetries_of(dynamics, first_charges)
    if not sizing.atomic:
        return Readers(engine, _mean_field(sizing, symmetries, engine, improve, patient))
    readers = Readers(engine, expansion := Atomic(dynamics, first_charges, symmetries))
    try:
        rate = Truncated(readers, _ROUGH_PAIRS, Ranks()).slowest_rate()
    except Stalled:
        rate = LEAST_RATE * expansion.coupling
    expansion.slowest = min(expansion.slowest, rate)
    return readers


def _mean_field(
    sizing: Sizing, symmetries: Group, engine: Engine, improve: bool, patient: bool
) -> MeanField:
    """The one-body density from a rough solution gives a better one than Hartree-Fock's, and does
    not need that to have converged. In a small field Hartree-Fock polarises a moment fully. Rough
    solutions then swing about the true occupations, so the later ones are averaged."""
    dynamics, first_charges = sizing.dynamics, sizing.first_charges
    expansion = MeanField(dynamics, hartree_fock(dynamics), first_charges, symmetries)
    for step in range(_ROUGH_STEPS if improve else 0):
        if (found := _rough_density(Readers(engine, expansion), patient)) is None:
            break
        moved = np.abs(np.diag(found - expansion.density)[dynamics.interaction.acting]).max()
        density = expansion.cleaned((expansion.density + found) / 2 if step else found)
        expansion = MeanField(dynamics, density, first_charges, symmetries)
        if moved < _NEAR:
            break
    return expansion


def _rough_density(readers: Readers, patient: bool) -> Array | None:
    """None if it is not plausible. The modes of a signed bath have no occupations in any physical
    sense."""
    rough, dynamics = Truncated(readers, LEAST_TRUSTED, Ranks()), readers.expansion.dynamics
    rough.accuracy, rough.is_patient = _ROUGH_ACCURACY, patient
    try:
        density = rough.observe(rough.state, rough.packing)["one_body"].T
    except Stalled:
        if patient:
            return None
        raise
    physical = dynamics.interaction.acting | (not dynamics.system.signed)
    occupations = np.linalg.eigvalsh(density[np.ix_(physical, physical)])
    return density if np.abs(occupations - 0.5).max() < _PLAUSIBLE else None
