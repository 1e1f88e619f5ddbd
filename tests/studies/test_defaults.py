"""The size and the method that a problem gets when it names none."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import gpuamea
from gpuamea import Anderson, FlatBand, Impurity, Problem, Sampling
from gpuamea.studies.steps.defaults import with_default_method, with_default_size
from tests.support import ROOT, cpu


def dot(temperature, interaction=3, **options):
    lead = FlatBand(half_width=10, temperature=temperature)
    return Problem(model=Anderson(interaction=interaction, level=-1), leads=lead, **options)


def orbitals(count, **options):
    model = Impurity(hamiltonian=-0.4 * np.eye(count), interaction=np.ones((count, count)))
    leads = [FlatBand(gamma=0.1, half_width=1, temperature=0.001)] * count
    return Problem(model=model, leads=leads, orbitals=range(count), **options)


@pytest.mark.parametrize(
    ("problem", "sites"),
    [
        (dot(0.01, method="ci"), 5),
        (dot(0.01, method="auto", spectrum=True), 5),
        (dot(1, interaction=20, method="ci"), 5),
        (dot(1, method="ci"), 4),
        (dot(0.01), 4),
        (dot(0.01, method="exact"), 4),
        (dot(0.01, excitations=3), 4),
        (dot(0.01, method="ci", bath_sites=4), 4),
        (dot(0.01, method="ci", fit=gpuamea.FitOptions(rates="positive")), 4),
        (orbitals(2, method="auto"), 4),
        (orbitals(3, method="auto"), 3),
    ],
)
def test_the_size_follows_the_need_and_the_cost(problem, sites):
    assert with_default_size(problem).sizes == [sites]


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_the_unit_of_energy_does_not_change_the_method(unit):
    lead = FlatBand(gamma=unit, half_width=10 * unit, temperature=0.01 * unit)
    problem = Problem(model=Anderson(interaction=3 * unit), leads=lead, bath_sites=2)
    assert with_default_method(problem, Sampling()).method is None
    assert with_default_method(replace(problem, bath_sites=8), Sampling()).method == "auto"


def test_a_copy_for_another_process_leaves_it_open_too():
    assert with_default_size(pickle.loads(pickle.dumps(dot(0.01, method="ci")))).sizes == [5]


def test_a_large_map_keeps_the_usual_size():
    problem = dot(0.01, spectrum=True)
    assert [with_default_size(problem, (), n, "auto").sizes for n in (25, 441)] == [[5], [4]]


def test_a_run_and_a_sweep_agree_on_it_and_a_start_keeps_it():
    found = gpuamea.run(dot(0.01), cpu(), method="ci")
    swept = gpuamea.sweep(dot(1), {"temperature": [0.01, 1]}, cpu())
    assert found.bath_sites == 5 and np.allclose(swept.occupation_raw[0], found.occupation)
    assert dot(0.01, start=found.baths).bath_sites == (5,) and dot(0.01).bath_sites == (4,)


def test_only_a_hopeless_default_gives_way_to_auto():
    two = gpuamea.read_problem(ROOT / "examples" / "two_orbitals.toml").problem
    assert with_default_method(two, Sampling(seed=1, threads=1)).method == "auto"
    for problem, sampling in [
        (dot(0.01), Sampling()),
        (two, Sampling(time_limit=10)),
        (two, Sampling(device="cuda")),
        (replace(two, method="trajectories"), Sampling()),
    ]:
        assert with_default_method(problem, sampling).method == problem.method
