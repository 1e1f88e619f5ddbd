"""The kernels on thread blocks, through CuPy."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpuamea.arrays import Array
from gpuamea.backends.base import Backend, Budget, DeviceArray, Engine, Job
from gpuamea.backends.cupy_api import INSTALL, KERNELS, first_line, kernel_source, load_cupy
from gpuamea.errors import GpuameaError
from gpuamea.fock.operators import OperatorSet
from gpuamea.fock.patterns import entry_count

# From this many rows on, memory holds too few trajectories to give every multiprocessor its own.
STAGED_FROM_ROWS = 200_000
_RECURRENCE_WORDS = 96  # as in kernels/cuda/entry.cu
_THREADS_PER_PROCESSOR = 512  # that the register budget lets run at once
# Steps times rows times trajectories; it keeps a launch short enough to interrupt.
_ROWS_PER_LAUNCH = 2**28


def block_size(rows: int) -> int:
    return int(np.clip(1 << max(rows // 4, 1).bit_length(), 32, 256))


class CudaBackend(Backend):
    name = "cuda"
    chunk_rows = 4096
    lanes = 1

    def __init__(self, precision: str = "double", matvec: str = "auto", node_rank: int = 0) -> None:
        super().__init__(precision)
        self.cupy, self.devices = load_cupy()
        self.matvec, self.device = matvec, node_rank % self.devices
        code, options = kernel_source(self.single)
        try:
            self.cupy.cuda.runtime.setDevice(self.device)
            properties = self.cupy.cuda.runtime.getDeviceProperties(self.device)
            module = self.cupy.RawModule(code=code, options=options)
            self._kernels = {name: module.get_function(name) for name in KERNELS}
        except Exception as error:  # CuPy's errors of compiler, driver and loader share no base
            raise GpuameaError(
                f"the CUDA kernels cannot be built for device {self.device} "
                f"({first_line(error)}); {INSTALL}"
            ) from None
        self._processors = int(properties["multiProcessorCount"])
        self.description = f"device {self.device}, {properties['name'].decode()}"

    def is_staged(self, rows: int) -> bool:
        return rows >= STAGED_FROM_ROWS if self.matvec == "auto" else self.matvec == "cupy"

    def launch(self, name: str, blocks: int, threads: int, *arguments: Any) -> None:
        if blocks > 0:  # CuPy would run an empty grid as one block
            self._kernels[name]((blocks,), (threads,), arguments)

    def zeros(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> DeviceArray:
        return self.cupy.zeros(shape, dtype)

    def upload(self, array: Array) -> DeviceArray:
        return self.cupy.asarray(array)

    def download(self, array: DeviceArray) -> Array:
        return np.asarray(array.get())

    def overwrite(self, array: DeviceArray, values: Array) -> None:
        array.set(np.ascontiguousarray(values, array.dtype))

    def address(self, array: DeviceArray) -> int:
        if not isinstance(array, self.cupy.ndarray):
            raise TypeError("a kernel was given an array on the host")
        return int(array.data.ptr)  # type: ignore[attr-defined]

    def free_memory(self) -> int:
        self.cupy.get_default_memory_pool().free_all_blocks()
        return int(self.cupy.cuda.runtime.memGetInfo()[0])

    def sharing(self, node_size: int) -> int:
        return len(range(self.device, max(node_size, self.device + 1), self.devices))

    def operator_memory(self, plan: OperatorSet) -> int:
        entries = entry_count(plan.operators[0].terms, plan.dynamics.system.modes)
        return plan.memory + 2 * entries * (4 + self.complex.itemsize) * self.is_staged(
            plan.largest_sector
        )

    def teams(self, trajectories: int, rows: int) -> int:
        if self.is_staged(rows):
            return trajectories
        return min(trajectories, self._processors * (_THREADS_PER_PROCESSOR // block_size(rows)))

    def bind(self, job: Job, host: Mapping[str, Any]) -> Engine:
        rows = int(np.diff(host["sector_start"]).max())
        return (
            _StagedEngine(self, job, rows, host)
            if self.is_staged(rows)
            else _FusedEngine(self, job, rows)
        )

    def sum_groups(self, records: DeviceArray, starts: Array) -> Array:
        totals = self.zeros((len(starts) - 1, *records.shape[1:]), records.dtype)
        width = np.int64(np.prod(records.shape[1:]))
        self.launch(
            "sum_groups",
            len(starts) - 1,
            256,
            records,
            self.upload(starts.astype(np.int64)),
            width,
            totals,
        )
        return self.download(totals)


class _FusedEngine(Engine):
    """A round is two launches and one read-back, of how many trajectories each sector has left."""

    def __init__(self, backend: CudaBackend, job: Job, rows: int) -> None:
        self.backend, self.threads = backend, block_size(rows)
        self.teams = backend.teams(job["trajectories"], rows)
        self.workspaces = backend.zeros((self.teams, job["workspace_rows"]), backend.complex)
        self.counts = backend.zeros((job["sectors"],), np.dtype(np.int32))
        self.order = backend.zeros((job["trajectories"],), np.dtype(np.int32))
        self.steps_per_round = int(
            np.clip(_ROWS_PER_LAUNCH // max(job["trajectories"] * job["vector_stride"], 1), 1, 32)
        )

    def prepare(self, job: Job) -> None:
        self.backend.launch(
            "prepare", self.teams, self.threads, self.backend.pack(job), self.workspaces
        )

    def advance(self, job: Job, budget: Budget) -> int:
        packed = self.backend.pack(job)
        deadline = time.monotonic() + budget.seconds
        steps = budget.steps
        while True:
            active = self.round(job, packed, min(steps, self.steps_per_round))
            steps -= self.steps_per_round
            if active < max(budget.least_active, 1) or steps <= 0 or time.monotonic() > deadline:
                return active

    def round(self, job: Job, packed: Array, steps: int) -> int:
        return int(self.run_and_count(packed, steps).sum())

    def run_and_count(self, packed: Array, steps: int) -> Array:
        self.backend.launch(
            "advance", self.teams, self.threads, packed, self.workspaces, np.int64(steps)
        )
        self.backend.launch(
            "census", self.counts.shape[0], self.threads, packed, self.counts, self.order
        )
        return self.backend.download(self.counts)


class _StagedEngine(_FusedEngine):
    """A round is one step, with a sparse product per sector, component and Krylov vector. Nothing
    is read back in between, so all products are made; the kernels mask columns that need no
    more."""

    def __init__(self, backend: CudaBackend, job: Job, rows: int, host: Mapping[str, Any]) -> None:
        super().__init__(backend, job, rows)
        self.steps_per_round = 1
        self.recurrences = backend.zeros((self.teams, _RECURRENCE_WORDS), backend.real)
        self.component_sector = host["component_sector"]
        self.hopping = [self._hopping(host, sector) for sector in range(job["sectors"])]
        self.waiting: Array | None = None

    def _hopping(self, host: Mapping[str, Any], sector: int) -> Any:
        """A sector's off-diagonal H_eff as a CuPy CSR matrix, or None where it is empty."""
        from cupyx.scipy.sparse import csr_matrix
        from scipy.sparse import csr_array

        first, last = host["sector_start"][sector : sector + 2].tolist()
        starts = host["row_start"][0, first : last + 1]
        entries, shape = slice(starts[0], starts[-1]), (last - first, last - first)
        if starts[0] == starts[-1]:
            return None
        data = host["values"][host["codes"][entries] // 2]
        columns = host["columns"][entries] // self.backend.words_per_row
        matrix = csr_array(
            (data.astype(self.backend.complex), columns, starts - starts[0]), shape=shape
        )
        matrix.sort_indices()
        parts = (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
        on_device = csr_matrix(tuple(map(self.backend.upload, parts)), shape=shape)
        on_device.has_canonical_format = True  # or CuPy would check it, and synchronise
        return on_device

    def advance(self, job: Job, budget: Budget) -> int:
        self.waiting = None  # the host may have changed the table
        return super().advance(job, budget)

    def round(self, job: Job, packed: Array, steps: int) -> int:
        counts = self.run_and_count(packed, 0) if self.waiting is None else self.waiting
        if active := int(counts.sum()) * steps:
            arguments = (
                active,
                self.threads,
                packed,
                self.workspaces,
                self.order,
                self.recurrences,
            )
            self.backend.launch("begin_staged", *arguments)
            for vector in range(job["krylov_size"]):
                self._multiply(job, counts, vector)
                self.backend.launch("extend_staged", *arguments)
            self.backend.launch("finish_staged", *arguments)
            counts = self.run_and_count(packed, 0)
        self.waiting = counts
        return int(counts.sum())

    def _multiply(self, job: Job, counts: Array, vector: int) -> None:
        ends = np.cumsum(counts).tolist()
        for base in np.flatnonzero(counts):
            members = slice(ends[base] - int(counts[base]), ends[base])
            for component, sector in enumerate(self.component_sector[base].tolist()):
                if sector < 0:
                    continue
                matrix = self.hopping[sector]
                rows = job["component_rows"] if matrix is None else matrix.shape[0]
                source = vector * job["vector_stride"] + component * job["component_rows"]
                result = source + job["vector_stride"]
                product = (
                    0
                    if matrix is None
                    else (matrix @ self.workspaces[members, source : source + rows].T).T
                )
                self.workspaces[members, result : result + rows] = product
