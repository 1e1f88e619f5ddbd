"""Whole solvers, written against the protocol alone."""

import numpy as np

from gpuamea.base.errors import InputError
from gpuamea.lindblad.mean_field import hartree_fock
from gpuamea.lindblad.questions import Steady
from gpuamea.operators.algebra import Product, density
from gpuamea.operators.wick import reordered
from gpuamea.solvers.protocol import Solver
from gpuamea.statistics.outcome import Outcome
from gpuamea.statistics.samples import Samples, exact


class HartreeFock(Solver):
    title = "Hartree-Fock"

    def check(self, question, method):
        if not isinstance(question, Steady):
            raise InputError("Hartree-Fock knows only the steady state")

    def answer(self, task):
        question = task.question
        state = hartree_fock(question.dynamics)
        pairs = (reordered(density(*modes), state) for modes in question.densities)
        found = {
            "one_body": state.T,
            "densities": np.real([pair.coefficients[Product()] for pair in pairs]),
            "observables": np.real([np.sum(own * state.T) for own in question.operators]),
        }
        return Outcome({name: exact(values) for name, values in found.items()})


class NoisyHartreeFock(HartreeFock):
    has_noise = True

    def answer(self, task):
        random, found = np.random.default_rng([task.seed, task.stream]), {}
        for name, own in super().answer(task).samples.items():
            scatter = 0.01 * random.normal(size=(100, *own.mean.shape))
            found[name] = Samples(own.mean + scatter, np.ones(100), own.floor)
        return Outcome(found, tolerance=task.effort.tolerance)
