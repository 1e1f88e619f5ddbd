"""Results for people: a short table, and a line on how the run went."""

import math
import sys
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from typing import Any

import click
import numpy as np

from gpuamea import results
from gpuamea.base.arrays import Array
from gpuamea.io.quantities import (
    LABELS,
    Entry,
    coherences_of,
    evolved_modes,
    has_spin,
    matsubara_diagonal,
    numbers_of,
    responses_of,
    spectra_of,
)
from gpuamea.results import SUFFIXES
from gpuamea.solvers.table import Method

Rows = list[Sequence[str]]
_MOST_ROWS, _MOST_COLUMNS = 17, 4
# An entry of the one-body matrix is left out below this part of its systematic error, or this size.
_INVISIBLE, _VANISHING = 0.05, 1e-9
_LOWEST = 8  # Matsubara frequencies
_GUTTER = "   "
_SHOWN_IN_SWEEPS = ("current", "conductance", "noise", "static_spin_susceptibility", "occupation")
_ENDINGS = {"tolerance": "its tolerance", "time_limit": "the time limit", "signal": "a signal"}


def print_report(result: results.Result) -> None:
    for rows in _tables(result):
        _print_table(rows)
    for line in _remarks(result):
        click.echo(line)
    if run := result.run:
        seeds = ", ".join(map(str, run.merged_seeds or [run.seed]))
        ranks = f" on each of {run.ranks} ranks" if run.ranks > 1 else ""
        click.echo(
            f"Device: {run.device} ({run.device_detail}){ranks}; {run.precision} precision; "
            f"seed {seeds}."
        )
        click.echo(
            f"{run.trajectories} trajectories simulated {run.simulated_time:.3g} time units in "
            f"{run.solve_seconds:.1f} s; stopped by {_ENDINGS[run.stopped_by]}."
        )


def _print_table(rows: Rows) -> None:
    """The first row is its head."""
    columns = list(zip_longest(*rows, fillvalue=""))
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    head, *body = (_GUTTER.join(cells) for cells in zip(*padded, strict=True))
    is_unicode = (getattr(sys.stdout, "encoding", None) or "utf-8").lower().startswith("utf")
    rule = ("─" if is_unicode else "-") * len(head)
    click.echo("\n".join([click.style(head, bold=True), rule, *body, ""]), sys.stdout)


def _remarks(result: results.Result) -> Iterator[str]:
    if isinstance(result, results.ImpurityResult | results.IvResult | results.SweepResult):
        yield "Value ± statistical ± systematic error; the second is an estimate. ħ = e = k_B = 1."
    if isinstance(result, results.IvResult):
        yield f"Leads: μ = ±V/2, T = {result.temperature:g}."
    for number, lead in enumerate(getattr(result, "leads", None) or (), 1):
        state = "its own distribution"
        if lead.mu is not None:
            state = f"μ = {lead.mu:g}, T = {lead.temperature:g}"
        swept = ", before the sweep changes it" if isinstance(result, results.SweepResult) else ""
        polarised = f", polarization {lead.polarization:g}" if lead.polarization else ""
        yield f"Lead {number}: {state}{swept}{polarised}."
    if isinstance(result, results.DmftResult):
        ending = "converged" if result.converged else "not converged"
        yield (
            f"DMFT: {ending} after {result.iterations} iterations, with the level at "
            f"{result.level:.5g}."
        )
    if isinstance(result, results.ImpurityResult) and result.accuracy is not None:
        yield (
            f"Accuracy: {result.accuracy_reached:.2g} with {result.bath_sites} bath sites, where "
            f"{result.accuracy:g} was asked for."
        )
    if result.method and not Method(result.method).has_noise:
        truncation = f", up to K = {result.excitations}" if result.excitations else ""
        baths = f", with {result.rates} baths" if result.rates else ""
        yield f"Method: {result.method}{truncation}{baths}."
    if result.stopped_by:
        yield f"Stopped by {_ENDINGS[result.stopped_by]}."


def measured(value: Any, *errors: Any) -> str:
    """Down to the second digit of the total error. An error is never rounded to zero."""
    value, parts = float(value), [float(error) for error in errors if error is not None]
    if not math.isfinite(value):
        return "–"
    total = sum(part for part in parts if math.isfinite(part))
    if not total:
        return f"{value + 0.0:.8g}" + ("" if all(map(math.isfinite, parts)) else " ± ?")
    place = math.floor(math.log10(float(f"{max(total, 1e-8 * abs(value)):.1e}"))) - 1
    power = math.floor(math.log10(max(abs(value), total)))
    power = 0 if -5 < power < 6 else power

    def shown(number: float) -> str:
        return f"{round(number, -place) / 10.0**power:z.{max(power - place, 0)}f}"

    def shown_error(part: float) -> str:
        if not math.isfinite(part):
            return "?"
        return shown(max(part, 10.0**place)) if part else "0"

    text = " ± ".join([shown(value), *map(shown_error, np.array(parts))])
    return f"({text})e{power}" if power else text


def _triple(holder: object, name: str) -> list[Array]:
    """A value, and those of its two errors that it has."""
    return [part for end in SUFFIXES if (part := getattr(holder, name + end, None)) is not None]


def _column(holder: object, name: str, number: int) -> list[Array]:
    """The same for one entry of a function of time."""
    return [part.reshape(len(part), -1)[:, number] for part in _triple(holder, name)]


def _tables(result: results.Result) -> Iterator[Rows]:
    match result:
        case results.FitResult():
            rows: Rows = [("bath sites", "χ", "tr(Γ1 + Γ2)")]
            for bath in result.fits:
                rates = np.trace(bath.gamma1 + bath.gamma2).real
                rows.append((str(bath.bath_sites), f"{bath.chi:.4g}", f"{rates:.3g}"))
            yield rows
        case results.IvResult():
            yield from _iv(result)
        case results.SweepResult():
            yield _sweep(result)
        case results.ImpurityResult():
            yield _impurity(result)
            if (spectrum := result.spectrum) is not None:
                parts = _triple(spectrum, "spectral")
                columns = {
                    f"A{entry.mark}(ω)".replace(" ", "", 1): [part[entry.index] for part in parts]
                    for entry in spectra_of(result, "spectral")
                }
                yield from _series({"ω": spectrum.omega}, columns)
            yield from _susceptibilities(result)
            yield from _matsubara(result)
        case results.SolveResult():
            parts = [np.diag(matrix).real for matrix in _triple(result, "one_body")]
            cells = map(measured, *parts)
            yield [("mode", "occupation"), *((str(mode), cell) for mode, cell in enumerate(cells))]
            if (green := result.green) is not None:
                columns = {}
                for mark, name in ((">", "greater"), ("<", "lesser")):
                    columns |= _complex_columns(f"G^{mark}", _column(green, name, 0))
                yield from _series({"t": green.times}, columns)
        case results.EvolutionResult():
            modes = evolved_modes(result).items()
            columns = {f"⟨n⟩ of {name}": _column(result, "occupation", k) for k, name in modes}
            # A result may know only the currents of the baths.
            name, source = "currents", "bath" if result.bath_currents is None else "lead"
            if result.bath_currents is not None and np.isnan(_triple(result, name)[0]).all():
                name, source = "bath_currents", "bath"
            for k in range(0 if result.currents is None else getattr(result, name).shape[1]):
                columns[f"current from {source} {k + 1}"] = _column(result, name, k)
            yield from _series({"t": result.times}, columns)


def _series(
    axes: dict[str, Array], columns: dict[str, list[Array]], shown: Array | None = None
) -> Iterator[Rows]:
    """By default, the rows that are `shown` are spread over all."""
    count = len(next(iter(axes.values())))
    if shown is None:
        shown = np.unique(np.linspace(0, count - 1, _MOST_ROWS).round().astype(int))
    titles = list(axes)
    if len(shown) < count:
        titles[0] += f" ({len(shown)} of {count}; all with --csv)"
    for first in range(0, len(columns), _MOST_COLUMNS):
        names = list(columns)[first : first + _MOST_COLUMNS]
        rows: Rows = [(*titles, *names)]
        for k in shown:
            cells = (measured(*(part[k] for part in columns[name])) for name in names)
            rows.append((*(f"{values[k]:.4g}" for values in axes.values()), *cells))
        yield rows


def _complex_columns(label: str, parts: list[Array]) -> dict[str, list[Array]]:
    return {
        f"Re {label}": [part.real for part in parts],
        f"Im {label}": [part.imag for part in parts],
    }


def _susceptibilities(result: results.ImpurityResult) -> Iterator[Rows]:
    """χ(−ω) is the conjugate of χ(ω), so a symmetric grid shows only its upper half."""
    if result.omega is None or not (names := responses_of(result)):
        return
    shown = (result.omega >= 0) | ~np.isin(-result.omega, result.omega)
    columns: dict[str, list[Array]] = {}
    for kind, name in names.items():
        columns |= _complex_columns(f"χ {kind}", [part[shown] for part in _triple(result, name)])
    yield from _series({"ω": result.omega[shown]}, columns)


def _matsubara(result: results.ImpurityResult) -> Iterator[Rows]:
    """At the lowest frequencies."""
    if (frequencies := result.matsubara_frequencies) is None:
        return
    columns: dict[str, list[Array]] = {}
    for entry in matsubara_diagonal(result):
        for letter, name in (("G", "matsubara_green"), ("Σ", "matsubara_self_energy")):
            parts = [part[entry.index] for part in _triple(result, name)]
            columns |= _complex_columns(letter + entry.mark, parts)
    yield from _series({"ω_n": frequencies}, columns, np.arange(min(len(frequencies), _LOWEST)))


def _sweep(result: results.SweepResult) -> Rows:
    grids = (grid.ravel() for grid in np.meshgrid(*result.axes.values(), indexing="ij"))
    names = (*_SHOWN_IN_SWEEPS, *(() if has_spin(result) else ["static_charge_susceptibility"]))
    shown = [entry for entry in numbers_of(result) if entry.name in names]
    columns = {
        LABELS[entry.name] + entry.mark: [entry.of(result, end).ravel() for end in SUFFIXES]
        for entry in sorted(shown, key=lambda entry: entry.name == "occupation")
    }
    return next(_series(dict(zip(result.axes, grids, strict=True)), columns))


def _impurity(result: results.ImpurityResult) -> Rows:
    sizes, lines = result.sizes or (result,), result.extrapolated or {}
    rows: Rows = [
        ("", *(f"{size.sites} sites" for size in sizes), *(["best estimate"] if lines else [])),
        ("χ", *(f"{size.chi:.4g}" for size in sizes)),
    ]
    flowing = result.currents is not None and np.any(result.currents)
    for entry in numbers_of(result):
        # Those that repeat another row, or are zero in equilibrium, are left to the files.
        repeats = entry.name == "currents" and isinstance(result, results.IrlmResult)
        repeats |= entry.name == "conserved_currents" and result.bath_sites is not None
        if repeats or (entry.name in ("currents", "heat_currents") and not flowing):
            continue
        ends = [end for end in SUFFIXES if getattr(result, entry.name + end) is not None]
        cells = [measured(*(entry.of(size, end) for end in ends)) for size in sizes]
        if line := lines.get(entry.name):
            parts = ("value", "error", "systematic_error")
            cells.append(measured(*(Entry(part, entry.index).of(line) for part in parts)))
        rows.append((LABELS[entry.name] + entry.mark, *cells))
    return rows + list(_coherences(result, sizes))


def _coherences(
    result: results.ImpurityResult, sizes: Sequence[results.ImpurityResult]
) -> Iterator[Sequence[str]]:
    """Those parts of ⟨c_a†c_b⟩ that do not vanish."""
    for entry in coherences_of(result):
        for word, part in (("Re", np.real), ("Im", np.imag)):
            value, error, systematic = (part(entry.of(result, end)) for end in SUFFIXES)
            if abs(value) > error + _INVISIBLE * systematic + _VANISHING:
                cells = (measured(*(part(entry.of(own, end)) for end in SUFFIXES)) for own in sizes)
                yield (f"{word} ⟨c†c⟩{entry.mark}", *cells)


def _iv(result: results.IvResult) -> Iterator[Rows]:
    sites = sorted({size.sites for point in result.points for size in point.sizes})
    exact = {0.0: "Landauer", 2.0: "formula"}.get(result.interaction)
    raw: Rows = [("J'", "V", *(f"I, {count} sites" for count in sites))]
    limit: Rows = [("J'", "V", "I, best estimate", *([exact, "deviation"] if exact else []))]
    noise: Rows = [("J'", "V", "noise", "Fano factor", "formula")]
    for point in result.points:
        place = (f"{point.hopping:g}", f"{point.bias:g}")
        found = {size.sites: measured(*_triple(size, "current")) for size in point.sizes}
        raw.append((*place, *(found.get(count, "–") for count in sites)))
        best = [measured(point.extrapolated, point.extrapolated_error, point.systematic_error)]
        if exact:
            known = math.isfinite(point.extrapolated) and point.exact
            deviation = f"{point.extrapolated / point.exact - 1:+.1%}" if known else "–"
            best += [f"{point.exact:.5g}", deviation]
        limit.append((*place, *best))
        if point.sizes and (last := point.sizes[-1]).noise is not None:
            fano = measured(*_triple(last, "fano") or [np.array(np.nan)])
            formula = "–" if point.exact_noise is None else f"{point.exact_noise:.4g}"
            noise.append((*place, measured(*_triple(last, "noise")), fano, formula))
    yield from (rows for rows in (raw, limit, noise) if len(rows) > 1)
