"""One run of a command: from its options to a call, and from the result to the screen and files."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from gpuamea.cli.export import to_json, write_csv
from gpuamea.cli.report import print_report
from gpuamea.fit.bath import FitOptions
from gpuamea.inputs.problems import PROBLEM_KEYS, ProblemFile, read_problem
from gpuamea.notes import LOG
from gpuamea.options import Sampling
from gpuamea.parallel import Ranks
from gpuamea.paths import require_distinct, require_writable
from gpuamea.plots.figures import plot, require_figure_path
from gpuamea.results import Result
from gpuamea.runs.session import UnsavedResult
from gpuamea.studies.arguments import changed


class Invocation:
    """`options` are a command's shared options; `inputs` are the files that it reads."""

    def __init__(self, options: dict[str, Any], *inputs: Path | None) -> None:
        self.ranks: Ranks = click.get_current_context().obj
        self.given = {name: value for name, value in options.items() if value is not None}
        self._warnings: list[str] = []
        self._said: set[str] = set()
        self.protect(*inputs)

    def protect(self, *inputs: Path | None) -> None:
        """Refuses outputs that would replace these files, or each other."""
        self.ranks.from_root(lambda: self._check_paths([path for path in inputs if path]))

    def problem(self, path: Path) -> ProblemFile:
        """The file, with the options that override its [solver] table."""
        file = self.ranks.from_root(lambda: read_problem(path))
        self.protect(*file.paths)
        for note in file.notes:
            self.note(note)
        given = {name: self.given[name] for name in PROBLEM_KEYS if name in self.given}
        problem = changed(file.problem, fit=self.fit(file.problem.fit), **given)
        sampling = replace(file.sampling, **self.changes())
        return replace(file, problem=problem, sampling=sampling, given=(*file.given, *given))

    def fit(self, defaults: FitOptions | None = None) -> FitOptions:
        return replace(defaults or FitOptions(), **self._among(FitOptions()))

    def typed(self, name: str) -> bool:
        """Whether an option with a default was given."""
        return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT

    def warn(self, *texts: str) -> None:
        """Now, and in the result."""
        for text in texts:
            self._warnings.append(text)
            self.note(f"Warning: {text}")

    def changes(self) -> dict[str, Any]:
        """The fields of `Sampling` that were given."""
        return self._among(Sampling()) | {"communicator": self.ranks.communicator}

    def note(self, text: str) -> None:
        """Each text is said once."""
        if self.ranks.is_root and text not in self._said:
            self._said.add(text)
            print(text, file=sys.stderr, flush=True)  # which a progress bar may have replaced

    def _hear(self, record: logging.LogRecord) -> bool:
        self.note(record.getMessage())
        return False

    def run(self, study: Callable[[Sampling], Result]) -> None:
        sampling = Sampling(**self.changes())
        LOG.addFilter(self._hear)
        try:
            with self._progress_bar() as progress:
                result = study(replace(sampling, progress=progress))
        except UnsavedResult as error:
            self.present(error.result)
            raise
        finally:
            LOG.removeFilter(self._hear)
        self.present(result)

    def present(self, result: Result) -> None:
        result = replace(result, warnings=(*self._warnings, *result.warnings))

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
        for name in ("output", "plot", "csv"):
            if path := self.given.get(name):
                require_distinct(path, inputs, f"--{name}")
                inputs = [*inputs, path]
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
