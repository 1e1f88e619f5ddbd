"""The time to within 1% of the physical answer, on one core and with the fit."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gpuamea
from benchmarks.common import Row, case, command, one_core, timed, without_cache
from benchmarks.heom import Band, centred_lorentzian, heom
from benchmarks.peers import Peers
from benchmarks.release import probe
from benchmarks.speed import qutip_options
from gpuamea.lindblad.relaxation import relaxation
from gpuamea.lindblad.system import Dynamics
from gpuamea.models.irlm import self_dual_current
from gpuamea.runtime.ranks import Ranks
from gpuamea.solvers.trajectories.backends.cpu import CpuBackend
from gpuamea.solvers.trajectories.measures.steady import BURN_IN, SteadyState
from gpuamea.solvers.trajectories.stage import Hooks, Stage
from tests.oracles.free import current_operator

_CLOSED_FORM = self_dual_current(1.2, 0.5)
_ERROR = 0.0025 * _CLOSED_FORM  # a quarter of the goal
_PAPERS_SIZE = 21  # with 19 sites, the paper's cost is still 1.6% from where cold baths settle
_FEWEST = 16  # trajectories, for the least burn-in
INTERACTION, HALF_WIDTH = 4.0, 10.0
_BIAS, _SMALL_BIAS = 2.0, 0.02  # at the second, the current is linear within 0.1%
_MOST_SITES = 5
_DEEP = 4, 4  # the depth and the poles of a hierarchy that serves as an answer
# G in e²/h against T, by the NRG of the tests; tests/oracles/test_nrg.py finds them again.
LINEAR_CONDUCTANCES = {0.1: 1.673, 0.01: 1.993}


def irlm(full: bool) -> Iterator[Row]:
    """The IRLM's current at V = 1.2: by `--accuracy 0.01` with default options, and with settings
    picked by hand for a statistical error of 0.25%. The miss is from the closed form.

    The paper's procedure needs 21 sites at least, and is scaled: its time per unit at that size,
    times the units that it needs. Those are the burn-in of 16 trajectories, and the rest as at 13
    sites. Without --full, the time per unit is itself scaled up from 15 sites."""
    options = {"precision": "single", "tolerance": _ERROR}
    with without_cache():
        chosen, seconds = timed(gpuamea.current, accuracy=0.01, sampling=one_core())
    with without_cache():
        picked, quick = timed(gpuamea.current, sampling=one_core(trajectories=64, **options))
    for name, found, spent in (("--accuracy 0.01", chosen, seconds), ("by hand", picked, quick)):
        yield {
            "what": f"gpuamea, {name}",
            "miss": found.current / _CLOSED_FORM - 1,
            "seconds": spent,
            "ratio": spent / seconds,
        }

    sites = _PAPERS_SIZE if full else 15
    growth = math.comb(_PAPERS_SIZE, _PAPERS_SIZE // 2) / math.comb(sites, sites // 2)
    fits = gpuamea.fit_lead(gpuamea.Semicircle(mu=0.6), (_PAPERS_SIZE - 3) // 2, cost="paper").fits
    largest = gpuamea.Irlm().system(fits[-1], fits[-1].mirrored())
    burn_in = BURN_IN * relaxation(Dynamics(largest)).time
    units = [_sampled_time(case(13), controls) for controls in (True, False)]
    per_unit = probe("0.1", "current", sites, _FEWEST, 20 if full else 3)["seconds_per_unit"]
    spent = growth * per_unit * (_FEWEST * burn_in + units[0])
    yield {
        "what": "the paper's cost in release 0.1, scaled",
        "seconds": spent,
        "ratio": spent / seconds,
    }
    qutip_sites = 15 if full else 13  # beyond that, its operators alone take minutes
    bath = fits[(qutip_sites - 5) // 2]
    per_unit = Peers(gpuamea.Irlm().system(bath, bath.mirrored())).mcsolve(6, qutip_options()) / 1e3
    growth = math.comb(_PAPERS_SIZE, _PAPERS_SIZE // 2) / math.comb(qutip_sites, qutip_sites // 2)
    spent = growth * per_unit * (burn_in + units[1])
    yield {
        "what": f"the paper's procedure in QuTiP, scaled from {qutip_sites} sites",
        "seconds": spent,
        "ratio": spent / seconds,
    }


def _sampled_time(system: gpuamea.LindbladSystem, control_variates: bool) -> float:
    """Beyond the burn-in, for the error that is aimed at."""
    steady = SteadyState(
        dynamics=Dynamics(system),
        operators=(current_operator(system),),
        control_variates=control_variates,
    )
    stage = Stage(
        steady, CpuBackend("single"), Ranks(), trajectories=256, seed=1, tolerance=4 * _ERROR
    )
    stage.sampler.start()
    found = stage.outcome(stage.run(None, Hooks())).samples["observables"]
    return float(found.weights.sum() * steady.sample_step * (found.error[0] / _ERROR) ** 2)


def anderson(full: bool) -> Iterator[Row]:
    """The current of a dot with U = 4Γ, in Lorentzian bands of half-width 10Γ. gpuamea has
    `--method auto --accuracy 0.01` and no other option; and, with hindsight, its cheapest size.
    The hierarchy gets its cheapest setting too. Those are within 1% of the answer, and so are all
    larger ones, as far as they fit in the cap.
    The answer is a deep hierarchy where it is warm, and NRG's linear response where it is cold."""
    cap = 40 if full else 4
    model = gpuamea.Anderson(interaction=INTERACTION)
    lead = gpuamea.Lorentzian(temperature=1)
    gpuamea.run(gpuamea.Problem(model=model, leads=[lead], bath_sites=1), method="ci")  # loads it
    for temperature in (10, 1, *LINEAR_CONDUCTANCES):
        bias = _SMALL_BIAS if temperature in LINEAR_CONDUCTANCES else _BIAS
        bands = [(0.5, HALF_WIDTH, side * bias / 2, temperature) for side in (1, -1)]
        if temperature in LINEAR_CONDUCTANCES:
            truth = LINEAR_CONDUCTANCES[temperature] * bias / (2 * np.pi)
        else:
            truth = heom(model.general(), bands, [0, 0], *_DEEP)["currents"][0]
        problem = gpuamea.Problem(model=model, leads=[centred_lorentzian(*band) for band in bands])
        with without_cache():
            found, seconds = timed(gpuamea.run, problem, one_core(), method="auto", accuracy=0.01)
        peer = _cheapest_hierarchy(model.general(), bands, truth, cap)
        yield {
            "temperature": temperature,
            "bias": bias,
            "current": truth,
            "bath_sites": found.bath_sites,
            "miss": found.currents[0] / truth - 1,
            "gpuamea": seconds,
            **_cheapest_size(problem, truth),
            **peer,
            "heom_over_gpuamea": peer["heom"] / seconds,
        }


def _cheapest_size(problem: gpuamea.Problem, truth: float) -> Row:
    """Its time still includes the next smaller baths, for the error."""
    best: Row = {}
    for sites in range(_MOST_SITES, 0, -1):
        with without_cache():
            found, seconds = timed(gpuamea.run, problem, one_core(), method="ci", bath_sites=sites)
        if abs(miss := found.currents[0] / truth - 1) > 0.01:
            break
        best = {"best_sites": sites, "best_miss": miss, "best_seconds": seconds}
    return best


def _cheapest_hierarchy(
    impurity: gpuamea.Impurity, bands: list[Band], truth: float, cap: float
) -> Row:
    """Settings are tried in the order of their size, until the next would exceed the cap. If none
    is within 1%, the time is that of the largest, and the miss that of the best."""

    def members(setting: tuple[int, int]) -> int:
        return math.comb(8 * (setting[1] + 1), setting[0])

    tried: dict[tuple[int, int], tuple[float, float]] = {}
    heom(impurity, bands, [0, 0], 1, 1)  # this loads QuTiP
    for setting in sorted(
        ((d, p) for d in (2, 3, 4, 5) for p in (1, 2, 3, 4, 6, 8, 12, 16, 24)), key=members
    ):
        last = next(reversed(tried), None)
        if last and tried[last][1] * members(setting) / members(last) > cap:
            break
        found, seconds = timed(heom, impurity, bands, [0, 0], *setting, 1e-3 * min(truth, 0.1))
        tried[setting] = found["currents"][0] / truth - 1, seconds

    def holds(setting: tuple[int, int]) -> bool:
        larger = (other for other in tried if other[0] >= setting[0] and other[1] >= setting[1])
        return all(abs(tried[other][0]) <= 0.01 for other in larger)

    best = next(filter(holds, tried), None) or min(
        tried, key=lambda setting: abs(tried[setting][0])
    )
    return {
        "depth": best[0],
        "poles": best[1],
        "heom_miss": tried[best][0],
        "heom": tried[best][1] if holds(best) else max(seconds for _, seconds in tried.values()),
        "heom_capped": not holds(best),
    }


_KONDO = """model = {kind = "anderson", interaction = 4}
leads = [{shape = "flat", half_width = 20, temperature = 0.05}]
solver = {bath_sites = 5, rates = "positive", threads = 1, seed = 1, device = "cpu"}
measure = {spectrum = true}
"""


def spectrum(full: bool) -> Iterator[Row]:
    """A whole spectrum at U = 4Γ with 5 positive bath sites, as commands that have their fit.
    Trajectories run for a while in single precision, scaled to an error of 1% of the peak."""
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder) / "kondo.toml").write_text(_KONDO)
        command("run", file, "--method", "ci", "--excitations", 1)
        found = command("run", file, "--method", "ci", "--json")
        in_process = timed(gpuamea.run, file, method="ci")[1]
        sampled = command(
            "run", file, "--precision", "single", "--time-limit", 40 if full else 10, "--json"
        )
    spectral, sigma = (
        np.array(found["spectral"][0]),
        np.array(found["self_energy_retarded"]["imag"][0]),
    )
    # The largest of many noisy errors lies above the true one, so smooth over neighbours first.
    variance = np.convolve(np.square(sampled["spectral_error"][0]), np.ones(9) / 9, "same").max()
    scaled = sampled["solve_seconds"] * variance / (0.01 * spectral.max()) ** 2
    yield {
        "ci": in_process,
        "trajectories_scaled": scaled,
        "ratio": scaled / in_process,
        "integral": np.trapezoid(spectral, found["omega"]),
        "lowest_of_peak": spectral.min() / spectral.max(),
        "highest_im_sigma_of_peak": -sigma.max() / sigma.min(),
        "gigabytes": found["gigabytes"],
    }
