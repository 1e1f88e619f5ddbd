"""Results for people: a short table, and a line on how the run went."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import click
import numpy as np

from gpuamea.arrays import Array
from gpuamea.studies import results

Rows = list[Sequence[str]]
_MOST_ROWS = 17
_ENDINGS = {"tolerance": "its tolerance", "time_limit": "the time limit", "signal": "a signal"}


def print_report(result: results.Result) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, highlight=False, emoji=False, width=200)
    for header, *rows in _tables(result):
        table = Table(*header, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
        for row in rows:
            table.add_row(*row)
        console.print(table, "")
    if isinstance(result, results.IvResult):
        click.echo(
            "Currents in eJ/ħ. The ± is statistical; the systematic error is an estimate, "
            "not a bound."
        )
    if run := result.run:
        seeds = ", ".join(map(str, run.merged_seeds or [run.seed]))
        ranks = f" on each of {run.ranks} ranks" * (run.ranks > 1)
        click.echo(
            f"Device: {run.device} ({run.device_detail}){ranks}; {run.precision} precision; "
            f"seed {seeds}."
        )
        click.echo(
            f"{run.trajectories} trajectories simulated {run.simulated_time:.3g} time units in "
            f"{run.solve_seconds:.1f} s; stopped by {_ENDINGS[run.stopped_by]}."
        )


def measured(value: Any, error: Any) -> str:
    """The error to two digits, and the value to the same place."""
    value, error = float(value), float(error)
    if not math.isfinite(value):
        return "–"
    if not 0 < error < math.inf:
        return f"{value + 0.0:.8g}" + (" ± ?" if error else "")
    places = 1 - math.floor(math.log10(error))
    if places > 8:
        return f"{value:.8g} ± {error:.1e}"
    return f"{value:z.{max(places, 0)}f} ± {error:.{max(places, 0)}f}"


def _tables(result: results.Result) -> Iterator[Rows]:
    match result:
        case results.FitResult():
            rows = [
                (str(b.bath_sites), f"{b.chi:.4g}", f"{np.trace(b.gamma1 + b.gamma2).real:.3g}")
                for b in result.fits
            ]
            yield [("bath sites", "χ", "tr(Γ1 + Γ2)"), *rows]
        case results.IvResult():
            yield from _iv(result)
        case results.ImpurityResult():
            yield _impurity(result)
            if (spectrum := result.spectrum) is not None:
                values, errors = np.atleast_2d(spectrum.spectral, spectrum.spectral_error)
                names = ["A(ω)"] if len(values) == 1 else ["A↑(ω)", "A↓(ω)"]
                yield _series(
                    "ω",
                    spectrum.omega,
                    dict(zip(names, zip(values, errors, strict=True), strict=True)),
                )
        case results.SolveResult():
            values, errors = (
                np.diag(matrix).real for matrix in (result.one_body, result.one_body_error)
            )
            yield [
                ("mode", "occupation"),
                *(
                    (str(k), measured(*pair))
                    for k, pair in enumerate(zip(values, errors, strict=True))
                ),
            ]
            if (green := result.green) is not None:
                columns = {
                    f"{word} G^{mark}": tuple(
                        part(array).reshape(len(array), -1)[:, 0] for array in pair
                    )
                    for mark, pair in (
                        (">", (green.greater, green.greater_error)),
                        ("<", (green.lesser, green.lesser_error)),
                    )
                    for word, part in (("Re", np.real), ("Im", np.imag))
                }
                yield _series("t", green.times, columns)
        case results.EvolutionResult():
            pairs = list(
                enumerate(zip(result.occupation.T, result.occupation_error.T, strict=True))
            )
            for first in range(0, len(pairs), 5):
                yield _series(
                    "t",
                    result.times,
                    {f"⟨n_{mode}⟩": pair for mode, pair in pairs[first : first + 5]},
                )


def _series(name: str, points: Array, columns: dict[str, tuple[Array, ...]]) -> Rows:
    shown = np.unique(np.linspace(0, len(points) - 1, _MOST_ROWS).round().astype(int))
    title = name + f" ({len(shown)} of {len(points)}; all with --csv)" * (len(shown) < len(points))
    return [
        (title, *columns),
        *(
            (f"{points[k]:.4g}", *(measured(v[k], e[k]) for v, e in columns.values()))
            for k in shown
        ),
    ]


def _impurity(result: results.ImpurityResult) -> Rows:
    sizes, lines = result.sizes or (result,), result.extrapolated or {}
    rows: Rows = [
        (
            "",
            *(f"{size.sites} sites" for size in sizes),
            *["χ → 0", "systematic (estimate)"] * bool(lines),
        ),
        ("χ", *(f"{size.chi:.4g}" for size in sizes)),
    ]
    labels = {
        "current": "current (eJ/ħ)",
        "contact_current": "current from the contact's G",
        "occupation": "occupation",
        "double_occupancy": "double occupancy",
        "currents": "current from lead",
        "conserved_currents": "conserved current from lead",
    }
    for name, label in labels.items():
        if getattr(result, name, None) is None:
            continue
        for index in np.ndindex(np.shape(getattr(result, name))):
            suffix = (
                "" if not index else f" {'↑↓'[index[0]] if name == 'occupation' else index[0] + 1}"
            )
            cells = [
                measured(*(np.asarray(getattr(s, key))[index] for key in (name, f"{name}_error")))
                for s in sizes
            ]
            if name in lines:
                value, error, systematic = (
                    np.asarray(a)[index]
                    for a in (lines[name].value, lines[name].error, lines[name].systematic_error)
                )
                cells += [measured(value, error), f"{systematic:.2g}"]
            rows.append((label + suffix, *cells))
    return rows


def _iv(result: results.IvResult) -> Iterator[Rows]:
    sites = sorted({size.sites for point in result.points for size in point.sizes})
    exact = {0.0: "Landauer", 2.0: "formula"}.get(result.interaction)
    raw: Rows = [("J'", "V", *(f"I, {count} sites" for count in sites))]
    limit: Rows = [("J'", "V", "I, χ → 0", "systematic", *([exact, "deviation"] if exact else []))]
    for point in result.points:
        place = (f"{point.hopping:g}", f"{point.bias:g}")
        found = {size.sites: measured(size.current, size.current_error) for size in point.sizes}
        raw.append((*place, *(found.get(count, "–") for count in sites)))
        known = math.isfinite(point.extrapolated)
        row = [
            *place,
            measured(point.extrapolated, point.extrapolated_error),
            f"{point.systematic_error:.2g}" if known else "–",
        ]
        if exact:
            row += [
                f"{point.exact:.5g}",
                f"{point.extrapolated / point.exact - 1:+.1%}" if known and point.exact else "–",
            ]
        limit.append(row)
    yield from (raw, limit)
