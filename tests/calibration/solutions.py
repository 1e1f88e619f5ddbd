"""The calibration's problems, solved with each kind of bath and kept as result files.

Trajectories sample the same Lindblad equation as `ci` solves, and the currents come from the same
formulas. So positive baths are solved without noise here, and what is left is their own error.
"""

from pathlib import Path

import gpuamea
from gpuamea.impurity.rates import planned
from gpuamea.runs.context import Replay
from gpuamea.storage.archive import read_archive
from tests.calibration.problems import case
from tests.support import cpu

STEADY_KINDS = {
    "signed": {"rates": "signed"},
    "positive": {"rates": "positive"},
    "paper": {"cost": "paper"},
}


def steady_file(kind, number, folder):
    path = Path(folder) / f"{kind}-{number}.h5"
    if not path.exists():
        draft = path.with_suffix(".part.h5")
        sampling = cpu(threads=1, output=draft, force=True)
        gpuamea.run(case(number).problem, sampling, method="ci", **STEADY_KINDS[kind])
        draft.replace(path)
    return path


def assembly(kind, number, folder):
    """All that is known about the errors of that run, by today's code."""
    archive = read_archive(steady_file(kind, number, folder))
    context, problem = Replay(archive), archive.study.problem
    return archive.study.assembly(context, planned(context, problem, problem.solver("ci")))
