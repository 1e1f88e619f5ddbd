"""Sweeps: transport against integrals, rate equations and sum rules; and the run itself."""

import csv
import json
import signal
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gpuamea
from gpuamea import Anderson, FlatBand, Impurity, Irlm, Problem, Semicircle
from gpuamea.studies.steps.steady import solve_steady
from tests import known
from tests.support import COMMAND, POSITIVE, cpu, wait_for

LONG = pytest.mark.validate
UNEQUAL = [
    FlatBand(gamma=0.6, half_width=6, temperature=0.3),
    Semicircle(gamma=0.3, half_width=5, temperature=0.3),
]
FREE = {
    "shared": Problem(model=Anderson(interaction=0, level=0.5), leads=UNEQUAL),
    "apart": Problem(
        model=Impurity([[0.3, 0.5], [0.5, 0]], spin=False), leads=UNEQUAL, orbitals=[0, 1]
    ),
}


def assert_close(found, exact, fraction=0.02):
    miss = np.abs(found - np.array(exact)).max() / np.abs(exact).max()
    print(f"miss {miss:.2%} of the peak")
    assert miss < fraction


def slope(problem, name, direction):
    above, below = (
        known.free(problem.displaced(**{direction: step}))[name][0] for step in (1e-3, -1e-3)
    )
    return (above - below) / 2e-3


@pytest.mark.parametrize("kind", FREE)
@pytest.mark.parametrize(
    "axes",
    [{"bias": [-1.5, -0.1, 0, 0.6, 2]}, {"temperature_difference": [-0.3, 0.2], "bias": [0, 1]}],
    ids=["bias", "heated"],
)
def test_free_transport(kind, axes):
    result = gpuamea.sweep(replace(FREE[kind], noise=True, bath_sites=4), axes, cpu())
    grid = np.meshgrid(*axes.values(), indexing="ij")
    problems = [
        FREE[kind].displaced(**dict(zip(axes, place, strict=True)))
        for place in np.reshape(grid, (len(axes), -1)).T
    ]
    exact = [known.free(problem) for problem in problems]
    assert_close(result.current.ravel(), [e["currents"][0] for e in exact])
    assert_close(result.heat_currents.reshape(-1, 2), [e["heat_currents"] for e in exact])
    assert_close(result.noise.ravel(), [e["noise"] for e in exact])
    assert_close(result.conductance.ravel(), [slope(p, "currents", "bias") for p in problems])


@pytest.mark.parametrize("kind", FREE)
def test_free_thermoelectrics(kind):
    levels = [-1.0, -0.2, 0.6]
    result = gpuamea.sweep(FREE[kind], {"level": levels}, cpu())
    problems = [
        replace(FREE[kind], model=FREE[kind].model.with_parameter("level", x)) for x in levels
    ]
    (g, l12), (l21, l22) = np.array(
        [
            [[slope(p, name, by) for p in problems] for by in ("bias", "temperature_difference")]
            for name in ("currents", "heat_currents")
        ]
    )
    assert_close(result.conductance, g)
    assert_close(result.thermopower, l12 / g)
    assert_close(result.thermal_conductance, l22 - l12 * l21 / g)


@pytest.mark.parametrize(
    "model",
    [Anderson(interaction=2, level=-0.3), Irlm(interaction=1, level=0.4)],
    ids=["dot", "irlm"],
)
def test_heat_balances_power_and_onsager_holds(model):
    problem = Problem(model=model, leads=UNEQUAL, bath_sites=3 + (model.kind == "anderson"))
    result = gpuamea.sweep(problem, {"bias": [0, 1]}, cpu(), method="ci")
    errors = result.heat_currents_systematic[1].sum() + result.current_systematic[1]
    assert (
        abs(result.heat_currents[1].sum() + result.current[1]) <= errors < 0.5 * result.current[1]
    )
    errors = result.peltier_systematic[0] + 0.3 * result.thermopower_systematic[0]
    print(result.peltier[0], 0.3 * result.thermopower[0], errors)
    assert (
        abs(result.peltier[0] - 0.3 * result.thermopower[0])
        <= errors
        < 0.5 * abs(result.peltier[0])
    )


def symmetric_dot(interaction, temperature, sites, gamma=1.0, half_width=20, **model):
    leads = [FlatBand(gamma=gamma / 2, half_width=half_width, temperature=temperature)] * 2
    return Problem(model=Anderson(interaction=interaction, **model), leads=leads, bath_sites=sites)


def test_coulomb_peaks_at_weak_coupling():
    levels = np.array([-2.5, -2.1, -1.8, -1, -0.2, 0.1, 0.5])
    result = gpuamea.sweep(symmetric_dot(2, 0.2, 4, 0.004, 5), {"level": levels}, cpu())
    rates = [known.sequential_current(2, x, [0.002] * 2, [5e-4, -5e-4], 0.2) / 1e-3 for x in levels]
    assert_close(result.conductance, rates, 0.05)


@LONG
def test_the_conductance_of_a_fermi_liquid():
    result = gpuamea.sweep(symmetric_dot(3, 0.01, 5), {"level": np.arange(-5.5, 3, 1.0)}, cpu())
    misses = np.pi * result.conductance - np.sin(np.pi * result.occupation[:, 0]) ** 2
    print(misses.round(3))
    assert np.abs(misses).max() < 0.05 and np.pi * result.conductance.max() > 0.95


@LONG
def test_a_field_splits_the_zero_bias_peak():
    axes = {"field": [0, 0.6], "bias": [0, 0.4, 0.8, 1.4, 2]}
    plain, split = 2 * np.pi * gpuamea.sweep(symmetric_dot(6, 0.05, 5), axes, cpu()).conductance
    print(plain.round(3), split.round(3))
    # Beyond the peak, dI/dV rises again towards the Coulomb peak at V = U.
    assert np.all(np.diff(plain[:4]) < 0) and plain[0] > 3 * plain[-1]
    assert split[3] > 1.2 * split[0] and split[0] < plain[0] / 2


DOT = """model = {kind = "anderson", interaction = 2.0}
leads = [{shape = "flat", gamma = 0.5, half_width = 6, temperature = 0.2},
         {shape = "flat", gamma = 0.5, half_width = 6, temperature = 0.2}]
solver = {bath_sites = 2, seed = 1}
"""


def test_the_command_and_a_point_that_fails(cli, monkeypatch):
    def failing(session, plan, baths):
        if plan.problem.driven:
            raise gpuamea.GpuameaError("no answer")
        return solve_steady(session, plan, baths)

    monkeypatch.setattr("gpuamea.studies.sweep.solve_steady", failing)
    Path("dot.toml").write_text(DOT)
    done = cli(
        "sweep dot.toml --vary temperature_difference=0,0.1 --vary level=-1:0:0.5 --json --csv "
        "t.csv --plot t.svg"
    )
    found = json.loads(done.out)
    assert list(found["axes"].items()) == [
        ("temperature_difference", [0, 0.1]),
        ("level", [-1, -0.5, 0]),
    ]
    assert found["failed"] == [[False] * 3, [True] * 3] and found["conductance"][1] == [None] * 3
    assert np.shape(found["occupation_systematic"]) == (2, 3, 2) and found["method"] == "ci"
    assert "failed at temperature_difference = 0.1, level = -1 and 2 more" in done.err
    rows = list(csv.DictReader(Path("t.csv").read_text().splitlines()))
    assert [float(row["conductance"]) for row in rows[:3]] == found["conductance"][0] and len(
        rows
    ) == 6


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--vary hopping=1,2", "level, field"),
        ("--vary bias", "name and its values"),
        ("--vary bias=0 --vary level=0 --vary field=0", "one parameter or two"),
        ("--vary bias=0 --vary bias=1", "twice"),
        ("--vary temperature=-2,-1", "negative"),
        ("--vary bias=0:1:1e-3 --vary level=0:1:1e-3", "100000 points"),
    ],
)
def test_bad_sweeps_are_refused(cli, words, cause):
    Path("dot.toml").write_text(DOT)
    assert (
        cause in cli("sweep dot.toml -o out.h5", words, status=2).err
        and not Path("out.h5").exists()
    )


def test_points_share_their_fits_and_the_conductance_is_the_slope(tmp_path):
    from gpuamea.io.archive.contents import read_archive

    axes, file = {"level": [-1.5, -1], "bias": np.arange(-2, 9) / 8}, tmp_path / "run.h5"
    result = gpuamea.sweep(
        symmetric_dot(2, 0.2, 3, half_width=6), axes, cpu(output=file, threads=2), rates="positive"
    )
    # One bath for each size and each |V|, whatever the level.
    assert [len(family) for family in read_archive(file).baths] == [9] * 2
    assert np.allclose(result.current[:, :2], -result.current[:, 4:2:-1])
    assert_close(
        result.conductance[:, 1:-1], (result.current[:, 2:] - result.current[:, :-2]) * 4, 0.02
    )


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM])
def test_a_stopped_sweep_goes_on(tmp_path, stop):
    (problem := tmp_path / "dot.toml").write_text(DOT.replace("sites = 2", "sites = 4"))
    file, levels = tmp_path / "run.h5", np.linspace(-2, 0, 21)
    command = [
        *COMMAND,
        "sweep",
        problem,
        "--vary",
        "level=-2:0:0.1",
        "-o",
        file,
        "--threads",
        "2",
    ]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    wait_for(lambda: file.exists() and gpuamea.load(file).finished.any(), process)
    process.send_signal(stop)
    assert process.wait(60) == (0 if stop == signal.SIGTERM else -stop)
    partial = gpuamea.load(file)
    assert 0 < partial.finished.sum() < 21 and np.array_equal(
        np.isfinite(partial.conductance), partial.finished
    )
    resumed = gpuamea.resume(file)
    assert resumed.finished.all() and resumed.stopped_by is None
    assert np.array_equal(
        resumed.conductance, gpuamea.sweep(problem, {"level": levels.round(12)}).conductance
    )


def test_by_trajectories():
    problem = Problem(model=Irlm(interaction=1), leads=UNEQUAL, bath_sites=2, fit=POSITIVE)
    sampled, exact = (
        gpuamea.sweep(problem, {"bias": [0, 1]}, cpu(trajectories=64), method=m)
        for m in ("trajectories", "exact")
    )
    for name in ("current", "conductance"):
        error = sampled.values[f"{name}_error"]
        assert (
            np.all(np.abs(sampled.values[name] - exact.values[name]) <= 4 * error + 0.002)
            and error.max() < 0.02
        )
