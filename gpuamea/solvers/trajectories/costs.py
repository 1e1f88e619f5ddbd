"""What sampling costs, as far as that can be told beforehand."""

import numpy as np

from gpuamea.lindblad import questions
from gpuamea.lindblad.relaxation import energy_spread, relaxation_time
from gpuamea.lindblad.system import Dynamics
from gpuamea.solvers.trajectories.fock.sectors import largest_sector

_TWO_BODY_GAIN = 10  # in time; the IRLM gains 7, and an Anderson dot 15 to 150
_EXCHANGE_TERMS_OF_A_MODE = 32  # in cost; 780 of them make a step with 10 modes three times dearer
_RESPONSE_VARIANCE = 6  # relative, for each component; of the spin of a dot with U = 4Γ
# The others are set by judgement. A step costs this for each mode and state, and its overhead is
# that of so many more states:
_STEP_SECONDS, _OVERHEAD_STATES = 1e-8, 30
_PHASE_PER_STEP = 4  # a step's length, times the spread of energies
_START_SECONDS = 0.3
_VARIANCE = 0.001  # of a mean over one relaxation time
_TRANSIENT_COST = 1000  # of a function of time, in such means
_SPECTRUM_RELAXATIONS, _NOISE_RELAXATIONS = 5e4, 3e4  # for each component, and for the noise
_LEAST_RELAXATIONS = 4096  # some hundred trajectories run a few burn-ins in any case


def seconds_per_time(dynamics: Dynamics) -> float:
    """What a unit of simulated time costs on one core, within a factor of two or so."""
    jumps = np.trace(dynamics.loss + dynamics.gain).real / 2
    steps = jumps + energy_spread(dynamics) / _PHASE_PER_STEP
    states = largest_sector(dynamics.charges) + _OVERHEAD_STATES
    modes = dynamics.system.modes + len(dynamics.interaction.exchange) / _EXCHANGE_TERMS_OF_A_MODE
    return float(_STEP_SECONDS * steps * modes * states)


def seconds(question: questions.Question, tolerance: float | None) -> float:
    """On one core, within a factor of ten."""
    time = relaxation_time(question.dynamics)
    relaxations = _VARIANCE / (tolerance or questions.DEFAULT_TOLERANCE) ** 2
    if isinstance(question, questions.Steady):
        relaxations /= _TWO_BODY_GAIN
    elif isinstance(question, questions.Spectra):
        relaxations = _SPECTRUM_RELAXATIONS * (1 + 2 * len(question.modes))
    elif isinstance(question, questions.Response):
        relaxations = _RESPONSE_VARIANCE * (1 + len(question.weights)) / question.goal**2
    elif isinstance(question, questions.Noise):
        relaxations = _NOISE_RELAXATIONS
    else:
        relaxations *= _TRANSIENT_COST
    rate = seconds_per_time(question.dynamics)
    return _START_SECONDS + rate * time * max(relaxations, _LEAST_RELAXATIONS)
