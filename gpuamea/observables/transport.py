"""Heat currents, currents at a small bias, and derivatives with respect to the bias and the
temperature difference."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gpuamea.baths.edges import FermiEdges
from gpuamea.baths.plans import finest_feature
from gpuamea.baths.requests import Fits
from gpuamea.baths.scales import EnergyScales, scales_of
from gpuamea.models.problem import Problem
from gpuamea.observables.meir_wingreen import needs_keldysh
from gpuamea.statistics.estimates import Estimate, Estimates, derived

# Set by judgement:
_NEAR_EQUILIBRIUM = 0.5  # in units of the narrowest feature that the fit resolves
_STEP, _NOISY_STEP = 0.05, 0.25  # in the bias, of the peak's width; noise needs a larger difference
_THERMAL_STEP = 0.4  # of T, added to that in quadrature
_FINER_AT_REST, _FINER_IN_ONE_RUN = 4, 10  # divide the step at rest, where noise allows it
_HEATING, _NOISY_HEATING = 0.05, 0.2  # the step in the temperature difference, of T
_KONDO_PEAK, _MOST_NARROWING = 2, 10  # that width in T_K; and the most that it is below Γ
_SMOOTH_IN_T, _SMOOTH_IN_WIDTH = 1.5, 0.4  # the bias over which a current bends, in these two
# Thermoelectric effects come from the small odd part of a spectrum. At its default precision `ci`
# leaves about this relative error in them, and two K may share it.
_ODD_PART_ERROR = 5e-4


@dataclass(frozen=True)
class Rest:
    """The `problem` without bias, whose current is an offset of the fit; and the `weight` with
    which that is taken away."""

    problem: Problem
    weight: float


@dataclass(frozen=True)
class Step:
    """The problems at +size and −size."""

    size: float
    problems: tuple[Problem, Problem]
    coarseness: float  # the relative error of a difference quotient over it


def from_one_run(problem: Problem) -> bool:
    """Between leads of one shape on one orbital, the linear response needs only A(ω) at rest."""
    return not problem.driven and problem.has_one_bath and not needs_keldysh(problem)


@lru_cache(maxsize=1)  # all bath sizes of a problem take the same steps
def displacements(
    problem: Problem, scales: EnergyScales | None, signed: bool, sampled: bool
) -> Mapping[str, Step]:
    """A step in the bias, small against T and the level's width; with noise, less small. In
    equilibrium at T > 0, one in the temperature difference too."""
    if not problem.conductance:
        return {}
    problem = problem.without_functions()
    if not problem.driven:  # to first order, a band that moves with μ drives no more current
        problem = replace(problem, leads=[lead.pinned() for lead in problem.leads])
    temperature = min((lead.thermal() or (0, 0))[1] for lead in problem.leads[:2])
    scales = scales or scales_of(problem)
    width = scales.narrowest
    if signed and scales.kondo is not None:  # such baths resolve a narrower Kondo peak
        peak = _KONDO_PEAK * np.hypot(scales.kondo, FermiEdges(problem).bias)
        width = float(np.clip(peak, width / _MOST_NARROWING, width))
    noisy = sampled and not from_one_run(problem)
    cold_step = (_NOISY_STEP if noisy else _STEP) * width
    sizes = {"bias": float(np.hypot(_THERMAL_STEP * temperature, cold_step))}
    if not (noisy or problem.driven):
        sizes["bias"] /= _FINER_IN_ONE_RUN if from_one_run(problem) else _FINER_AT_REST
    if not problem.driven and temperature > 0:
        sizes["temperature_difference"] = (_NOISY_HEATING if noisy else _HEATING) * temperature
    smoothness = {
        "bias": np.hypot(_SMOOTH_IN_T * temperature, _SMOOTH_IN_WIDTH * width),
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


def at_rest(problem: Problem, unshifted: Fits | None) -> Rest | None:
    """Near equilibrium, baths may drive a current although their leads do not. `unshifted` has
    those in equilibrium, if the problem's own were shifted from there."""
    if not problem.driven:
        return None
    if not unshifted:
        return _of_shared_bath(problem)
    edges, impurity = problem.all_leads.fermi_edges(), problem.model.general()
    h, reversed_order = impurity.hamiltonian, np.arange(impurity.orbitals)[::-1]
    mirrored = np.array_equal(h, h[::-1, ::-1]) and impurity.keeps_interaction(reversed_order)
    first, last = problem.contacts[0], problem.contacts[-1]
    mirrored &= len(unshifted) == 2 and np.array_equal(first, last[:, ::-1])
    if np.ptp(edges.imag) or (mirrored and unshifted[0] is unshifted[1]):
        return None
    mu, temperature = edges.real.mean(), 0.0 - edges[0].imag / np.pi
    leads = [lead.with_thermal(mu, temperature) for lead in problem.leads]
    return Rest(replace(problem, leads=leads), 1.0)


def _of_shared_bath(problem: Problem) -> Rest | None:
    """A bath that is too warm drives a current between leads of different shapes. The weight of
    that offset fades as the bias grows."""
    states = np.array([lead.thermal() or (np.nan, np.nan) for lead in problem.leads])
    if not needs_keldysh(problem) or np.isnan(states).any():
        return None
    reach = _NEAR_EQUILIBRIUM * finest_feature(problem, scales_of(problem))
    if (distance := np.hypot(*(np.ptp(states, axis=0) * [1, np.pi])) / reach) >= 1:
        return None
    middle = states[:, 0].mean(keepdims=True)
    at_edge = [1e-300 - lead.imaginary_parts(middle)[0][0] for lead in problem.all_leads.leads]
    mu, temperature = np.average(states, axis=0, weights=at_edge)
    leads = [lead.pinned().with_thermal(mu, temperature) for lead in problem.leads]
    return Rest(replace(problem, leads=leads), float((1 - distance**2) ** 2))


def without_offset(
    problem: Problem, found: Estimates, rest: Rest | None, offset: Estimates
) -> Estimates:
    """`offset` has the estimates of the problem at `rest`, if there is one."""
    found = dict(found)
    for name in found.keys() & {"currents", "energy_currents"}:
        if rest:
            found[name] = derived(lambda a, b: a - rest.weight * b, found[name], offset[name])
        elif not problem.driven:
            # No current flows. The paper's procedure reports the one between the baths.
            flow = found[name]
            value = float(problem.fit.cost == "paper") * flow.value + 0.0
            found[name] = Estimate(value, flow.error, 0 * value, 0 * flow.misses - value)
    return found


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
    if not steps:
        return {}
    slopes: dict[tuple[str, str], Estimate] = {}
    for number, (name, step) in enumerate(steps.items()):
        pair = [with_heat(near, beside[2 * number + k]) for k, near in enumerate(step.problems)]
        for flow in ("currents", "heat_currents"):
            slope = derived(
                lambda above, below, size=step.size: (above - below) / (2 * size),
                *(found[flow][0] for found in pair),
                same_noise=same_noise,
            )
            slopes[flow, name] = _less_certain(slope, step.coarseness)
    conductance = slopes["currents", "bias"]
    if "temperature_difference" not in steps:
        return {"conductance": conductance}
    thermal, peltier = slopes["currents", "temperature_difference"], slopes["heat_currents", "bias"]

    def over_conductance(slope: Estimate) -> Estimate:
        ratio = derived(np.divide, slope, conductance, same_noise=same_noise)
        return _less_certain(ratio, _ODD_PART_ERROR)

    return {
        "conductance": conductance,
        "thermopower": over_conductance(thermal),
        "peltier": over_conductance(peltier),
        "thermal_conductance": derived(
            lambda direct, a, b, g: direct - a * b / g,
            *(slopes["heat_currents", "temperature_difference"], thermal, peltier, conductance),
            same_noise=same_noise,
        ),
    }


def _less_certain(estimate: Estimate, part: float) -> Estimate:
    """By this part of its value."""
    more = np.copysign(part * estimate.value, estimate.truncation)
    return replace(estimate, truncation=estimate.truncation + more)
