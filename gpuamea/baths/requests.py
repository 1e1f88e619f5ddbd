"""The fits that a study can order. Each gives a tuple of baths, which a result file keeps."""

from dataclasses import dataclass
from typing import Protocol

from gpuamea.baths.positive.cache import cached_baths
from gpuamea.baths.positive.continuation import follow, respond
from gpuamea.baths.positive.growth import refit
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.signed.matrices import signed_bath
from gpuamea.models.bath import AuxiliaryBath, FitOptions
from gpuamea.models.leads.lead import Lead

Fits = tuple[AuxiliaryBath, ...]


class Request(Protocol):
    def fit(self) -> Fits: ...


@dataclass(frozen=True)
class FitRequest:
    """The fits with 1 to `bath_sites` sites; or the one nearest to `start`. Signed baths do not
    grow out of each other, so only the largest is fitted."""

    lead: Lead
    options: FitOptions
    bath_sites: int
    start: AuxiliaryBath | None = None
    scales: EnergyScales | None = None

    def fit(self) -> Fits:
        if self.options.rates == "signed":
            return (signed_bath(self.lead, self.bath_sites, self.scales, self.start),)
        if self.start is not None:
            return (refit(self.lead, self.options, self.start, self.scales),)
        return cached_baths(self.lead, self.options, self.bath_sites, self.scales)


@dataclass(frozen=True)
class FamilyRequest:
    """A bath for each of the `leads`, which differ only in μ and T. Close leads get close baths."""

    leads: tuple[Lead, ...]
    options: FitOptions
    bath_sites: int
    scales: EnergyScales | None

    def fit(self) -> Fits:
        return follow(self.leads, self.options, self.bath_sites, self.scales)


@dataclass(frozen=True)
class ResponseRequest:
    """The `bath` of a `lead`, moved to each of the `nearby` leads."""

    lead: Lead
    nearby: tuple[Lead, ...]
    options: FitOptions
    bath: AuxiliaryBath
    scales: EnergyScales | None

    def fit(self) -> Fits:
        if self.options.rates == "signed":
            sites = self.bath.bath_sites
            return tuple(signed_bath(lead, sites, self.scales, self.bath) for lead in self.nearby)
        return respond(self.lead, self.nearby, self.options, self.bath, self.scales)
