"""The kernels on thread blocks, through CuPy."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.solvers.trajectories.backends.base import DeviceArray, Engine, Job
from gpuamea.solvers.trajectories.backends.engines import FusedEngine, Launcher, Shape, StagedEngine
from gpuamea.solvers.trajectories.fock.operators import OperatorSet
from gpuamea.solvers.trajectories.fock.patterns import entry_count

_MOST_PARTS = 32
_ROWS_PER_THREAD, _BLOCK_SIZES = 4, (32, 256)  # by judgement; a block is at least a warp
_THREADS_PER_PROCESSOR = 512  # that the budget of registers lets run at once
_FIXED_SHARED_BYTES = 7808  # as in kernels/cuda/entry.cu
_MOST_SHARED_BYTES = 47 * 1024
_RESERVED_SHARED_BYTES = 1024  # that the driver keeps of each block's


def block_size(rows: int) -> int:
    return int(np.clip(1 << max(rows // _ROWS_PER_THREAD, 1).bit_length(), *_BLOCK_SIZES))


class CudaBackend(Launcher):
    name = "cuda"
    slice_height = 32
    entry_run = 4
    vector_gap = 0  # so that each vector begins a line
    lanes = 1
    rows_per_part = 8192  # at least, for each block of a team of several
    sharers = 1  # ranks on this card

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> DeviceArray:
        return self.cupy.zeros(shape, dtype)

    def upload(self, array: Array) -> DeviceArray:
        """Not by `asarray`, which stages it in pinned host memory, rounds that up and keeps it."""
        on_device = self.zeros(array.shape, array.dtype)
        self.overwrite(on_device, array)
        return on_device

    def download(self, array: DeviceArray) -> Array:
        return np.asarray(array.get())

    def overwrite(self, array: DeviceArray, values: Array) -> None:
        array.set(np.ascontiguousarray(values, array.dtype))

    def address(self, array: DeviceArray) -> int:
        if not isinstance(array, self.cupy.ndarray):
            raise TypeError("a kernel was given an array on the host")
        return int(array.data.ptr)

    def free_memory(self) -> int:
        self.cupy.get_default_memory_pool().free_all_blocks()
        return int(self.cupy.cuda.runtime.memGetInfo()[0])

    def sharing(self, node_size: int) -> int:
        return self.sharers

    def operator_memory(self, plan: OperatorSet) -> int:
        entries = entry_count(plan.operators[0].terms, plan.dynamics.system.modes)
        return plan.memory + entries * (4 + self.complex.itemsize) * self.staged

    def scratch(self, rows: int, probes: int, sums: int, vectors: int) -> tuple[int, int]:
        """As much as shared memory holds, but no more than the block's threads can use."""
        room = self._shared_rows
        fitting = ((room - sums) // probes - 1) // self.slice_height * self.slice_height
        chunk = int(np.clip(fitting, self.slice_height, block_size(rows)))
        basis = np.clip(room, vectors * (self.slice_height + 1), vectors * (block_size(rows) + 1))
        return chunk, max(probes * (chunk + 1) + sums, int(basis))

    def product_rows(self, products: int) -> int:
        """At most one for each thread of a warp. If shared memory holds only a few, the scratch
        goes to global memory. An even number keeps the products in different banks."""
        fitting = (self._shared_rows // max(products, 1) - 2) // 2 * 2
        return min(fitting, self.slice_height) if fitting >= 4 else self.slice_height

    @property
    def _shared_rows(self) -> int:
        return (_MOST_SHARED_BYTES - _FIXED_SHARED_BYTES) // self.complex.itemsize

    def resident_blocks(self, threads: int, shared: int = _MOST_SHARED_BYTES) -> int:
        """How many the card runs at once."""
        taken = shared + _RESERVED_SHARED_BYTES
        by_memory = self.properties["sharedMemPerMultiprocessor"] // taken
        by_registers = _THREADS_PER_PROCESSOR // threads
        return int(self.properties["multiProcessorCount"] * min(by_memory, by_registers))

    def parts(self, rows: int) -> int:
        """Blocks for one trajectory. The card limits them only if it is very small."""
        if self.staged or not self.properties["cooperativeLaunch"]:
            return 1
        most = min(rows // self.rows_per_part, _MOST_PARTS, self.resident_blocks(block_size(rows)))
        return 1 << max(most.bit_length() - 1, 0)

    def filling(self, rows: int) -> int:
        threads = block_size(rows)
        shared = min(_FIXED_SHARED_BYTES + 256 * threads, _MOST_SHARED_BYTES)
        shared = shared if self.parts(rows) == 1 else _MOST_SHARED_BYTES
        return self.resident_blocks(threads, shared) // self.parts(rows)

    def teams(self, trajectories: int, rows: int) -> int:
        return trajectories if self.staged else min(trajectories, self.filling(rows))

    def bind(self, job: Job, host: Mapping[str, Any]) -> Engine:
        rows = int(np.diff(host["sector_start"]).max())
        shared = _FIXED_SHARED_BYTES + job["scratch_rows"] * self.complex.itemsize
        fits = shared <= _MOST_SHARED_BYTES
        teams = self.teams(job["trajectories"], rows)
        shared = shared if fits else _FIXED_SHARED_BYTES
        shape = Shape(teams, self.parts(rows), block_size(rows), shared)
        job["team_parts"] = shape.parts
        job["tickets"] = self.zeros((1 + teams,), np.dtype(np.uint32))
        job["turns"] = self.zeros((job["trajectories"],), np.dtype(np.uint32))
        if job["overlap_rows"]:
            job["overlaps"] = self.zeros((shape.blocks, job["overlap_rows"]), self.complex)
        if not fits:
            job["scratch"] = self.zeros((shape.blocks, job["scratch_rows"]), self.complex)
        if shape.parts > 1:
            job["arrivals"] = self.zeros((shape.blocks,), np.dtype(np.int64))
            job["exchange"] = self.zeros((shape.blocks, job["exchange_size"]), self.real)
        if self.staged:
            return StagedEngine(self, job, shape, host)
        return FusedEngine(self, job, shape)

    def bandwidth(self, size: int = 2**28) -> float:
        """Bytes a second, read and written, in a plain copy of that size."""
        count, seconds = size // self.complex.itemsize, []
        source, target = (self.zeros((count,), self.complex) for _ in range(2))
        blocks = 8 * self.resident_blocks(256)
        for _ in range(5):
            self.cupy.cuda.runtime.deviceSynchronize()
            began = time.perf_counter()
            self.launch("copy_vector", blocks, 256, source, target, np.int64(count))
            self.cupy.cuda.runtime.deviceSynchronize()
            seconds.append(time.perf_counter() - began)
        return 2 * size / min(seconds)

    def sum_groups(self, records: DeviceArray, starts: Array) -> Array:
        totals = self.zeros((len(starts) - 1, *records.shape[1:]), records.dtype)
        width = np.int64(np.prod(records.shape[1:]))
        on_device = self.upload(starts.astype(np.int64))
        self.launch("sum_groups", len(starts) - 1, 256, records, on_device, width, totals)
        return self.download(totals)
