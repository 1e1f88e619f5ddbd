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


def seconds_per_time(dynamics: Dynamics) -> float:
    """What a unit of simulated time costs on one core, within a factor of two or so."""
    steps = np.trace(dynamics.loss + dynamics.gain).real / 2 + energy_spread(dynamics) / 4
    return float(1e-8 * steps * dynamics.system.modes * (largest_sector(dynamics.charges) + 30))


def seconds(question: questions.Question, tolerance: float | None) -> float:
    """On one core, within a factor of ten."""
    scales = relaxation(question.dynamics)
    relaxations = 0.001 / (tolerance or questions.DEFAULT_TOLERANCE) ** 2
    if isinstance(question, questions.Steady):
        relaxations /= _TWO_BODY_GAIN
    elif isinstance(question, questions.Spectra):
        relaxations = 5e4 * (1 + 2 * len(question.modes))
    elif isinstance(question, questions.Noise):
        relaxations = 3e4
    else:
        relaxations *= 1000
    rate = seconds_per_time(question.dynamics)
    return 0.3 + rate * scales.time * max(relaxations, 256 * 4 * BURN_IN)


def first_realisation(measurement: Measurement) -> float:
    """The simulated time, weighted by the size of the state, that each trajectory needs before
    there is any result."""
    if isinstance(measurement, Correlations):
        components = 1 + 2 * len(measurement.modes) + len(measurement.densities)
        start = float(measurement.branching_times(np.zeros(1))[0])
        return start + 1.5 * components * float(measurement.times[-1])
    return 2 * float(measurement.times[-1]) if isinstance(measurement, Evolution) else 0.0


def least_time(measurement: Measurement) -> float:
    """The same before a result can be trusted. A steady state must be seen to be stationary."""
    return first_realisation(measurement) or 2 * BURN_IN * measurement.relaxation.time
