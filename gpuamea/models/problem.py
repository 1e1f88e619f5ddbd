"""An impurity between leads, and what is asked about it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array, finite_array, flat_list
from gpuamea.base.errors import InputError, instance, one_of, positive, set_fields, whole
from gpuamea.base.keywords import spelled
from gpuamea.base.limits import MAX_FREQUENCIES, MAX_MODES
from gpuamea.base.options import AIMS
from gpuamea.base.serialisation import stored
from gpuamea.models.bath import AuxiliaryBath, FitOptions
from gpuamea.models.impurity import Model
from gpuamea.models.leads.lead import Lead, LeadSum
from gpuamea.solvers.table import DEFAULT, Method


class _Unchosen(tuple[int]):
    """Marks a size that nobody has asked for."""


_USUAL_SIZE = _Unchosen((4,))


@stored("spectrum_options")
@spelled()
@dataclass(frozen=True, eq=False, kw_only=True)
class SpectrumOptions:
    """What to measure of A(ω) = −Im G^R(ω)/π.

    Args:
        omega: The frequencies; by default a grid that resolves the peaks.
        t_max: For trajectories, the window of G(t); by default from the slowest decay.
        dt: Its step; by default from the highest frequency.
        predict_tail: Continue G(t) beyond the window by linear prediction.
        current_check: Under bias, measure the IRLM's contact too. That takes 5/3 as long.
        orbitals: Those to measure: by default all, and for the IRLM its dot. If they include all
            that interact, the result has Σ and the true leads are put back.

    >>> SpectrumOptions(omega=[-1, 0, 1]).omega
    array([-1.,  0.,  1.])
    """

    omega: Array | Sequence[float] | None = None
    t_max: float | None = None
    dt: float | None = None
    predict_tail: bool = False
    current_check: bool = True
    orbitals: Sequence[int] | None = None

    def __post_init__(self) -> None:
        for name in ("t_max", "dt"):
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))
        if self.omega is not None:
            omega = finite_array("omega", self.omega, float)
            if omega.ndim != 1 or not 1 <= len(omega) <= MAX_FREQUENCIES:
                raise InputError(
                    f"omega must list 1 to {MAX_FREQUENCIES} frequencies, but has shape "
                    f"{omega.shape}"
                )
            set_fields(self, omega=omega)
        if self.orbitals is not None:
            listed = flat_list(self.orbitals) or [None]
            orbitals = tuple(whole("an orbital", orbital, 0, MAX_MODES) for orbital in listed)
            if len(set(orbitals)) < len(orbitals):
                raise InputError("orbitals names one twice")
            set_fields(self, orbitals=orbitals)


@dataclass(frozen=True)
class Reservoir:
    """The leads that one bath stands for: their `numbers`, themselves, and the `lead` to fit."""

    orbital: int
    numbers: tuple[int, ...]
    members: LeadSum
    lead: Lead


@stored("problem")
@spelled()
@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """An impurity between leads, and what to find out about it.

    Args:
        model: An `Anderson`, `Irlm` or `Impurity`.
        leads: One or more. Those on one orbital are added up and share a bath.
        bath_sites: The size of each bath, or several sizes to solve in turn. By default it is that
            of `start`, or else 4 if that many fit; `run` and `sweep` may take 5 or 3 for signed
            baths, by the cost.
        fit: How the baths are fitted.
        spectrum: True or `SpectrumOptions`, to find spectra too.
        start: The baths of an earlier result. The fit then only adjusts those.
        orbitals: For an `Impurity`, the orbital that each lead touches.
        method: "trajectories", "ci", "exact" or "auto"; by default the function's own.
        excitations: For "ci", the number K of particle-hole pairs; by default it rises as needed.
        accuracy: Choose the size and the effort to meet this relative error in the main result.
        noise: Also find the noise of the first lead's current.
        conductance: Also find dI/dV between the first two leads; at zero bias the thermopower too.
        aim: What the tolerance is on: "currents", "occupations" or "spectrum". By default the
            spectrum if there is one, and else both others; for the IRLM, the current.

    >>> import gpuamea
    >>> Problem(model=gpuamea.Anderson(interaction=3), leads=gpuamea.FlatBand()).bath_sites
    (4,)
    """

    model: Model
    leads: Sequence[Lead]
    bath_sites: int | Sequence[int] = _USUAL_SIZE
    fit: FitOptions = field(default_factory=FitOptions)
    spectrum: SpectrumOptions | None = None
    start: Sequence[AuxiliaryBath] = ()
    orbitals: Sequence[int] | None = None
    method: str | None = None
    excitations: int | None = None
    accuracy: float | None = None
    noise: bool = False
    conductance: bool = False
    aim: str | None = None

    def __post_init__(self) -> None:
        instance("model", self.model, Model, "an Anderson, an Irlm or an Impurity")
        set_fields(self, fit=instance("fit", self.fit or FitOptions(), FitOptions))
        set_fields(self, leads=LeadSum(_listed(self.leads)).leads)
        set_fields(self, start=_listed(self.start or ()))
        if isinstance(self.spectrum, bool):
            set_fields(self, spectrum=SpectrumOptions() if self.spectrum else None)
        if self.spectrum is not None:
            instance("spectrum", self.spectrum, SpectrumOptions, "True or SpectrumOptions")
            for orbital in self.spectrum.orbitals or ():
                whole("an orbital of the spectrum", orbital, 0, self.model.general().orbitals - 1)
        if not self.has_default_size:
            listed = flat_list(self.bath_sites) or [None]
            sizes = {whole("bath_sites", size, 1, 2**31) for size in listed}
            set_fields(self, bath_sites=tuple(sorted(sizes)))
        elif self.start:
            first = instance("start", self.start[0], AuxiliaryBath, "an AuxiliaryBath")
            set_fields(self, bath_sites=(first.bath_sites,))
        if self.orbitals is not None:
            set_fields(self, orbitals=self.lead_orbitals)
        if self.has_default_size and 0 < self.most_bath_sites < _USUAL_SIZE[0]:
            set_fields(self, bath_sites=(self.most_bath_sites,))
        self._check_baths()
        self._check_requests()

    def _check_baths(self) -> None:
        if self.sizes[-1] > self.most_bath_sites and self.accuracy is None:
            raise InputError(
                f"{self.sizes[-1]} bath sites cannot fit in memory; the limit is "
                f"{self.most_bath_sites}"
            )
        sizes = [(instance("start", b, AuxiliaryBath).bath_sites,) for b in self.start]
        if self.start and sizes != [self.bath_sites] * len(self.reservoirs):
            raise InputError(
                f"start must hold {len(self.reservoirs)} bath(s), each with the one size in "
                "bath_sites"
            )

    def _check_requests(self) -> None:
        self.solver()
        if self.accuracy is not None and positive("accuracy", self.accuracy) >= 1:
            raise InputError(f"accuracy is a fraction, as 0.01 for 1%, but is {self.accuracy:g}")
        if self.accuracy is not None and self.start:
            raise InputError("accuracy chooses the baths itself, so it cannot go with start")
        if one_of("aim", self.aim or AIMS[0], AIMS) == "spectrum" and self.spectrum is None:
            raise InputError("aim is the spectrum, but none is asked for")
        if (self.noise or self.conductance) and len(self.leads) < 2:
            raise InputError("a current's noise and its conductance need at least two leads")
        if self.conductance and not all(lead.thermal() for lead in self.leads[:2]):
            raise InputError("the conductance needs a μ and T for each of the first two leads")

    def solver(self, default: str = DEFAULT) -> Method:
        return Method.of(self.method, self.excitations, default)

    @property
    def has_default_size(self) -> bool:
        return isinstance(self.bath_sites, _Unchosen)

    @property
    def sizes(self) -> list[int]:
        return list(map(int, np.ravel(self.bath_sites)))

    @property
    def most_bath_sites(self) -> int:
        impurity = self.model.general()
        return (MAX_MODES // impurity.spins - impurity.orbitals) // len(self.reservoirs)

    @cached_property
    def lead_orbitals(self) -> tuple[int, ...]:
        return self.model.lead_orbitals(len(self.leads), self.orbitals)

    @cached_property
    def reservoirs(self) -> tuple[Reservoir, ...]:
        """By orbital. For the noise each lead has its own, since a bath's jumps are counted."""
        keys = [(orbital, k if self.noise else 0) for k, orbital in enumerate(self.lead_orbitals)]
        found = []
        for key in sorted(set(keys)):
            numbers = tuple(k for k, own in enumerate(keys) if own == key)
            members = LeadSum(tuple(self.leads[k] for k in numbers))
            alone = len(numbers) == 1 and len(set(keys)) > 1
            found.append(
                Reservoir(key[0], numbers, members, members.leads[0] if alone else members)
            )
        return tuple(found)

    @property
    def lead_baths(self) -> list[int]:
        """For each lead, the number of its reservoir."""
        places = {lead: k for k, own in enumerate(self.reservoirs) for lead in own.numbers}
        return [places[lead] for lead in range(len(self.leads))]

    @property
    def contacts(self) -> tuple[int, ...]:
        return tuple(reservoir.orbital for reservoir in self.reservoirs)

    @property
    def all_leads(self) -> LeadSum:
        return LeadSum(tuple(self.leads))

    @property
    def driven(self) -> bool:
        """Whether a current can flow."""
        states = {lead.thermal() for lead in self.leads}
        return len(self.leads) > 1 and (len(states) > 1 or None in states)

    def displaced(self, bias: float = 0.0, temperature_difference: float = 0.0) -> "Problem":
        """With half of each added to the first lead's μ or T, and taken from the second's."""
        if len(self.leads) < 2:
            raise InputError("a bias or a temperature difference needs two leads")
        leads = list(self.leads)
        for number, half in enumerate((0.5, -0.5)):
            mu, temperature = leads[number].thermal() or (0.0, 0.0)
            leads[number] = leads[number].with_thermal(
                mu + half * bias, temperature + half * temperature_difference
            )
        return replace(self, leads=leads)


def _listed(items: object) -> tuple[Any, ...]:
    return tuple(items) if isinstance(items, Iterable) and not isinstance(items, str) else (items,)
