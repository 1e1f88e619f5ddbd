"""Results for other programs: JSON, and the main table as CSV."""

import csv
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from gpuamea.arrays import Array
from gpuamea.errors import GpuameaError
from gpuamea.studies import results
from gpuamea.trees import to_tree

_FLATTENED = ("run", "spectrum", "self_energy")  # their keys stand beside the result's own
Columns = dict[str, Any]


def to_json(result: results.Result) -> str:
    tree = to_tree(result)
    tree.pop("lead", None)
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
    for name, values in main_table(result).items():
        array = np.atleast_1d(values)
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
    match result:
        case results.FitResult():
            return _of_each(result.fits, "bath_sites", "chi")
        case results.IvResult():
            points = [point for point in result.points for _ in point.sizes]
            sizes = [size for point in result.points for size in point.sizes]
            return (
                _of_each(points, "hopping", "bias")
                | _of_each(sizes, "sites", "chi", "current", "current_error")
                | _of_each(
                    points, "extrapolated", "extrapolated_error", "systematic_error", "exact"
                )
            )
        case results.ImpurityResult(spectrum=results.Spectrum() as spectrum):
            columns: Columns = {"omega": spectrum.omega}
            for name, values in _measured(
                spectrum, "spectral", "distribution", "retarded", "keldysh"
            ).items():
                columns |= _by_spin(name, values) if values.ndim == 2 else {name: values}
            return columns
        case results.IrlmResult():
            return _of_each(
                result.sizes or [result],
                "sites",
                "chi",
                "current",
                "current_error",
                "occupation",
                "occupation_error",
            )
        case results.AndersonResult():
            table = _of_each(
                result.sizes or [result],
                "sites",
                "chi",
                "double_occupancy",
                "double_occupancy_error",
                "occupation",
                "occupation_error",
            )
            for name in ("occupation", "occupation_error"):
                table |= _by_spin(name, np.transpose(table.pop(name)))
            return table
        case results.SolveResult(green=results.Green() as green):
            flat = {
                name: values.reshape(len(values), -1)[:, 0]
                for name, values in _measured(green, "greater", "lesser").items()
            }
            return {"time": green.times} | flat
        case results.SolveResult():
            i, j = np.indices(result.one_body.shape)
            return {
                name: values.ravel()
                for name, values in ({"i": i, "j": j} | _measured(result, "one_body")).items()
            }
        case results.EvolutionResult():
            measured = _measured(result, "occupation", "pair_density")
            return {"time": result.times} | {
                f"{name}_{k}": row
                for name, values in measured.items()
                for k, row in enumerate(values.T)
            }
    raise TypeError(result)


def _of_each(items: Any, *names: str) -> Columns:
    return {name: [getattr(item, name) for item in items] for name in names}


def _measured(holder: object, *names: str) -> dict[str, Array]:
    return {key: getattr(holder, key) for name in names for key in (name, f"{name}_error")}


def _by_spin(name: str, values: Array) -> Columns:
    return {f"{name}_up": values[0], f"{name}_down": values[1]}
