"""The second commutator of an interacting mode, as a sparse operator. The first is
F_i = [c_i, H_U], and the second is S_i = i dF_i/dt."""

from collections import defaultdict

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.lindblad.system import Dynamics
from gpuamea.operators.algebra import one_body
from gpuamea.operators.motion import motion
from gpuamea.solvers.trajectories.fock.patterns import BitProduct
from gpuamea.solvers.trajectories.fock.rotation import rotate
from gpuamea.solvers.trajectories.fock.sectors import bit_mask

_MOST_PARTNERS = 5  # each doubles the number of terms
_CANCELLED = 1e-14  # of the largest coefficient


def second_commutator(
    dynamics: Dynamics, basis: Array, mode: int
) -> tuple[tuple[BitProduct, ...], Array]:
    """Its terms and their coefficients, in that basis and in units of the energy scale."""
    scale, matrices = (
        dynamics.energy_scale,
        (dynamics.hamiltonian, dynamics.loss, dynamics.gain),
    )
    hopping, loss, gain = (rotate(matrix, basis) / scale for matrix in matrices)
    interaction = dynamics.interaction / scale
    first = interaction.commutator(mode)
    second = motion(first, one_body(hopping) + interaction.operator, loss, gain)
    # With a term for each state of a few partners, those that meet in a row share one entry.
    partners = bit_mask(first.modes - {mode})
    spelled_out = partners if partners.bit_count() <= _MOST_PARTNERS else 0
    sums: dict[BitProduct, complex] = defaultdict(complex)
    for product, coefficient in second:
        sign, whole = BitProduct.product(product.ladders)
        for term in _cases(whole, spelled_out):
            sums[term] += sign * coefficient
    negligible = _CANCELLED * second.largest
    terms = tuple(term for term, value in sums.items() if abs(value) > negligible)
    return terms, np.array([sums[term] for term in terms], complex)


def _cases(term: BitProduct, modes: int) -> list[BitProduct]:
    """The term as a sum over the occupations of the modes with these bits."""
    cases = [term]
    for mode in range(modes.bit_length()):
        if (bit := 1 << mode) & modes & ~(term.filled | term.empty):
            cases = [
                *(case._replace(filled=case.filled | bit) for case in cases),
                *(case._replace(empty=case.empty | bit) for case in cases),
            ]
    return cases
