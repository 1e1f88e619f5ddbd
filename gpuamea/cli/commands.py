"""The commands. Each is a thin layer over one function of the package."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import gpuamea as api
from gpuamea.cli import options
from gpuamea.cli.options import FILE, Numbers, number

if TYPE_CHECKING:
    from gpuamea.cli.invocation import Invocation
    from gpuamea.storage.problems import ProblemFile


def _begin(shared: dict[str, Any], *inputs: Path | None) -> "Invocation":
    from gpuamea.cli.invocation import Invocation

    return Invocation(shared, *inputs)


def _irlm(shared: dict[str, Any]) -> dict[str, Any]:
    return {
        name: shared[name] for name in ("interaction", "hopping", "bias", "temperature", "sites")
    }


def _read_problem(call: "Invocation", path: Path) -> "ProblemFile":
    file = call.ranks.from_root(lambda: api.read_problem(path))
    for note in file.notes:
        call.note(note)
    return file


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="gpuamea")
def gpuamea() -> None:
    """Quantum impurities out of equilibrium, by the auxiliary master equation approach.

    Units: hbar = e = k_B = 1, and the hopping J of the built-in leads is 1.
    """


@gpuamea.command()
@number("--mu", 0.6, "The chemical potential.")
@options.temperature
@number("--bath-sites", 8, "Fit with 1 up to this many sites.", int)
@click.option(
    "--lead",
    type=FILE,
    help="A table of omega and Gamma, or omega, Re and Im Delta.  [default: a chain]",
)
@options.fitting
@options.saving
@options.reporting
def fit(mu: float, temperature: float, bath_sites: int, lead: Path | None, **shared: Any) -> None:
    """Fit a lead by a few damped bath sites."""
    from gpuamea.storage.tables import read_and_describe

    call = _begin(shared, lead)
    chain = api.Semicircle(mu=mu, temperature=temperature)
    table, note = read_and_describe(lead, mu, temperature) if lead else (None, "")
    if note:
        call.note(note)
    call.run(
        lambda sampling: api.fit_lead(table or chain, bath_sites, call.fit(), sampling=sampling)
    )


@gpuamea.command()
@options.irlm(hopping=0.5, bias=1.2)
@options.sampling
@options.fitting
def current(**shared: Any) -> None:
    """The steady-state current of the interacting resonant level model."""
    call = _begin(shared)
    call.run(lambda sampling: api.current(**_irlm(shared), fit=call.fit(), sampling=sampling))


@gpuamea.command()
@options.interaction
@click.option(
    "--hopping", type=Numbers(), default="0.5", show_default=True, help="J'; one curve for each."
)
@click.option(
    "--bias",
    type=Numbers(),
    default="0.6,1.2,2",
    show_default=True,
    help="Values of V, or a range as -2:2:0.5.",
)
@options.temperature
@click.option(
    "--sites",
    type=Numbers(int, 2),
    default="7,9,11,13",
    show_default=True,
    help="Values of L, or a range as 7:15.",
)
@options.sampling
@options.fitting
def iv(**shared: Any) -> None:
    """Current against bias, extrapolated to a perfect fit."""
    call = _begin(shared)
    call.run(lambda sampling: api.iv(**_irlm(shared), fit=call.fit(), sampling=sampling))


@gpuamea.command()
@options.irlm(hopping=0.2, bias=0.0)
@click.option(
    "--omega",
    type=Numbers(),
    help="Frequencies, as -3:3:0.01.  [default: a grid that resolves the peak]",
)
@options.times
@click.option(
    "--predict-tail", is_flag=True, help="Continue G(t) past the window by linear prediction."
)
@click.option(
    "--no-current-check", is_flag=True, help="Under bias, do not measure the contact too."
)
@options.sampling
@options.fitting
def spectrum(no_current_check: bool, **shared: Any) -> None:
    """The dot's spectral function, with an error band."""
    call = _begin(shared)
    grids = {name: shared[name] for name in ("omega", "t_max", "dt", "predict_tail")}
    wanted = api.SpectrumOptions(**grids, current_check=not no_current_check)
    call.run(
        lambda sampling: api.spectrum(
            **_irlm(shared), options=wanted, fit=call.fit(), sampling=sampling
        )
    )


@gpuamea.command()
@click.argument("system", type=FILE)
@options.method
@click.option(
    "--green",
    type=int,
    metavar="MODE",
    help="Also the greater and lesser Green's functions of a mode, from 0.",
)
@options.times
@options.sampling
def solve(
    system: Path,
    method: str,
    green: int | None,
    t_max: float | None,
    dt: float | None,
    **shared: Any,
) -> None:
    """The steady state of a Lindblad system in a JSON file."""
    call = _begin(shared, system)
    read = call.ranks.from_root(lambda: api.read_system(system))
    modes = () if green is None else green
    call.run(
        lambda sampling: api.solve(
            read, method=method, green=modes, t_max=t_max, dt=dt, sampling=sampling
        )
    )


@gpuamea.command()
@click.argument("problem", type=FILE)
@options.sampling
def run(problem: Path, **shared: Any) -> None:
    """Solve an Anderson impurity or an IRLM described in a TOML file."""
    call = _begin(shared, problem)
    file = _read_problem(call, problem)
    call.run(lambda sampling: api.run(file.problem, sampling), file.sampling)


@gpuamea.command()
@click.argument("file", type=FILE)
@click.option(
    "--occupations",
    "--initial",
    type=Numbers(int),
    help=(
        "The start, as 1,0,1: of all modes of a system, or of a problem's impurity.  "
        "[default: empty]"
    ),
)
@number("--t-max", 10.0, "The last time.")
@number("--dt", None, "The time between samples.  [default: a fiftieth of the last]")
@options.method
@options.sampling
def evolve(
    file: Path,
    occupations: list[int] | None,
    t_max: float,
    dt: float | None,
    method: str,
    **shared: Any,
) -> None:
    """Observables against time, for a system (.json) or a problem (.toml)."""
    call = _begin(shared, file)
    problem = _read_problem(call, file) if file.suffix.lower() == ".toml" else None
    system = problem.problem if problem else call.ranks.from_root(lambda: api.read_system(file))
    call.run(
        lambda sampling: api.evolve(
            system, occupations, t_max=t_max, dt=dt, method=method, sampling=sampling
        ),
        problem.sampling if problem else None,
    )


@gpuamea.command()
@click.argument("file", type=FILE)
@options.resuming
def resume(file: Path, **shared: Any) -> None:
    """Go on with a run, also on other hardware or to a tighter tolerance."""
    if shared["output"] and shared["output"].resolve() == file.resolve():
        shared["output"] = None
    call = _begin(shared, file)
    call.run(lambda sampling: api.resume(file, **call.changes(), progress=sampling.progress))


@gpuamea.command()
@click.argument("files", type=FILE, nargs=-1, required=True)
@options.saving
@options.reporting
def merge(files: tuple[Path, ...], **shared: Any) -> None:
    """Combine runs of one study that have different seeds."""
    call = _begin(shared, *files)
    call.present(
        call.ranks.from_root(
            lambda: api.merge(files, shared["output"], force=bool(shared["force"]))
        )
    )


@gpuamea.command()
@click.argument("file", type=FILE)
@options.reporting
def show(file: Path, **shared: Any) -> None:
    """Print the result in a file."""
    _begin(shared, file).present(api.load(file))


@gpuamea.command()
@click.argument("file", type=FILE)
@click.option(
    "-o",
    "--output",
    "--plot",
    "plot",
    type=FILE,
    help="The figure.  [default: FILE, ending in .png]",
)
def plot(file: Path, plot: Path | None) -> None:
    """Draw the result in a file."""
    result = api.load(file)
    figure = plot or file.with_suffix(".png")
    call = _begin({"plot": figure}, file)
    call.ranks.from_root(lambda: api.plot(result, figure))
    call.note(f"Wrote {figure}")


@gpuamea.command()
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
@click.pass_obj
def doctor(ranks: Any, as_json: bool) -> None:
    """Report versions, processors, GPUs and MPI, and check the kernels."""
    import json

    from gpuamea.studies.doctor import diagnose

    findings = diagnose(ranks)
    if ranks.is_root:
        lines = (f"{name.replace('_', ' '):18}{text}" for name, text in findings.items())
        click.echo(json.dumps(findings) if as_json else "\n".join(lines))
