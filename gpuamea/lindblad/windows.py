"""Times and frequencies for Green's functions, chosen from the system."""

from collections.abc import Sequence

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError, positive
from gpuamea.base.fourier import SPLINE_DEGREE
from gpuamea.base.limits import MAX_TIMES
from gpuamea.base.quadrature import distance_to_nearest
from gpuamea.lindblad.relaxation import relaxation_time
from gpuamea.lindblad.system import Dynamics

# Set by judgement:
_PHASE_PER_STEP = 1.0  # radians at the edge of the spectrum
_DECAY = 7.5  # e-foldings of the slowest pole in a window
_INTERACTION_SHIFT = 0.75  # of its reach: ½ for the Hubbard bands, and the rest for their width
_SLOWEST_POLE = 0.05  # in inverse relaxation times; a slower pole is taken to be dark
_FREQUENCIES = 401
_GRID_REACH = 1.4  # in bandwidths, to hold the tails
_EVEN_DENSITY = 3  # of points, in units of 1/reach, beside those that the features attract
_COVERED = 4  # in its widths; a peak that near to a feature needs no points of its own
_MOST_PEAKS, _MOST_GROWTH = 120, 8  # that get such points; and the most that they multiply all by
_LEAST_STEP = 0.05  # of the distance to a feature; more points are not added for a finer one
# Where that density is evaluated around each feature, in its widths: the core, and the far flanks.
_CORE, _FLANKS = np.linspace(-8, 8, 65), np.sinh(np.linspace(-9, 9, 73))


def bandwidth(dynamics: Dynamics) -> float:
    """The frequency beyond which a single particle has next to no weight."""
    poles = np.linalg.eigvals(dynamics.retarded)
    free = np.max(np.abs(poles.real) - poles.imag)
    return float(free + _INTERACTION_SHIFT * dynamics.interaction.reach)


def resolving_step(dynamics: Dynamics) -> float:
    return _PHASE_PER_STEP / (bandwidth(dynamics) or 1.0)


def slow_poles(dynamics: Dynamics) -> Array:
    """The poles without interaction, and those of the baths alone, for a blocked impurity."""
    free = np.setdiff1d(np.arange(dynamics.system.modes), dynamics.interacting)
    baths = dynamics.retarded[np.ix_(free, free)]
    poles = np.concatenate([np.linalg.eigvals(dynamics.retarded), np.linalg.eigvals(baths)])
    return poles[-poles.imag > _SLOWEST_POLE / relaxation_time(dynamics)]


def slowest_decay(dynamics: Dynamics) -> float:
    """The rate at which a Green's function is expected to fade at long times."""
    return float(np.min(-slow_poles(dynamics).imag, initial=0.5 / relaxation_time(dynamics)))


def even_times(t_max: float, dt: float) -> Array:
    """0, dt, ... up to t_max."""
    count = np.floor(positive("t_max", t_max) / positive("dt", dt) + 1e-9)
    if not 1 <= count < MAX_TIMES:
        raise InputError(
            f"t_max / dt must be from 1 to {MAX_TIMES - 1}, but is {t_max:g} / {dt:g}; "
            "change one of them"
        )
    return np.arange(int(count) + 1) * float(dt)


def time_grid(dynamics: Dynamics, t_max: float | None, dt: float | None) -> Array:
    """Where they are None, dt is chosen from the bandwidth and t_max from the slowest decay."""
    step = float(f"{resolving_step(dynamics):.2g}") if dt is None else positive("dt", dt)
    if t_max is None:
        steps = round(_DECAY / slowest_decay(dynamics) / step)
        t_max = step * np.clip(steps, 2 * SPLINE_DEGREE, MAX_TIMES // 2)
    elif dt is None:
        step = positive("t_max", t_max) / max(np.ceil(t_max / step), 2 * SPLINE_DEGREE)
    return even_times(t_max, step)


def frequency_grid(
    dynamics: Dynamics,
    fermi_edges: Sequence[complex] | Array = (),
    more: Sequence[complex] | Array = (),
    reach: float = 0.0,
    count: int = _FREQUENCIES,
    peaks: Sequence[complex] | Array = (),
    most_step: float = np.inf,
) -> Array:
    """Symmetric about zero, out to `reach` at least, and dense where the poles, the Fermi edges and
    any `more` features (position − i width) are narrow. Those share `count` points. Any `peaks`
    that would fall between them get points of their own, the first ones first. More are also added
    where a step would exceed the part `most_step` of its distance from a feature."""
    edge = max(_GRID_REACH * bandwidth(dynamics), reach)
    poles = slow_poles(dynamics)
    narrowest = np.min(-poles.imag, initial=edge)
    # Interactions move the poles, but keep the sharp features at the Fermi edges.
    features = np.concatenate([poles, np.real(fermi_edges) - 0.5j * narrowest, more])
    # Only ω ≥ 0 is laid out, so a feature below zero counts as its mirror image.
    features = np.unique(np.abs(features.real) + 1j * features.imag)
    offsets = np.concatenate([_CORE, _FLANKS]) if len(more) else _CORE
    fine, total = _points_below(features, offsets, edge)
    step = most_step
    if (missed := _missed(np.asarray(peaks, complex), features)).size:
        step = min(max(total[-1] / count, _LEAST_STEP), most_step)
        fine, total = _points_below(np.append(features, missed), offsets, edge)
    count = int(np.clip(total[-1] / step, count, _MOST_GROWTH * count))
    half = np.interp(np.linspace(0, total[-1], count // 2 + 1), total, fine)
    return np.concatenate([-half[:0:-1], half])


def _points_below(features: Array, offsets: Array, edge: float) -> tuple[Array, Array]:
    """Frequencies from 0 to `edge`, and how many points lie nearer to zero than each, on both
    sides, if a step is as long as its distance from the nearest feature."""
    near = np.abs(features.real + offsets[:, None] * features.imag)
    fine = np.union1d(np.linspace(0, edge, 4001), near)
    fine = fine[fine <= edge]
    density = 1 / distance_to_nearest(fine, features) + _EVEN_DENSITY / edge
    return fine, np.append(0, np.cumsum((density[1:] + density[:-1]) * np.diff(fine)))


def _missed(peaks: Array, features: Array) -> Array:
    """Those that are far from all features and from each other, mirrored to ω ≥ 0."""
    missed: list[complex] = []
    left = np.abs(peaks.real) + 1j * peaks.imag
    left = left[distance_to_nearest(left.real, features) > -_COVERED * left.imag]
    while left.size and len(missed) < _MOST_PEAKS:
        missed.append(left[0])
        left = left[np.abs(left.real - left[0]) > -_COVERED * left.imag]
    return np.array(missed)
