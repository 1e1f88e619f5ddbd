"""Results for other programs: JSON, and the main table as CSV."""

import csv
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from gpuamea import results
from gpuamea.base.arrays import Array
from gpuamea.base.errors import GpuameaError
from gpuamea.base.serialisation import to_tree
from gpuamea.io.quantities import SUFFIXES, Entry, entries, has_spin, numbers_of, spectra_of

_FLATTENED = ("run", "spectrum", "self_energy")  # their keys stand beside the result's own
Columns = dict[str, Any]


def to_json(result: results.Result) -> str:
    tree = to_tree(result)
    tree.pop("lead", None)
    if isinstance(result, results.SweepResult):
        tree |= tree.pop("values")
    if isinstance(result, results.SweepResult | results.ImpurityResult):
        tree |= {"best": None} | to_tree(result.estimates())
    return json.dumps(_plain(tree), allow_nan=False)


def _plain(tree: Any) -> Any:
    """A field that is None is left out, and NaN becomes null."""
    if isinstance(tree, dict):
        plain: dict[str, Any] = {}
        for key, value in tree.items():
            if key != "type" and value is not None:
                plain.update(_plain(value) if key in _FLATTENED else {key: _plain(value)})
        return plain
    if isinstance(tree, np.ndarray):
        return (
            {"real": _plain(tree.real), "imag": _plain(tree.imag)}
            if np.iscomplexobj(tree)
            else _plain(tree.tolist())
        )
    if isinstance(tree, list):
        return [_plain(item) for item in tree]
    return None if isinstance(tree, float) and not math.isfinite(tree) else tree


def write_csv(result: results.Result, path: Path) -> None:
    columns: Columns = {}
    table = main_table(result)
    for name, array in zip(
        table, np.broadcast_arrays(*map(np.atleast_1d, table.values())), strict=True
    ):
        columns |= (
            {f"{name}_real": array.real, f"{name}_imag": array.imag}
            if np.iscomplexobj(array)
            else {name: array}
        )
    try:
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(columns)
            writer.writerows(zip(*(_plain(values) for values in columns.values()), strict=True))
    except OSError as error:
        raise GpuameaError(f"cannot write {path}: {error.strerror}") from None


def main_table(result: results.Result) -> Columns:
    """Every number that the command prints. One that has no row of its own fills a column."""
    columns = _main_columns(result)
    for number, lead in enumerate(getattr(result, "leads", None) or (), 1):
        if lead.mu is not None:
            columns |= {
                f"lead_{number}_mu": lead.mu,
                f"lead_{number}_temperature": lead.temperature,
            }
    # Programs count on the places of the columns above.
    if isinstance(result, results.SweepResult):
        repeats = len(columns["finished"]) // result.finished.size  # a row for each frequency
        for entry in numbers_of(result):
            columns[f"{entry.name}_raw{entry.key}"] = np.repeat(entry.of(result, "_raw"), repeats)
    if isinstance(result, results.EvolutionResult) and result.bath_currents is not None:
        baths = result.bath_currents.shape[1]
        for name in [name for name in columns if name.startswith("currents")]:
            if int(name.rpartition("_")[2]) > baths:
                columns[name] = columns.pop(name)
    return columns


def _main_columns(result: results.Result) -> Columns:
    match result:
        case results.FitResult():
            rates = [np.trace(bath.gamma1 + bath.gamma2).real for bath in result.fits]
            return _of_each(result.fits, "bath_sites", "chi") | {"total_rate": rates}
        case results.IvResult():
            return _iv(result)
        case results.SweepResult():
            return _sweep(result)
        case results.ImpurityResult(spectrum=results.Spectrum()):
            return _spectrum(result)
        case results.ImpurityResult():
            return _sizes(result) | _limits(result)
        case results.SolveResult(green=results.Green() as green):
            functions = _measured(green, "greater", "lesser")
            flat = {
                name: values.reshape(len(values), -1)[:, 0] for name, values in functions.items()
            }
            occupations = {
                f"{name.replace('one_body', 'occupation')}_{mode}": value.real
                for name, values in _measured(result, "one_body").items()
                for mode, value in enumerate(np.diag(values))
            }
            return {"time": green.times} | flat | occupations
        case results.SolveResult():
            i, j = np.indices(result.one_body.shape)
            matrices = {"i": i, "j": j} | _measured(result, "one_body")
            return {name: values.ravel() for name, values in matrices.items()}
        case results.EvolutionResult():
            measured = _measured(result, "occupation", "pair_density", "currents")
            return {"time": result.times} | {
                f"{name}_{k + name.startswith('currents')}": row
                for name, values in measured.items()
                for k, row in enumerate(values.T)
            }
    raise TypeError(result)


def _iv(result: results.IvResult) -> Columns:
    points = [point for point in result.points for _ in point.sizes]
    sizes = [size for point in result.points for size in point.sizes]
    more = ["current_systematic", *(name + end for name in ("noise", "fano") for end in SUFFIXES)]
    return (
        _of_each(points, "hopping", "bias")
        | _of_each(sizes, "sites", "chi", "current", "current_error")
        | _of_each(points, "extrapolated", "extrapolated_error", "systematic_error", "exact")
        | _of_each(sizes, *more)
        | _of_each(points, "exact_noise")
        | {"deviation": [p.extrapolated / p.exact - 1 if p.exact else np.nan for p in points]}
        | {"temperature": result.temperature}
    )


def _sweep(result: results.SweepResult) -> Columns:
    """A row for each point; with spectra, for each point and frequency."""
    grids = np.meshgrid(*result.axes.values(), indexing="ij")
    columns = dict(zip(result.axes, grids, strict=True))
    for entry in numbers_of(result):
        columns |= {entry.name + end + entry.key: entry.of(result, end) for end in SUFFIXES}
    columns |= {
        name: getattr(result, name).astype(int) for name in ("finished", "failed", "flagged")
    }
    if result.omega is not None and "spectral" in result.values:
        columns = {name: values[..., None] for name, values in columns.items()} | {
            "omega": result.omega
        }
        for entry in entries("spectral", result.spectral.shape[len(grids) : -1], has_spin(result)):
            for name in (f"spectral{end}" for end in SUFFIXES):
                columns[name + entry.key] = entry.within(
                    np.moveaxis(result.values[name], -1, len(grids))
                )
    spread = np.broadcast_arrays(*columns.values())
    return {name: values.ravel() for name, values in zip(columns, spread, strict=True)}


def _sizes(result: results.ImpurityResult) -> Columns:
    """A row for each size."""
    sizes, numbers = result.sizes or [result], list(numbers_of(result))
    first = ["double_occupancy" if has_spin(result) else "current", "occupation"]
    order = [(name, end) for name in first for end in SUFFIXES[:2]]
    order += [(entry.name, end) for entry in numbers for end in SUFFIXES]
    columns = _of_each(sizes, "sites", "chi")
    for name, end in order:
        for entry in (entry for entry in numbers if entry.name == name):
            columns[name + end + entry.key] = [entry.of(size, end) for size in sizes]
    return columns | _of_each(
        sizes, "bath_sites", "excitations", "accuracy_reached", "level", "iterations"
    )


def _limits(result: results.ImpurityResult) -> Columns:
    columns: Columns = {}
    for entry in numbers_of(result):
        if line := (result.extrapolated or {}).get(entry.name):
            for end, part in zip(SUFFIXES, ("value", "error", "systematic_error"), strict=True):
                columns[f"extrapolated_{entry.name}{end}{entry.key}"] = Entry(part, entry.index).of(
                    line
                )
    return columns


def _spectrum(result: results.ImpurityResult) -> Columns:
    assert result.spectrum is not None
    columns: Columns = {"omega": result.spectrum.omega}
    functions = _measured(result.spectrum, "spectral", "distribution", "retarded", "keldysh")
    if result.self_energy is not None:
        functions |= _measured(result.self_energy, "self_energy_retarded", "self_energy_keldysh")
    for name, values in functions.items():
        columns |= {
            name + entry.key: values[entry.index] for entry in spectra_of(result, "spectral")
        }
    by_size = _sizes(result)
    columns |= {name: values[-1] for name, values in by_size.items()}
    for row, size in enumerate((result.sizes or ())[:-1]):
        columns |= {
            f"{name}_at_{size.sites}_sites": values[row] for name, values in by_size.items()
        }
    return columns | _limits(result)


def _of_each(items: Any, *names: str) -> Columns:
    """Without the columns that no item has."""
    found = {name: [getattr(item, name, None) for item in items] for name in names}
    return {
        name: [np.nan if value is None else value for value in values]
        for name, values in found.items()
        if not values or any(value is not None for value in values)
    }


def _measured(holder: object, *names: str) -> dict[str, Array]:
    """Systematic errors come last."""
    keys = [name + end for name in names for end in SUFFIXES[:2]] + [
        name + SUFFIXES[2] for name in names
    ]
    return {key: values for key in keys if (values := getattr(holder, key)) is not None}
