"""The size and the method of a problem that leaves them open, from what they would cost."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from gpuamea.base.errors import InputError
from gpuamea.base.options import Sampling
from gpuamea.baths.scales import scales_of
from gpuamea.models.embedding import placeholder_baths
from gpuamea.models.problem import Problem
from gpuamea.observables.auxiliary import Auxiliary
from gpuamea.solvers.choice import AFFORDABLE, quickest
from gpuamea.solvers.table import AUTO, DEFAULT
from gpuamea.studies.steps.plan import FIRST_TRUSTED_SIZE, may_be_signed, trouble_of_positive_baths

# Estimated seconds of one core, up to which a cold or blockaded problem gets one more site. That
# admits a dot with its spectrum: see `make bench ARGS=default_sizes`.
_CHEAP, _CHEAP_SWEEP = 3.0, 120.0
_CHEAP_RESPONSE = 15.0  # with a susceptibility, which the fifth site improves threefold
_LONG = 180.0  # the same for trajectories, beyond which nobody waits for a poor answer
_OF_SAMPLING = ("tolerance", "time_limit", "trajectories", "precision", "matvec", "roulette")


def with_default_size(
    problem: Problem, variants: Sequence[Problem] = (), points: int = 1, default: str = DEFAULT
) -> Problem:
    """Signed baths get one more site where that is cheap and helps, and one less where the usual
    size is beyond reach. The `variants` are a sample of the `points` of a sweep."""
    method, usual = problem.solver(default), problem.sizes[-1]
    is_fixed = problem.accuracy or method.excitations or not (method.is_open or method.truncates)
    if is_fixed or not problem.has_default_size or not may_be_signed(problem):
        return problem
    variants = variants or [problem]
    dearest = max(variants, key=lambda own: len(own.model.general().two_body))
    cheap = min(_CHEAP_RESPONSE if problem.susceptibility else _CHEAP, _CHEAP_SWEEP / points)
    # Noise feels every leak, and without interaction a site costs next to nothing.
    is_free_noise = problem.noise and not dearest.model.general().two_body
    if is_free_noise or any(map(trouble_of_positive_baths, variants)):
        for size in range(usual + (2 if is_free_noise else 1), usual, -1):
            if _seconds(dearest, size) < cheap:
                return replace(problem, bath_sites=size)
    if _seconds(dearest, usual) > AFFORDABLE > _seconds(dearest, FIRST_TRUSTED_SIZE):
        return replace(problem, bath_sites=FIRST_TRUSTED_SIZE)
    return problem


def with_default_method(problem: Problem, sampling: Sampling) -> Problem:
    """The default gives way to "auto" where it would take very long for a poor answer, unless some
    option shows that the user wants to sample."""
    if problem.method or problem.excitations or problem.accuracy or not may_be_signed(problem):
        return problem
    is_meant = any(getattr(sampling, name) != getattr(Sampling, name) for name in _OF_SAMPLING)
    if is_meant or sampling.device == "cuda" or not trouble_of_positive_baths(problem):
        return problem
    size = problem.sizes[-1]
    sampled, seconds = _seconds(problem, size, noise=True), _seconds(problem, size)
    if seconds < AFFORDABLE and sampled > max(seconds, _LONG):
        return replace(problem, method=AUTO)
    return problem


def _seconds(problem: Problem, size: int, noise: bool = False) -> float:
    """Infinite for a problem that will be refused, with a better reason, further on."""
    if size <= problem.most_bath_sites:
        with suppress(InputError):
            baths = placeholder_baths(problem.channels, size, scales_of(problem).broadest)
            questions = Auxiliary(problem, baths, sampled=noise).questions
            return quickest(list(questions.values()), None, noise=noise)[0]
    return math.inf
