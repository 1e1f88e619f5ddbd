"""The kernels in SIMD lanes, on threads."""

import copy
import mmap
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from gpuamea.base import kernels
from gpuamea.base.arrays import Array
from gpuamea.base.kernels import compiled
from gpuamea.base.limits import available_memory
from gpuamea.solvers.trajectories.backends.base import Allowance, Backend, Engine, Job

_HUGE_PAGE = 2 << 20
_CHUNK_ROWS = 32
_PRODUCT_ROWS = 64  # the bits of a mask
# Beyond so many rows, a tile's vectors for AVX-512 no longer fit in a cache of 32 MB. AVX2's, of
# half the size, are then quicker: equally so at 17 modes, and by 1.3 to 1.7 at 19.
_MOST_ROWS_OF_WIDE_TILES = 30_000


class CpuBackend(Backend):
    name = "cpu"
    slice_height = 4
    entry_run = 1
    vector_gap = 1  # so that the vectors fall on different cache sets

    def __init__(
        self, precision: str = "double", threads: int = 1, instruction_set: str | None = None
    ) -> None:
        super().__init__(precision)
        self.threads = threads
        self._asked = instruction_set or kernels.asked_instruction_set()
        self.instruction_set = kernels.instruction_set(self._asked)
        self.lanes = compiled().tile_width(self.instruction_set, self.single)
        self.description = f"{self.instruction_set}, {threads} thread{'s' if threads > 1 else ''}"
        self.work = np.zeros(4)  # lanes, steps, products, operations: see kernels/cpu/variant.hpp

    def fitted_to(self, largest_sector: int) -> "CpuBackend":
        too_wide = self.instruction_set == "x86-64-v4" and largest_sector > _MOST_ROWS_OF_WIDE_TILES
        if self._asked or not too_wide:
            return self
        narrow = copy.copy(self)
        narrow.instruction_set = "x86-64-v3"
        narrow.lanes = compiled().tile_width(narrow.instruction_set, self.single)
        return narrow

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        """Aligned for any vector, and on huge pages where the system has them."""
        size = int(np.prod(shape)) * dtype.itemsize
        memory = mmap.mmap(-1, size + _HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        if size >= _HUGE_PAGE // 4:
            with suppress(AttributeError, OSError):
                memory.madvise(mmap.MADV_HUGEPAGE)
        raw = np.frombuffer(memory, np.uint8)
        first = -raw.ctypes.data % _HUGE_PAGE
        return raw[first : first + size].view(dtype).reshape(shape)

    def upload(self, array: Array) -> Array:
        return array

    def download(self, array: Array) -> Array:
        return array.copy()

    def overwrite(self, array: Array, values: Array) -> None:
        array[...] = values

    def address(self, array: Array) -> int:
        return int(array.ctypes.data)

    def free_memory(self) -> int:
        return available_memory()

    def filling(self, rows: int) -> int:
        return self.threads * self.lanes

    def teams(self, trajectories: int, rows: int) -> int:
        return max(1, min(self.threads, -(-2 * trajectories // self.lanes)))

    def scratch(self, rows: int, probes: int, sums: int, vectors: int) -> tuple[int, int]:
        return _CHUNK_ROWS, probes * (_CHUNK_ROWS + 1) + sums

    def product_rows(self, products: int) -> int:
        return _PRODUCT_ROWS

    def bind(self, job: Job, host: Mapping[str, Any]) -> Engine:
        return _CpuEngine(self, job)

    def sum_groups(self, records: Array, starts: Array) -> Array:
        sums = records[starts[:-1]]
        for member in range(1, np.diff(starts).max(initial=0)):
            present = np.flatnonzero(np.diff(starts) > member)
            sums[present] += records[starts[present] + member]
        return sums


class _CpuEngine(Engine):
    def __init__(self, backend: CpuBackend, job: Job) -> None:
        self._backend = backend
        teams = backend.teams(job["trajectories"], job["component_rows"])
        shape = teams, job["workspace_stride"], backend.lanes
        self._workspace = backend.zeros(shape, backend.complex)

    def advance(self, job: Job, allowance: Allowance) -> int:
        return self._run(job, allowance, prepare=False)

    def prepare(self, job: Job) -> None:
        self._run(job, Allowance(), prepare=True)

    def _run(self, job: Job, allowance: Allowance, prepare: bool) -> int:
        backend = self._backend
        active, *work = compiled().run(
            backend.pack(job).tobytes(),
            backend.instruction_set,
            backend.single,
            prepare,
            backend.address(self._workspace),
            len(self._workspace),
            allowance.seconds,
            allowance.steps,
            allowance.least_active,
        )
        backend.work += work
        return int(active)
