"""Conserved charges: sets of modes whose total particle number nothing changes."""

from collections import Counter

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.operators.algebra import Operator


def connected_sets(linked: Array) -> list[Array]:
    """The sets of indices that a boolean matrix connects, in the order of their first members."""
    reach = linked | linked.T | np.eye(len(linked), dtype=bool)
    for _ in range(len(linked).bit_length()):
        reach = reach @ reach
    is_first = reach.argmax(axis=1) == np.arange(len(reach))
    return [row.nonzero()[0] for row in reach[is_first]]


def conserved_charges(linked: Array, operator: Operator) -> list[Array]:
    """The sets that one-body terms have `linked`, joined as far as the `operator` needs. A spin
    flip between two separate orbitals, for example, leaves only N↑ and N↓."""
    linked, charges = linked.copy(), connected_sets(linked)
    for product, _ in operator:
        first = {mode: modes[0] for modes in charges for mode in modes.tolist()}
        gains, losses = (Counter(first[mode] for mode in side) for side in product)
        if gains != losses:
            linked[sorted((gains - losses).elements()), sorted((losses - gains).elements())] = True
            charges = connected_sets(linked)
    return charges
