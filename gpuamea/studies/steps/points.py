"""The results of a sweep's points, gathered into arrays as they finish."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.messages import Warnings
from gpuamea.base.serialisation import stored

_NUMBER = re.compile(r"[-+−]?\d[\d.e+-]*")


@dataclass(frozen=True)
class Point:
    values: dict[str, Array] = field(default_factory=dict)
    warnings: Warnings = ()
    notes: tuple[str, ...] = ()
    method: str | None = None
    excitations: int | None = None
    failure: str | None = None
    signed: bool = False


@stored("points")
@dataclass(eq=False)
class Points:
    """Arrays are [point, ...]. Of the failures, warnings and notes that differ only in numbers,
    `remarks` keeps one: which of the three it is, its text at its first point, and where it came.
    """

    finished: Array
    failed: Array
    tolerance: float | None
    values: dict[str, Array] = field(default_factory=dict)
    remarks: tuple[dict[str, Any], ...] = ()
    methods: tuple[str, ...] = ()
    excitations: int = 0
    signed: bool = False

    @staticmethod
    def empty(count: int, tolerance: float | None) -> "Points":
        return Points(np.zeros(count, bool), np.zeros(count, bool), tolerance)

    def waiting(self, tolerance: float | None) -> list[int]:
        """With another tolerance, all are solved again."""
        if tolerance != self.tolerance:
            self.tolerance, self.finished[:] = tolerance, False
        return [int(number) for number in np.flatnonzero(~self.finished)]

    def add(self, number: int, point: Point) -> None:
        self.finished[number], self.failed[number] = True, point.failure is not None
        for name, value in point.values.items():
            if name not in self.values:
                self.values[name] = np.full((len(self.finished), *value.shape), np.nan, value.dtype)
            self.values[name][number] = value
        self.methods = tuple(sorted({*self.methods, *filter(None, [point.method])}))
        self.excitations = max(self.excitations, point.excitations or 0)
        self.signed |= point.signed
        for remark in self.remarks:
            remark["points"][number] = False
        categories = {
            "failure": filter(None, [point.failure]),
            "warning": point.warnings,
            "note": point.notes,
        }
        for category, texts in categories.items():
            for text in texts:
                self._remark(number, category, text)

    def _remark(self, number: int, category: str, text: str) -> None:
        alike = (r for r in self.remarks if _NUMBER.sub("", r["text"]) == _NUMBER.sub("", text))
        if (remark := next(alike, None)) is None:
            remark = {"kind": category, "points": np.zeros_like(self.finished)}
            self.remarks += (remark,)
        if not remark["points"][:number].any():
            remark["text"] = text
        remark["points"][number] = True

    def said(self, category: str) -> list[tuple[int, int, str]]:
        """The first point of each remark, how many have it, and its text."""
        return sorted(
            (int(remark["points"].argmax()), int(remark["points"].sum()), remark["text"])
            for remark in self.remarks
            if remark["kind"] == category and remark["points"].any()
        )

    def flagged(self) -> Array:
        """The points that have a warning."""
        rows = [remark["points"] for remark in self.remarks if remark["kind"] == "warning"]
        return np.asarray(np.any([np.zeros_like(self.finished), *rows], axis=0))
