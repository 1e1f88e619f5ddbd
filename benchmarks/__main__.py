"""Runs the benchmarks, prints their tables, and writes them as JSON and as a figure."""

import json
import platform
import re
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from benchmarks import (
    accuracy,
    answers,
    ci_choices,
    ci_speed,
    figures,
    growth,
    overheads,
    release,
    sooner,
    speed,
)
from benchmarks.common import Row, has_gpu
from gpuamea.base.limits import available_cores, available_memory
from gpuamea.io.archive.contents import versions
from gpuamea.solvers.trajectories.backends.cpu import CpuBackend
from gpuamea.solvers.trajectories.backends.cuda import CudaBackend

SECTIONS = {
    section.__name__: section
    for section in (
        release.plateau,
        release.diamond,
        answers.irlm,
        answers.anderson,
        answers.spectrum,
        ci_speed.two_orbitals,
        ci_speed.ci_steady,
        ci_speed.ci_studies,
        ci_speed.start_up,
        ci_choices.expansions,
        ci_choices.starts,
        ci_choices.costs,
        ci_choices.default_sizes,
        growth.sweep,
        sooner.sooner,
        sooner.unit_of_time,
        speed.speed,
        speed.kernels,
        accuracy.current,
        accuracy.bias,
        growth.growth,
        growth.parallel,
        overheads.overheads,
        overheads.optimizers,
        release.against_release,
        release.sectors,
    )
}


def hardware() -> Row:
    processor = platform.processor()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    return {
        "processor": processor,
        "instruction_set": CpuBackend().instruction_set,
        "cores": available_cores(),
        "gigabytes": round(available_memory() / 1e9),
        "gpu": CudaBackend().description if has_gpu() else None,
        "versions": versions() | {"qutip": metadata.version("qutip")},
    }


def print_table(rows: list[Row]) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [
        [
            f"{v:.3g}" if isinstance(v := row.get(name), float) else "–" if v is None else str(v)
            for name in names
        ]
        for row in rows
    ]
    widths = [max(map(len, column)) for column in zip(names, *cells, strict=True)]
    for line in (names, *cells):
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)))


@click.command(help=__doc__)
@click.option(
    "--full", is_flag=True, help="All sizes, up to 21 modes; otherwise a few minutes' worth."
)
@click.option(
    "--output",
    type=click.Path(path_type=Path),
    default="results",
    show_default=True,
    help="A folder.",
)
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
def main(full: bool, output: Path, sections: tuple[str, ...]) -> None:
    output.mkdir(parents=True, exist_ok=True)
    machine, found = hardware(), dict[str, list[Row]]()
    click.echo(json.dumps(machine))
    for name in sections or SECTIONS:
        click.echo(f"\n{name}: {' '.join(str(SECTIONS[name].__doc__).split())}")
        with threadpool_limits(1):
            found[name] = list(SECTIONS[name](full))
        print_table(found[name])
        click.echo(f"({machine['instruction_set']})")
        report = {"hardware": machine, "full": full, **found}
        (output / "benchmarks.json").write_text(json.dumps(report, indent=1))
    figures.draw(found, output / "benchmarks.png")


if __name__ == "__main__":
    main()
