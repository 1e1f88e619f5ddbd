"""The steps that one lane takes in a pass: see kernels/ci/plan.hpp.

A lane loads its row or column of some matrices into a workspace, applies ladders there, and stores
the results. What several routes do first is done once, and so is what they do last.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.solvers.ci.product.routes import Route, Rung
from gpuamea.solvers.ci.states.space import Counts, Half, Label
from gpuamea.solvers.ci.states.strings import links

ROW_PADDING = 8
_LOAD, _STORE, _LADDER, _ADD_LADDER = range(4)


class Program(NamedTuple):
    first_step: int
    end_step: int
    lanes: int
    lanes_are_rows: int
    workspace: int


class Step(NamedTuple):
    action: int
    to: int = 0
    source: int = 0
    outer: int = 1
    inner: int = 1
    to_strings: int = 1
    from_strings: int = 1
    links_per_string: int = 0
    first_link: int = 0
    first_weight: int = 0
    row_stride: int = 0


class Matrix(NamedTuple):
    """In the arena."""

    start: int
    row_stride: int


def padded(count: int) -> int:
    return -(-count // ROW_PADDING) * ROW_PADDING


class Links:
    """The tables of all ladders in a plan. `run` is a third of a row of weights."""

    def __init__(self, run: int) -> None:
        self.run, self._tables, self._size = run, [np.zeros((1, 2), np.int32)], 1
        self._found: dict[tuple[int, int, int], tuple[int, int]] = {}

    def find(self, orbitals: int, count: int, step: int) -> tuple[int, int]:
        """The number of links to each string, and the first. The very first only scales."""
        if (key := (orbitals, count, step)) not in self._found:
            sources, moved, negative = links(*key)
            table = np.stack([sources, moved + self.run * negative], axis=-1).reshape(-1, 2)
            self._found[key] = sources.shape[1], self._size
            self._tables.append(table.astype(np.int32))
            self._size += len(table)
        return self._found[key]

    def table(self) -> Array:
        return np.vstack(self._tables)


@dataclass
class Junction:
    """Where routes meet that end in the same rungs."""

    routes: list[Route] = field(default_factory=list)  # whose bridges end here
    feeders: dict[Rung, "Junction"] = field(default_factory=dict)


def junctions(routes: Iterable[Route]) -> dict[int, Junction]:
    """The last one before each slot."""
    last: dict[int, Junction] = defaultdict(Junction)
    for route in routes:
        junction = last[route.to]
        for rung in route.after:
            junction = junction.feeders.setdefault(rung, Junction())
        junction.routes.append(route)
    return last


@dataclass(eq=False)
class _Buffer:
    """A stretch of the workspace. It gets its place once all its uses are known."""

    size: int
    last_use: int = -1
    start: int = -1


_Place = tuple[_Buffer, int]


class ProgramWriter:
    """`inputs` are the matrices that it can load, by their slot and their label in this `half`.
    With `odd_lanes`, each ladder has to pass an odd number of excitations in the other half."""

    def __init__(
        self, half: Half, inputs: Mapping[tuple[int, Label], Matrix], odd_lanes: bool, links: Links
    ) -> None:
        self.half, self.inputs, self.odd_lanes, self.links = half, inputs, odd_lanes, links
        self._steps: list[tuple[Step, _Place | None, _Place | None]] = []
        self._loaded: dict[tuple[int, Label], _Buffer] = {}
        self._lowered: dict[tuple[int, tuple[Rung, ...], Counts], _Place | None] = {}

    def write(self, junction: Junction, label: Label, matrix: Matrix, adds: bool) -> None:
        """All that reaches a slot with this label, to the `matrix`."""
        size = self.half.size(label)
        buffer = self._load(matrix, size) if adds else _Buffer(padded(size))
        for counts, start in self.half.blocks(label).items():
            if not self._gather(junction, counts, (buffer, start), adds):
                zeros = Step(_LADDER, inner=math.prod(self.half.shape(counts)))
                self._emit(zeros, (buffer, start), (buffer, start))
        store = Step(_STORE, to=matrix.start, inner=size, row_stride=matrix.row_stride)
        self._emit(store, None, (buffer, 0))

    def _gather(self, junction: Junction, counts: Counts, to: _Place, adds: bool) -> bool:
        """One block of what reaches a junction. Returns whether the place holds anything now."""
        for rung, feeder in junction.feeders.items():
            earlier = _before(counts, rung)
            if size := math.prod(self.half.shape(earlier)):
                place = _Buffer(size), 0
                if self._gather(feeder, earlier, place, False):
                    self._climb(rung, counts, to, place, adds)
                    adds = True
        for route in junction.routes:
            if source := self._lower(route.source, route.before, _before(counts, route.bridge)):
                self._climb(route.bridge, counts, to, source, adds)
                adds = True
        return adds

    def _lower(self, slot: int, rungs: tuple[Rung, ...], counts: Counts) -> _Place | None:
        """One block of what the rungs make of a slot, unless it vanishes."""
        key = slot, rungs, counts
        if key in self._lowered:
            return self._lowered[key]
        size, place = math.prod(self.half.shape(counts)), None
        if size and not rungs:
            place = self._input(slot, counts)
        elif size and (source := self._lower(slot, rungs[1:], _before(counts, rungs[0]))):
            place = _Buffer(size), 0
            self._climb(rungs[0], counts, place, source, False)
        self._lowered[key] = place
        return place

    def _input(self, slot: int, counts: Counts) -> _Place | None:
        label = self.half.label(counts)
        if (slot, label) not in self.inputs:
            return None
        if (slot, label) not in self._loaded:
            self._loaded[slot, label] = self._load(self.inputs[slot, label], self.half.size(label))
        return self._loaded[slot, label], self.half.blocks(label)[counts]

    def _load(self, matrix: Matrix, size: int) -> _Buffer:
        buffer = _Buffer(padded(size))
        load = Step(_LOAD, source=matrix.start, inner=size, row_stride=matrix.row_stride)
        self._emit(load, (buffer, 0), None)
        return buffer

    def _climb(self, rung: Rung, counts: Counts, to: _Place, source: _Place, adds: bool) -> None:
        """One ladder, which ends in the block with these counts."""
        action, shape = _ADD_LADDER if adds else _LADDER, self.half.shape(counts)
        (axis, step, row), run = rung, self.links.run
        if not step:
            scale = Step(action, 0, 0, 1, math.prod(shape), 1, 1, 1, 0, 3 * run * row)
            self._emit(scale, to, source)
            return
        orbitals, negative = (
            self.half.kinds[axis].orbitals,
            (sum(counts[:axis]) + self.odd_lanes) % 2,
        )
        outer, inner = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
        strings = shape[axis], math.comb(orbitals, counts[axis] - step)
        table = self.links.find(orbitals, counts[axis], step)
        ladder = Step(action, 0, 0, outer, inner, *strings, *table, (3 * row + negative) * run)
        self._emit(ladder, to, source)

    def _emit(self, step: Step, to: _Place | None, source: _Place | None) -> None:
        for buffer, _ in filter(None, (to, source)):
            buffer.last_use = len(self._steps)
        self._steps.append((step, to, source))

    def finish(self) -> tuple[list[tuple[int, ...]], int]:
        """Its steps, and the size of its workspace. A buffer takes the first gap that it fits."""
        live: list[_Buffer] = []
        steps: list[tuple[int, ...]] = []
        workspace = 0
        for number, (step, to, source) in enumerate(self._steps):
            if to and to[0].start < 0:
                live = [buffer for buffer in live if buffer.last_use >= number]
                _place_in_gap(to[0], live)
                workspace = max(workspace, to[0].start + to[0].size)
            written = to[0].start + to[1] if to else step.to
            read = source[0].start + source[1] if source else step.source
            steps.append((step.action, written, read, *step[3:]))
        return steps, workspace


def _place_in_gap(new: _Buffer, live: list[_Buffer]) -> None:
    """The list stays in the order of the workspace."""
    new.start, place = 0, 0
    for buffer in live:
        if buffer.start - new.start >= new.size:
            break
        new.start, place = buffer.start + buffer.size, place + 1
    live.insert(place, new)


def _before(counts: Counts, rung: Rung) -> Counts:
    return (*counts[: rung.axis], counts[rung.axis] - rung.step, *counts[rung.axis + 1 :])
