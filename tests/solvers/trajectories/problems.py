"""Small systems with any two-body terms, and a way to put one question to a solver."""

from itertools import combinations, permutations

import numpy as np
from scipy.linalg import block_diag

import gpuamea
from gpuamea.base.options import Effort
from gpuamea.io.archive.contents import Archive, read_archive
from gpuamea.lindblad.questions import Response, Spectra
from gpuamea.lindblad.system import Dynamics
from gpuamea.lindblad.windows import time_grid
from gpuamea.runtime.ranks import Ranks
from gpuamea.runtime.session import Session
from gpuamea.solvers.asking import ask, check
from gpuamea.solvers.table import Method
from tests.support import cpu, random_system


def random_two_body(seed, sizes, acting=3):
    """Each of the `sizes` is that of a conserved charge. Its first modes are `acting`: they have
    all complex Hermitian terms that keep the charges."""
    random = np.random.default_rng(seed)
    parts = [random_system(seed + 100 * k, size, rank=2) for k, size in enumerate(sizes)]
    charge = np.repeat(np.arange(len(sizes)), sizes)
    modes = np.flatnonzero(np.concatenate([np.arange(size) for size in sizes]) < acting).tolist()
    pairs, entries = list(combinations(modes, 2)), []
    for (i, j), (k, m) in ((a, b) for a in pairs for b in pairs if a <= b):
        if (charge[i], charge[j]) == (charge[k], charge[m]):
            strength = random.normal(size=2) @ [0.3, 0.3j]
            entries += [(i, j, k, m, strength), (m, k, j, i, strength.conjugate())]
    names = ("hamiltonian", "gamma1", "gamma2")
    matrices = (block_diag(*(getattr(part, name) for part in parts)) for name in names)
    return gpuamea.LindbladSystem(*matrices, [(modes[0], modes[-1], 0.8)], entries)


def kanamori(level=0.0, interaction=2.0, hund=0.4, orbitals=2, sites=1):
    """For each spin and orbital: that mode, and a chain of bath sites. Without `sites`, the
    orbitals are damped themselves. The `level` counts from half filling."""
    size = 1 + sites
    chain = 0.6 * (np.eye(size, k=1) + np.eye(size, k=-1))
    chain[0, 0] = level
    rates = np.kron(np.eye(2 * orbitals), np.diag(np.arange(size) == sites) * 0.4)
    up, down = size * np.arange(2 * orbitals).reshape(2, -1)
    pairs, entries = [(a, b, interaction) for a, b in zip(up, down, strict=True)], []
    for a, b in permutations(range(orbitals), 2):
        pairs.append((up[a], down[b], interaction - 2 * hund))
        pairs += [(own[a], own[b], interaction - 3 * hund) for own in (up, down) if a < b]
        entries += [(up[a], down[a], up[b], down[b], hund), (up[a], down[b], up[b], down[a], hund)]
    return gpuamea.LindbladSystem(
        np.kron(np.eye(2 * orbitals), chain), rates, rates, pairs, entries
    )


def dot(interaction, level=0.0, field=0.0, leak=0.03):
    """Each spin has a level, an almost full bath site below it, and an almost empty one above."""
    spins = [[[level - s * field, 0.6, 0.6], [0.6, -1, 0], [0.6, 0, 1]] for s in (1, -1)]
    loss, gain = np.diag([0, leak, 0.8] * 2), np.diag([0, 0.8, leak] * 2)
    return gpuamea.LindbladSystem(block_diag(*spins), loss, gain, [(0, 3, interaction)])


def spectra(system, entries, omega, t_max=None):
    dynamics = Dynamics(system)
    return Spectra(
        dynamics=dynamics,
        entries=entries,
        omega=omega,
        relevance=np.ones(len(omega)),
        times=lambda: time_grid(dynamics, t_max, None),
        aim=lambda answers: answers["retarded"],
        goal=lambda mean: 0.01 * np.abs(mean).max(),
    )


def response(system, weights, omega, t_max=None, goal=0.02):
    dynamics = Dynamics(system)
    return Response(
        dynamics=dynamics,
        weights=np.array(weights, float),
        omega=np.array(omega, float),
        times=lambda: time_grid(dynamics, t_max, None),
        goal=goal,
    )


def answer(question, sampling=None, method="trajectories", earlier=None):
    """It goes on from the file of an `earlier` run, if there is one."""
    sampling, method = sampling or cpu(), Method(method)
    archive = read_archive(earlier) if earlier else Archive(None, sampling._settings())
    session = Session(archive, sampling, Ranks(None), earlier)

    def work():
        check(session, question, method)
        return ask(session, "question", question, method, Effort(tolerance=sampling.tolerance))

    return session.run(work)
