"""Which kind of bath a problem gets. Signed baths are far closer to cold leads than positive ones,
but only the solvers without noise can use them."""

from dataclasses import replace

import numpy as np

from gpuamea.base.errors import InputError
from gpuamea.base.options import Method
from gpuamea.baths.plans import scales_of
from gpuamea.lindblad.questions import Question
from gpuamea.lindblad.stiffness import require_resolvable
from gpuamea.models.embedding import placeholder_bath
from gpuamea.models.problem import Problem
from gpuamea.observables.auxiliary import Auxiliary
from gpuamea.studies.steps.one_size import Asker
from gpuamea.uncertainty.diagnostics import huge_interaction_warnings

_COLD = 0.3  # T in widths of the narrowest level, below which a positive bath is too warm
_BLOCKADED = 8.0  # U in the same unit, above which its leaks compete with cotunnelling


def planned(
    asker: Asker, problem: Problem, method: Method, question: Question | None = None
) -> Method:
    """The `method`, with the kind of bath that it is to use. `question` is what will be asked, if
    that is not the problem's steady state."""
    require_compatible(problem, method)
    require_resolvable(
        np.abs(problem.model.general().interaction).max(), scales_of(problem).broadest
    )
    if may_be_signed(problem) and method.name in ("ci", "exact"):
        return replace(method, signed=True)
    is_open = may_be_signed(problem) and method.name == "auto"
    if is_open and (problem.fit.rates == "signed" or _affords_ci(asker, problem, question)):
        asker.note("auto chose the method ci, with signed baths")
        return Method("ci", signed=True)
    asker.warn_early(huge_interaction_warnings(problem))
    if any(bath.signed for bath in problem.start):
        asker.note("the baths in start are signed, and this run needs positive ones: it fits anew")
    return method


def require_compatible(problem: Problem, method: Method) -> None:
    if problem.fit.rates == "signed" and method.name == "trajectories":
        raise InputError(
            "trajectories cannot sample the negative rates of signed baths; use --method ci or "
            "exact, or --rates positive"
        )


def may_be_signed(problem: Problem) -> bool:
    if problem.fit.rates != "auto":
        return problem.fit.rates == "signed"
    positive_start = problem.start and not any(bath.signed for bath in problem.start)
    return not (problem.fit.for_positive_baths() or positive_start)


def advise(asker: Asker, problem: Problem, question: Question | None = None) -> None:
    """For a problem that goes to trajectories because those are the default."""
    impurity, width = problem.model.general(), scales_of(problem).narrowest
    cold = -problem.all_leads.fermi_edges().imag.min() / np.pi < _COLD * width
    blockaded = np.abs(impurity.interaction).max() > _BLOCKADED * width
    if (cold or blockaded) and may_be_signed(problem) and _affords_ci(asker, problem, question):
        asker.note(
            f"this problem is {'blockaded' if blockaded else 'cold'}, and --method auto would "
            "come much closer to its physical answer: it can use signed baths, which trajectories "
            "cannot"
        )


def _affords_ci(asker: Asker, problem: Problem, question: Question | None) -> bool:
    """With `accuracy`, the sizes go up only as far as they can."""
    if question is not None:
        return asker.affords_ci([question])
    size = min(problem.sizes[-1], 3) if problem.accuracy else problem.sizes[-1]
    baths = (placeholder_bath(size),) * len(problem.reservoirs)
    return asker.affords_ci(list(Auxiliary(problem, baths, sampled=False).questions.values()))
