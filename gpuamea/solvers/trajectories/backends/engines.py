"""How kernels are launched on a GPU, and the two routes that take a batch through its steps."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.errors import GpuameaError
from gpuamea.solvers.trajectories.backends import cupy_api
from gpuamea.solvers.trajectories.backends.base import Allowance, Backend, DeviceArray, Engine, Job

_RECURRENCE_WORDS = 128  # as in kernels/cuda/entry.cu
# The work of a launch is its steps times rows times trajectories. The watchdog of a display ends a
# launch after 2 s. By estimate, the first takes 0.3 s on a small card; later ones go by the clock.
_FIRST_WORK, _MOST_WORK = 2**24, 2**28
_LAUNCH_SECONDS = 0.4
_LEAST_ROWS = 1024  # a step has a cost of its own, however few rows there are
_UUID_BYTES = 16  # CuPy may read on into the next field
_OLDEST = (7, 0)  # compute capability


class GridTooLarge(GpuameaError):
    """The card cannot run all blocks of a launch at the same time."""


class Launcher(Backend):
    """A backend that has opened a card, and built the kernels for it."""

    def __init__(self, precision: str = "double", matvec: str = "auto", node_rank: int = 0) -> None:
        super().__init__(precision)
        self.cupy, devices = cupy_api.load_cupy()
        self.staged, self.device = matvec == "cupy", node_rank % devices
        runtime, (code, options) = self.cupy.cuda.runtime, cupy_api.kernel_source(self.single)
        try:
            runtime.setDevice(self.device)
            self.properties = runtime.getDeviceProperties(self.device)
            self.description = f"device {self.device}, {self.properties['name'].decode()}"
            # The slices of one card (MIG) have one bus address, but each its own memory and UUID.
            uuid = bytes(self.properties.get("uuid", b""))[:_UUID_BYTES]
            self.identity = f"{runtime.deviceGetPCIBusId(self.device)} {uuid.hex()}"
            self._require_recent_card()
            module = self.cupy.RawModule(code=code, options=options)
            self._kernels = {name: module.get_function(name) for name in cupy_api.KERNELS}
        except GpuameaError:
            raise
        except Exception as error:  # CuPy's errors of compiler, driver and loader share no base
            raise GpuameaError(
                f"the CUDA kernels cannot be built for device {self.device} "
                f"({cupy_api.first_line(error)}); {cupy_api.INSTALL}"
            ) from None

    def _require_recent_card(self) -> None:
        capability = self.properties["major"], self.properties["minor"]
        needed = (7, 5) if self.cupy.cuda.runtime.runtimeGetVersion() >= 13000 else _OLDEST
        if capability < needed:
            remedy = 'install ".[cuda12]" instead' if capability >= _OLDEST else "use --device cpu"
            raise GpuameaError(
                f"{self.description} is too old: it has compute capability "
                f"{capability[0]}.{capability[1]}, and {needed[0]}.{needed[1]} is needed; {remedy}"
            )

    @cached_property
    def _cooperative(self) -> Any:
        code, options = cupy_api.kernel_source(self.single)
        return self.cupy.RawModule(code=code, options=options, enable_cooperative_groups=True)

    def launch(
        self,
        name: str,
        blocks: int,
        threads: int,
        *arguments: Any,
        shared: int = 0,
        together: bool = False,
    ) -> None:
        """With `together`, all blocks run at the same time, so they may wait for each other."""
        if blocks == 0:  # CuPy would run an empty grid as one block
            return
        if not together:
            self._kernels[name]((blocks,), (threads,), arguments, shared_mem=shared)
            return
        kernel = self._cooperative.get_function(name)
        try:
            # CuPy warns before it launches with fewer blocks, which would split a team.
            with warnings.catch_warnings(action="error", category=UserWarning):
                kernel((blocks,), (threads,), arguments, shared_mem=shared)
        except UserWarning:
            raise GridTooLarge(
                f"{self.description} cannot run {blocks} blocks at once; use --matvec cupy, or a "
                "card that is not shared"
            ) from None


@dataclass(frozen=True)
class Shape:
    """Of a launch: teams of blocks of threads, and each block's bytes of shared memory."""

    teams: int
    parts: int
    threads: int
    shared: int

    @property
    def blocks(self) -> int:
        return self.teams * self.parts


class FusedEngine(Engine):
    """A round takes all trajectories through some steps, in as few launches as stay short. One more
    launch and one read-back then tell how many trajectories each sector has left."""

    most_steps = 32  # of a round

    def __init__(self, backend: Launcher, job: Job, shape: Shape) -> None:
        self.backend, self.shape = backend, shape
        self.workspaces = self._workspaces(job)
        self.counts = backend.zeros((job["sectors"],), np.dtype(np.int32))
        self.order = backend.zeros((job["trajectories"],), np.dtype(np.int32))
        self._trajectories: int = job["trajectories"]
        self._rows: int = max(job["components"] * job["component_rows"], _LEAST_ROWS)
        self._work = _FIRST_WORK

    def _workspaces(self, job: Job) -> DeviceArray:
        job["workspace_stride"] = job["vectors"] * job["vector_stride"]
        return self.backend.zeros((self.shape.teams, job["workspace_stride"]), self.backend.complex)

    def _launch(self, name: str, teams: int, packed: Array, *arguments: Any) -> None:
        shape, given = self.shape, (packed, self.workspaces, *arguments)
        self.backend.launch(
            name,
            teams * shape.parts,
            shape.threads,
            *given,
            shared=shape.shared,
            together=shape.parts > 1,
        )

    def _per_launch(self, steps: int) -> int:
        """Trajectories; each team gets at least one."""
        teams = max(self.shape.teams, 1)
        return max(self._work // (self._rows * max(steps, 1) * teams), 1) * teams

    def _over_all(self, name: str, packed: Array, steps: int, *arguments: Any) -> None:
        first = 0
        while first < self._trajectories:
            last = min(first + self._per_launch(steps), self._trajectories)
            try:
                span = np.int32(first), np.int32(last)
                self._launch(name, self.shape.teams, packed, *span, *arguments)
                first = last
            except GridTooLarge:
                if self.shape.teams == 1:
                    raise
                self.shape = replace(self.shape, teams=3 * self.shape.teams // 4)

    def prepare(self, job: Job) -> None:
        self._over_all("prepare", self.backend.pack(job), 1)

    def advance(self, job: Job, allowance: Allowance) -> int:
        packed = self.backend.pack(job)
        deadline = time.monotonic() + allowance.seconds
        left = allowance.steps
        while True:
            fitting = self._work // (self._rows * self._trajectories)
            steps, began = min(left, max(fitting, 1), self.most_steps), time.monotonic()
            active = self.round(job, packed, steps)
            self._adapt(steps, active, time.monotonic() - began)
            left -= steps
            if active < max(allowance.least_active, 1) or left <= 0 or time.monotonic() > deadline:
                return active

    def _adapt(self, steps: int, active: int, seconds: float) -> None:
        """A round in which trajectories ran out of work does not show that the card can do more."""
        count = min(self._per_launch(steps), self._trajectories)
        work, each = count * steps * self._rows, seconds * count / self._trajectories
        if each > _LAUNCH_SECONDS:
            self._work = max(int(work * _LAUNCH_SECONDS / each / 2), 1)
        elif each < _LAUNCH_SECONDS / 4 and active == self._trajectories:
            self._work = min(max(self._work, 2 * work), _MOST_WORK)

    def round(self, job: Job, packed: Array, steps: int) -> int:
        return int(self.run_and_count(packed, steps).sum())

    def run_and_count(self, packed: Array, steps: int) -> Array:
        self._over_all("advance", packed, steps, np.int64(steps))
        sectors, threads = self.counts.shape[0], self.shape.threads
        self.backend.launch("census", sectors, threads, packed, self.counts, self.order)
        return self.backend.download(self.counts)


class StagedEngine(FusedEngine):
    """A round is one step, with a sparse product for each sector, component and Krylov vector, for
    as long as a trajectory of that sector needs one.

    Like vectors of all trajectories stand side by side, so CuPy takes them as they lie, and the
    kernel reads the product where CuPy has left it. A launch passes over a part of the workspaces
    once, so the card's memory bounds its time.
    """

    most_steps = 1

    def __init__(self, backend: Launcher, job: Job, shape: Shape, host: Mapping[str, Any]) -> None:
        super().__init__(backend, job, shape)
        self.recurrences = backend.zeros((shape.teams, _RECURRENCE_WORDS), backend.real)
        self.growing = backend.zeros((shape.teams,), np.dtype(np.int32))
        self.component_sector = host["component_sector"]
        self.products = backend.zeros(self.component_sector.shape, np.dtype(np.int64))
        self.hopping = [
            self._hopping(host, sector, job["component_rows"]) for sector in range(job["sectors"])
        ]
        self.waiting: Array | None = None

    def _workspaces(self, job: Job) -> DeviceArray:
        shape = (job["vectors"], job["components"], self.shape.teams, job["component_rows"])
        for name, first in (("vector_stride", 1), ("component_stride", 2), ("workspace_stride", 3)):
            job[name] = int(np.prod(shape[first:]))
        return self.backend.zeros(shape, self.backend.complex)

    def _hopping(self, host: Mapping[str, Any], sector: int, width: int) -> Any:
        """A sector's off-diagonal H_eff as a CuPy CSR matrix, or None where it is empty."""
        from cupyx.scipy.sparse import csr_matrix
        from scipy.sparse import csr_array

        first, last = (host["bands"] * host["sector_slice"][sector : sector + 2]).tolist()
        sizes = np.diff(host["sector_start"])
        rows, columns, places = self.backend.packing(int(sizes.max())).unpacked(
            host["slice_start"][0, first : last + 1], host["entries"], host["bands"]
        )
        data = host["values"][places].astype(self.backend.complex)
        if not data.any():
            return None
        shape = (int(sizes[sector]), width)
        matrix = csr_array((data[data != 0], (rows[data != 0], columns[data != 0])), shape=shape)
        matrix.sort_indices()
        parts = (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
        on_device = csr_matrix(tuple(map(self.backend.upload, parts)), shape=shape)
        on_device.has_canonical_format = True  # or CuPy would check it, and synchronise
        return on_device

    def advance(self, job: Job, allowance: Allowance) -> int:
        self.waiting = None  # the host may have changed the table
        return super().advance(job, allowance)

    def round(self, job: Job, packed: Array, steps: int) -> int:
        counts = self.run_and_count(packed, 0) if self.waiting is None else self.waiting
        if active := int(counts.sum()) * steps:
            staged = (active, packed, self.order, self.recurrences)
            self._launch("begin_staged", *staged)
            growing, vector = np.ones(active, bool), 0
            while growing.any():
                products = self._multiply(counts, growing, vector)
                self._launch("extend_staged", *staged, self.products, self.growing)
                growing, vector = self.backend.download(self.growing)[:active] != 0, vector + 1
                del products  # only now may CuPy use their memory again
            self._launch("finish_staged", *staged)
            counts = self.run_and_count(packed, 0)
        self.waiting = counts
        return int(counts.sum())

    def _multiply(self, counts: Array, growing: Array, vector: int) -> list[DeviceArray]:
        """For each sector, from the first trajectory that is `growing` to the last."""
        products, addresses = [], np.zeros(self.component_sector.shape, np.int64)
        bases = np.repeat(np.arange(len(counts)), counts)
        for base in np.unique(bases[growing]):
            first, last = np.flatnonzero(growing & (bases == base))[[0, -1]].tolist()
            for component, sector in enumerate(self.component_sector[base].tolist()):
                if sector >= 0 and (matrix := self.hopping[sector]) is not None:
                    # In Fortran's order, so that CuPy copies nothing, and needs no cuBLAS.
                    product = matrix @ self.workspaces[vector, component, first : last + 1].T
                    if not product.flags.f_contiguous:
                        raise TypeError("CuPy's sparse product is no longer in Fortran's order")
                    before = first * matrix.shape[0] * self.backend.complex.itemsize
                    addresses[base, component] = self.backend.address(product) - before
                    products.append(product)
        self.backend.overwrite(self.products, addresses)
        return products
