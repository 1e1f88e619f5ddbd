"""Whether an interaction is so strong that it only forbids some states.

Such a system has two time scales: 1/U, and that of the rates at which the interacting modes change.
Whatever steps through time, or treats U as a perturbation, then needs work in proportion to U.
"""

import numpy as np

from gpuamea.base.errors import InputError
from gpuamea.base.limits import MAX_STIFFNESS
from gpuamea.lindblad.system import Dynamics

# Of U to the coupling. Above it, inverting the interaction exactly is the quicker way for `ci`.
STIFF = 40.0
_LEAST_DECAY = 5.0  # e-foldings of G(t) that the longest window must hold


def coupling(dynamics: Dynamics) -> float:
    """The largest rate, hopping or hybridization that acts on an interacting mode. A level that
    is hardly damped has a huge hybridization, and acts with its hopping."""
    acting = dynamics.interaction.acting
    own, rest = (dynamics.retarded[np.ix_(modes, modes)] for modes in (acting, ~acting))
    direct = np.abs(own - np.diag(np.diag(own).real)).max(initial=0)
    points = np.linalg.eigvals(rest).conj() + 1e-12j * dynamics.energy_scale
    resolvents = np.linalg.pinv(points[:, None, None] * np.eye(len(rest)) - rest)
    out, back = (dynamics.retarded[np.ix_(a, ~a)] for a in (acting, ~acting))
    hybridization = np.abs(out @ resolvents @ back).max(initial=0)
    return float(max(direct, min(hybridization, np.linalg.norm(out))))


def stiffness(dynamics: Dynamics) -> float:
    """The largest U over the `coupling`."""
    strongest = dynamics.interaction.strength
    return strongest and strongest / max(coupling(dynamics), 1e-30 * strongest)


def require_resolvable(interaction: float, rate: float) -> None:
    if interaction > MAX_STIFFNESS * rate > 0:
        raise InputError(
            f"U = {interaction:.3g} is more than {MAX_STIFFNESS:g} times the coupling of "
            f"{rate:.2g}, which double precision cannot resolve; to forbid a state, use "
            f"U = {1e5 * rate:.1g}"
        )


def require_decay(dynamics: Dynamics, window: float, method: str) -> None:
    """For a `method` that follows G(t) in steps of 1/U, and so gets no further than `window`."""
    if stiffness(dynamics) > STIFF and window * coupling(dynamics) < _LEAST_DECAY:
        raise InputError(
            f"{too_stiff(dynamics)}: the method {method} would follow the Green's function only "
            f"up to t = {window:.2g}, long before it has decayed; use --method ci"
        )


def too_stiff(dynamics: Dynamics) -> str:
    return f"U is {stiffness(dynamics):.2g} times the coupling, and each step must resolve 1/U"
