"""The discrete symmetries of a Lindblad system: spin, orbital, mirror and particle-hole.

A symmetry permutes the *anchors*, which are the modes that interact or are measured by name. It may
exchange particles and holes in some conserved charges, and mix the other modes in any way.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from gpuamea.base.arrays import Array, adjoint
from gpuamea.base.serialisation import stored
from gpuamea.lindblad.system import Dynamics
from gpuamea.operators.algebra import IDENTITY, Product, ladder
from gpuamea.operators.charges import connected_sets

# Relative. It leaves room for rounding alone, since slow modes magnify a small breaking.
_EXACT = 1e-12
_ALIKE = 1e-8  # for the quick comparison that guides the search
# The search for one symmetry gives up after so many steps, or so many candidates. To miss one costs
# time and no accuracy.
_MOST_STEPS, _MOST_CANDIDATES = 500, 8


@stored("symmetry")
@dataclass(frozen=True, eq=False)
class Symmetry:
    """c_i → Σ_a W_ia c_a, with c_a† in the place of c_a for the `flipped` modes a."""

    unitary: Array
    flipped: Array

    def partner(self, anchor: int) -> int:
        return int(np.abs(self.unitary[anchor]).argmax())

    def image(self, product: Product) -> tuple[Product, complex]:
        """Of a product on anchors, with its factor. Shorter ones that a flip leaves are dropped."""
        image = IDENTITY
        for mode, step in product.ladders:
            partner = self.partner(mode)
            phase = self.unitary[mode, partner]
            moved = ladder(partner, -step if self.flipped[partner] else step)
            image = image * moved * (phase.conjugate() if step > 0 else phase)
        return max(image, key=lambda term: len(term[0].ladders))

    def one_body(self, matrices: Array) -> Array:
        """The image of C_ij = ⟨c_i†c_j⟩."""
        holes = np.eye(len(self.flipped)) - matrices.mT
        flipped = np.where(np.outer(self.flipped, self.flipped), holes, matrices)
        return np.asarray(self.unitary.conj() @ flipped @ self.unitary.T)


# The k-th set fixes the anchors before the k-th, and has one member for each other image of that
# one. Products of at most one member from each set make up the whole group, each element once.
Group = tuple[tuple[Symmetry, ...], ...]


def average(group: Group, values: Array, image: Callable[[Symmetry, Array], Array]) -> Array:
    """The mean of `values` over all symmetries."""
    for members in group:
        values = (values + sum(image(member, values) for member in members)) / (1 + len(members))
    return values


def find_symmetries(
    dynamics: Dynamics, marked: Sequence[Sequence[int]] = (), start: Array | None = None
) -> Group:
    """Those that map the `marked` modes and pairs of modes among themselves, and leave a Gaussian
    `start` with D_ij = ⟨c_j†c_i⟩ as it is."""
    search = _Search(dynamics, marked, start)
    allowed, group = search.allowed_at_first(), []
    for anchor in range(len(search.anchors)):
        others = (image for image in np.flatnonzero(allowed[anchor]).tolist() if image != anchor)
        found = (search.first_with(search.narrowed(allowed, anchor, image)) for image in others)
        if members := tuple(member for member in found if member):
            group.append(members)
        allowed = search.narrowed(allowed, anchor, anchor)
    return tuple(group)


class _Search:
    """The image of an anchor is a number: that of an anchor, plus their count if it is flipped.
    `allowed[anchor, image]` says what is still possible."""

    def __init__(
        self, dynamics: Dynamics, marked: Sequence[Sequence[int]], start: Array | None
    ) -> None:
        self.dynamics, size = dynamics, dynamics.system.modes
        self.marks = np.zeros((size, size))
        for modes in marked:
            self.marks[modes[0], modes[-1]] = self.marks[modes[-1], modes[0]] = 1
        self.anchors = np.union1d(dynamics.interacting, np.flatnonzero(self.marks.any(axis=1)))
        energy = np.abs(dynamics.hamiltonian).max() or 1
        rate = np.abs([dynamics.loss, dynamics.gain]).max() or 1
        h, loss, gain = dynamics.hamiltonian / energy, dynamics.loss, dynamics.gain
        filling = 0 * h if start is None else start - np.eye(size) / 2
        # [flipped or not, matrix]: all that a symmetry must keep, beside the interaction
        self.matrices = np.array(
            [
                [h, loss / rate, gain / rate, filling],
                [-h.conj(), gain.conj() / rate, loss.conj() / rate, -filling.conj()],
            ]
        )
        self._blocks: dict[tuple[int, ...], Array | None] = {}

    @cached_property
    def _traits(self) -> Array:
        """[image, image, trait]: numbers that do not depend on the basis of the other modes."""
        count, among = len(self.anchors), np.ix_(self.anchors, self.anchors)
        propagators = np.zeros((2 * count, 2 * count, 3))
        for side, (h, loss, gain, filling) in enumerate(self.matrices):
            green = np.linalg.inv((0.37 + 0.61j) * np.eye(len(h)) - h + 1j * (loss + gain))
            functions = (green, green @ gain @ adjoint(green), green @ (filling + 0.3 * green))
            own = slice(side * count, (side + 1) * count)
            propagators[own, own] = np.stack([np.abs(f[among]) for f in functions], axis=-1)
        charges = np.array([self.dynamics.charge_of(mode) for mode in self.anchors.tolist()])
        interaction = self.dynamics.interaction.density_part[among]
        return np.dstack(
            [
                propagators,
                np.kron([[1, 2], [2, 1]], charges[:, None] == charges),  # a charge flips as a whole
                np.kron([[1, -1], [-1, 1]], interaction / (np.abs(interaction).max() or 1)),
                np.tile(self.marks[among], (2, 2)),
            ]
        )

    def allowed_at_first(self) -> Array:
        if not len(self.anchors):
            return np.zeros((0, 0), bool)
        own = np.diagonal(self._traits).T
        return np.asarray(np.abs(own[: len(self.anchors), None] - own).max(axis=-1) < _ALIKE)

    def narrowed(self, allowed: Array, anchor: int, image: int) -> Array:
        count, traits = len(self.anchors), self._traits
        allowed = allowed.copy()
        for pairs in (traits, traits.swapaxes(0, 1)):
            allowed &= np.abs(pairs[anchor, :count, None] - pairs[image]).max(axis=-1) < _ALIKE
        allowed[:, image % count :: count] = allowed[anchor] = False
        allowed[anchor, image] = True
        return allowed

    def first_with(self, allowed: Array) -> Symmetry | None:
        candidates = islice(self._candidates(allowed), _MOST_CANDIDATES)
        return next(filter(None, map(self._symmetry, candidates)), None)

    def _candidates(self, allowed: Array) -> Iterator[Array]:
        """The images of all anchors, depth first."""
        waiting = [(0, allowed)]
        for _ in range(_MOST_STEPS):
            if not waiting:
                return
            anchor, allowed = waiting.pop()
            if not allowed.any(axis=1).all():
                continue
            if anchor == len(allowed):
                yield allowed.argmax(axis=1)
                continue
            for image in np.flatnonzero(allowed[anchor])[::-1]:
                waiting.append((anchor + 1, self.narrowed(allowed, anchor, image)))

    def _symmetry(self, images: Array) -> Symmetry | None:
        dynamics, anchors = self.dynamics, self.anchors
        sides, partners = images // len(anchors), anchors[images % len(anchors)]
        size = dynamics.system.modes
        unitary, flipped = np.eye(size, dtype=complex), np.zeros(size, bool)
        for modes in dynamics.charges:
            own = np.isin(anchors, modes)
            if not own.any():
                continue
            sources, side = dynamics.charges[dynamics.charge_of(partners[own][0])], sides[own][0]
            key = (modes[0], side, *partners[own])
            if key not in self._blocks:
                self._blocks[key] = self._block(modes, sources, side, anchors[own], partners[own])
            if (block := self._blocks[key]) is None:
                return None
            unitary[modes] = 0
            unitary[np.ix_(modes, sources)], flipped[sources] = block, side
        if not dynamics.interaction.is_density_density:
            phases = self._phases(Symmetry(unitary, flipped))
            if phases is None:
                return None
            unitary *= phases[:, None]
        moves = zip(anchors.tolist(), partners.tolist(), strict=True)
        images_of = {i: (a, unitary[i, a], flipped[a]) for i, a in moves}
        return Symmetry(unitary, flipped) if dynamics.interaction.is_kept_by(images_of) else None

    def _phases(self, symmetry: Symmetry) -> Array | None:
        """For the rows of W. The one-body terms leave a phase open for each set of modes that they
        link, and the exchange terms must come out right with it."""
        exchange = self.dynamics.interaction.exchange
        sets = connected_sets(self.matrices[0].any(axis=0))
        sets = [modes for modes in sets if exchange.acting[modes].any()]
        phases = np.ones(len(symmetry.flipped), complex)
        for modes in sets:
            first = modes[exchange.acting[modes]][0]
            phases[modes] = symmetry.unitary[first, symmetry.partner(first)].conj()
        plain = Symmetry(phases[:, None] * symmetry.unitary, symmetry.flipped)
        powers, needed = [], []
        for product, value in exchange.terms:
            image, factor = plain.image(product)
            needed.append(exchange.terms.coefficients.get(image, 0) / (factor * value))
            powers.append([-sum(step for i, step in product.ladders if i in own) for own in sets])
        turns = _quarter_turns(np.array(powers), np.array(needed))
        if turns is None:
            return None
        for modes, turn in zip(sets, turns, strict=True):
            phases[modes] *= turn
        return phases

    def _block(
        self, modes: Array, sources: Array, side: int, anchors: Array, partners: Array
    ) -> Array | None:
        """The part of W that leads from one charge to another."""
        if len(modes) != len(sources):
            return None
        free = np.outer(~np.isin(modes, anchors), ~np.isin(sources, partners))
        free[np.searchsorted(modes, anchors), np.searchsorted(sources, partners)] = True
        return _intertwiner(
            self.matrices[0][:, modes[:, None], modes],
            self.matrices[side][:, sources[:, None], sources],
            free,
        )


def _quarter_turns(powers: Array, needed: Array) -> Array | None:
    """Phases z among ±1 and ±i, with Π_s z_s^powers[t, s] = needed[t] for all t. The search is
    depth first, and takes the plainest that it finds."""
    waiting = [np.zeros(0, complex)]
    for _ in range(_MOST_STEPS):
        if not waiting:
            break
        turns = waiting.pop()
        settled = ~powers[:, len(turns) :].any(axis=1)
        given = np.prod(turns ** powers[settled, : len(turns)], axis=1)
        if np.abs(given - needed[settled]).max(initial=0) > _ALIKE:
            continue
        if len(turns) == powers.shape[1]:
            return turns
        waiting += [np.append(turns, turn) for turn in (-1j, 1j, -1, 1)]
    return None


def _intertwiner(left: Array, right: Array, free: Array) -> Array | None:
    """A unitary W with A W = W B for all Hermitian A in `left` and B in `right`, and with entries
    only where it is `free`. The unitary factor of any invertible solution is one."""
    units = np.eye(free.size)[free.ravel()].reshape(-1, 1, *free.shape)
    equations = (left @ units - units @ right).reshape(len(units), -1).T
    _, singular, vectors = np.linalg.svd(np.linalg.qr(equations, "r"))
    solutions = vectors[singular < _EXACT].conj()
    irregular = np.exp(1j * np.arange(len(solutions)) ** 2) * (1 + np.arange(len(solutions))) ** 0.5
    matrix = np.zeros(free.shape, complex)
    matrix[free] = irregular @ solutions
    rows, sizes, columns = np.linalg.svd(matrix)
    if not sizes[-1] > 1e-6 * sizes[0]:
        return None
    unitary: Array = rows @ columns * free
    return unitary if np.abs(left @ unitary - unitary @ right).max() < _EXACT else None
