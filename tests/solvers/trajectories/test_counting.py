"""The current's noise from counted jumps, against the density matrix."""

import numpy as np
import pytest

import gpuamea
from gpuamea import Anderson, Irlm, Problem, Semicircle
from tests.support import assert_within, cpu

LEADS = [Semicircle(mu=mu, temperature=0.1) for mu in (0.8, -0.8)]
PROBLEMS = {
    "irlm": Problem(model=Irlm(), leads=LEADS, bath_sites=1, noise=True),
    "shared orbital": Problem(model=Anderson(interaction=2), leads=LEADS, bath_sites=1, noise=True),
}


@pytest.mark.parametrize("kind", PROBLEMS)
def test_all_methods_agree(kind):
    exact, truncated = (
        gpuamea.run(PROBLEMS[kind], method="exact", rates="positive"),
        gpuamea.run(PROBLEMS[kind], excitations=9, rates="positive"),
    )
    sampled = gpuamea.run(PROBLEMS[kind], cpu(tolerance=2e-3))
    assert truncated.noise == pytest.approx(exact.noise, rel=1e-6) and len(exact.baths) == 2
    assert_within(sampled.noise, sampled.noise_error, exact.noise, 2e-3)
    assert exact.fano == pytest.approx(exact.noise / exact.currents[0])


@pytest.mark.validate
@pytest.mark.parametrize("kind", PROBLEMS)
def test_error_bars_are_calibrated(kind):
    exact = gpuamea.run(PROBLEMS[kind], method="exact", rates="positive").noise
    runs = [gpuamea.run(PROBLEMS[kind], cpu(seed, tolerance=2e-3)) for seed in range(30)]
    scores = np.array([(run.noise - exact) / run.noise_error for run in runs])
    print(f"mean {scores.mean():+.2f}, spread {scores.std():.2f}")
    assert abs(scores.mean()) < 0.6 and 0.65 < scores.std() < 1.4


@pytest.mark.cuda
def test_the_gpu_route_counts_the_same_jumps(gpu):
    on_cpu, on_gpu = (
        gpuamea.run(PROBLEMS["irlm"], cpu(device=device, trajectories=8, tolerance=0.1))
        for device in ("cpu", "cuda")
    )
    assert on_gpu.noise == pytest.approx(on_cpu.noise, rel=1e-3) and on_gpu.run.device == "cuda"
