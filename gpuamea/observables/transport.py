"""Heat currents, and derivatives with respect to the bias and the temperature difference."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuamea.base.options import Method
from gpuamea.baths.plans import scales_of
from gpuamea.baths.scales import EnergyScales
from gpuamea.models.problem import Problem
from gpuamea.observables.meir_wingreen import needs_keldysh
from gpuamea.statistics.estimates import Estimate, Estimates, derived


@dataclass(frozen=True)
class Step:
    """The problems at +size and −size."""

    size: float
    problems: tuple[Problem, Problem]
    coarseness: float  # the relative error of a difference quotient over it


def from_one_run(problem: Problem) -> bool:
    """Between leads of one shape on one orbital, the linear response needs only A(ω) at rest."""
    return not problem.driven and len(problem.reservoirs) == 1 and not needs_keldysh(problem)


def displacements(problem: Problem, method: Method, scales: EnergyScales | None) -> dict[str, Step]:
    """A step in the bias, small against T and the level's width; with noise, less small. In
    equilibrium at T > 0, one in the temperature difference too."""
    if not problem.conductance:
        return {}
    if not problem.driven:  # to first order, a band that moves with μ drives no more current
        problem = replace(problem, leads=[lead.pinned() for lead in problem.leads])
    temperature = min((lead.thermal() or (0, 0))[1] for lead in problem.leads[:2])
    scales = scales or scales_of(problem)
    width = scales.narrowest
    if method.signed and scales.kondo is not None:  # such baths resolve a narrower Kondo peak
        bias = np.ptp(problem.all_leads.fermi_edges().real)
        width = float(np.clip(2 * np.hypot(scales.kondo, bias), width / 10, width))
    noisy = method.name == "trajectories" and not from_one_run(problem)
    sizes = {"bias": float(np.hypot(0.4 * temperature, (0.25 if noisy else 0.05) * width))}
    if not (noisy or problem.driven):
        sizes["bias"] /= 10 if from_one_run(problem) else 4
    if not problem.driven and temperature > 0:
        sizes["temperature_difference"] = (0.2 if noisy else 0.05) * temperature
    smoothness = {
        "bias": np.hypot(1.5 * temperature, 0.4 * width),
        "temperature_difference": temperature,
    }
    return {
        name: Step(
            size,
            (problem.displaced(**{name: size}), problem.displaced(**{name: -size})),
            (size / smoothness[name]) ** 2 / 24,
        )
        for name, size in sizes.items()
    }


def with_heat(problem: Problem, found: Estimates) -> Estimates:
    """The heat out of a lead is its energy current less μ times its particle current."""
    if "currents" not in found:
        return found
    mus = np.array([(lead.thermal() or (np.nan,))[0] for lead in problem.leads])
    flows = found["energy_currents"], found["currents"]
    heat = derived(lambda energy, particles: energy - mus * particles, *flows, same_noise=True)
    return found | {"heat_currents": heat}


def derivatives(
    steps: Mapping[str, Step], beside: Sequence[Estimates], same_noise: bool
) -> Estimates:
    """`beside` has the estimates of the steps' problems, in order. All is for the first lead."""
    slopes: dict[tuple[str, str], Estimate] = {}
    for number, (name, step) in enumerate(steps.items()):
        pair = [with_heat(near, beside[2 * number + k]) for k, near in enumerate(step.problems)]
        for flow in ("currents", "heat_currents"):
            slope = derived(
                lambda above, below, size=step.size: (above - below) / (2 * size),
                *(found[flow][0] for found in pair),
                same_noise=same_noise,
            )
            coarse = np.copysign(step.coarseness * slope.value, slope.truncation)
            slopes[flow, name] = replace(slope, truncation=slope.truncation + coarse)
    if not steps:
        return {}
    conductance = slopes["currents", "bias"]
    if "temperature_difference" not in steps:
        return {"conductance": conductance}
    thermal, peltier = slopes["currents", "temperature_difference"], slopes["heat_currents", "bias"]
    return {
        "conductance": conductance,
        "thermopower": derived(np.divide, thermal, conductance, same_noise=same_noise),
        "peltier": derived(np.divide, peltier, conductance, same_noise=same_noise),
        "thermal_conductance": derived(
            lambda direct, a, b, g: direct - a * b / g,
            *(slopes["heat_currents", "temperature_difference"], thermal, peltier, conductance),
            same_noise=same_noise,
        ),
    }
