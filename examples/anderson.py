"""A biased Anderson dot: the Kondo peak between the Hubbard bands, and how a bias wears it down."""

import argparse

import numpy as np
from matplotlib.figure import Figure

import gpuamea

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--interaction", type=float, default=8, help="in units of Γ")
parser.add_argument("--bias", type=float, nargs="+", default=[0, 1.5])
parser.add_argument("--bath-sites", type=int, default=6)
parser.add_argument("--seconds", type=float, default=600, help="the most for each bias")
parser.add_argument("--figure", default="anderson.png")
arguments = parser.parse_args()

figure = Figure(figsize=(7, 4), layout="constrained")
axes = figure.subplots()
for bias in arguments.bias:
    problem = gpuamea.Problem(
        model=gpuamea.Anderson(interaction=arguments.interaction),
        leads=[
            gpuamea.FlatBand(gamma=0.5, half_width=20, temperature=0.05, mu=mu)
            for mu in (bias / 2, -bias / 2)
        ],
        bath_sites=arguments.bath_sites,
        spectrum=gpuamea.SpectrumOptions(omega=np.sinh(np.linspace(-4, 4, 241)) / 2),
    )
    sampling = gpuamea.Sampling(seed=1, precision="single", time_limit=arguments.seconds)
    result = gpuamea.run(problem, sampling)
    assert result.spectrum
    omega = result.spectrum.omega
    values, errors = np.pi * result.spectrum.spectral[0], np.pi * result.spectrum.spectral_error[0]
    print(f"V = {bias:g}: πΓA(0) = {values[120]:.3f} ± {errors[120]:.3f}")
    axes.plot(omega, values, linewidth=1.2, label=rf"$V$ = {bias:g} $\Gamma$")
    axes.fill_between(omega, values - errors, values + errors, alpha=0.3)

axes.set(xlim=(-12, 12), ylim=(0, None), xlabel=r"$\omega/\Gamma$", ylabel=r"$\pi\Gamma A(\omega)$")
axes.set_title(rf"$U$ = {arguments.interaction:g} $\Gamma$, $T$ = 0.05 $\Gamma$")
axes.legend(frameon=False)
figure.savefig(arguments.figure, dpi=110)
