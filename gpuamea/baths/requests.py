"""The fits that a study can order. Each gives a tuple of baths, which a result file keeps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from gpuamea.base.serialisation import fingerprint
from gpuamea.baths.positive.cache import cached_baths
from gpuamea.baths.positive.continuation import follow, respond
from gpuamea.baths.positive.growth import refit
from gpuamea.baths.scales import EnergyScales
from gpuamea.baths.signed.matrices import signed_bath
from gpuamea.models.bath import AuxiliaryBath, FitOptions
from gpuamea.models.leads.lead import Lead, LeadSum

Fits = tuple[AuxiliaryBath, ...]


@dataclass(frozen=True)
class FitRequest:
    """The fits with 1 to `bath_sites` sites; or the one nearest to `start`. Signed baths do not
    grow out of each other, so only the largest is fitted."""

    lead: Lead
    options: FitOptions
    bath_sites: int
    start: AuxiliaryBath | None = None
    scales: EnergyScales | None = None

    @cached_property
    def key(self) -> str:
        """Requests with the same key are fitted only once."""
        scales = self.scales
        if scales and self.options.rates != "signed":
            scales = scales.without_pins()
        return fingerprint((self.lead, self.options, self.bath_sites, self.start, scales))

    @cached_property
    def family_keys(self) -> tuple[str, str]:
        """Of all that differ from it only in μ and T, and of itself among those. The order of the
        leads in a sum does not matter."""
        members = self.lead.leads if isinstance(self.lead, LeadSum) else (self.lead,)
        bands = [lead.with_thermal(0.0, 0.0) if lead.thermal() else lead for lead in members]
        family = fingerprint((bands, self.options, self.scales and self.scales.without_pins()))
        return family, " ".join(sorted(map(fingerprint, members)))

    def fit(self) -> Fits:
        if self.options.rates == "signed":
            return (signed_bath(self.lead, self.bath_sites, self.scales, self.start),)
        if self.start is not None:
            return (refit(self.lead, self.options, self.start, self.scales),)
        return cached_baths(self.lead, self.options, self.bath_sites, self.scales)


@dataclass(frozen=True)
class FamilyRequest:
    """A bath for each member. Their leads differ only in μ and T; close ones get close baths."""

    members: Sequence[FitRequest]
    bath_sites: int

    def fit(self) -> Fits:
        leads, first = [member.lead for member in self.members], self.members[0]
        return follow(leads, first.options, self.bath_sites, first.scales)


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
