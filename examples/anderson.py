"""A biased Anderson dot: the Kondo peak, and how a bias splits it.

Lines are from configuration interaction, and points from trajectories on the same positive baths.
"""

import argparse
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

import gpuamea

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--interaction", type=float, default=6, help="in units of Γ")
parser.add_argument("--bias", type=float, nargs="+", default=[0, 1, 2])
parser.add_argument("--bath-sites", type=int, default=6)
parser.add_argument("--seconds", type=float, default=90, help="of trajectories, for each bias")
parser.add_argument("--figure", default="anderson.png")
arguments = parser.parse_args()

figure = Figure(figsize=(7, 4), layout="constrained")
axes = figure.subplots()
omega, points = np.sinh(np.linspace(-3, 3, 241)) * 0.7, slice(None, None, 12)
for bias in arguments.bias:
    problem = gpuamea.Problem(
        model=gpuamea.Anderson(interaction=arguments.interaction),
        leads=[
            gpuamea.FlatBand(gamma=0.5, half_width=10, temperature=0.05, mu=mu)
            for mu in (bias / 2, -bias / 2)
        ],
        bath_sites=arguments.bath_sites,
        spectrum=gpuamea.SpectrumOptions(omega=omega),
    )
    smooth = gpuamea.run(problem, method="ci", rates="positive").spectrum
    assert smooth and smooth.spectral_systematic is not None
    values, errors = np.pi * smooth.spectral[0], np.pi * smooth.spectral_systematic[0]
    print(f"V = {bias:g}: πΓA(0) = {values[120]:.3f} ± {errors[120]:.3f}")
    (line,) = axes.plot(omega, values, linewidth=1.3, label=rf"$V$ = {bias:g} $\Gamma$")

    few = replace(problem, spectrum=gpuamea.SpectrumOptions(omega=omega[points]))
    sampling = gpuamea.Sampling(seed=1, precision="single", time_limit=arguments.seconds)
    noisy = gpuamea.run(few, sampling).spectrum
    assert noisy
    values, errors = np.pi * noisy.spectral[0], np.pi * noisy.spectral_error[0]
    axes.errorbar(omega[points], values, errors, fmt="o", markersize=3, color=line.get_color())

axes.set(xlim=(-7, 7), ylim=(0, None), xlabel=r"$\omega/\Gamma$", ylabel=r"$\pi\Gamma A(\omega)$")
axes.set_title(rf"$U$ = {arguments.interaction:g} $\Gamma$, $T$ = 0.05 $\Gamma$")
axes.legend(frameon=False)
figure.savefig(arguments.figure, dpi=110)
