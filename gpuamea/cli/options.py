"""Options that several commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gpuamea.base.limits import MAX_FREQUENCIES
from gpuamea.base.options import (
    AIMS,
    COSTS,
    DEVICES,
    MATVECS,
    OPTIMIZERS,
    PRECISIONS,
    RATES,
)
from gpuamea.solvers.table import method_names

Decorator = Callable[[Any], Any]
FILE = click.Path(path_type=Path, readable=False)


class Numbers(click.ParamType):  # type: ignore[type-arg]
    """Numbers and ranges with commas between them: 0.6,1.2 or 0:2:0.5. A range includes its end."""

    name = "list"

    def __init__(self, kind: type = float, step: int | None = None) -> None:
        self.kind, self.step = kind, step

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> list[Any]:
        numbers: list[Any] = []
        for item in str(value).strip(", ").split(","):
            try:
                parts = [self.kind(part) for part in item.split(":")]
            except ValueError:
                parts = []
            if len(parts) == 2 and self.step:
                parts.append(self.step)
            if len(parts) not in (1, 3) or not all(abs(part) < math.inf for part in parts):
                what = "a whole number" if self.kind is int else "a finite number"
                self.fail(f"{item!r} is neither {what} nor a range START:STOP:STEP", param, ctx)
            if len(parts) == 3:
                start, stop, step = parts
                count = (stop - start) / step if step else -1
                if not 0 <= count < MAX_FREQUENCIES:
                    self.fail(
                        f"the range {item!r} must have 1 to {MAX_FREQUENCIES} points", param, ctx
                    )
                digits = 12 - math.floor(math.log10(abs(step)))
                parts = [round(start + k * step, digits) + 0 for k in range(int(count + 1e-9) + 1)]
            numbers += parts
        return numbers


class Variation(click.ParamType):  # type: ignore[type-arg]
    name = "name=values"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[str, list[float]]:
        name, _, values = str(value).partition("=")
        if not values.strip():
            self.fail(f"{value!r} must be a name and its values, as bias=-2:2:0.1", param, ctx)
        return name, Numbers().convert(values, param, ctx)


def group(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def number(name: str, default: float | None, text: str, kind: Any = float) -> Decorator:
    return click.option(
        name, type=kind, default=default, show_default=default is not None, help=text
    )


def switch(name: str, text: str) -> Decorator:
    """A flag that is None unless it is given, so that it overrides a file only then."""
    return click.option(name, is_flag=True, flag_value=True, default=None, help=text)


def both_switches(name: str, text: str) -> Decorator:
    """The flag with this name, and its opposite, which is needed only to override a file."""
    word = name.removeprefix("--").removeprefix("no-")
    return group(
        *(
            click.option(
                flag,
                word.replace("-", "_"),
                type=bool,
                is_flag=True,
                flag_value=value,
                default=None,
                help=text,
                hidden=flag != name,
            )
            for flag, value in ((f"--{word}", True), (f"--no-{word}", False))
        )
    )


def choice(name: str, choices: tuple[str, ...], text: str) -> Decorator:
    return click.option(name, type=click.Choice(choices), help=f"{text}  [default: {choices[0]}]")


interaction = number("--interaction", 2.0, "U, between the dot and each contact.")
temperature = number("--temperature", 0.025, "T of the leads.")


def method(default: str = "trajectories") -> Decorator:
    return group(
        click.option(
            "--method",
            type=click.Choice(method_names()),
            help="Quantum jumps, configuration interaction, the density matrix itself, or the "
            f"best that is affordable.  [default: {default}]",
        ),
        number(
            "--excitations", None, "K, for ci.  [default: it rises until the result settles]", int
        ),
    )


goals = group(
    number("--accuracy", None, "Choose size and effort for this relative total error, as 0.01."),
    both_switches("--noise", "Also find the noise of the current."),
)
bath_sites = click.option(
    "--bath-sites",
    type=Numbers(int, 1),
    help="The size of each bath, or several as 3,4,5.  [default: 4]",
)
of_problem = group(
    bath_sites,
    goals,
    both_switches("--conductance", "Also find dI/dV; at zero bias, the thermopower too."),
    click.option("--aim", type=click.Choice(AIMS), help="What the tolerance is on."),
)
times = group(
    number("--t-max", None, "The last time.  [default: from the system]"),
    number("--dt", None, "The time between samples.  [default: from the system]"),
)


def irlm(hopping: float, bias: float) -> Decorator:
    return group(
        interaction,
        number(
            "--hopping", hopping, "J', between the dot and each contact; the leads' hopping is 1."
        ),
        number("--bias", bias, "V, with chemical potentials V/2 and -V/2."),
        temperature,
        number("--sites", 13, "L, the modes of the auxiliary system: odd, 3 + 2 bath sites.", int),
    )


fitting = group(
    choice(
        "--rates",
        RATES,
        "Of the baths. Signed ones fit cold leads far better, and need ci or exact. The other "
        "options of the fit are for positive ones.",
    ),
    choice("--cost", COSTS, "What the fit minimises: above all heating, or the paper's misfit."),
    choice("--optimizer", OPTIMIZERS, "How the leads are fitted."),
    click.option(
        "--fit-window", "window", type=float, help="Fit only frequencies of smaller magnitude."
    ),
    number("--outside-weight", None, "Weight of frequencies outside the band.  [default: 1]"),
    number("--fermi-weight", None, "Weight of frequencies at the Fermi edges.  [default: 1]"),
    number(
        "--fermi-width", None, "How far that weight reaches.  [default: a tenth of the half-width]"
    ),
    number(
        "--rate-penalty", None, "Price of large rates, which make sampling slow.  [default: 0.05]"
    ),
)
reporting = group(
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else."),
    click.option("--plot", type=FILE, help="Draw the result to a .png, .pdf or .svg file."),
    click.option("--csv", type=FILE, help="Write the main table to a CSV file."),
)
saving = group(
    click.option("-o", "--output", type=FILE, help="HDF5 file for the result and its checkpoints."),
    switch("--force", "Replace that file if it exists."),
)
resuming = group(
    number(
        "--tolerance",
        None,
        "Stop at this standard error.  [default: 1e-3; for a spectrum 1% of its peak]",
    ),
    number("--time-limit", None, "Or after this many seconds."),
    number("--threads", None, "CPU threads of each rank.  [default: its cores]", int),
    choice("--device", DEVICES, "Where to run; auto takes a usable GPU."),
    choice("--matvec", MATVECS, "The GPU's route: CuPy's sparse products, or one fused kernel."),
    number("--checkpoint-every", None, "Seconds between checkpoints.  [default: 300]"),
    number(
        "--keep-states",
        None,
        "How many finished stages keep their trajectories.  [default: 1]",
        int,
    ),
    saving,
    reporting,
)
sampling = group(
    number(
        "--trajectories", None, "Size of the batch over all ranks.  [default: from the system]", int
    ),
    number("--seed", None, "Of the random numbers.  [default: drawn, and reported]", int),
    choice(
        "--precision", PRECISIONS, "Of the wave functions; auto takes single where that suffices."
    ),
    both_switches("--no-control-variates", "Use the plain estimators."),
    both_switches("--no-roulette", "Run every realisation through the whole time window."),
    resuming,
)
