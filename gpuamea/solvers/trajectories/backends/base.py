"""What a backend offers, and how a job is packed for the kernels."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpuamea.base.arrays import Array
from gpuamea.base.kernels import compiled
from gpuamea.solvers.trajectories.fock.operators import OperatorSet
from gpuamea.solvers.trajectories.fock.patterns import Packing

DeviceArray = Any  # a NumPy or CuPy array, which only its backend may touch
Job = dict[str, Any]  # by the names in kernels/job.hpp

_SCALARS = {"i64": "i8", "u64": "u8", "i32": "i4", "u32": "u4", "f64": "f8"}


@dataclass(frozen=True)
class Allowance:
    """How much `advance` may do before it returns, although work is left."""

    seconds: float = math.inf
    steps: int = 2**62  # per trajectory
    least_active: int = 0  # once fewer trajectories than this have work


@cache
def trajectory_dtype() -> np.dtype[Any]:
    return np.dtype([(name, _SCALARS[kind]) for name, kind in compiled().trajectory_fields()])


@cache
def job_fields() -> dict[str, str]:
    """Each field's C type, without const, as the kernels declare it."""
    return {name: kind.removeprefix("const ") for name, kind in compiled().job_fields()}


@cache
def job_dtype() -> np.dtype[Any]:
    return np.dtype([(name, _SCALARS.get(kind, "u8")) for name, kind in job_fields().items()])


class Backend(ABC):
    """Holds arrays, and runs the stages in kernels/ on them.

    A tile is the trajectories that take a step together. Its team is a thread of the CPU, or some
    blocks of a GPU. A row is one basis state of a sector.
    """

    name: str  # cpu or cuda
    description: str
    slice_height: int  # the team's kSlice
    entry_run: int  # how many entries of a row it loads at once
    vector_gap: int  # rows between the vectors of a workspace
    lanes: int  # trajectories whose Krylov bases one team holds

    def __init__(self, precision: str) -> None:
        self.single = precision == "single"
        self.real = np.dtype(np.float32 if self.single else np.float64)
        self.complex = np.dtype(np.complex64 if self.single else np.complex128)

    @abstractmethod
    def zeros(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> DeviceArray: ...

    @abstractmethod
    def upload(self, array: Array) -> DeviceArray: ...

    @abstractmethod
    def download(self, array: DeviceArray) -> Array:
        """A copy on the host."""

    @abstractmethod
    def overwrite(self, array: DeviceArray, values: Array) -> None: ...

    @abstractmethod
    def address(self, array: DeviceArray) -> int:
        """Raises TypeError for an array that lives elsewhere."""

    @abstractmethod
    def free_memory(self) -> int:
        """Bytes, before ranks share them out."""

    def sharing(self, node_size: int) -> int:
        """How many of a node's ranks draw on that memory."""
        return node_size

    def operator_memory(self, plan: OperatorSet) -> int:
        return plan.memory

    @abstractmethod
    def filling(self, rows: int) -> int:
        """The trajectories that keep the whole device busy, if a sector has that many rows."""

    @abstractmethod
    def teams(self, trajectories: int, rows: int) -> int:
        """How many workspaces a batch needs, whose largest sector has that many rows."""

    @abstractmethod
    def scratch(self, rows: int, probes: int, sums: int, vectors: int) -> tuple[int, int]:
        """The rows in a chunk of `probes`, and those of a scratch that holds it and the `sums`, or
        else a chunk of `vectors`."""

    @abstractmethod
    def product_rows(self, products: int) -> int:
        """The rows in a chunk of that many products; see kernels/products.hpp."""

    @abstractmethod
    def bind(self, job: Job, host: Mapping[str, Any]) -> "Engine":
        """Allocates what a batch needs to run, and enters that in the job. `host` has the job's
        operators as NumPy arrays."""

    @abstractmethod
    def sum_groups(self, records: DeviceArray, starts: Array) -> Array:
        """On the host, the sums of records[starts[g]:starts[g + 1]], each added up in order."""

    def fitted_to(self, largest_sector: int) -> "Backend":
        """The same device, set up for sectors of that many rows."""
        return self

    def parts(self, rows: int) -> int:
        """Of the team that works on one tile."""
        return 1

    def packing(self, largest_sector: int) -> Packing:
        return Packing.of(self.slice_height, self.entry_run, largest_sector)

    def element_type(self, field: str) -> np.dtype[Any]:
        kind = job_fields()[field].removesuffix("*")
        return {"real": self.real, "cplx": self.complex}.get(kind) or np.dtype(_SCALARS[kind])

    def place(self, fields: Mapping[str, Any]) -> Job:
        """Uploads the arrays among `fields`, in the types that the kernels declare."""
        return {
            name: self.upload(np.ascontiguousarray(value, self.element_type(name)))
            if isinstance(value, np.ndarray)
            else value
            for name, value in fields.items()
        }

    def pack(self, job: Job) -> Array:
        """The C struct. Nothing after this point would notice a wrong array, so all are checked."""
        packed = np.zeros(1, job_dtype())
        for name, value in job.items():
            if job_fields()[name].endswith("*"):
                if value.dtype != self.element_type(name) or not value.flags.c_contiguous:
                    raise TypeError(
                        f"{name} must be contiguous {self.element_type(name)}, not {value.dtype}"
                    )
                value = self.address(value)
            packed[name] = value
        return packed


class Engine(ABC):
    """A backend's workspace for one batch."""

    @abstractmethod
    def advance(self, job: Job, allowance: Allowance) -> int:
        """Steps and measures, and returns how many trajectories still have work."""

    @abstractmethod
    def prepare(self, job: Job) -> None:
        """Applies the job's preparation to the selected columns."""
