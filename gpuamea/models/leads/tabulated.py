"""A lead given by its values on a grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gpuamea.base.arrays import Array, finite_array, read_only
from gpuamea.base.errors import InputError, finite, non_negative, set_fields
from gpuamea.base.keywords import spelled
from gpuamea.base.limits import MAX_TABLE_ROWS
from gpuamea.base.serialisation import stored
from gpuamea.models.leads.lead import Lead, fermi, graded_breakpoints

# Set by judgement.
NOISE = 0.02  # values of the wrong sign up to this fraction of the peak count as zero
_BAND_QUANTILES = (0.002, 0.998)  # of ∫Γ², between which the band lies
_FULL_AND_EMPTY = (0.85, 0.15)  # the values of f at the ends of the Fermi window


@stored("tabulated_lead")
@spelled()
@dataclass(frozen=True, eq=False, init=False)
class TabulatedLead(Lead):
    """Δ^R and Δ^K on a grid `omega`: straight lines between its points, and zero outside.

    Only imaginary parts are used; a real array is taken to be the imaginary part. Without `keldysh`
    the lead is thermal, with `mu` and `temperature`.
    """

    omega: Array
    delta_retarded: Array
    delta_keldysh: Array | None
    mu: float
    temperature: float

    def __init__(
        self,
        omega: ArrayLike,
        delta_retarded: ArrayLike,
        delta_keldysh: ArrayLike | None = None,
        *,
        mu: float = 0.0,
        temperature: float = 0.025,
    ) -> None:
        grid = finite_array("omega", omega, float)
        if grid.ndim != 1 or not 2 <= len(grid) <= MAX_TABLE_ROWS or np.ptp(grid) == 0:
            raise InputError(
                f"omega must list 2 to {MAX_TABLE_ROWS} frequencies, but has shape {grid.shape}"
            )
        direction = 1 if grid[0] < grid[-1] else -1  # rows with one ω keep their order along it
        order = np.argsort(direction * grid, kind="stable")[::direction]
        retarded = _imaginary_part("delta_retarded", delta_retarded, grid)
        peak = -retarded.min()
        if peak <= 0 or retarded.max() > NOISE * peak:
            raise InputError(
                f"Im Δ^R must be negative, but is {retarded.max():.3g} at ω = "
                f"{grid[retarded.argmax()]:g}"
            )
        retarded, keldysh = np.minimum(retarded, 0), None
        if delta_keldysh is not None:
            keldysh = _imaginary_part("delta_keldysh", delta_keldysh, grid)
            excess = np.abs(keldysh) + 2 * retarded
            if excess.max() > 4 * NOISE * peak:
                raise InputError(
                    f"|Im Δ^K| must not exceed 2|Im Δ^R|, or the distribution leaves [0, 1]; "
                    f"it does at ω = {grid[excess.argmax()]:g}"
                )
            keldysh = np.clip(keldysh, 2 * retarded, -2 * retarded)[order]
        set_fields(self, omega=grid[order], delta_retarded=retarded[order], delta_keldysh=keldysh)
        set_fields(self, mu=finite("mu", mu), temperature=non_negative("temperature", temperature))

    def imaginary_parts(self, omega: Array) -> tuple[Array, Array]:
        retarded = np.interp(omega, self.omega, self.delta_retarded, left=0, right=0)
        if self.delta_keldysh is None:
            return retarded, 2 * (1 - 2 * fermi(omega - self.mu, self.temperature)) * retarded
        return retarded, np.interp(omega, self.omega, self.delta_keldysh, left=0, right=0)

    def band(self) -> tuple[float, float]:
        return self._band

    @cached_property
    def _band(self) -> tuple[float, float]:
        # The weight of Γ², which is what the cost sees, and which long tails do not dominate.
        edges = np.union1d(self.omega, np.linspace(self.omega[0], self.omega[-1], 1001))
        squares = self.imaginary_parts((edges[1:] + edges[:-1]) / 2)[0] ** 2
        weight = np.append(0, np.cumsum(squares * np.diff(edges)))
        low, high = np.interp(_BAND_QUANTILES, weight / weight[-1], edges)
        return float(low), float(high)

    def fermi_edges(self) -> Array:
        if self.delta_keldysh is None:
            return np.array([self.mu - 1j * np.pi * self.temperature])
        # Where the distribution, weighed by Γ, has made 1/4 and 3/4 of its changes.
        gamma = -self.delta_retarded
        occupied = 0.5 + self.delta_keldysh / (4 * np.maximum(gamma, 1e-3 * gamma.max()))
        steps = np.abs(np.diff(occupied)) * np.minimum(gamma[1:], gamma[:-1])
        changes = np.append(0, np.cumsum(steps))
        fractions = np.array([0.125, 0.25, 0.375, 0.625, 0.75, 0.875])
        marks = np.interp(fractions * changes[-1], changes, self.omega)
        return np.asarray(marks[1::3] - 2j * (marks[2::3] - marks[::3]))

    def fermi_window(self) -> tuple[complex, complex]:
        if self.delta_keldysh is None:
            return super().fermi_window()
        # ∫Γ (f − level) dω peaks where f falls through that level, however noisy f is.
        gamma, steps = -self.delta_retarded, np.gradient(self.omega)
        lesser = gamma / 2 + self.delta_keldysh / 4
        edges = []
        for level in _FULL_AND_EMPTY:
            excess = lesser - level * gamma
            last = min(int(np.argmax(np.cumsum(excess * steps))), len(excess) - 2)
            pair = slice(last, last + 2)
            edges.append(complex(np.interp(0, -excess[pair], self.omega[pair])))
        low, high = sorted(edges, key=lambda edge: edge.real)
        return low, high

    def thermal(self) -> tuple[float, float] | None:
        return (self.mu, self.temperature) if self.delta_keldysh is None else None

    def with_thermal(self, mu: float, temperature: float) -> Lead:
        if self.delta_keldysh is not None:
            return super().with_thermal(mu, temperature)
        return TabulatedLead(self.omega, self.delta_retarded, mu=mu, temperature=temperature)

    def breakpoints(self) -> Array:
        return self._breakpoints

    @cached_property
    def _breakpoints(self) -> Array:
        return read_only(graded_breakpoints(self.omega, self.fermi_edges()))


def _imaginary_part(name: str, values: ArrayLike, grid: Array) -> Array:
    array = finite_array(name, values)
    if array.shape != grid.shape:
        raise InputError(
            f"{name} must have the shape of omega, {grid.shape}, but has {array.shape}"
        )
    return array.imag if array.imag.any() else array.real
