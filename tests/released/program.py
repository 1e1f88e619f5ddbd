"""A program written against release 0.1.0: every public name, with every argument. It must run
unchanged on all later releases. Run it in an empty folder."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

import gpuamea as g


def has(holder, names):
    for name in names.split():
        assert getattr(holder, name) is not None, name


def measured(holder, names):
    for name in names.split():
        assert np.shape(getattr(holder, name)) == np.shape(getattr(holder, f"{name}_error")), name
    has(holder, names)


quick = g.Sampling(
    tolerance=0.05,
    time_limit=100,
    trajectories=32,
    seed=1,
    threads=1,
    device="cpu",
    precision="double",
    matvec="auto",
    control_variates=True,
    roulette=True,
    output=None,
    force=False,
    checkpoint_every=300,
    communicator=None,
    progress=lambda text, fraction: None,
)
fit = g.FitOptions(
    optimizer="lm", window=9, outside_weight=2, fermi_weight=2, fermi_width=0.3, rate_penalty=0.1
)
grids = g.SpectrumOptions(
    omega=[-1, 0, 1], t_max=20, dt=0.1, predict_tail=False, current_check=True
)

omega = np.linspace(-2, 2, 41)
chain = g.Semicircle(gamma=1, half_width=2, mu=0.3, temperature=0.2)
flat = g.FlatBand(gamma=0.5, half_width=3, mu=-0.3, temperature=0.2, edge_width=0.1)
table = g.TabulatedLead(omega, chain.retarded(omega), None, mu=0.3, temperature=0.2)
g.TabulatedLead(omega=omega, delta_retarded=-np.ones(41), delta_keldysh=-np.tanh(omega))
has(table, "omega delta_retarded mu temperature")
for lead in (chain, flat, table):
    assert len(lead.imaginary_parts(omega)) == len(lead.band()) == 2
    assert lead.fermi_edges().size and lead.breakpoints().size

fits = g.fit_lead(lead=[chain, flat], bath_sites=1, options=fit, start=None, sampling=quick)
bath = g.fit_lead(chain, 1, start=fits.fits[0]).fits[0]
has(fits, "lead fits warnings")
has(bath, "bath_sites chi energy coupling gamma1 gamma2")
copy = g.AuxiliaryBath(1, bath.chi, bath.energy, bath.coupling, bath.gamma1, bath.gamma2)
assert len(copy.mirrored().hybridization(omega)) == 2 and len(copy.poles()) == 1

irlm = {"interaction": 1.0, "hopping": 0.5, "bias": 1.0, "temperature": 0.2, "fit": fit}
found = g.current(**irlm, sites=5, sampling=replace(quick, output="a.h5"))
measured(found, "current occupation")
assert isinstance(found.current, float) and isinstance(found.occupation, float)
has(found, "sites chi baths warnings")
has(found.binning, "burn_in bin_time bin_error")
has(found.run, "seed device device_detail precision trajectories ranks stopped_by")
has(found.run, "simulated_time solve_seconds")
assert found.sizes is None and found.extrapolated is None and found.spectrum is None

found = g.spectrum(**irlm, sites=5, options=grids, sampling=quick)
measured(found, "contact_current")
measured(found.spectrum, "spectral retarded keldysh distribution")
assert found.spectrum.spectral.shape == found.spectrum.omega.shape == (3,)
has(found.spectrum, "t_max dt")

curve = g.iv(**irlm | {"bias": [0.5, 1.0]}, sites=[5, 7], sampling=quick)
has(curve, "interaction temperature")
has(curve.points[1], "bias hopping extrapolated extrapolated_error systematic_error exact")
assert {"scatter", "leave_one_out", "noninteracting"} <= set(curve.points[0].systematic_parts)
assert [size.sites for size in curve.points[0].sizes] == [5, 7]
has(curve.points[0].sizes[0], "chi current current_error")

dot = g.Anderson(interaction=1.0, level=-0.4, field=0.1)
assert np.allclose(dot.levels, [-0.5, -0.3]) and dot.system(bath).modes == 4
problem = g.Problem(model=dot, leads=[table, flat], bath_sites=[1, 2], fit=fit, spectrum=grids)
found = g.run(problem=problem, sampling=quick)
measured(found, "occupation double_occupancy currents conserved_currents")
measured(found.self_energy, "self_energy_retarded self_energy_keldysh auxiliary_spectral")
measured(found.self_energy, "auxiliary_retarded auxiliary_keldysh")
assert found.occupation.shape == (2,) and found.spectrum.spectral.shape == (2, 3)
assert [size.sites for size in found.sizes] == [4, 6]
for name in ("occupation", "double_occupancy", "currents", "conserved_currents", "spectral"):
    has(found.extrapolated[name], "value error systematic_error slope")
    has(found.extrapolated[name], "scatter leave_one_out noninteracting")

wire = g.Irlm(interaction=1.0, hopping=0.5, level=0.1, hopping_right=0.4)
assert wire.impurity().shape == (3, 3) and wire.system(bath, bath).modes == 5
started = g.Problem(model=wire, leads=[chain, flat], bath_sites=1, start=[bath, bath])
measured(g.run(started, quick), "current")
assert g.evolve(started, [1, 0, 1], t_max=1, dt=0.5, method="exact").occupation.shape == (3, 5)

system = g.LindbladSystem(
    hamiltonian=[[0, 1], [1, 0.5]],
    gamma1=[[0.5, 0], [0, 0]],
    gamma2=[[0, 0], [0, 0.3]],
    interactions=[(0, 1, 2.0)],
)
for method in ("trajectories", "exact"):
    solved = g.solve(
        system=system,
        method=method,
        green=[0, 1],
        density_correlation=0,
        t_max=1,
        dt=0.5,
        sampling=quick,
    )
    measured(solved, "one_body pair_density")
    measured(solved.green, "greater lesser")
    measured(solved.density_correlation, "values")
    assert solved.green.greater.shape == (3, 2, 2) and solved.green.modes == (0, 1)
    assert (solved.run is None) == (method == "exact")
    moved = g.evolve(system=system, occupations=[1, 0], t_max=1, method=method, sampling=quick)
    measured(moved, "occupation one_body pair_density")
    has(moved, "times")

g.current(**irlm, sites=5, sampling=replace(quick, output="b.h5", seed=2))
assert g.resume(path="a.h5", tolerance=0.04).current == g.load(path="a.h5").current
assert g.merge(paths=["a.h5", "b.h5"], output="c.h5", force=True).run.merged_seeds == (1, 2)
g.plot(result=found, path="figure.png")
line = g.extrapolate(chi=[1, 2], values=[2, 3], errors=[0, 0], noninteracting=0.1)
assert np.isclose(line.value, 1)

np.savetxt("lead.dat", np.column_stack([omega, -chain.retarded(omega).imag]))
assert g.read_lead(path="lead.dat", mu=0.1, temperature=0.2).mu == 0.1
Path("s.json").write_text(json.dumps({"hamiltonian": [[0]], "gamma1": [[1]], "gamma2": [[1]]}))
assert g.read_system(path="s.json").modes == 1
Path("p.toml").write_text('[model]\nkind="anderson"\ninteraction=1\n[[leads]]\nfile="lead.dat"\n')
has(g.read_problem(path="p.toml"), "problem sampling notes")
assert issubclass(g.InputError, g.GpuameaError) and issubclass(g.InputError, ValueError)
print("done")
