"""A program written against release 0.2.0: every public name and argument that it added. It must
run unchanged on all later releases. Run it in an empty folder."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import gpuamea as g


def has(holder, names):
    for name in names.split():
        assert getattr(holder, name) is not None, name


def estimated(holder, names):
    for name in names.split():
        has(holder, f"{name} {name}_error {name}_systematic")
        shapes = {np.shape(getattr(holder, name + end)) for end in ("", "_error", "_systematic")}
        assert len(shapes) == 1, name


def close(one, other, within):
    assert np.allclose(one, other, rtol=0, atol=within), (one, other)


one_core = g.Sampling(threads=1, device="cpu", seed=1)
quick = replace(one_core, tolerance=0.02, trajectories=32, keep_states=2)
omega = np.linspace(-3, 3, 41)

left = g.Lorentzian(gamma=0.3, half_width=3, mu=0.4, temperature=0.2)
right = g.FlatBand(gamma=0.2, half_width=4, mu=-0.4, temperature=0.2)
has(left, "gamma half_width mu temperature")
close(left.retarded(omega).imag, -0.3 * 9 / (omega**2 + 9), 1e-12)
assert len(left.imaginary_parts(omega)) == len(left.band()) == 2

# A steady state by each method.
dot = g.Anderson(interaction=1.5, level=-0.5)
problem = g.Problem(model=dot, leads=[left, right], bath_sites=2)
found = g.run(problem, one_core, method="ci")
estimated(found, "occupation double_occupancy currents heat_currents")
estimated(found, "conserved_currents")
has(found, "excitations bath_temperatures chi warnings")
assert (found.method, found.bath_sites, found.sites) == ("ci", 2, 6)
assert found.run is None and found.stopped_by is None
assert all(isinstance(note, str) for note in found.notes or ())
assert [(s.orbital, s.mu, s.temperature) for s in found.leads] == [(0, 0.4, 0.2), (0, -0.4, 0.2)]
small = replace(problem, bath_sites=1, method="ci")
exact = g.run(small, one_core, method="exact")
assert exact.method == "exact" and exact.excitations is None
close(g.run(replace(small, method="auto"), one_core).occupation, exact.occupation, 0.02)
assert g.run(problem, one_core, excitations=2, cost="paper").excitations == 2
assert g.run(replace(problem, method="ci", excitations=1), one_core).excitations == 1

# The baths of that run go wherever a bath is taken.
(bath,) = found.baths
started = g.Problem(model=dot, leads=[left, right], bath_sites=2, start=found.baths)
close(g.run(started, one_core, method="ci").occupation, found.occupation, 0.02)
sampled = g.run(started, quick)
assert sampled.method == "trajectories" and sampled.run.stopped_by == "tolerance"
close(sampled.occupation, found.occupation, 0.1)
(refitted,) = g.fit_lead([left, right], 2, start=bath).fits
assert refitted.bath_sites == 2 and np.isfinite(refitted.chi)

copy = g.AuxiliaryBath(2, bath.chi, bath.energy, bath.coupling, bath.gamma1, bath.gamma2)
close(copy.hybridization(omega), bath.hybridization(omega), 1e-12)
close(copy.shifted(shift=0.5).hybridization(omega + 0.5), bath.hybridization(omega), 1e-9)
close(g.run(replace(started, start=[copy]), one_core, method="ci").currents, found.currents, 0.02)

h, gamma1, gamma2 = np.zeros((3, 3, 3), complex)
h[0, 0], h[1:, 1:] = -0.5 + 1.5 / 2, bath.energy
h[1:, 0], h[0, 1:] = bath.coupling, bath.coupling.conj()
gamma1[1:, 1:], gamma2[1:, 1:] = bath.gamma1, bath.gamma2
h, gamma1, gamma2 = (np.kron(np.eye(2), matrix) for matrix in (h, gamma1, gamma2))
by_hand = g.LindbladSystem(h, gamma1, gamma2, [(0, 3, 1.5)])
wire = g.Irlm(interaction=1.0, hopping=0.5)
pairs = []
for system in (by_hand, dot.system(bath), wire.system(bath, bath)):
    exact = g.solve(system, method="exact", sampling=one_core)
    truncated = g.solve(system, method="ci", sampling=one_core)
    estimated(truncated, "one_body pair_density")
    close(truncated.one_body, exact.one_body, 0.01)
    sampled = g.solve(system, sampling=quick)
    assert sampled.run.stopped_by in ("tolerance", "time_limit")
    close(sampled.one_body, exact.one_body, 0.12)
    pairs.append(exact.pair_density[0])
close(pairs[:2], found.double_occupancy, 0.03)
close(pairs[0], pairs[1], 1e-6)

times = {"t_max": 1, "dt": 0.5}
for system in (by_hand, dot.system(bath)):
    filled = [1, 0, 1, 0, 1, 0]
    exact = g.evolve(system, filled, **times, method="exact", sampling=one_core)
    close(exact.occupation[0], filled, 1e-9)
    close(g.evolve(system, filled, **times, sampling=quick).occupation, exact.occupation, 0.12)
moved = g.evolve(by_hand, filled, **times, method="ci", excitations=3, sampling=one_core)
estimated(moved, "occupation one_body pair_density")
moved = g.evolve(started, [1, 0], **times, method="exact", sampling=one_core)
has(moved, "currents currents_error orbital_modes leads")
solved = g.solve(by_hand, excitations=2, green=0, density_correlation=0, **times, sampling=one_core)
estimated(solved.green, "greater lesser")
estimated(solved.density_correlation, "values")

# What else a problem can ask for.
estimated(g.run(small, one_core, noise=True), "noise fano")
estimated(g.run(replace(small, noise=True, aim="currents"), one_core), "noise")
unbiased = [replace(lead, mu=0) for lead in (left, right)]
linear = g.run(replace(small, leads=unbiased, conductance=True, aim="occupations"), one_core)
estimated(linear, "conductance thermopower peltier thermal_conductance")
found = g.run(replace(small, accuracy=0.1), one_core, accuracy=0.5)
assert found.accuracy == 0.5 and found.accuracy_reached <= 0.5
found = g.run(replace(small, bath_sites=[1, 2], spectrum=True, aim="spectrum"), one_core)
estimated(found, "quasiparticle_weight")
estimated(found.spectrum, "spectral retarded keldysh distribution")
estimated(found.self_energy, "self_energy_retarded self_energy_keldysh auxiliary_spectral")
estimated(found.self_energy, "auxiliary_retarded auxiliary_keldysh")
assert [size.bath_sites for size in found.sizes] == [1, 2]
has(found.extrapolated["currents"], "value error systematic_error slope")

# Any impurity.
pair = g.Impurity(
    hamiltonian=[[-1, 0.3], [0.3, -0.5]], interaction=[[0, 1.5], [1.5, 0]], spin=False, field=0
)
assert pair.orbitals == 2
second = g.SpectrumOptions(omega=[-1, 0, 1], orbitals=[1])
found = g.run(replace(small, model=pair, orbitals=[0, 1], spectrum=second), one_core)
estimated(found, "pair_density")
assert found.occupation.shape == (2,) and found.pair_density.shape == (2, 2)
assert found.spectrum.orbitals == (1,) and found.spectrum.spectral.shape == (1, 3)
found = g.run(replace(small, model=g.Impurity([[-0.5]], [[1.5]], True, 0.1)), one_core)
assert found.occupation.shape == (1, 2)

# The IRLM's short forms, and the fit.
for cost in ("cold", "paper"):
    assert g.FitOptions(cost=cost).cost == cost
    has(g.fit_lead(left, 1, cost=cost), "fits leads")
irlm = {"interaction": 2.0, "hopping": 0.5, "bias": 1.0, "temperature": 0.2, "sampling": one_core}
irlm |= {"sites": 5, "method": "ci", "excitations": 2, "accuracy": None, "cost": "cold"}
estimated(g.current(**irlm, noise=True), "current occupation occupations noise fano")
found = g.spectrum(**irlm, noise=False, options=g.SpectrumOptions(omega=[0]))
estimated(found, "contact_current")
curve = g.iv(**irlm | {"sites": [5, 7]}, noise=True)
assert (curve.cost, curve.method) == ("cold", "ci")
estimated(curve.points[0], "extrapolated")
has(curve.points[0], "exact_noise")
estimated(curve.points[0].sizes[0], "current noise fano")

# Sweeps.
vary = {"bias": [0, 0.5], "level": [-0.5]}
swept = g.sweep(problem=small, vary=vary, sampling=replace(one_core, output="sweep.h5"))
estimated(swept, "current conductance occupation currents heat_currents double_occupancy")
has(swept, "seed leads flagged method")
assert list(swept.axes) == list(vary) and swept.values["current"].shape == (2, 1)
assert swept.finished.all() and not swept.failed.any() and swept.omega is None
close(g.load("sweep.h5").current, swept.current, 0)
choices = {"method": "ci", "excitations": 2, "accuracy": None, "noise": True, "cost": "paper"}
vary = {"temperature": [0.3], "temperature_difference": [0.1]}
swept = g.sweep(small, vary, one_core, conductance=False, **choices)
assert np.isfinite(swept.noise).all() and "conductance" not in swept.values
vary = {"hamiltonian[0,1]": [0.2], "interaction[0,1]": [1.0]}
assert np.isfinite(g.sweep(replace(small, model=pair, orbitals=[0, 1]), vary, one_core).current)

# DMFT.
site = g.Anderson(interaction=1.0)
bethe = g.Bethe(half_width=1.0, temperature=0.1, leads=())
loop = {"omega": omega, "bath_sites": 2}
first = g.dmft(
    model=site,
    lattice=bethe,
    sampling=replace(one_core, output="loop.h5"),
    **loop,
    iterations=1,
    convergence=0.1,
    mixing=0.7,
    fit=g.FitOptions(),
    method="ci",
    excitations=2,
    cost="cold",
)
assert (first.converged, first.iterations, len(first.changes), first.level) == (False, 1, 1, -0.5)
assert first.hybridization_retarded.shape == first.hybridization_keldysh.shape == omega.shape
estimated(first, "quasiparticle_weight double_occupancy")
last = g.resume("loop.h5", iterations=20, threads=1)
assert last.converged and last.iterations > 1
again = g.dmft(site, bethe, one_core, **loop, start=g.load("loop.h5"), iterations=1)
close(again.hybridization_retarded, last.hybridization_retarded, 0.02)
close(again.double_occupancy, last.double_occupancy, 0.02)
assert site.system(last.baths[0]).modes == 6


def own_map(omega, sigma_retarded, sigma_keldysh, level=-0.5):
    z = omega - level - sigma_retarded + 1e-9j
    return (z - np.sqrt(z - 1) * np.sqrt(z + 1)) / 2


def three_arguments(omega, sigma_retarded, sigma_keldysh):
    retarded = own_map(omega, sigma_retarded, sigma_keldysh)
    return retarded, 2j * retarded.imag * np.tanh(omega / 0.2)


loop |= {"sampling": one_core, "iterations": 2, "bath_sites": 1}
assert g.dmft(site, own_map, **loop, temperature=0.1, filling=0.8).level > -0.5
close(g.dmft(site, three_arguments, **loop).occupation, 0.5, 0.05)
assert g.dmft(site, g.Bethe(leads=[left, right]), **loop).spectrum.spectral.shape == (2, 41)

# The names of files stand for what they hold.
Path("dot.toml").write_text(
    'model = {kind = "anderson", interaction = 1}\n'
    'leads = [{shape = "lorentzian", temperature = 0.2}, {shape = "flat", temperature = 0.2}]\n'
    'solver = {bath_sites = 1, method = "ci", excitations = 2, cost = "cold", aim = "currents"}'
)
Path("bethe.toml").write_text(
    'model = {kind = "anderson", interaction = 1}\n'
    'lattice = {kind = "bethe", half_width = 1, temperature = 0.1, filling = 1, iterations = 1, '
    "convergence = 0.01, mixing = 0.7}\n"
    "solver = {bath_sites = 1}"
)
Path("level.json").write_text('{"hamiltonian": [[0]], "gamma1": [[0.3]], "gamma2": [[0.1]]}')
file = g.read_problem("dot.toml")
has(file, "warnings")
for source in (file, "dot.toml", Path("dot.toml")):
    assert g.run(source, one_core).excitations == 2
assert g.sweep("dot.toml", {"bias": [0.5]}, one_core).current[0] > 0
assert g.evolve("dot.toml", **times, sampling=one_core).times.shape == (3,)
assert g.dmft("bethe.toml", sampling=one_core).iterations == 1
close(g.solve("level.json", method="auto", sampling=one_core).one_body, 0.25, 1e-6)
print("done")
