"""An impurity between leads, and what is asked about it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gpuamea.arrays import Array, finite_array
from gpuamea.errors import InputError, positive, whole
from gpuamea.fit.bath import AuxiliaryBath, FitOptions
from gpuamea.fit.cost import Target
from gpuamea.leads.lead import Lead, LeadSum
from gpuamea.limits import MAX_FREQUENCIES, MAX_MODES
from gpuamea.models.anderson import Anderson
from gpuamea.models.irlm import Irlm
from gpuamea.system import LindbladSystem
from gpuamea.trees import stored


@stored("spectrum_options")
@dataclass(frozen=True, eq=False, kw_only=True)
class SpectrumOptions:
    """The frequencies `omega`, the time window `t_max` and its step `dt` are chosen from the system
    where they are None. `predict_tail` continues G(t) beyond the window by linear prediction.
    `current_check` measures the IRLM's contact too when a current flows, which takes 5/3 as
    long."""

    omega: Array | Sequence[float] | None = None
    t_max: float | None = None
    dt: float | None = None
    predict_tail: bool = False
    current_check: bool = True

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
            object.__setattr__(self, "omega", omega)


@stored("problem")
@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The IRLM takes a left and a right lead; the Anderson impurity takes any number, and fits
    their sum. Several `bath_sites` are solved in turn and extrapolated to χ = 0. With `start`, the
    baths of an earlier result, the fit only adjusts those."""

    model: Anderson | Irlm
    leads: Sequence[Lead]
    bath_sites: int | Sequence[int] = 4
    fit: FitOptions = field(default_factory=FitOptions)
    spectrum: SpectrumOptions | None = None
    start: Sequence[AuxiliaryBath] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.model, Anderson | Irlm):
            raise InputError(f"model must be an Anderson or an Irlm, but is {self.model!r}")
        leads = LeadSum((self.leads,) if isinstance(self.leads, Lead) else tuple(self.leads)).leads
        if isinstance(self.model, Irlm) and len(leads) != 2:
            raise InputError(f"the IRLM needs two leads, left and right, but has {len(leads)}")
        most = (MAX_MODES - (3 if isinstance(self.model, Irlm) else 2)) // 2
        listed = np.ravel(np.array(self.bath_sites, object)).tolist() or [None]
        sizes = sorted({whole("bath_sites", n, 1, 2**31) for n in listed})
        if sizes[-1] > most:
            raise InputError(f"{sizes[-1]} bath sites cannot fit in memory; the limit is {most}")
        fit = (
            _for_kondo_physics(self.fit, LeadSum(leads))
            if isinstance(self.model, Anderson)
            else self.fit
        )
        for name, value in (
            ("fit", fit),
            ("leads", leads),
            ("bath_sites", tuple(sizes)),
            ("start", tuple(self.start)),
        ):
            object.__setattr__(self, name, value)
        if self.start and [(bath.bath_sites,) for bath in self.start] != [self.bath_sites] * len(
            fitted_leads(self)
        ):
            raise InputError(
                f"start must hold {len(fitted_leads(self))} bath(s), each with the one size "
                "in bath_sites"
            )


def _for_kondo_physics(options: FitOptions, lead: Lead) -> FitOptions:
    """In a wide band, a plain fit spends its sites on the band edges and leaves the Fermi edge too
    soft for a Kondo peak."""
    if options.fermi_weight is not None or options.window is not None:
        return options
    target = Target(lead, options)
    width = max(target.height, -lead.fermi_edges().imag.max())
    weight = float(np.clip((target.width / (2 * width)) ** 2, 1, 100))
    return replace(
        options,
        fermi_weight=float(f"{weight:.2g}"),
        fermi_width=options.fermi_width or float(f"{width:.2g}"),
    )


def bath_sizes(problem: Problem) -> list[int]:
    return list(map(int, np.ravel(problem.bath_sites)))


def fitted_leads(problem: Problem) -> tuple[Lead, ...]:
    return (
        tuple(problem.leads)
        if isinstance(problem.model, Irlm)
        else (LeadSum(tuple(problem.leads)),)
    )


def auxiliary_system(problem: Problem, baths: Sequence[AuxiliaryBath]) -> LindbladSystem:
    return problem.model.system(*baths)


def irlm_bath_sites(sites: int) -> int:
    """N_B for L = 3 + 2 N_B."""
    if whole("sites", sites, -(2**62), 2**62) % 2 == 0 or sites < 5:
        raise InputError(
            "sites must be odd and at least 5 (dot, two contacts and two equal baths), "
            f"but is {sites}"
        )
    if sites > MAX_MODES:
        raise InputError(
            f"{sites} sites cannot fit in memory; the limit is {MAX_MODES} modes, and 13 to "
            "19 are usual"
        )
    return (sites - 3) // 2
