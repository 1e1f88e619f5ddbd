"""Step 1: the plan. Which solver answers, and with which kind of bath.

Signed baths are far closer to cold leads than positive ones, but not every solver can use them.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.base.options import Effort
from gpuamea.baths.edges import FermiEdges
from gpuamea.baths.requests import Fits
from gpuamea.baths.scales import EnergyScales, allowed_transitions, scales_of
from gpuamea.lindblad.questions import Question
from gpuamea.lindblad.stiffness import require_resolvable
from gpuamea.models.embedding import placeholder_baths
from gpuamea.models.problem import Problem
from gpuamea.observables.auxiliary import Auxiliary
from gpuamea.runtime.session import Session
from gpuamea.solvers.asking import check
from gpuamea.solvers.choice import for_signed_baths
from gpuamea.solvers.table import Method
from gpuamea.uncertainty.diagnostics import huge_interaction_warnings

# In widths of the narrowest level. They decide only hints and defaults.
_COLD = 0.3  # the T below which a positive bath is too warm
_BLOCKADED = 8.0  # the U above which its leaks compete with cotunnelling
FIRST_TRUSTED_SIZE = 3  # bath sites; with fewer, two sizes agree too often by chance


@dataclass(frozen=True, eq=False)
class Plan:
    """How to solve one problem. `label` goes before the names of its stages. `scales` are what the
    fits are to resolve, if not the problem's own. With `compare`, the next smaller baths are solved
    too, for the systematic error. `starts` are what the solver has left of a similar problem."""

    problem: Problem
    method: Method
    effort: Effort
    label: str = ""
    scales: EnergyScales | None = None
    compare: bool = True
    starts: dict[str, Array] | None = None
    observer: ClassVar[type[Auxiliary]] = Auxiliary

    def auxiliary(self, baths: Fits, other: Problem | None = None) -> Auxiliary:
        """For its problem with these baths. Of an `other` problem only the currents are wanted."""
        problem = other.without_functions() if other else self.problem
        guarded = self.method.signed and not self.effort.for_comparison
        sampled = self.method.has_noise
        return self.observer(problem, baths, sampled, with_noise=not other, guarded=guarded)


def plan_method(
    session: Session, problem: Problem, method: Method, question: Question | None = None
) -> Method:
    """The `method`, with the kind of bath that it is to use. `question` is what will be asked, if
    that is not the problem's steady state."""
    if problem.fit.rates == "signed" and not (method.is_open or method.takes_signed_rates):
        raise InputError(
            f"{method.solver.title} cannot sample the negative rates of signed baths; use "
            "--method ci or exact, or --rates positive"
        )
    strength = problem.model.general().two_body.strength
    require_resolvable(strength, scales_of(problem).broadest)
    if may_be_signed(problem) and method.takes_signed_rates:
        method = replace(method, signed=True)
    elif method.is_open and (chosen := _signed_method(session, problem, question)):
        session.log.note(f"auto chose the method {chosen.name}, with signed baths")
        method = chosen
    else:
        session.log.warn_early(huge_interaction_warnings(problem))
        if any(bath.signed for bath in problem.start):
            session.log.note(
                "the baths in start are signed, and this run needs positive ones: it fits anew"
            )
    if question is None and problem.accuracy is None:
        check_size(session, problem, method)
    return method


def check_size(session: Session, problem: Problem, method: Method) -> None:
    """Refuses a size that cannot fit in memory, before the fit."""
    baths = placeholder_baths(problem.channels, problem.sizes[-1])
    auxiliary = Auxiliary(replace(problem.without_functions(), aim=None), baths)
    with auxiliary.embedding.naming_orbitals():
        check(session, auxiliary.steady, method)


def advise(session: Session, problem: Problem, question: Question | None = None) -> None:
    """Tells users who have named no method when the default is a poor choice."""
    if problem.method is not None or problem.solver().takes_signed_rates:
        return
    trouble = trouble_of_positive_baths(problem)
    if trouble and _signed_method(session, problem, question):
        session.log.note(
            f"this problem is {trouble}, and --method auto would come much closer to its physical "
            "answer: it can use signed baths, which trajectories cannot"
        )


def trouble_of_positive_baths(problem: Problem) -> str | None:
    """It is "blockaded" or "cold", if anything."""
    width = scales_of(problem).narrowest
    if problem.model.general().two_body.strength > _BLOCKADED * width:
        return "blockaded"
    return "cold" if FermiEdges(problem).warmest < _COLD * width else None


def needs_signed_baths(problem: Problem) -> bool:
    """Positive ones cannot keep a state empty that a huge U forbids."""
    return problem.fit.rates == "signed" or allowed_transitions(problem) is not None


def may_be_signed(problem: Problem) -> bool:
    if problem.fit.rates != "auto":
        return problem.fit.rates == "signed"
    positive_start = problem.start and not any(bath.signed for bath in problem.start)
    return not (problem.fit.for_positive_baths() or positive_start)


def _signed_method(session: Session, problem: Problem, question: Question | None) -> Method | None:
    """With `accuracy`, the sizes go up only as far as they can."""
    if not may_be_signed(problem):
        return None
    size = min(problem.sizes[-1], FIRST_TRUSTED_SIZE) if problem.accuracy else problem.sizes[-1]
    steady = Auxiliary(problem, placeholder_baths(problem.channels, size), sampled=False)
    questions = [question] if question else list(steady.questions.values())
    return for_signed_baths(session, questions, at_any_cost=problem.fit.rates == "signed")
