"""The density matrix itself, as one block per pair of sectors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, expm_multiply, gmres

from gpuamea.base.arrays import Array, adjoint, hermitian_part
from gpuamea.base.errors import InputError, NotSolved
from gpuamea.base.interruptions import look_up
from gpuamea.base.limits import MAX_EXACT_MODES, require_memory
from gpuamea.lindblad.fock_space import FockSpace, Sparse
from gpuamea.lindblad.relaxation import relaxation
from gpuamea.lindblad.system import Dynamics

# Set by judgement:
_RESTART, _CYCLES = 100, 10  # of GMRES
_ROUND = 3000  # steps of BiCGSTAB, which must halve the residual
_LONGEST_STEP = 200.0  # in units of 1/‖𝓛‖, so that an evolution looks up from its work
_GROWN = 1e3  # times its start, beyond which G(t) is taken to diverge
_STRETCH = 32  # times over which G(t) must have decayed
_SOLVED_TWICE = 100_000  # entries of a density matrix, below which that takes only seconds
_PRECISION, _ROUNDING = 1e-10, 1e-14  # of the residual; the second, per unit of the fastest term
_SLACK = 100  # times the precision, which the true residual may be
_DISTINCT, _DISTINCT_SLACK = 1e-5, 1e3  # two solutions differ by this, and this times the precision
_SLOWER = 100  # than the slowest relaxation, is the shift of the preconditioner
_WORST_CONDITION, _NUDGE = 1e3, 1e-2  # of its eigenvectors, and the relative change that mends them
_REMEDY = "use --method trajectories or ci"


@dataclass(frozen=True, eq=False)
class Blocks:
    """The matrices X whose rows have `shift` more particles of a charge than their columns."""

    space: FockSpace
    charge: int = 0
    shift: int = 0

    @cached_property
    def pairs(self) -> list[tuple[Array, Array]]:
        """The states of each block's rows and columns."""
        sectors, found = self.space.sectors, []
        for label, columns in sectors.items():
            shifted = tuple(n + self.shift * (k == self.charge) for k, n in enumerate(label))
            if shifted in sectors:
                found.append((sectors[shifted], columns))
        return found

    def split(self, vector: Array) -> list[Array]:
        shapes = [(len(rows), len(columns)) for rows, columns in self.pairs]
        parts = np.split(vector, np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def flatten(self, matrix: Sparse) -> Array:
        return _join([matrix[rows][:, columns].toarray() for rows, columns in self.pairs])

    def unflatten(self, vector: Array) -> Sparse:
        rows = _join([np.repeat(r, len(c)) for r, c in self.pairs])
        columns = _join([np.tile(c, len(r)) for r, c in self.pairs])
        return sparse.csr_array((vector, (rows, columns)), shape=(self.space.size,) * 2)

    @cached_property
    def terms(self) -> list[tuple[int, int, Sparse, Sparse]]:
        """(to, from, A, B) for every term A X B† that the jumps add."""
        block_of = {
            tuple(self.space.numbers[columns[0]]): k for k, (_, columns) in enumerate(self.pairs)
        }
        found = []
        for sign, jump in zip(self.space.dynamics.jump_signs, self.space.jumps, strict=True):
            after, before = (index[0] for index in jump.nonzero())
            change = self.space.numbers[after] - self.space.numbers[before]
            look_up()
            for source, (rows, columns) in enumerate(self.pairs):
                target = block_of.get(tuple(self.space.numbers[columns[0]] + change))
                if target is not None:
                    new_rows, new_columns = self.pairs[target]
                    left = sign * (-1) ** abs(self.shift) * jump[new_rows][:, rows]
                    found.append((target, source, left, jump[new_columns][:, columns]))
        return found

    @cached_property
    def liouvillian(self) -> Sparse:
        """On row-major blocks, A X B† is (A ⊗ B*) X."""
        effective = self.space.effective
        starts = np.cumsum([0, *(len(rows) * len(columns) for rows, columns in self.pairs)])
        parts = [
            (to, source, sparse.kron(a, b.conj(), format="coo")) for to, source, a, b in self.terms
        ]
        for k, (rows, columns) in enumerate(self.pairs):
            left, right = -1j * effective[rows][:, rows], 1j * effective[columns][:, columns].conj()
            parts.append((k, k, sparse.kronsum(right, left, format="coo")))
        rows = _join([part.row + starts[to] for to, _, part in parts])
        columns = _join([part.col + starts[source] for _, source, part in parts])
        data = _join([part.data for *_, part in parts])
        return sparse.csr_array((data, (rows, columns)), shape=(starts[-1],) * 2)

    @cached_property
    def norm(self) -> float:
        return float(abs(self.liouvillian).sum(axis=0).max())

    def traces(self, operators: Sequence[Sparse], matrix: Sparse, times: Array) -> Array:
        """[time, operator]: tr(operator · exp(𝓛t) matrix)"""
        readers, vector, found = self._readers(operators), self.flatten(matrix).astype(complex), []
        for step in np.diff(times, prepend=0):
            pieces = math.ceil(step * self.norm / _LONGEST_STEP)
            for _ in range(pieces):
                look_up()
                vector = expm_multiply(step / pieces * self.liouvillian, vector)
            found.append(readers @ vector)
        return np.array(found)

    def until_decayed(
        self, operators: Sequence[Sparse], matrices: Sequence[Sparse], times: Array, smallest: float
    ) -> tuple[Array, Array]:
        """[matrix, time, operator]: tr(operator · exp(𝓛t) matrix), for as many of the even `times`
        as these exceed `smallest`; and the matrices at the last. Raises NotSolved if they grow."""
        readers = self._readers(operators)
        vectors = np.column_stack([self.flatten(matrix) for matrix in matrices])
        found = [readers @ vectors]
        stretch = int(np.clip(_LONGEST_STEP / (self.norm * times[1]), 1, _STRETCH))
        while len(found) < len(times) and np.abs(found[-_STRETCH:]).max() > smallest:
            look_up()
            steps = min(stretch, len(times) - len(found))
            path = expm_multiply(self.liouvillian, vectors, 0, times[steps], steps + 1)
            found, vectors = found + [readers @ later for later in path[1:]], path[-1]
            if np.abs(found[-1]).max() > _GROWN * np.abs(found[0]).max():
                raise NotSolved("a signed bath makes a function of time grow; use --rates positive")
        return np.moveaxis(np.array(found), -1, 0), vectors.T

    def _readers(self, operators: Sequence[Sparse]) -> Sparse:
        """Rows that give tr(operator · X) from a flattened X."""
        rows = (self.flatten(sparse.csr_array(operator.T))[None] for operator in operators)
        return sparse.vstack([sparse.csr_array(row) for row in rows])


def require_room(dynamics: Dynamics, evolves: bool) -> None:
    """Refuses a system whose density matrix does not fit."""
    modes = dynamics.system.modes
    if modes > MAX_EXACT_MODES:
        raise InputError(
            f"the density matrix of {modes} modes is too large for memory: the exact method is "
            f"limited to {MAX_EXACT_MODES} modes; {_REMEDY}"
        )
    entries = math.prod(math.comb(2 * len(charge), len(charge)) for charge in dynamics.charges)
    jumps = np.vstack([dynamics.losses, dynamics.gains])
    from_jumps = np.sum(np.count_nonzero(jumps, axis=1) ** 2) / 4
    per_row = np.count_nonzero(dynamics.effective) / 2 + from_jumps
    needed = entries * max(8 * _RESTART + 250, 250 * per_row * evolves)
    require_memory(needed, f"the density matrix of {modes} modes", _REMEDY)


class Stationary:
    """Solves −𝓛X + source · tr X = Y for Hermitian X, iteratively, preconditioned with the
    evolution between jumps. A Hermitian block X travels as the real matrix Re X + Im X."""

    def __init__(self, space: FockSpace) -> None:
        rate = 1 / relaxation(space.dynamics).time
        self.blocks = Blocks(space)
        self.generators = [-1j * space.effective[rows][:, rows] for rows, _ in self.blocks.pairs]
        self.inverses = [
            _no_jump_inverse(-1j * space.damped[rows][:, rows].toarray(), rate / _SLOWER)
            for rows, _ in self.blocks.pairs
        ]
        identity = _join([np.eye(len(rows)) for rows, _ in self.blocks.pairs])
        self.source = rate * identity / space.size
        # Rounding in the fastest terms bounds what the residual can reach.
        self.precision = max(_PRECISION, _ROUNDING * space.dynamics.energy_scale / rate)

    def solve(self, right_side: Array, start: Array | None = None) -> Array:
        operator = LinearOperator((len(right_side),) * 2, self._equation, dtype=float)
        return _join(self._precondition(_iterate(operator, right_side, start, self.precision)))

    def _precondition(self, vector: Array) -> list[Array]:
        parts = ((part + part.T) / 2 + 0.5j * (part - part.T) for part in self.blocks.split(vector))
        return [inverse(part) for inverse, part in zip(self.inverses, parts, strict=True)]

    def _equation(self, vector: Array) -> Array:
        look_up()
        density = self._precondition(vector)
        halves = [g @ block for g, block in zip(self.generators, density, strict=True)]
        change = [half + adjoint(half) for half in halves]
        for target, origin, left, right in self.blocks.terms:
            change[target] += left @ adjoint(right @ density[origin])
        trace = sum(np.trace(block).real for block in density)
        return np.asarray(trace * self.source - _join([b.real + b.imag for b in change]))


def steady_state(space: FockSpace) -> Sparse:
    """𝓛ρ = 0, with tr ρ = 1."""
    equations = Stationary(space)
    source = equations.source
    found = equations.solve(source)
    # A residual cannot show a state that all but never decays. Another start can.
    if len(source) < _SOLVED_TWICE:
        other = equations.solve(source, source * np.random.default_rng(0).random(len(source)))
        if np.abs(other - found).max() > max(_DISTINCT, _DISTINCT_SLACK * equations.precision):
            raise InputError(
                "the steady state is not unique within rounding, since the interaction traps some "
                "states almost for ever; add a little dissipation to the modes that have none"
            )
    density = equations.blocks.unflatten(found)
    return density / density.trace().real


def noise(space: FockSpace, density: Sparse, current: Sparse) -> float:
    """∫_0^∞ dt ⟨{δI(t), δI}⟩, for the `current` I or any other observable."""
    mean = expectation(current, density).real
    kicked = current @ density + density @ current - 2 * mean * density
    equations = Stationary(space)
    flat = equations.blocks.flatten(sparse.csr_array(kicked))
    integral = equations.blocks.unflatten(equations.solve(flat.real + flat.imag))
    return expectation(current, integral).real


def _iterate(
    operator: LinearOperator, source: Array, start: Array | None, precision: float
) -> Array:
    """GMRES, then BiCGSTAB while it gains: restarts stall on the slow modes of a stiff system."""

    def residual(vector: Array) -> float:
        return float(np.linalg.norm(operator @ vector - source) / np.linalg.norm(source))

    solution, _ = gmres(operator, source, start, rtol=precision, restart=_RESTART, maxiter=_CYCLES)
    reached = residual(solution)
    while not reached <= _SLACK * precision:
        solution, _ = bicgstab(operator, source, solution, rtol=precision, maxiter=_ROUND)
        before, reached = reached, residual(solution)
        if not reached < max(before / 2, _SLACK * precision):
            raise NotSolved(f"the exact steady state did not converge; {_REMEDY}")
    return np.asarray(solution)


def _no_jump_inverse(generator: Array, shift: float) -> Callable[[Array], Array]:
    """Y ↦ X with shift X − A X − X A† ≈ Y. The shift keeps it finite where no jump occurs."""
    look_up()
    rates, vectors = np.linalg.eig(generator)
    if np.linalg.cond(vectors) > _WORST_CONDITION:  # near an exceptional point; a neighbour will do
        nudge = np.random.default_rng(0).normal(size=generator.shape) / np.sqrt(len(generator))
        neighbour = generator + 1j * _NUDGE * np.abs(generator).max() * (nudge + nudge.T)
        rates, vectors = np.linalg.eig(neighbour)
    inverse = np.linalg.inv(vectors)
    weights = 1 / (shift - rates[:, None] - rates.conj())

    def solve(block: Array) -> Array:
        result = vectors @ (weights * (inverse @ block @ adjoint(inverse))) @ adjoint(vectors)
        return hermitian_part(result)

    return solve


def expectation(operator: Sparse, density: Sparse) -> complex:
    entries = operator.tocoo()
    return complex(np.sum(entries.data * density[entries.col, entries.row])) if entries.nnz else 0j


def gaussian_state(space: FockSpace, density: Array) -> Sparse:
    """The one with D_ij = ⟨c_j†c_i⟩."""
    state = identity = sparse.eye_array(space.size, format="csr")
    for modes in space.dynamics.charges:
        probabilities, orbitals = np.linalg.eigh(density[np.ix_(modes, modes)])
        for probability, orbital in zip(probabilities, orbitals.T, strict=True):
            c = space.annihilator(np.eye(len(density))[:, modes] @ orbital.conj())
            state = state @ ((1 - probability) * identity + (2 * probability - 1) * c.conj().T @ c)
    return state


def _join(parts: Sequence[Array]) -> Array:
    return np.concatenate([part.ravel() for part in parts])
