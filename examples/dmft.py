"""DMFT for the half-filled Hubbard model on the Bethe lattice, where Δ = t² G."""

import argparse

import numpy as np

import gpuamea

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--interaction", type=float, default=2, help="in units of t; the band is ±2")
parser.add_argument("--bath-sites", type=int, default=4)
parser.add_argument("--iterations", type=int, default=8)
parser.add_argument("--tolerance", type=float, default=2e-3)
arguments = parser.parse_args()

omega, temperature = np.linspace(-8, 8, 401), 0.1
delta = gpuamea.Semicircle().retarded(omega)
baths: tuple[gpuamea.AuxiliaryBath, ...] = ()
for iteration in range(arguments.iterations):
    problem = gpuamea.Problem(
        model=gpuamea.Anderson(interaction=arguments.interaction),
        # Out of equilibrium, pass Δ^K = t² G^K as well, with whatever drives the lattice added.
        leads=[gpuamea.TabulatedLead(omega, delta, temperature=temperature)],
        bath_sites=arguments.bath_sites,
        spectrum=gpuamea.SpectrumOptions(omega=omega),
        start=baths,
    )
    result = gpuamea.run(problem, gpuamea.Sampling(seed=iteration, tolerance=arguments.tolerance))
    assert result.spectrum and result.run
    if result.run.stopped_by == "signal":
        break
    green = result.spectrum.retarded[0]
    green = (green - green[::-1].conj()) / 2  # particle-hole symmetry, which noise would break
    green.imag = np.minimum(green.imag, 0)
    change = np.abs(green - delta).max()
    delta, baths = 0.3 * delta + 0.7 * green, result.baths
    print(f"iteration {iteration}: A(0) = {-green[200].imag / np.pi:.3f}, change {change:.3f}")
