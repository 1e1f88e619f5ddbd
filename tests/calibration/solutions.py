"""The calibration's problems, solved with each kind of bath and kept as result files.

Trajectories sample the same Lindblad equation as `ci` solves, and the currents come from the same
formulas. So positive baths are solved without noise here, and what is left is their own error.
"""

from pathlib import Path

import gpuamea
from gpuamea.base.options import Effort
from gpuamea.io.archive.contents import read_archive
from gpuamea.runtime.session import Session
from gpuamea.solvers.table import Method
from gpuamea.studies import run  # noqa: F401 (a file names its study, which must be known by then)
from gpuamea.studies.evolve import EvolveStudy
from gpuamea.studies.steps.fits import fit_in_advance
from gpuamea.studies.steps.plan import Plan, plan_method
from gpuamea.studies.steps.result import summary
from gpuamea.studies.steps.steady import solve_steady
from tests.calibration.problems import CASES, HALVES, TRANSIENTS, case, transient
from tests.support import cpu

STEADY_KINDS = {
    "signed": {"rates": "signed"},
    "positive": {"rates": "positive"},
    "paper": {"cost": "paper"},
}
EVOLUTION_KINDS = {"signed evolution": "signed", "positive evolution": "positive"}
KINDS = (*STEADY_KINDS, *EVOLUTION_KINDS)


def numbers(kind, half):
    """Of the problems for this kind of bath. With six positive sites in blockade, the spin relaxes
    so slowly that `ci` does not finish, so that one pair is left to signed baths."""
    if kind in EVOLUTION_KINDS:
        return list(range(HALVES.index(half), TRANSIENTS, 2))
    everything = range(HALVES.index(half), CASES, 2)
    too_slow = [n for n in everything if (case(n).kind, case(n).problem.sizes[-1]) == ("qmeq", 6)]
    return [n for n in everything if kind == "signed" or n not in too_slow]


def result_file(kind, number, folder):
    """One that is in the `folder` already is used again."""
    path = Path(folder) / f"{kind}-{number}.h5"
    if path.exists():
        return path
    draft = path.with_suffix(".part.h5")
    options = {"method": "ci", "sampling": cpu(threads=1, output=draft, force=True)}
    if kind in STEADY_KINDS:
        gpuamea.run(case(number).problem, **options, **STEADY_KINDS[kind])
    else:
        posed = transient(number)
        options |= {"t_max": posed.t_max, "dt": posed.dt, "rates": EVOLUTION_KINDS[kind]}
        gpuamea.evolve(posed.problem, posed.start, **options)
    return draft.replace(path)


def errors_in(path):
    """All that today's code knows about the errors of the run in that file: its `SteadyErrors` or
    `EvolutionErrors`; and its warnings."""
    archive = read_archive(path)
    session, study = Session.replaying(archive), archive.study
    if isinstance(study, EvolveStudy):
        found = study.of_problem(session, study.system)
    else:
        plan = Plan(study.problem, plan_method(session, study.problem, Method("ci")), Effort())
        found = solve_steady(session, plan, fit_in_advance(session, [plan])[0]).errors
    return found, summary(session, found.warnings())["warnings"]
