"""Fits: of one lead for its own sake, and of all the leads of a study at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from gpuamea.errors import InputError, whole
from gpuamea.fit.bath import AuxiliaryBath, FitOptions
from gpuamea.leads.lead import Lead, LeadSum
from gpuamea.leads.shapes import FlatBand, Semicircle
from gpuamea.limits import MAX_BATH_SITES
from gpuamea.models.problem import Problem, bath_sizes, fitted_leads
from gpuamea.options import Sampling
from gpuamea.studies.context import Context, FitRequest
from gpuamea.studies.results import FitResult
from gpuamea.studies.session import run_study
from gpuamea.trees import fingerprint, stored

Baths = dict[int, tuple[AuxiliaryBath, ...]]  # by their number of sites


def fit_lead(
    lead: Lead | Sequence[Lead],
    bath_sites: int,
    options: FitOptions | None = None,
    *,
    start: AuxiliaryBath | None = None,
    sampling: Sampling | None = None,
) -> FitResult:
    """Minimises χ² = ∫ dω [(δ Im Δ^R)² + (δ Im Δ^K)²] with 1 to `bath_sites` sites.

    Several leads are added up. With `start`, there is one fit: the minimum nearest to that bath.
    Of `sampling`, only the file, the communicator and the progress matter.
    """
    bath_sites = whole("bath_sites", bath_sites, 1, MAX_BATH_SITES)
    if start is not None and start.bath_sites != bath_sites:
        raise InputError(f"start has {start.bath_sites} sites, but bath_sites is {bath_sites}")
    total = lead if isinstance(lead, Lead) else LeadSum(tuple(lead))
    return run_study(FitStudy(total, options or FitOptions(), bath_sites, start), sampling)


@stored("fit_study")
@dataclass(frozen=True)
class FitStudy(FitRequest):
    def execute(self, context: Context) -> FitResult:
        return FitResult(lead=self.lead, fits=context.ladders([self])[0])


def fit_problems(context: Context, problems: Sequence[Problem]) -> list[Baths]:
    """A lead is fitted once, however often it occurs; and one with μ < 0 is the mirror image of
    the one with −μ, if its band is symmetric."""
    requests: dict[str, FitRequest] = {}
    uses: list[list[tuple[str, bool]]] = []
    for problem in problems:
        uses.append([])
        for side, lead in enumerate(fitted_leads(problem)):
            start = problem.start[side] if problem.start else None
            mirrored = False
            if isinstance(lead, Semicircle | FlatBand) and start is None:
                mirrored = lead.mu < 0 or (lead.mu == 0 and side == 1)
                lead = replace(lead, mu=abs(lead.mu))
            key = fingerprint((lead, problem.fit, start, bath_sizes(problem)[-1]))
            requests[key] = FitRequest(lead, problem.fit, bath_sizes(problem)[-1], start)
            uses[-1].append((key, mirrored))
    ladders = dict(zip(requests, context.ladders(list(requests.values())), strict=True))

    def bath(key: str, mirrored: bool, size: int) -> AuxiliaryBath:
        found = next(bath for bath in ladders[key] if bath.bath_sites == size)
        return found.mirrored() if mirrored else found

    return [
        {size: tuple(bath(*use, size) for use in own) for size in bath_sizes(problem)}
        for problem, own in zip(problems, uses, strict=True)
    ]
