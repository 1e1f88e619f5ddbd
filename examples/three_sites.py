"""An impurity of your own: three sites in a ring with a flux, between two fitted leads."""

import argparse

import numpy as np

import gpuamea

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--bath-sites", type=int, default=4)
parser.add_argument("--method", default="trajectories")
arguments = parser.parse_args()

n = arguments.bath_sites
hamiltonian, gamma1, gamma2 = np.zeros((3, 3 + 2 * n, 3 + 2 * n), complex)
hamiltonian[0, 1], hamiltonian[1, 2], hamiltonian[0, 2] = -0.5, -0.5, -0.3 * np.exp(0.4j)
hamiltonian += hamiltonian.conj().T

for contact, mu, own in ((0, 0.5, slice(3, 3 + n)), (2, -0.5, slice(3 + n, None))):
    bath = gpuamea.fit_lead(gpuamea.Semicircle(mu=mu, temperature=0.1), n).fits[-1]
    hamiltonian[own, own] = bath.energy
    gamma1[own, own] = bath.gamma1
    gamma2[own, own] = bath.gamma2
    hamiltonian[own, contact], hamiltonian[contact, own] = bath.coupling, bath.coupling.conj()

system = gpuamea.LindbladSystem(hamiltonian, gamma1, gamma2, [(0, 1, 1.0), (1, 2, 1.0)])
result = gpuamea.solve(system, method=arguments.method, sampling=gpuamea.Sampling(seed=1))
for i, j in ((0, 1), (1, 2), (0, 2)):
    hop, error = hamiltonian[j, i], result.one_body_error[j, i]
    current = 2 * (hop * result.one_body[j, i]).imag
    bound = 2 * (abs(hop.real) * error.imag + abs(hop.imag) * error.real)
    print(f"current from site {i} to site {j}: {current:.4f} ± {bound:.4f}")
