"""How operators change in time, and the currents that follow from that."""

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.operators.algebra import Operator, commutator, ladder


def motion(odd: Operator, hamiltonian: Operator, loss: Array, gain: Array) -> Operator:
    """i dX/dt = i𝓛†X under a Lindblad equation with the rates Γ1 and Γ2, for an X with an odd
    number of factors. Such an X takes a minus sign from each jump."""
    total, modes = commutator(odd, hamiltonian), odd.modes
    for rates, step in ((loss, 1), (gain.T, -1)):
        for i, j in np.argwhere(rates).tolist():
            if i in modes or j in modes:  # for any others, the three terms cancel
                left, right = ladder(i, step), ladder(j, -step)
                terms = left * odd * right * 2 + left * right * odd + odd * left * right
                total = total - terms * (1j * rates[i, j])
    return total


def outflow(hamiltonian: Array, modes: tuple[int, ...] | Array) -> Array:
    """The matrix of the current −dN/dt = i[N, H] that hopping carries out of the `modes`."""
    inside = np.isin(np.arange(len(hamiltonian)), modes).astype(float)
    return np.asarray(1j * (inside[:, None] - inside) * hamiltonian)
