"""Sets every factor of the systematic error, on the tuning half of the problems.

`python -m tests.calibration.calibrate [FOLDER]` rewrites gpuamea/uncertainty/factors.py. The
results stay in FOLDER, by default build/calibration; empty it after a change to the fit or to a
solver. test_held_out.py then judges the factors, on the other half.

The factors make the bars as small as they can be, at a steep price for each miss that a bar does
not cover. The margin comes last: it is what problems need that were left out of such a fit.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from gpuamea.uncertainty import factors as factors_module
from gpuamea.uncertainty.budget import Factors, Indicators, budget
from tests.calibration.comparison import comparisons
from tests.calibration.solutions import KINDS, numbers

# Orders of magnitude. They hold a factor that the problems say little about.
PRIOR = Factors(
    change=1.0,
    change_of_probability=1.0,
    fraction=0.3,
    moment=1.0,
    magnitude=0.3,
    pin_misfit=0.3,
    free=1.1,
    hartree=0.5,
    partners=0.3,
    in_time=0.5,
    alone=1.0,
    weak=0.6,
    shrinkage_power=0.7,
    misfit_power=1.0,
    blockade_power=0.7,
    margin=1.0,
)
_FITTED = [field.name for field in fields(Factors) if field.name not in ("alone", "margin")]
_SPREADS = np.array([0.3 if "power" in name else 1.0 for name in _FITTED])  # of their logarithms
_PRIOR_WEIGHT = 2.0  # in results
_PRICE = 30.0  # of an e-fold of miss beyond a bar, in e-folds of bar
_PRICE_IF_WARNED = 5.0
_TRUSTED_ERROR = 1 / 3  # the part of an answer's stated error that excuses a miss
_DIGITS = 1e-6  # the relative precision of the integrals
_FOLDS = 6
_COVERED = 0.97  # of the problems that were left out
_SOURCE = '''"""The systematic error's factors. tests/calibration/calibrate.py writes this file."""

from gpuamea.uncertainty.budget import Factors

# fmt: off
_KINDS = {header}
_TABLE = {{
{rows}
}}
# fmt: on
FACTORS = {{
    kind: Factors(**{{name: row[column] for name, row in _TABLE.items()}})
    for column, kind in enumerate(_KINDS)
}}
'''
_NAME_WIDTH = 29  # characters before the first column


class Table:
    """The entries of all results, end to end."""

    def __init__(self, results):
        def joined(values):
            return np.concatenate(list(values))

        self.results = results
        self.indicators = Indicators(
            *(
                joined(getattr(r.indicators, field.name) for r in results)
                for field in fields(Indicators)
            )
        )
        self.misses = joined(r.misses for r in results)
        self.excuses = joined(_TRUSTED_ERROR * r.own_error + _DIGITS * r.scale for r in results)
        self.starts = np.cumsum([0] + [len(r.misses) for r in results[:-1]])
        self.prices = np.array([_PRICE_IF_WARNED if r.warned else _PRICE for r in results])

    def loss(self, factors):
        reach = budget(self.indicators, factors).systematic + self.excuses
        sizes = np.log(np.maximum.reduceat(reach, self.starts))
        beyond = np.log(np.maximum.reduceat(self.misses / reach, self.starts) + 1e-300)
        return sizes.sum() + self.prices @ np.logaddexp(0, 10 * beyond) / 10

    def needs(self, factors, indicators=None):
        """For each problem without a warning, the factor on its bars that would cover it."""
        bars = np.maximum(budget(indicators or self.indicators, factors).systematic, 1e-300)
        each = np.maximum.reduceat((self.misses - self.excuses) / bars, self.starts)
        found = {}
        for result, need in zip(self.results, each, strict=True):
            if not result.warned:
                found[result.number] = max(found.get(result.number, 0), need)
        return list(found.values())


def fitted(table):
    def at(shifts):
        values = {n: getattr(PRIOR, n) * np.exp(s) for n, s in zip(_FITTED, shifts, strict=True)}
        return replace(PRIOR, **values)

    def cost(shifts):
        return table.loss(at(shifts)) + _PRIOR_WEIGHT * np.sum((shifts / _SPREADS) ** 2)

    return at(minimize(cost, np.zeros(len(_FITTED)), method="L-BFGS-B").x)


def margin(results):
    """By cross-validation."""
    needs = []
    for fold in range(_FOLDS):
        left_out, kept = (
            Table([r for r in results if (r.number // 2 % _FOLDS == fold) == out])
            for out in (True, False)
        )
        needs += left_out.needs(fitted(kept))
    return max(float(np.quantile(needs, _COVERED, method="higher")), 1.0)


def alone(table, factors):
    """The least factor with which the misfit covers as much without the change between sizes."""
    indicators = replace(table.indicators, change=np.nan * table.indicators.change)
    for trial in 1.1 ** np.arange(50):
        if np.quantile(table.needs(replace(factors, alone=trial), indicators), _COVERED) <= 1:
            break
    return float(trial)


def calibrated(results):
    table = Table(results)
    factors = replace(fitted(table), margin=margin(results))
    return replace(factors, alone=alone(table, factors))


def source(by_kind):
    """A table with a row for each factor, and a column for each kind of bath."""
    titles = [f'"{kind}"' for kind in by_kind]
    rows = []
    for field in fields(Factors):
        values = [float(f"{getattr(own, field.name):.3g}") for own in by_kind.values()]
        cells = [f"{value:>{len(title)}}" for value, title in zip(values, titles, strict=True)]
        rows.append(f'    "{field.name}":'.ljust(_NAME_WIDTH) + f"({','.join(cells)}),")
    header = " " * (_NAME_WIDTH - len("_KINDS = ")) + f"({','.join(titles)})"
    return _SOURCE.format(header=header, rows="\n".join(rows))


def results_of(kind, half, folder, workers=2):
    Path(folder).mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(workers) as pool:
        tasks = [pool.submit(comparisons, kind, n, folder) for n in numbers(kind, half)]
        return [result for task in tasks for result in task.result()]


def main(folder="build/calibration"):
    by_kind = {kind: calibrated(results_of(kind, "tuning", folder)) for kind in KINDS}
    Path(factors_module.__file__).write_text(source(by_kind), "utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
