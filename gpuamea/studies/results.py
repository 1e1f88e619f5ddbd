"""What the studies return. Field names are the keys of `--json` and of `/result` in a file.

Each `X_error` holds the standard errors of `X`; if complex, of its real and imaginary parts apart.
A value that could not be found is NaN.
"""

from dataclasses import dataclass
from typing import Any

from gpuamea.analysis.extrapolation import Extrapolation
from gpuamea.analysis.samples import Samples
from gpuamea.arrays import Array
from gpuamea.fit.bath import AuxiliaryBath
from gpuamea.leads.lead import Lead
from gpuamea.trees import stored


def with_errors(**named: Samples) -> dict[str, Any]:
    fields = {}
    for name, samples in named.items():
        for key, value in ((name, samples.mean), (f"{name}_error", samples.error)):
            fields[key] = value.item() if value.ndim == 0 else value
    return fields


@stored("run")
@dataclass(frozen=True, kw_only=True)
class Run:
    seed: int
    device: str
    device_detail: str
    precision: str
    trajectories: int
    ranks: int
    stopped_by: str  # tolerance, time_limit or signal
    simulated_time: float
    solve_seconds: float
    merged_seeds: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """`run` is None where nothing was sampled."""

    run: Run | None = None
    warnings: tuple[str, ...] = ()


@stored("fit_result")
@dataclass(frozen=True, eq=False, kw_only=True)
class FitResult(Result):
    lead: Lead
    fits: tuple[AuxiliaryBath, ...]


@stored("binning")
@dataclass(frozen=True, eq=False)
class Binning:
    """The error of the plain estimator if bins of each length were independent. It levels off where
    they are."""

    burn_in: float
    bin_time: Array
    bin_error: Array


@stored("spectrum")
@dataclass(frozen=True, eq=False, kw_only=True)
class Spectrum:
    """The dot's functions of `omega`; for the Anderson impurity, as [spin, frequency]."""

    omega: Array
    spectral: Array
    spectral_error: Array
    retarded: Array
    retarded_error: Array
    keldysh: Array
    keldysh_error: Array
    distribution: Array
    distribution_error: Array
    t_max: float
    dt: float


@stored("self_energy")
@dataclass(frozen=True, eq=False, kw_only=True)
class SelfEnergy:
    """As [spin, frequency]: Σ, and the auxiliary system's G that it was taken from."""

    self_energy_retarded: Array
    self_energy_retarded_error: Array
    self_energy_keldysh: Array
    self_energy_keldysh_error: Array
    auxiliary_spectral: Array
    auxiliary_spectral_error: Array
    auxiliary_retarded: Array
    auxiliary_retarded_error: Array
    auxiliary_keldysh: Array
    auxiliary_keldysh_error: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class ImpurityResult(Result):
    """The largest size. With several, `sizes` has all and `extrapolated` their limit."""

    sites: int
    chi: float
    baths: tuple[AuxiliaryBath, ...]
    binning: Binning
    spectrum: Spectrum | None = None
    sizes: tuple["ImpurityResult", ...] | None = None
    extrapolated: dict[str, Extrapolation] | None = None


@stored("irlm_result")
@dataclass(frozen=True, eq=False, kw_only=True)
class IrlmResult(ImpurityResult):
    """`contact_current` is a check: the current from the left contact's Green's functions."""

    current: float
    current_error: float
    occupation: float
    occupation_error: float
    contact_current: float | None = None
    contact_current_error: float | None = None


@stored("anderson_result")
@dataclass(frozen=True, eq=False, kw_only=True)
class AndersonResult(ImpurityResult):
    """`currents` flow from each lead into the dot, and count both spins. `conserved_currents` are
    the same with their sum, which should vanish, shared out; they are much less noisy."""

    occupation: Array
    occupation_error: Array
    double_occupancy: float
    double_occupancy_error: float
    currents: Array | None = None
    currents_error: Array | None = None
    conserved_currents: Array | None = None
    conserved_currents_error: Array | None = None
    self_energy: SelfEnergy | None = None


@stored("iv_size")
@dataclass(frozen=True, kw_only=True)
class IvSize:
    sites: int
    chi: float
    current: float
    current_error: float


@stored("iv_point")
@dataclass(frozen=True, kw_only=True)
class IvPoint:
    """`systematic_error` is an estimate, made of `systematic_parts`. `exact` is the closed form at
    U = 2 (for T = 0) and Landauer's current at U = 0."""

    bias: float
    hopping: float
    extrapolated: float
    extrapolated_error: float
    systematic_error: float
    systematic_parts: dict[str, float]
    exact: float
    sizes: tuple[IvSize, ...]


@stored("iv_result")
@dataclass(frozen=True, eq=False, kw_only=True)
class IvResult(Result):
    interaction: float
    temperature: float
    points: tuple[IvPoint, ...]


@stored("green")
@dataclass(frozen=True, eq=False, kw_only=True)
class Green:
    """G^>(t) and G^<(t): as [time] for one mode, and as [time, i, j] for a list of modes."""

    modes: tuple[int, ...]
    times: Array
    greater: Array
    greater_error: Array
    lesser: Array
    lesser_error: Array


@stored("density_correlation")
@dataclass(frozen=True, eq=False, kw_only=True)
class DensityCorrelation:
    """⟨n_i(t) n_j⟩, shaped like `Green`."""

    modes: tuple[int, ...]
    times: Array
    values: Array
    values_error: Array


@stored("solve_result")
@dataclass(frozen=True, eq=False, kw_only=True)
class SolveResult(Result):
    """`one_body` is ⟨c_i†c_j⟩, and `pair_density` is ⟨n_i n_j⟩ for each interaction."""

    one_body: Array
    one_body_error: Array
    pair_density: Array
    pair_density_error: Array
    binning: Binning | None = None
    green: Green | None = None
    density_correlation: DensityCorrelation | None = None


@stored("evolution_result")
@dataclass(frozen=True, eq=False, kw_only=True)
class EvolutionResult(Result):
    """As in `SolveResult`, with time as the first axis. `occupation` is `one_body`'s diagonal."""

    times: Array
    occupation: Array
    occupation_error: Array
    one_body: Array
    one_body_error: Array
    pair_density: Array
    pair_density_error: Array
