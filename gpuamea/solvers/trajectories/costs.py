"""What sampling costs, as far as that can be told beforehand."""

import numpy as np

from gpuamea.lindblad import questions
from gpuamea.lindblad.relaxation import energy_spread, relaxation
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.trajectories.fock.sectors import largest_sector
from gpuamea.solvers.trajectories.measures.correlations import Correlations
from gpuamea.solvers.trajectories.measures.evolution import Evolution
from gpuamea.solvers.trajectories.measures.measurement import Measurement
from gpuamea.solvers.trajectories.measures.steady import BURN_IN

_TWO_BODY_GAIN = 10  # in time; the IRLM gains 7, and an Anderson dot 15 to 150
# The others are set by judgement. A step costs this for each mode and state, and its overhead is
# that of so many more states:
_STEP_SECONDS, _OVERHEAD_STATES = 1e-8, 30
_PHASE_PER_STEP = 4  # a step's length, times the spread of energies
_START_SECONDS = 0.3
_VARIANCE = 0.001  # of a mean over one relaxation time
_TRANSIENT_COST = 1000  # of a function of time, in such means
_SPECTRUM_RELAXATIONS, _NOISE_RELAXATIONS = 5e4, 3e4  # for each component, and for the noise
_LEAST_RELAXATIONS = 256 * 4 * BURN_IN  # some hundred trajectories run a few burn-ins in any case
_BRANCH_COST, _EVOLUTION_COST = 1.5, 2  # of their simulated time, against that of a steady state


def seconds_per_time(dynamics: Dynamics) -> float:
    """What a unit of simulated time costs on one core, within a factor of two or so."""
    jumps = np.trace(dynamics.loss + dynamics.gain).real / 2
    steps = jumps + energy_spread(dynamics) / _PHASE_PER_STEP
    states = largest_sector(dynamics.charges) + _OVERHEAD_STATES
    return float(_STEP_SECONDS * steps * dynamics.system.modes * states)


def seconds(question: questions.Question, tolerance: float | None) -> float:
    """On one core, within a factor of ten."""
    scales = relaxation(question.dynamics)
    relaxations = _VARIANCE / (tolerance or questions.DEFAULT_TOLERANCE) ** 2
    if isinstance(question, questions.Steady):
        relaxations /= _TWO_BODY_GAIN
    elif isinstance(question, questions.Spectra):
        relaxations = _SPECTRUM_RELAXATIONS * (1 + 2 * len(question.modes))
    elif isinstance(question, questions.Noise):
        relaxations = _NOISE_RELAXATIONS
    else:
        relaxations *= _TRANSIENT_COST
    rate = seconds_per_time(question.dynamics)
    return _START_SECONDS + rate * scales.time * max(relaxations, _LEAST_RELAXATIONS)


def first_realisation(measurement: Measurement) -> float:
    """The simulated time, weighted by the size of the state, that each trajectory needs before
    there is any result."""
    if isinstance(measurement, Correlations):
        components = 1 + 2 * len(measurement.modes) + len(measurement.densities)
        start = float(measurement.branching_times(np.zeros(1))[0])
        return start + _BRANCH_COST * components * float(measurement.times[-1])
    if isinstance(measurement, Evolution):
        return _EVOLUTION_COST * float(measurement.times[-1])
    return 0.0


def least_time(measurement: Measurement) -> float:
    """The same before a result can be trusted. A steady state must be seen to be stationary."""
    return first_realisation(measurement) or 2 * BURN_IN * measurement.relaxation.time
