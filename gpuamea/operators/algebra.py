"""Sums of products of fermionic ladder operators, kept in normal order."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array

Ladder = tuple[int, int]  # a mode, and +1 to create a particle in it or −1 to annihilate one


class Product(NamedTuple):
    """c_i† c_j† ⋯ c_l c_k, for `creators` i < j < ⋯ and `annihilators` k < l < ⋯."""

    creators: tuple[int, ...] = ()
    annihilators: tuple[int, ...] = ()

    @property
    def ladders(self) -> list[Ladder]:
        """Its factors, from left to right."""
        return [(i, 1) for i in self.creators] + [(k, -1) for k in reversed(self.annihilators)]

    def times(self, mode: int, step: int) -> "Iterator[tuple[Product, int]]":
        """The products, with their signs, that one more factor on the right leaves."""
        creators, annihilators = self
        sign = (-1) ** sum(k < mode for k in annihilators)
        if step < 0 and mode not in annihilators:
            yield Product(creators, tuple(sorted((*annihilators, mode)))), sign
        if step > 0 and mode in annihilators:
            yield Product(creators, tuple(k for k in annihilators if k != mode)), sign
        if step > 0 and mode not in creators:
            passed = len(annihilators) + sum(i > mode for i in creators)
            yield Product(tuple(sorted((*creators, mode))), annihilators), (-1) ** passed


class Operator:
    """Σ coefficient · product. It adds and multiplies as in algebra, and never changes."""

    def __init__(self, terms: Iterable[tuple[Product, complex]] = ()) -> None:
        sums: dict[Product, complex] = defaultdict(int)
        for product, coefficient in terms:
            sums[product] += coefficient
        self.coefficients = {product: value for product, value in sums.items() if value}

    def __iter__(self) -> Iterator[tuple[Product, complex]]:
        return iter(self.coefficients.items())

    def __add__(self, other: "Operator") -> "Operator":
        return Operator([*self, *other])

    def __sub__(self, other: "Operator") -> "Operator":
        return self + other * -1

    def __mul__(self, other: "Operator | complex") -> "Operator":
        if not isinstance(other, Operator):
            return Operator((product, value * other) for product, value in self)
        terms = []
        for right, factor in other:
            partial = [(left, value * factor) for left, value in self]
            for ladder in right.ladders:
                partial = [
                    (new, sign * v) for old, v in partial for new, sign in old.times(*ladder)
                ]
            terms += partial
        return Operator(terms)

    @property
    def modes(self) -> set[int]:
        return {mode for product in self.coefficients for mode, _ in product.ladders}

    @property
    def largest(self) -> float:
        """Of its coefficients."""
        return float(max(map(abs, self.coefficients.values()), default=0))

    def matrix(self, modes: int) -> Array:
        """The O of its one-body part, Σ O_ij c_i†c_j."""
        matrix = np.zeros((modes, modes), complex)
        for (creators, annihilators), value in self:
            if len(creators) == len(annihilators) == 1:
                matrix[creators, annihilators] = value
        return matrix

    def substituted(self, images: Mapping[Ladder, "Operator"]) -> "Operator":
        """With each factor replaced by its image."""
        total = Operator()
        for product, value in self:
            image = IDENTITY * value
            for factor in product.ladders:
                image = image * images[factor]
            total = total + image
        return total


IDENTITY = Operator([(Product(), 1)])


def ladder(mode: int, step: int) -> Operator:
    """c† for the step +1, and c for −1."""
    return Operator([(Product((mode,)) if step > 0 else Product((), (mode,)), 1)])


def density(*modes: int) -> Operator:
    """n_i n_j ⋯, for different modes."""
    ascending = tuple(sorted(modes))
    return Operator([(Product(ascending, ascending), 1)])


def one_body(matrix: Array) -> Operator:
    """Σ O_ij c_i†c_j"""
    entries = np.argwhere(matrix).tolist()
    return Operator((Product((i,), (j,)), matrix[i, j]) for i, j in entries)


def commutator(operator: Operator, even: Operator) -> Operator:
    """[X, Y], where each product in Y has an even number of factors. Those on other modes than X's
    then commute with it."""
    modes = operator.modes
    near = Operator((p, v) for p, v in even if modes.intersection(p.creators + p.annihilators))
    return operator * near - near * operator
