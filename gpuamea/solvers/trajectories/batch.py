"""All trajectories of a rank: one matrix of amplitudes on the backend, and a table beside it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.solvers.trajectories.backends.base import Allowance, Backend, Job, trajectory_dtype
from gpuamea.solvers.trajectories.fock.operators import OperatorSet, build_operators
from gpuamea.solvers.trajectories.philox import uniforms

KRYLOV_SIZE = 14
# By judgement: the fewest Krylov vectors, and how many a digit of the tolerance takes.
_LEAST_KRYLOV_SIZE, _VECTORS_PER_DIGIT = 7, 2.4
_ROW_PADDING = 8  # the CPU's transposes move this many rows at a time


@dataclass(frozen=True)
class Component:
    """One part of a multi-state: an operator (−1 for none) times the parent's state."""

    operator: int = -1
    charge: int = 0
    shift: int = 0


@dataclass(frozen=True)
class Stream:
    """Names the random numbers of a batch; its trajectories have the `numbers`."""

    seed: int
    index: int
    numbers: range


def layout(plan: OperatorSet, backend: Backend, components: int) -> dict[str, int]:
    """The sizes of a column and of a team's memory, in rows. See Tile in kernels/tile.hpp."""
    rows = -(-plan.largest_sector // _ROW_PADDING) * _ROW_PADDING
    stride = components * rows + backend.vector_gap
    probes, sums = max(*plan.probe_counts, plan.density_count), max(plan.probe_counts) ** 2
    sums = max(sums, probes + plan.commutator_operators.shape[1])
    chunk, scratch = backend.scratch(rows, probes, sums, KRYLOV_SIZE + 1)
    sets = plan.controls.sets if plan.controls and components == 1 else []
    products = max((own.count for own in sets), default=0)
    overlaps = max((own.overlaps for own in sets), default=0)
    product_rows = backend.product_rows(products)
    # Each product has a row of padding, and room for its mask.
    scratch = max(scratch, products * (product_rows + 2))
    return {
        "components": components,
        "component_rows": rows,
        "vectors": KRYLOV_SIZE + 2,
        "component_stride": rows,
        "vector_stride": stride,
        "chunk_rows": chunk,
        "product_rows": product_rows,
        "scratch_rows": scratch,
        "overlap_rows": overlaps,
        "workspace_stride": (KRYLOV_SIZE + 2) * stride + overlaps + scratch,
        "exchange_size": 2 * max(sums, (KRYLOV_SIZE + 1) ** 2),
    }


class PlacedOperators:
    """A run's operators, built and put on a backend. Batches share them."""

    def __init__(self, plan: OperatorSet, backend: Backend) -> None:
        self.sectors, self.host = build_operators(plan, backend.packing(plan.largest_sector))
        self.plan = plan
        self.backend = backend
        self.fields = backend.place(self.host)


class Batch:
    """Times in the table and the job are in units of the inverse energy scale."""

    def __init__(
        self,
        operators: PlacedOperators,
        stream: Stream,
        components: Sequence[Component] = (Component(),),
    ) -> None:
        backend, sectors = operators.backend, operators.sectors
        self.operators = operators
        self.backend = backend
        self.stream = stream
        self.size = len(stream.numbers)
        sizes = layout(operators.plan, backend, len(components))
        self._component_sector = np.stack(
            [sectors.shifted(c.charge, c.shift) for c in components], axis=1
        )
        states = self.size, len(components), sizes["component_rows"]
        words = trajectory_dtype().itemsize // 8  # of a trajectory's line in the table
        described = {
            "component_sector": self._component_sector,
            "component_shift": np.array([component.shift for component in components]),
            "component_charge": np.array([component.charge for component in components]),
            "preparation": np.array([component.operator for component in components]),
        }
        self.job: Job = {
            **operators.fields,
            **sizes,
            **backend.place(described),
            "trajectories": self.size,
            "states": backend.zeros(states, backend.complex),
            "table": backend.zeros((self.size, words), np.dtype(np.int64)),
            "seed": stream.seed,
            "stream": stream.index,
            "first_trajectory": stream.numbers.start,
            "samples_per_slot": 1,
        }
        self._engine = backend.bind(self.job, {**operators.host, **described})

    def set_accuracy(self, krylov_tolerance: float) -> None:
        """A tile waits for its longest step, so the Krylov space is only as large as most need."""
        needed = 2 - _VECTORS_PER_DIGIT * np.log10(krylov_tolerance)
        size = int(np.clip(needed, _LEAST_KRYLOV_SIZE, KRYLOV_SIZE))
        self.job |= {"krylov_tolerance": krylov_tolerance, "krylov_size": size}

    def read_table(self) -> Array:
        return self.backend.download(self.job["table"]).view(trajectory_dtype())[:, 0]

    def update(self, which: Array | slice = slice(None), **fields: Any) -> None:
        table = self.read_table()
        for name, value in fields.items():
            table[name][which] = value
        words = np.ascontiguousarray(table).view(np.int64).reshape(self.job["table"].shape)
        self.backend.overwrite(self.job["table"], words)

    def allocate_records(self, slots: int, record_size: int) -> None:
        records = self.backend.zeros((self.size, slots, record_size), np.dtype(np.float64))
        self.job |= {"slots": slots, "record_size": record_size, "records": records}

    def sum_records(self, group_starts: Array) -> Array:
        """[group, slot, entry]"""
        return self.backend.sum_groups(self.job["records"], group_starts)

    def clear_records(self) -> None:
        self.job["records"].fill(0)

    def advance(self, allowance: Allowance) -> int:
        """Runs each trajectory towards its `until`, and returns how many have work left."""
        return self._engine.advance(self.job, allowance) if self.size else 0

    def start_slater(self, creators: Array, occupied: Array) -> None:
        """Restarts each trajectory at time 0, with the operators that `occupied` marks applied to
        the vacuum. Random counters run on."""
        draws = self.read_table()["draws"]
        threshold = uniforms(self.stream.seed, self.stream.index, self.stream.numbers, draws)[1]
        self.update(
            sector=0,
            time=0,
            until=0,
            next_sample=0,
            weight=1,
            jump_threshold=-np.log(threshold),
            draws=draws + 1,
        )
        self.job["states"][:, 0, 0].fill(1)
        for creator, selected in zip(creators, occupied.T, strict=True):
            self._prepare(self, selected, self.backend.place({"preparation": np.array([creator])}))

    def branch(self, parents: "Batch", selected: Array) -> None:
        """Makes the selected columns multi-states of their parents' present states."""
        self._prepare(parents, selected, {})

    def _prepare(self, parents: "Batch", selected: Array, changes: Job) -> None:
        if selected.any():
            self.update(selected=selected)
            sources = {"parent_states": parents.job["states"], "parent_table": parents.job["table"]}
            self._engine.prepare(self.job | sources | changes)

    def export_states(self, columns: slice) -> Array:
        """[trajectory, component, amplitude], by ascending basis state and padded with zeros."""
        stored = self.backend.download(self.job["states"][columns])
        ordered = np.zeros((*stored.shape[:2], self.operators.plan.largest_sector), stored.dtype)
        for members, component, order in self._orders(columns):
            ordered[members, component, : len(order)] = stored[members, component][:, order]
        return ordered

    def import_states(self, columns: slice, ordered: Array) -> None:
        """The reverse of `export_states`. The table must be in place."""
        stored = np.zeros((*ordered.shape[:2], self.job["component_rows"]), self.backend.complex)
        for members, component, order in self._orders(columns):
            stored[members[:, None], component, order] = ordered[members, component, : len(order)]
        self.backend.overwrite(self.job["states"][columns], stored)

    def _orders(self, columns: slice) -> Iterator[tuple[Array, int, Array]]:
        """The live columns of each sector and component, and the rows that sort their states."""
        table = self.read_table()[columns]
        sectors = np.where(table["weight"] != 0, table["sector"], -1)
        for base in np.unique(sectors[sectors >= 0]):
            members = np.flatnonzero(sectors == base)
            for component, sector in enumerate(self._component_sector[base]):
                if sector >= 0:
                    yield members, component, np.argsort(self.operators.sectors.of(sector))
