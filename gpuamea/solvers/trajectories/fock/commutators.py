"""The second commutator on an interacting mode, as a sparse operator.

The first is F_i = [c_i, H_U] = e_i c_i with e_i = Σ_k U_ik (n_k − ½).
The second is S_i = i dF_i/dt.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.solvers.trajectories.fock.patterns import Ladder, Term
from gpuamea.solvers.trajectories.fock.sectors import bit_mask

Product = tuple[complex, list[Ladder]]
_MOST_PARTNERS = 5


def second_commutator(
    retarded: Array, gain: Array, interaction: Array, mode: int
) -> tuple[tuple[Term, ...], Array]:
    """Its terms and their coefficients, given M, Γ2 and U."""
    sums: dict[Term, complex] = defaultdict(complex)
    partners = bit_mask(np.flatnonzero(interaction[mode]))
    # With a term for each state of a few partners, those that meet in a row share one entry.
    spelled_out = partners if partners.bit_count() <= _MOST_PARTNERS else 0
    for coefficient, ladders in _products(retarded, gain, interaction, mode):
        if coefficient and (found := Term.product(ladders)):
            for term in _cases(found[1], spelled_out):
                sums[term] += found[0] * coefficient
    terms = tuple(term for term, value in sums.items() if value)
    return terms, np.array([sums[term] for term in terms], complex)


def _cases(term: Term, modes: int) -> list[Term]:
    """The term as a sum over the occupations of the modes with these bits."""
    cases = [term]
    for mode in range(modes.bit_length()):
        if (bit := 1 << mode) & modes & ~(term.filled | term.empty):
            cases = [
                *(case._replace(filled=case.filled | bit) for case in cases),
                *(case._replace(empty=case.empty | bit) for case in cases),
            ]
    return cases


def _products(retarded: Array, gain: Array, interaction: Array, i: int) -> Iterator[Product]:
    partners, lowering = np.flatnonzero(interaction[i]).tolist(), (i, -1)
    potential: list[Product] = [(interaction[i, k], [(k, 1), (k, -1)]) for k in partners]
    potential.append((-interaction[i].sum() / 2, []))
    for weight, number in potential:  # c_i moves, by the interaction and by M
        yield from ((weight * other, [*number, *more, lowering]) for other, more in potential)
        yield from ((weight * value, [*number, (a, -1)]) for a, value in enumerate(retarded[i]))
    for k in partners:  # n_k moves
        for a, value in enumerate(interaction[i, k] * retarded[k]):
            yield value, [(k, 1), (a, -1), lowering]
            yield -np.conj(value), [(a, 1), (k, -1), lowering]
        yield 2j * interaction[i, k] * gain[k, k], [lowering]
        yield -2j * interaction[i, k] * gain[i, k], [(k, -1)]
