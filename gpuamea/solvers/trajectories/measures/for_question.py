"""Which measurement answers which question."""

from gpuamea.lindblad import questions
from gpuamea.solvers.trajectories.measures.counting import Counting
from gpuamea.solvers.trajectories.measures.evolution import Evolution
from gpuamea.solvers.trajectories.measures.green import GreenInFrequency, GreenInTime
from gpuamea.solvers.trajectories.measures.matsubara import GreenAboveTheAxis, damped_times
from gpuamea.solvers.trajectories.measures.measurement import Measurement
from gpuamea.solvers.trajectories.measures.steady import SteadyState
from gpuamea.solvers.trajectories.measures.susceptibility import Susceptibility


def measurement_for(question: questions.Question, burn_in: float = 0.0) -> Measurement:
    """`burn_in` is what the steady state of the same system was found to need."""
    dynamics = question.dynamics
    match question:
        case questions.Steady():
            return SteadyState(
                dynamics=dynamics,
                densities=question.densities,
                operators=question.operators,
                aims_at_densities=question.aimed_at,
            )
        case questions.Spectra():
            is_complex = question.omega.imag.any()
            return (GreenAboveTheAxis if is_complex else GreenInFrequency)(
                dynamics=dynamics,
                modes=question.modes,
                times=damped_times(question) if is_complex else question.times(),
                burn_in=burn_in,
                question=question,
            )
        case questions.Response():
            return Susceptibility(
                dynamics=dynamics, times=question.times(), burn_in=burn_in, question=question
            )
        case questions.TwoTimes():
            return GreenInTime(
                dynamics=dynamics,
                modes=question.modes,
                densities=tuple((mode,) for mode in question.density_modes),
                times=question.times,
                burn_in=burn_in,
            )
        case questions.Transient():
            return Evolution(
                dynamics=dynamics,
                densities=question.densities,
                density=question.density,
                times=question.times,
            )
        case questions.Noise():
            return Counting(dynamics=dynamics, question=question)
    raise TypeError(question)
