"""What makes a header doubtful, whether its table holds numbers or matrices."""

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.io.inputs.columns import Table
from gpuamea.io.inputs.evidence import Doubt, distribution_role
from gpuamea.io.inputs.headers import Column, mentions_pi
from gpuamea.io.inputs.imaginary_axis import REMEDY

DISTRIBUTIONS = {"f", "keldysh"}
SAME_SPECTRUM = 1e-4  # of the peak; two columns of one spectrum differ by their printed digits


def are_alike(values: Array, others: Array) -> bool:
    peak = np.nanmax(np.abs(values))
    return bool(np.allclose(values, others, 0, SAME_SPECTRUM * peak, equal_nan=True))


def check_axis(table: Table, header: list[Column] | None) -> None:
    for column in header or ():
        if column.role == "imaginary axis":
            meaning = "which stands for imaginary time or Matsubara frequencies"
            raise table.fault(f"the header has {column.name!r}, {meaning}; {REMEDY}")


def check_pi(table: Table) -> None:
    """For a header that does not name the columns of Δ."""
    if mentions_pi(table):
        raise Doubt(
            "the header mentions a factor of π, but does not say for which column (gamma/pi "
            "says so)"
        )


def check_units(omega: Column, spectrum: Column) -> None:
    if len({omega.unit, spectrum.unit} - {""}) > 1:
        raise Doubt(f"ω is in {omega.unit} but Γ in {spectrum.unit}, and they need one unit")


def check_unnamed(table: Table, header: list[Column], gamma: Array) -> None:
    """A column whose name means nothing to us is left out, unless it may be the distribution."""
    roles = [column.role for column in header]
    if DISTRIBUTIONS & set(roles) or not np.isfinite(gamma).all():
        return
    order = np.argsort(table.values[:, roles.index("omega")])
    for column, values in zip(header, table.values[order].T, strict=True):
        signed = (values, -values) if column.role in ("", "?") else ()
        if any(distribution_role(gamma[order], own) for own in signed):
            raise Doubt(f"the column {column.name!r} looks like a distribution or Δ^K")
