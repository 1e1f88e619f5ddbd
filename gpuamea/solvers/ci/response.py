"""Susceptibilities and symmetric correlations at real frequencies, with one truncation.

Both are ∫_0^∞ dt exp(iωt) tr(δA exp(𝓛t) X), with X = i[A, ρ] and X = {δA, ρ}. So one resolvent, on
the reader of δA, gives both. From that side a slow mode does not magnify the error of χ, which is a
small difference of long correlations.
"""

from dataclasses import dataclass

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.operators.algebra import one_body
from gpuamea.solvers.ci.generator import DISCOUNT, Generator
from gpuamea.solvers.ci.krylov import Stalled
from gpuamea.solvers.ci.product.engine import Product
from gpuamea.solvers.ci.product.terms import Term, mirrored
from gpuamea.solvers.ci.readers import Readers
from gpuamea.solvers.ci.resolvent import Resolvent
from gpuamea.solvers.ci.states.packing import Packing

# Set by judgement. At ω = 0 the equation is only as consistent as the steady state is accurate.
_SLACK, _FINEST = 50, 1e-7  # times that accuracy; and the least precision that is asked


@dataclass(frozen=True, eq=False)
class SteadyResponse:
    """Of the `state` with its `steady` packing. The `packing` has no symmetries."""

    readers: Readers
    state: Array
    steady: Packing
    packing: Packing

    def of(
        self, weights: Array, omega: Array, accuracy: float, start: tuple[Array, Packing] | None
    ) -> tuple[Array, Array]:
        """[(χ, correlation), frequency] of A = Σ weights_i n_i, and seeds. Those and their packing
        are a `start` for the next truncation. The correlation is the real part."""
        readers, packing, expansion = self.readers, self.packing, self.readers.expansion
        operator, scale = one_body(np.diag(weights)), expansion.dynamics.energy_scale
        reader = readers.of(operator)
        mean = complex(reader @ readers.start_of(self.state, self.steady)).real
        reader[0] -= mean  # the trace
        reader = packing.discounted(packing.resized(reader), DISCOUNT)

        on_ket: list[Term] = [*expansion.terms_of(operator), (-mean, ())]
        left, right = map(self._kicked, (on_ket, mirrored(on_ket, expansion.halves)))
        probes = np.array([1j * (left - right), left + right])

        sizes, places = np.unique(np.abs(omega) / scale, return_inverse=True)
        generator = Generator(readers.engine, expansion, packing, left=True, discount=DISCOUNT)
        mirror = readers.mirror(packing, reader)
        precision = max(_SLACK * accuracy, _FINEST)

        def resolved(at: Array) -> tuple[Array, Array]:
            resolvent = Resolvent(generator, reader, probes, at, np.ones(len(at)), mirror)
            if start:
                resolvent.start_from(*start)
            return 1j * resolvent.converge(precision), resolvent.seeds()

        try:
            values, seeds = resolved(sizes)
        except Stalled:
            # A resolvent's normal equations lose a very slow mode, so ω = 0 is solved by itself.
            static = generator.solve(0, reader, precision * readers.engine.norm(reader))
            values, seeds = resolved(sizes[1:] if len(sizes) > 1 else np.ones(1))
            values = np.vstack([probes @ static, values])
        values = values[places].T / scale
        return values.real + 1j * np.sign(omega) * values.imag, seeds

    def _kicked(self, terms: list[Term]) -> Array:
        readers = self.readers
        kick = Product(readers.engine, readers.expansion.routed(terms), self.steady, self.packing)
        return self.packing.discounted(kick(self.state), 1 / DISCOUNT)
