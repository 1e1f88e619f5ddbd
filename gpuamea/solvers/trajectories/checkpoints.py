"""A stage's state in HDF5 groups. Each rank writes a part: its own trajectories, in a form that
depends on no backend or tiling. The layout is described in docs/formats.md."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import InputError
from gpuamea.base.serialisation import to_tree
from gpuamea.io.archive.hdf5 import Group, reading, write_tree
from gpuamea.io.archive.states import Part
from gpuamea.solvers.trajectories.batch import Batch
from gpuamea.solvers.trajectories.stage import Stage

_CHUNK_BYTES = 2**26  # moved at a time, so that a save needs little more memory
_STORED_CHUNK_BYTES = 2**20  # of a chunk in the file; that is the size of HDF5's usual cache


@dataclass(frozen=True)
class _Rows:
    """One array with a row per trajectory, and how a rank gets and sets its own rows."""

    name: str
    get: Callable[[slice], Array]
    put: Callable[[slice, Array], None]

    def chunks(self, start: int, stop: int) -> Iterator[slice]:
        empty = self.get(slice(0, 0))
        size = max(1, _CHUNK_BYTES // (empty.itemsize * int(np.prod(empty.shape[1:]))))
        return (slice(first, min(first + size, stop)) for first in range(start, stop, size))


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


def write_part(parent: Group, stage: Stage) -> None:
    """As the group `state`."""
    sampler, own = stage.sampler, stage.sampler.stream.numbers
    common = {
        "tally": stage.tally,
        "epoch": sampler.epoch,
        "basis": sampler.plan.basis,
        "estimator": stage.measurement.estimator,
        "energy_scale": sampler.scale,
        "sample_step": stage.measurement.sample_step,
    }
    write_tree(parent, "state", to_tree(common if stage.ranks.is_root else {}))
    group = parent["state"]
    group.attrs["first_trajectory"] = own.start
    for rows in _arrays(stage):
        for columns in rows.chunks(0, len(own)):
            values = rows.get(columns)
            if rows.name not in group:
                per_chunk = int(np.clip(_STORED_CHUNK_BYTES // values[0].nbytes, 1, len(own)))
                shape, chunks = ((count, *values.shape[1:]) for count in (len(own), per_chunk))
                group.create_dataset(rows.name, shape, values.dtype, chunks=chunks, fletcher32=True)
            if rows.name != "records" or values.any():
                group[rows.name][columns] = values


def restore_state(parts: Sequence[Part], stage: Stage, seconds: float) -> None:
    """Fills the batches of a new stage. Each rank reads its own trajectories, wherever they lie."""
    ranks = stage.ranks
    tally = ranks.on_each(lambda: parts[0].read("tally") if ranks.is_root else None)
    epoch = ranks.from_root(lambda: parts[0].read("epoch"))
    stage.restore(tally, epoch, seconds)
    ranks.on_each(lambda: _read_own(parts, stage))


def _read_own(parts: Sequence[Part], stage: Stage) -> None:
    own, found = stage.sampler.stream.numbers, 0
    for part in parts:
        with reading(part.file) as file:
            group = file[part.group]
            first = int(group.attrs.get("first_trajectory", 0))
            start = max(first, own.start)
            stop = min(first + len(group.get("records", ())), own.stop)
            found += max(stop - start, 0)
            for rows in _arrays(stage):
                for numbers in rows.chunks(start, stop):
                    values = group[rows.name][numbers.start - first : numbers.stop - first]
                    rows.put(slice(numbers.start - own.start, numbers.stop - own.start), values)
    if found != len(own):
        raise InputError(f"the states in {parts[0].file} are incomplete; restore them from a copy")
