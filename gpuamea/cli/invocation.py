"""One run of a command: from its options to a call, and from the result to the screen and files."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from gpuamea.cli.export import to_json, write_csv
from gpuamea.cli.report import print_report
from gpuamea.errors import InputError
from gpuamea.fit.bath import FitOptions
from gpuamea.options import Sampling
from gpuamea.parallel import Ranks
from gpuamea.plots.figures import plot, require_figure_path
from gpuamea.storage.paths import require_writable
from gpuamea.studies.results import Result
from gpuamea.studies.session import UnsavedResult


class Invocation:
    """`options` are a command's shared options; `inputs` are the files that it reads."""

    def __init__(self, options: dict[str, Any], *inputs: Path | None) -> None:
        self.ranks: Ranks = click.get_current_context().obj
        self.given = {name: value for name, value in options.items() if value is not None}
        self.ranks.from_root(lambda: self._check_paths([path for path in inputs if path]))

    def fit(self) -> FitOptions:
        return FitOptions(**self._among(FitOptions()))

    def changes(self) -> dict[str, Any]:
        """The fields of `Sampling` that were given."""
        return self._among(Sampling()) | {"communicator": self.ranks.communicator}

    def note(self, text: str) -> None:
        if self.ranks.is_root:
            click.echo(text, err=True)

    def run(self, study: Callable[[Sampling], Result], defaults: Sampling | None = None) -> None:
        sampling = replace(defaults or Sampling(), **self.changes())
        try:
            with self._progress_bar() as progress:
                result = study(replace(sampling, progress=progress))
        except UnsavedResult as error:
            self.present(error.result)
            raise
        self.present(result)

    def present(self, result: Result) -> None:
        def on_root() -> None:
            if self.given["as_json"]:
                click.echo(to_json(result))
            else:
                print_report(result)
            for warning in result.warnings:
                self.note(f"Warning: {warning}")
            if "csv" in self.given:
                write_csv(result, self.given["csv"])
            if "plot" in self.given:
                plot(result, self.given["plot"])

        self.ranks.from_root(on_root)

    def _among(self, defaults: object) -> dict[str, Any]:
        return {name: value for name, value in self.given.items() if name in vars(defaults)}

    def _check_paths(self, inputs: list[Path]) -> None:
        taken = {path.resolve() for path in inputs}
        for name in ("output", "plot", "csv"):
            if path := self.given.get(name):
                if path.resolve() in taken:
                    raise InputError(
                        f"{path} is named twice, and would be overwritten; choose another "
                        f"name for --{name}"
                    )
                taken.add(path.resolve())
        if "plot" in self.given:
            require_figure_path(self.given["plot"])
        if "csv" in self.given:
            require_writable(self.given["csv"], replace=True)

    @contextmanager
    def _progress_bar(self) -> Iterator[Callable[[str, float], None] | None]:
        if not (self.ranks.is_root and sys.stderr.isatty()):
            yield None
            return
        from rich.console import Console
        from rich.progress import (
            BarColumn,
            Progress,
            TaskProgressColumn,
            TextColumn,
            TimeElapsedColumn,
        )

        columns = (
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            TextColumn("{task.description}", markup=False),
        )
        with Progress(
            *columns, console=Console(stderr=True), transient=True, refresh_per_second=4
        ) as bar:
            task = bar.add_task("starting", total=1)
            yield lambda text, fraction: bar.update(task, description=text, completed=fraction)
