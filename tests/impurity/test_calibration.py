"""The systematic error against the true miss, over varied problems with known answers."""

from dataclasses import replace

import numpy as np
import pytest

import gpuamea
from benchmarks.heom import centred_lorentzian, heom
from gpuamea import Anderson, FlatBand, Impurity, Irlm, Lorentzian, Problem, Semicircle
from tests import known
from tests.support import cpu

KINDS = ["free"] * 3 + ["heom"] + ["larger"] * 4 + ["spinless"]
COUNT = 72


def random_lead(random, gamma, mu, temperature):
    width = random.choice([3, 5, 10, 30])
    state = {"mu": mu, "temperature": temperature}
    if (shape := random.integers(4)) < 3:
        return (FlatBand, Semicircle, Lorentzian)[shape](gamma=gamma, half_width=width, **state)
    omega = np.linspace(-3 * width, 3 * width, 601)
    peaks = random.uniform(-0.5, 0.5, 2) * width
    bumps = np.exp(-(((omega[:, None] - peaks) / (0.7 * width)) ** 2)) @ random.uniform(0.3, 0.9, 2)
    return gpuamea.TabulatedLead(omega, -gamma * bumps, **state)


def case(seed):
    """A problem, and a function that finds its physical answer."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    bias, share = random.choice([0, 0, 0.5, 1.5, 3]), random.uniform(0.3, 0.7)
    temperature = random.choice([0.01, 0.05, 0.2, 0.6])
    interaction = 0 if kind == "free" else random.choice([-3, -1.5, 1.5, 3, 4.5, 6])
    level = -interaction / 2 + random.uniform(-1, 1) * (1 + max(interaction, 0) / 3)
    model = Anderson(interaction=interaction, level=level, field=random.choice([0, 0, 0.3]))
    sides = [(share, bias / 2), (1 - share, -bias / 2)] if bias else [(1, 0)]
    size = int(random.integers(2, 7 if kind in ("free", "heom") else 5 if bias else 6))
    if kind == "heom":
        bands = [(0.2 * gamma, random.choice([4, 8]), mu, 0.7) for gamma, mu in sides]
        problem = Problem(model=model, leads=[centred_lorentzian(*b) for b in bands])
        return replace(problem, bath_sites=size), lambda: by_heom(model, bands)
    if kind == "spinless":
        hopping, coupling = random.uniform(0.4, 0.8), random.choice([-1, 1, 2])
        dots = Impurity(
            [[-coupling / 2, hopping], [hopping, 0.3 - coupling / 2]],
            coupling * (1 - np.eye(2)),
            False,
        )
        model = Irlm(interaction=coupling, hopping=hopping, level=0.2) if seed % 2 else dots
        leads = [
            Semicircle(mu=side * (0.3 + bias / 4), temperature=temperature) for side in (1, -1)
        ]
        problem = Problem(
            model=model, leads=leads, orbitals=[0, 1 + seed % 2], bath_sites=min(size, 4)
        )
        return problem, lambda: by_larger_baths(problem, 6, "trajectories")
    leads = [random_lead(random, gamma, mu, temperature) for gamma, mu in sides]
    problem = Problem(model=model, leads=leads, bath_sites=size)
    if kind == "free":
        return problem, lambda: by_integrals(problem)
    return problem, lambda: by_larger_baths(problem, 6 if bias else 7, "ci")


def by_integrals(problem):
    found = known.free(problem)
    occupation = found["occupation"][0]
    return {
        "occupation": occupation,
        "double_occupancy": occupation.prod(),
        "currents": found["currents"],
    }


def by_heom(model, bands):
    found = heom(model.general(), bands, [0] * len(bands), depth=3, poles=4)
    return {
        "occupation": found["occupation"][0],
        "double_occupancy": found["pair"],
        "currents": found["currents"],
    }


def by_larger_baths(problem, size, method):
    sampling = cpu(tolerance=2e-4, precision="single") if method == "trajectories" else cpu()
    result = gpuamea.run(replace(problem, bath_sites=[size - 1, size]), sampling, method=method)
    names = ["occupation", "double_occupancy", "currents"]
    return {name: result.extrapolated[name].value for name in names if name in result.extrapolated}


def comparisons(seed):
    """For each result: its largest miss, its systematic and statistical error, and any warning."""
    problem, truth = case(seed)
    result = gpuamea.run(problem, cpu(), method="auto")
    for name, exact in truth().items():
        if name != "currents" or problem.driven:
            value, error, systematic = (
                np.ravel(getattr(result, name + end)) for end in ("", "_error", "_systematic")
            )
            worst = np.abs(value - np.ravel(exact)).argmax()
            yield (
                abs(value - np.ravel(exact))[worst],
                systematic[worst],
                error[worst],
                bool(result.warnings),
            )


@pytest.mark.validate
def test_systematic_errors_cover_the_miss_and_are_not_far_larger():
    problems = [np.array(list(comparisons(seed))) for seed in range(COUNT)]
    resolution = 1e-4  # of the known answers
    ratios = [rows[:, 0] / (rows[:, 1] + 2 * rows[:, 2] + resolution) for rows in problems]
    covered = np.mean([np.all(ratio <= 1) for ratio in ratios])
    silent = max(
        ratio.max() for ratio, rows in zip(ratios, problems, strict=True) if not rows[0, 3]
    )
    miss, systematic = np.median(np.vstack(problems)[:, :2], axis=0)
    print(
        f"covered {covered:.0%}; worst without a warning {silent:.2f}; medians "
        f"{systematic / miss:.2f}"
    )
    assert covered >= 0.9 and silent <= 3 and systematic <= 4 * miss
