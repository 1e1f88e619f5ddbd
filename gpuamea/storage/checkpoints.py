"""A stage's state in a file. Columns travel in chunks, by trajectory number, so the file depends on
no backend, tiling or rank. The layout is described in docs/formats.md."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from gpuamea.arrays import Array
from gpuamea.storage.hdf5 import Group, read_tree, reading, write_tree
from gpuamea.trajectories.batch import Batch
from gpuamea.trajectories.stage import Stage
from gpuamea.trees import from_tree, to_tree

_CHUNK_BYTES = 2**26


@dataclass(frozen=True)
class _Rows:
    """One array with a row per trajectory, and how a rank gets and sets its own rows."""

    name: str
    get: Callable[[slice], Array]
    put: Callable[[slice, Array], None]


def _arrays(stage: Stage) -> Iterator[_Rows]:
    for name, batch in stage.sampler.batches.items():
        yield _Rows(f"{name}/table", partial(_table, batch), partial(_update, batch))
        yield _Rows(f"{name}/states", batch.export_states, batch.import_states)
    backend, records = stage.sampler.recording.backend, stage.sampler.recording.job["records"]
    yield _Rows(
        "records",
        lambda rows: backend.download(records[rows]),
        lambda rows, new: backend.overwrite(records[rows], new),
    )


def _table(batch: Batch, rows: slice) -> Array:
    return batch.read_table()[rows]


def _update(batch: Batch, rows: slice, table: Array) -> None:
    batch.update(rows, **{name: table[name] for name in table.dtype.names or ()})


def _chunks(stage: Stage, rows: _Rows) -> Iterator[tuple[slice, slice]]:
    """Each chunk's trajectories, and which of this rank's columns lie in it."""
    empty, own = rows.get(slice(0, 0)), stage.sampler.stream.numbers
    size = max(1, _CHUNK_BYTES // (empty.itemsize * int(np.prod(empty.shape[1:]))))
    for first in range(0, stage.trajectories, size):
        ends = first, min(first + size, stage.trajectories)
        yield slice(*ends), slice(*(min(max(end - own.start, 0), len(own)) for end in ends))


def gather_state(stage: Stage) -> Iterator[tuple[str, slice, Array]]:
    """Yields the chunks on the root. All ranks must run it to its end."""
    for rows in _arrays(stage):
        for numbers, columns in _chunks(stage, rows):
            if parts := stage.ranks.gather(rows.get(columns)):
                yield rows.name, numbers, np.concatenate(parts)


def write_state(parent: Group, stage: Stage, chunks: Iterator[tuple[str, slice, Array]]) -> None:
    sampler = stage.sampler
    described = {
        "tally": stage.tally,
        "epoch": sampler.epoch,
        "basis": sampler.plan.basis,
        "energy_scale": sampler.scale,
        "sample_step": stage.measurement.sample_step,
    }
    write_tree(parent, "state", to_tree(described))
    group = parent["state"]
    for name, numbers, values in chunks:
        if name not in group:
            shape = values.shape[1:]
            per_chunk = int(np.clip(2**20 // values[0].nbytes, 1, stage.trajectories))
            group.create_dataset(
                name,
                (stage.trajectories, *shape),
                values.dtype,
                chunks=(per_chunk, *shape),
                fletcher32=True,
            )
        if name != "records" or values.any():
            group[name][numbers] = values


def stored_basis(path: Path, name: str) -> Array | None:
    with reading(path) as file:
        key = f"stages/{name}/state/basis"
        return np.asarray(read_tree(file[key])) if key in file else None


def restore_state(path: Path, name: str, stage: Stage, seconds: float) -> None:
    """Fills the batches of a new stage. Only the root opens the file."""
    ranks, prefix = stage.ranks, f"stages/{name}/state"

    def read(key: str, numbers: slice | None = None) -> Any:
        with reading(path) as file:
            node = file[f"{prefix}/{key}"]
            return from_tree(read_tree(node)) if numbers is None else node[numbers]

    own = stage.sampler.stream.numbers
    for rows in _arrays(stage):
        for numbers, columns in _chunks(stage, rows):
            values = ranks.from_root(partial(read, rows.name, numbers))
            if columns.stop > columns.start:
                first = own.start + columns.start - numbers.start
                rows.put(columns, values[first : first + columns.stop - columns.start])
    tallies = []
    ranks.from_root(lambda: tallies.append(read("tally")))
    stage.restore(tallies[0] if tallies else None, ranks.from_root(partial(read, "epoch")), seconds)
