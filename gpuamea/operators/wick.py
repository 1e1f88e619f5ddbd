"""Wick's theorem, for a Gaussian state with the one-body density D_ij = ⟨c_j†c_i⟩."""

from itertools import product

from gpuamea.base.arrays import Array
from gpuamea.operators.algebra import Operator, Product


def contracted(operator: Operator, density: Array) -> Operator:
    """The sum over all ways to replace one creator and one annihilator by their mean."""
    terms = []
    for (creators, annihilators), value in operator:
        for p, q in product(range(len(creators)), range(len(annihilators))):
            rest = Product(
                creators[:p] + creators[p + 1 :], annihilators[:q] + annihilators[q + 1 :]
            )
            sign = (-1) ** (p + q + len(creators) + len(annihilators))
            terms.append((rest, sign * value * density[annihilators[q], creators[p]]))
    return Operator(terms)


def reordered(operator: Operator, density: Array) -> Operator:
    """The same operator, as products that are read as normal ordered about that state. Its constant
    is then its mean. With −D, this undoes itself."""
    total, contractions = operator, 0
    while operator.coefficients:
        contractions += 1
        operator = contracted(operator, density) * (1 / contractions)
        total = total + operator
    return total
