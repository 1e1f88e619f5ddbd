"""The fit of one lead, for its own sake."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gpuamea.base.errors import InputError, instance, whole
from gpuamea.base.limits import MAX_BATH_SITES
from gpuamea.base.options import Sampling
from gpuamea.base.serialisation import stored
from gpuamea.baths.requests import FitRequest
from gpuamea.models.bath import AuxiliaryBath, FitOptions
from gpuamea.models.leads.lead import Lead, LeadSum
from gpuamea.results import FitResult, LeadState
from gpuamea.runtime.fitting import fit_all
from gpuamea.runtime.session import Session
from gpuamea.studies.arguments import FIT_KEYS, fit_with, with_options
from gpuamea.studies.start import run_study
from gpuamea.studies.steps.result import rates_of


def fit_lead(
    lead: Lead | Sequence[Lead],
    bath_sites: int,
    options: FitOptions | None = None,
    *,
    start: AuxiliaryBath | None = None,
    cost: str | None = None,
    rates: str | None = None,
    sampling: Sampling | None = None,
    **settings: Any,
) -> FitResult:
    """Fits Δ^R(ω) ≈ v†(ω − E + iΓ1 + iΓ2)⁻¹v, and Δ^K with it, by damped bath sites.

    Args:
        lead: A lead, or several that are added up.
        bath_sites: The largest bath; all smaller ones are fitted on the way.
        options: What the fit minimises, and how.
        start: A bath of that size. There is then one fit: the minimum nearest to it.
        cost: "cold" or "paper", in place of that in `options`.
        rates: "positive" or "signed", likewise. "auto" is positive, unless `start` is signed.
        sampling: Only its file, communicator and progress matter.
        settings: Any field of `Sampling` or `FitOptions`.

    Returns:
        A result with the baths in `fits`. Each has χ² = ∫ dω [(δ Im Δ^R)² + (δ Im Δ^K)²] in `chi`.

    >>> import gpuamea
    >>> [bath.bath_sites for bath in fit_lead(gpuamea.Semicircle(), 2).fits]
    [1, 2]
    """
    sampling, changes = with_options(fit_lead, locals(), FIT_KEYS)
    bath_sites = whole("bath_sites", bath_sites, 1, MAX_BATH_SITES)
    if start is not None and instance("start", start, AuxiliaryBath).bath_sites != bath_sites:
        raise InputError(f"start has {start.bath_sites} sites, but bath_sites is {bath_sites}")
    if not isinstance(lead, Lead):
        lead = LeadSum(tuple(lead) if isinstance(lead, Iterable) else ())
    options = fit_with(options, **changes)
    return run_study(FitStudy(lead, options, bath_sites, start), sampling)


@stored("fit_study")
@dataclass(frozen=True)
class FitStudy(FitRequest):
    def execute(self, session: Session) -> FitResult:
        members = self.lead.leads if isinstance(self.lead, LeadSum) else (self.lead,)
        states = tuple(LeadState(0, *(lead.thermal() or (None, None))) for lead in members)
        options, start = self.options, self.start
        signed = options.rates == "signed"
        if start and start.signed and options.rates == "auto":
            signed = not options.for_positive_baths()
        if start and start.signed and not signed:
            session.log.note("start is a signed bath, so this positive one is fitted anew")
            start = None
        options = replace(options, rates=rates_of(signed))
        smallest = 1 if signed and not start else self.bath_sites
        sizes = range(smallest, self.bath_sites + 1)
        found = fit_all(
            session, [FitRequest(self.lead, options, n, start, self.scales) for n in sizes]
        )
        fits = sum(found, ())[-1 if self.start else 0 :]
        return FitResult(lead=self.lead, fits=fits, leads=states, rates=options.rates)
