"""Seeded random problems whose physical answers are known, to calibrate the systematic error on.

The `kind` of a problem names the method that answers it. Problems come in pairs of one family, one
size of bath and one unit of energy. The even one of a pair is for tuning, and the odd one is held
out. Γ is −Im Δ^R at the Fermi edge, summed over the leads. The functions that draw a problem take
their energies in multiples of `unit`.
"""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks.heom import Band, centred_lorentzian
from gpuamea import Anderson, FlatBand, Impurity, Lorentzian, Problem, Semicircle, TabulatedLead

HALVES = ("tuning", "held out")
_UNITS = (1.0, 1e-3, 1.0, 1.0, 1.0, 700.0, 1.0, 1.0)  # of successive pairs
_STEADY_SEED, _TRANSIENT_SEED = 1, 2
_STEPS = 5  # of a transient
_SHAPES = {"flat": FlatBand, "semicircle": Semicircle, "lorentzian": Lorentzian}


@dataclass(frozen=True, kw_only=True)
class Case:
    kind: str  # "nrg", "heom", "qmeq" or "free"
    family: str
    half: str
    unit: float
    problem: Problem
    bands: tuple[Band, ...] = ()  # for "heom", the Lorentzians that the leads tabulate


@dataclass(frozen=True, kw_only=True)
class Transient(Case):
    start: tuple[int, ...]  # the occupations of the impurity's modes, spin up first
    t_max: float
    dt: float

    @property
    def times(self):
        return self.dt * np.arange(round(self.t_max / self.dt) + 1)


def case(number):
    """The steady problem with that number, from 0 to CASES − 1."""
    random = np.random.default_rng([_STEADY_SEED, number])
    return Case(**_draw(_STEADY_PAIRS, number, random))


def transient(number):
    """The time evolution with that number, from 0 to TRANSIENTS − 1. It lasts for one to five
    lifetimes 1/2Γ."""
    random = np.random.default_rng([_TRANSIENT_SEED, number])
    fields = _draw(_TRANSIENT_PAIRS, number, random)
    problem = fields["problem"]
    modes = problem.model.general().one_body()[..., 0].size
    gamma = -sum(lead.imaginary_parts(np.zeros(1))[0][0] for lead in problem.leads)
    dt = float(f"{random.choice([0.1, 0.2, 0.3, 0.5]) / gamma:.2g}")
    start = tuple(random.integers(2, size=modes).tolist())
    return Transient(**fields, start=start, t_max=_STEPS * dt, dt=dt)


def _draw(pairs, number, random):
    if not 0 <= number < 2 * len(pairs):
        raise IndexError(f"the number must be from 0 to {2 * len(pairs) - 1}, but is {number}")
    pair, half = divmod(number, 2)
    (kind, family, bath_sites), unit = pairs[pair], _UNITS[pair % len(_UNITS)]
    problem, bands = family(random, unit) if kind == "heom" else (family(random, unit), ())
    return {
        "kind": kind,
        "family": family.__name__.strip("_").replace("_", " "),
        "half": HALVES[half],
        "unit": unit,
        "problem": replace(problem, bath_sites=bath_sites),
        "bands": bands,
    }


def _uniform(random, low, high):
    return round(random.uniform(low, high), 2)


def _anderson(unit, interaction, level, field):
    return Anderson(interaction=unit * interaction, level=unit * level, field=unit * field)


def _double_dot(random, unit, interaction):
    """Two spinless levels near their resonances, with a hopping between them."""
    first, second = (-interaction / 2 + _uniform(random, -1.2, 1.2) for _ in range(2))
    hopping = _uniform(random, 0.3, 1.2)
    hamiltonian = np.array([[first, hopping], [hopping, second]])
    return Impurity(unit * hamiltonian, unit * interaction * (1 - np.eye(2)), spin=False)


def _sides(random, gamma, bias):
    """The Γ and μ of two leads."""
    share = _uniform(random, 0.3, 0.7)
    return [(share * gamma, bias / 2), ((1 - share) * gamma, -bias / 2)]


def _leads(random, unit, shape, half_width, sides, temperature):
    """Leads of one shape, with the Γ and μ of `sides`."""
    states = [{"mu": unit * mu, "temperature": unit * temperature} for _, mu in sides]
    gammas = [unit * gamma for gamma, _ in sides]
    if shape == "table":
        x, profile = _asymmetric_band(random)
        return [
            TabulatedLead(unit * half_width * x, -gamma * profile, **state)
            for gamma, state in zip(gammas, states, strict=True)
        ]
    return [
        _SHAPES[shape](gamma=gamma, half_width=unit * half_width, **state)
        for gamma, state in zip(gammas, states, strict=True)
    ]


def _asymmetric_band(random):
    """A tilted dome with a bump, from x = −1 to 1. It is 1 at x = 0."""
    x = np.linspace(-1, 1, 201)
    tilt = random.choice([-1, 1]) * _uniform(random, 0.3, 0.8)
    centre, height = _uniform(random, -0.5, 0.5), _uniform(random, 0.2, 1)
    bump = height * np.exp(-(((x - centre) / 0.2) ** 2))
    profile = np.sqrt(1 - x**2) * (1 + tilt * x + bump)
    return x, profile / profile[len(x) // 2]


def _equilibrium_dot(random, unit):
    """Γ = 1, from the empty orbital through mixed valence to the symmetric point."""
    interactions = [-4, -2, 2, 3, 4, 5, 6, 8, 10, 12, 14, 18, 25]
    odds = np.array([1, 1, 2, 2, 3, 2, 3, 3, 3, 2, 2, 1, 1])
    interaction = random.choice(interactions, p=odds / odds.sum())
    symmetric = -interaction / 2
    if interaction < 0:  # an attractive dot empties as soon as it leaves the symmetric point
        levels = [symmetric, *(symmetric + _uniform(random, 0, reach) for reach in (0.2, 0.6, 2))]
    else:
        moment, mixed = _uniform(random, symmetric, -1), _uniform(random, -1, 0.5)
        levels = [symmetric, moment, mixed, _uniform(random, 0.5, 3)]
    level = random.choice(levels, p=[0.2, 0.35, 0.3, 0.15])
    field = random.choice([0.03, 0.3, 0], p=[0.15, 0.17, 0.68])
    temperature = random.choice([0.003, 0.01, 0.03, 0.1, 0.3, 1])
    reach = max(abs(level), abs(level + interaction)) + field
    half_width = random.choice([width for width in (10, 20, 30, 50, 100) if width > 1.25 * reach])
    shape = random.choice(["flat", "semicircle", "table"], p=[0.4, 0.4, 0.2])
    leads = _leads(random, unit, shape, half_width, [(0.5, 0), (0.5, 0)], temperature)
    return Problem(model=_anderson(unit, interaction, level, field), leads=leads, conductance=True)


def _kondo_dot(random, unit):
    """Γ = 1, with a moment, and T or a field within two decades of its Kondo temperature."""
    interaction = random.choice([6, 7, 8, 9, 10, 11, 12, 14])
    level = _uniform(random, 1.5 - interaction, -1.5)
    field = random.choice([0, 0.02, 0.1], p=[0.7, 0.15, 0.15])
    temperature = random.choice([0.005, 0.01, 0.02, 0.05, 0.1])
    shape, half_width = random.choice(["flat", "semicircle"]), random.choice([20, 40, 100])
    leads = _leads(random, unit, shape, half_width, [(0.5, 0), (0.5, 0)], temperature)
    return Problem(model=_anderson(unit, interaction, level, field), leads=leads, conductance=True)


def _warm_problem(random, unit, model, orbitals):
    """Biased Lorentzians with Γ = 1 together. The hierarchy converges where T is Γ or more."""
    temperature, half_width = random.choice([1, 1.5, 2, 3]), random.choice([5, 8, 12])
    sides = _sides(random, 1, random.choice([1, 2, 4, 8]))
    bands = tuple(
        (unit * gamma, unit * half_width, unit * mu, unit * temperature) for gamma, mu in sides
    )
    leads = [centred_lorentzian(*band) for band in bands]
    return Problem(model=model, leads=leads, orbitals=orbitals), bands


def _warm_dot(random, unit):
    interaction = random.choice([2, 4, 6, 8, 10])
    level = _uniform(random, -interaction / 2 - 1, 1.5)
    model = _anderson(unit, interaction, level, random.choice([0, 0, 0.5, 1.5]))
    return _warm_problem(random, unit, model, None)


def _warm_double_dot(random, unit):
    model = _double_dot(random, unit, random.choice([2, 4, 6, 10]))
    return _warm_problem(random, unit, model, [0, 1])


def _weak_problem(random, unit, interaction, level, field, bias):
    """T = 1, and Γ is at most 0.1. The bands are flat and wide, as QmeQ assumes."""
    sides = _sides(random, random.choice([0.01, 0.02, 0.05, 0.1]), bias)
    half_width = random.choice([30, 100]) * interaction
    leads = _leads(random, unit, "flat", half_width, sides, 1)
    return Problem(model=_anderson(unit, interaction, level, field), leads=leads)


def _sequential_tunnelling(random, unit):
    """The level lies in the window of the bias, or within T of it."""
    interaction, bias = random.choice([5, 10, 20, 40]), random.choice([1, 3, 6, 12])
    level = _uniform(random, -bias / 2 - 1, bias / 2 + 1)
    return _weak_problem(random, unit, interaction, level, random.choice([0, 0, 1, 2]), bias)


def _blockade(random, unit, splitting_over_bias):
    """One electron, and both levels far from the window of the bias."""
    interaction = random.choice([25, 30, 40])
    level = -interaction * _uniform(random, 0.42, 0.58)
    bias = interaction * _uniform(random, 0.1, 0.3)
    field = round(splitting_over_bias * bias / 2, 2)
    return _weak_problem(random, unit, interaction, level, field, bias)


def _elastic_cotunnelling(random, unit):
    """No field, or a Zeeman splitting that the bias does not reach."""
    return _blockade(random, unit, random.choice([0, 1.4]))


def _inelastic_cotunnelling(random, unit):
    return _blockade(random, unit, _uniform(random, 0.4, 0.85))


def _free_problem(random, unit, model, orbitals=None, gamma=1):
    """Cold or warm, and biased. A band that ends is so wide that it binds no state outside."""
    shape = random.choice(["flat", "semicircle", "lorentzian", "table"])
    half_width = random.choice([2, 4, 8] if shape == "lorentzian" else [6, 10, 30])
    sides = _sides(random, gamma, random.choice([0.5, 1.5, 3, 5]))
    temperature = random.choice([0.003, 0.01, 0.03, 0.1, 0.3, 1])
    leads = _leads(random, unit, shape, half_width, sides, temperature)
    return Problem(model=model, leads=leads, orbitals=orbitals)


def _free_dot(random, unit):
    model = _anderson(unit, 0, _uniform(random, -2, 2), random.choice([0, 0, 0.3]))
    return _free_problem(random, unit, model)


def _free_level(random, unit):
    return _free_problem(random, unit, Impurity([[unit * _uniform(random, -2, 2)]], spin=False))


def _free_double_dot(random, unit):
    return _free_problem(random, unit, _double_dot(random, unit, 0), [0, 1])


def _level_near_the_edge(random, unit):
    """A spinless level within a few widths of the end of a cold band."""
    level = random.choice([-1, 1]) * _uniform(random, 2.5, 4)
    shape, temperature = random.choice(["semicircle", "table"]), random.choice([0.01, 0.1])
    sides = _sides(random, 1, random.choice([0, 1]))
    leads = _leads(random, unit, shape, 5.5, sides, temperature)
    return Problem(model=Impurity([[unit * level]], spin=False), leads=leads)


def _narrow_level(random, unit):
    """A spinless level that is far narrower than the bias, at or near the first Fermi edge."""
    gamma, bias = random.choice([0.02, 0.05, 0.1]), random.choice([1, 2, 3])
    temperature = random.choice([0.01, 0.03, 0.1])
    level = bias / 2 + _uniform(random, -3, 3) * max(gamma, temperature)
    shape = random.choice(["flat", "semicircle", "lorentzian", "table"])
    half_width = 1.5 if shape == "lorentzian" else 5
    leads = _leads(random, unit, shape, half_width, _sides(random, gamma, bias), temperature)
    return Problem(model=Impurity([[unit * level]], spin=False), leads=leads)


def _pairs(*families):
    """Each family comes with its kind, and with its number of pairs for each size of bath."""
    return [
        (kind, family, bath_sites)
        for kind, family, counts in families
        for bath_sites, count in counts.items()
        for _ in range(count)
    ]


_STEADY_PAIRS = _pairs(
    ("nrg", _equilibrium_dot, {3: 8, 4: 9, 5: 17, 6: 4}),
    ("heom", _warm_dot, {3: 2, 4: 3, 5: 4, 6: 1}),
    ("heom", _warm_double_dot, {3: 1, 4: 1, 5: 2}),
    ("qmeq", _sequential_tunnelling, {3: 1, 4: 1, 5: 2}),
    ("qmeq", _elastic_cotunnelling, {4: 1, 5: 2, 6: 1}),
    ("qmeq", _inelastic_cotunnelling, {3: 1, 4: 1, 5: 2}),
    ("free", _free_dot, {3: 2, 4: 2, 5: 3, 6: 1}),
    ("free", _free_level, {3: 1, 4: 1, 5: 2}),
    ("free", _narrow_level, {4: 1, 5: 2, 6: 1}),
    ("free", _free_double_dot, {3: 1, 4: 1, 5: 2}),
    ("nrg", _kondo_dot, {4: 5, 5: 11}),
)
_TRANSIENT_PAIRS = _pairs(
    ("free", _free_dot, {3: 1, 4: 2}),
    ("free", _free_level, {3: 1, 5: 1}),
    ("free", _narrow_level, {4: 1, 5: 1}),
    ("free", _free_double_dot, {3: 1, 4: 1, 5: 1}),
    ("heom", _warm_dot, {3: 2, 4: 2}),
    ("heom", _warm_double_dot, {3: 1, 4: 1}),
    ("free", _level_near_the_edge, {3: 1, 4: 2, 5: 2}),
    ("free", _free_dot, {4: 2, 5: 2}),
)
CASES, TRANSIENTS = 2 * len(_STEADY_PAIRS), 2 * len(_TRANSIENT_PAIRS)
