"""Dynamical mean-field theory on the Bethe lattice, with half-width D = 1."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

import gpuamea
from gpuamea import Anderson, Bethe, FlatBand, InputError
from tests.support import COMMAND, cpu, wait_for

LONG = pytest.mark.validate
FILE = """model = {kind = "anderson", interaction = 1.5}
lattice = {kind = "bethe", half_width = 1.0, temperature = 0.1}
solver = {bath_sites = 2, seed = 1}
"""


def at_zero(result):
    return np.interp(0, result.spectrum.omega, result.spectrum.spectral[0])


def test_the_free_lattice():
    result = gpuamea.dmft(Anderson(interaction=0, level=0.2), Bethe(temperature=0.02))
    omega = result.spectrum.omega
    exact = 2 / np.pi * np.sqrt(np.maximum(1 - (omega - 0.2) ** 2, 0))
    assert result.converged and result.quasiparticle_weight == pytest.approx([1, 1])
    assert np.abs(result.spectrum.spectral - exact)[:, np.abs(omega - 0.2) < 0.95].max() < 2e-3
    assert np.trapezoid(np.abs(result.spectrum.spectral[0] - exact), omega) < 3e-3


@pytest.mark.parametrize("interaction", [1, pytest.param(2, marks=LONG)])
def test_the_metal_is_pinned(interaction):
    result = gpuamea.dmft(Anderson(interaction=interaction), Bethe(temperature=0.01))
    print(at_zero(result) * np.pi / 2, result.quasiparticle_weight[0], result.iterations)
    assert result.converged and at_zero(result) == pytest.approx(2 / np.pi, rel=0.05)
    assert 0.2 < result.quasiparticle_weight[0] < 0.8
    assert result.hybridization_retarded.imag == pytest.approx(
        result.spectrum.retarded[0].imag / 4, abs=0.01
    )


@LONG
def test_an_insulator_converges():
    result = gpuamea.dmft(Anderson(interaction=4), Bethe(temperature=0.02))
    print(
        result.converged,
        result.iterations,
        at_zero(result),
        result.double_occupancy,
        result.warnings,
    )
    assert result.converged and at_zero(result) < 0.02
    # Second order in the hopping gives d = (D/2)²/2U².
    assert result.double_occupancy == pytest.approx(1 / 128, rel=0.2)


@LONG
def test_the_doped_metal():
    """By NRG, in the guide of TRIQS/nrgljubljana_interface: n = 0.8, d = 0.0381 and Z = 0.414."""
    result = gpuamea.dmft(Anderson(interaction=2, level=-0.40903), Bethe(temperature=1e-4))
    filling, weight = result.occupation.sum(), result.quasiparticle_weight[0]
    print(result.iterations, filling, result.double_occupancy, weight)
    assert result.converged and result.double_occupancy == pytest.approx(0.0381, abs=0.001)
    assert abs(filling - 0.8) < result.occupation_systematic.sum()
    assert abs(weight - 0.414) < result.quasiparticle_weight_systematic[0]


@pytest.mark.parametrize("sites", [2, pytest.param(4, marks=LONG)])
def test_two_biased_leads(sites):
    leads = [FlatBand(gamma=0.1, half_width=5, mu=mu, temperature=0.05) for mu in (0.4, -0.4)]
    result = gpuamea.dmft(Anderson(interaction=1.5), Bethe(leads=leads), bath_sites=sites)
    print(result.iterations, result.currents)
    assert result.converged and result.currents[0] > 0.01
    assert result.currents[1] == pytest.approx(-result.currents[0], rel=0.01)
    # Between the two Fermi edges, every state is about half filled.
    assert np.interp(
        [-0.2, 0.2], result.spectrum.omega, result.spectrum.distribution[0]
    ) == pytest.approx(0.5, abs=0.15)


def test_a_fixed_filling():
    result = gpuamea.dmft(
        Anderson(interaction=1.5), Bethe(temperature=0.1), filling=0.8, bath_sites=3
    )
    assert result.converged and result.occupation.sum() == pytest.approx(0.8, abs=2e-3)
    assert -0.75 < result.level < 0


def test_a_map_of_ones_own():
    model, lattice = Anderson(interaction=1.5), Bethe(temperature=0.1)
    built_in = gpuamea.dmft(model, lattice, bath_sites=2)
    omega = built_in.spectrum.omega
    energies = np.cos(np.pi * np.arange(1, 2000) / 2000)

    def by_summing(omega, sigma, _):
        z = omega + 0.75 - sigma + 2e-3j
        green = (1 - energies**2) / 1000 @ (1 / (z - energies[:, None]))
        delta = green / 4
        return delta, 2j * delta.imag * np.tanh(omega / 0.2)

    own = gpuamea.dmft(model, by_summing, omega=omega, bath_sites=2, start=built_in)
    assert own.converged and own.double_occupancy == pytest.approx(
        built_in.double_occupancy, abs=0.01
    )
    with pytest.raises(InputError, match="must be negative"):
        gpuamea.dmft(model, lambda w, *_: (1 + 0 * w, 0 * w), omega=omega)


def test_the_command_resumes_after_a_kill(cli):
    Path("bethe.toml").write_text(FILE)
    done = cli("dmft bethe.toml --json --plot a.png --csv a.csv")
    whole = json.loads(done.out)
    assert {
        "spectral",
        "double_occupancy_systematic",
        "quasiparticle_weight",
        "self_energy_retarded",
    } <= set(whole)
    assert whole["converged"] and f"iteration {whole['iterations']}:" in done.err
    process = subprocess.Popen([*COMMAND, "dmft", "bethe.toml", "-o", "run.h5"])
    wait_for(Path("run.h5").exists, process)
    process.kill(), process.wait()
    assert not gpuamea.load("run.h5").converged
    resumed = json.loads(cli("resume run.h5 --json").out)
    assert resumed["iterations"] == whole["iterations"] and resumed["spectral"] == whole["spectral"]
    assert "[lattice]" in cli("run bethe.toml", status=2).err


def test_too_few_iterations_say_so_and_more_can_follow(tmp_path):
    file = tmp_path / "run.h5"
    short = gpuamea.dmft(
        Anderson(interaction=1.5),
        Bethe(temperature=0.1),
        cpu(output=file),
        bath_sites=2,
        iterations=2,
    )
    assert not short.converged and "--iterations" in short.warnings[0]
    assert gpuamea.resume(file, iterations=30).converged


def test_by_trajectories_it_ends_at_the_noise():
    model, lattice, options = Anderson(interaction=1), Bethe(temperature=0.2), {"bath_sites": 2}
    sampled = gpuamea.dmft(
        model, lattice, cpu(tolerance=0.02, trajectories=64), method="trajectories", **options
    )
    exact = gpuamea.dmft(model, lattice, **options)
    assert sampled.converged and at_zero(sampled) == pytest.approx(at_zero(exact), abs=0.04)
