"""A stand-in for the CuPy calls that the backend makes. It is stricter than CuPy: what would go
wrong in silence on a GPU raises here."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
import warnings
import weakref
from collections import Counter
from pathlib import Path
from types import ModuleType, SimpleNamespace

import numpy as np
from scipy import sparse

from gpuamea.solvers.trajectories.backends.base import job_dtype, job_fields

HERE = Path(__file__).parent
_ALIGNMENT = 512  # of CuPy's memory pool
# Hooks on every access, in code that keeps the order of the source; see counter.hpp.
_COUNTING = [
    "-fsanitize=kernel-address",
    "--param=asan-instrumentation-with-call-threshold=0",
    "--param=asan-globals=0",
    "--param=asan-stack=0",
    "-fno-reorder-blocks",
    "-fno-tree-vectorize",
    "-fno-thread-jumps",
]


class Machine:
    """The emulated node, which tests set up and read."""

    def __init__(self, build_folder):
        self.build_folder = build_folder
        self.devices = 1
        self.device = None
        self.bus_id = "0000:{:02x}:00.0".format
        self.runtime_version = 12090
        self.properties = {
            "name": b"Emulated GPU",
            "major": 8,
            "minor": 0,
            "multiProcessorCount": 1,
            "sharedMemPerMultiprocessor": 164 * 1024,
            "cooperativeLaunch": 1,
            "uuid": bytes(range(1, 17)),
        }
        self.usable = 1.0  # the part of the multiprocessors that this process gets, as under MPS
        self.pinned = 0  # bytes of host memory that CuPy would have staged uploads in, and kept
        self.opened_by = None  # the process that has initialised the driver
        self.watchdog = (
            None  # the most steps × rows that a launch may take, on all its trajectories
        )
        self.counting = False  # whether kernels that are built now count their sectors
        self.sectors = 0
        self.memory = 2**30
        self.reported_memory = None  # what memGetInfo claims, if not the truth
        self.allocations = weakref.WeakValueDictionary()
        self.calls = Counter()
        self.launches = {}  # the argument types of each kernel's last launch

    def free(self):
        return self.memory - sum(array.nbytes for array in self.allocations.values())


machine = None


class OutOfMemoryError(MemoryError):
    pass


class ndarray:
    def __init__(self, data):
        self._data = data

    shape = property(lambda self: self._data.shape)
    dtype = property(lambda self: self._data.dtype)
    flags = property(lambda self: self._data.flags)
    data = property(lambda self: SimpleNamespace(ptr=self._data.ctypes.data))
    T = property(lambda self: ndarray(self._data.T))

    def __array__(self, *args, **kwargs):
        raise TypeError("implicit conversion to a NumPy array")

    def __getitem__(self, key):
        for part, size in zip(key if isinstance(key, tuple) else (key,), self.shape, strict=False):
            assert isinstance(part, slice | int), "fancy indices wrap on a GPU"
            assert not isinstance(part, slice) or (part.stop or 0) <= size, "slice out of range"
        return ndarray(self._data[key])

    def __setitem__(self, key, value):
        assert isinstance(value, ndarray | int), "a host array was assigned to a device array"
        self[key]._data[...] = value if isinstance(value, int) else value._data

    def get(self):
        machine.calls["read-back"] += 1
        return self._data.copy()

    def set(self, arr):
        assert type(arr) is np.ndarray and (arr.dtype, arr.shape) == (self.dtype, self.shape)
        assert self.flags.c_contiguous
        self._data[...] = arr

    def fill(self, value):
        self._data.fill(value)


def zeros(shape, dtype=float):
    assert np.dtype(dtype).names is None, "CuPy has no structured arrays"
    if np.prod(shape, dtype=object) * np.dtype(dtype).itemsize > machine.free():
        raise OutOfMemoryError
    machine.calls["allocation"] += 1
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = bytearray(size + _ALIGNMENT)
    data = np.ndarray(shape, dtype, raw, -np.frombuffer(raw, np.uint8).ctypes.data % _ALIGNMENT)
    machine.allocations[data.ctypes.data] = data
    return ndarray(data)


def asarray(a):
    machine.pinned += 1 << max(a.nbytes - 1, 511).bit_length()
    array = zeros(a.shape, a.dtype)
    array.set(np.array(a))
    return array


class csr_matrix:
    def __init__(self, arg1, shape=None):
        assert all(isinstance(part, ndarray) for part in arg1)
        assert arg1[1].dtype == arg1[2].dtype == np.int32
        self._parts, self.shape, self.has_canonical_format = arg1, shape, False
        self._matrix = sparse.csr_array(tuple(part._data for part in arg1), shape=shape)
        self._matrix.check_format(full_check=True)

    def __matmul__(self, other):
        assert self.has_canonical_format and self._matrix.has_canonical_format
        assert isinstance(other, ndarray) and other.dtype == self._matrix.dtype, "dtype is promoted"
        assert other.shape[1] > 0
        if not other.flags.f_contiguous:
            raise ImportError("CuPy would copy this operand, through cuBLAS")
        machine.calls["sparse product"] += 1
        machine.calls["multiplied vector"] += other.shape[1]
        product = zeros((other.shape[1], self.shape[0]), other.dtype).T
        product._data[...] = self._matrix @ other._data
        machine.calls["allocation"] -= 1  # CuPy's own
        return product


class RawKernel:
    def __init__(self, library, name, cooperative):
        self._library, self._cooperative = library, cooperative
        self.name, self._launch = name, getattr(library, f"launch_{name}")
        describe = getattr(library, f"signature_{name}")
        describe.restype = ctypes.c_char_p
        self.parameters = describe().decode().split()

    def __call__(self, grid, block, args, *, shared_mem=0):
        assert all(type(n) is int for n in grid + block) and grid[0] > 0, "empty grids are clamped"
        kinds, values = zip(*map(_by_value, args), strict=True)
        assert list(kinds) == self.parameters, f"{self.name}{self.parameters} was given {kinds}"
        machine.calls["launch"] += 1
        machine.launches[self.name] = kinds
        pointers = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        assert shared_mem <= 48 * 1024, "more shared memory must be asked for"
        if self._cooperative:
            by_memory = machine.properties["sharedMemPerMultiprocessor"] // (shared_mem + 1024)
            resident = machine.properties["multiProcessorCount"] * min(by_memory, 512 // block[0])
            if grid[0] > (most := int(resident * machine.usable)):
                warnings.warn(f"The grid size will be reduced from {grid[0]}", stacklevel=2)
                grid = (most,)
        if self.name == "advance" and machine.watchdog:
            job, (*span, steps) = values[0][0], (int(value[0]) for value in values[2:])
            count = span[1] - span[0] if span else job["trajectories"]
            work = count * steps * job["components"] * job["component_rows"]
            assert work <= machine.watchdog, "the display's watchdog has ended the launch"
        before = self._count()
        shape = (ctypes.c_uint * 4)(grid[0], block[0], shared_mem, self._cooperative)
        assert self._launch(shape, pointers), f"threads of {self.name} diverged, hung or overran"
        machine.sectors += self._count() - before

    def _count(self):
        if not machine.counting:
            return 0
        ends = sorted((at, at + array.nbytes) for at, array in machine.allocations.items())
        self._library.count_sectors.restype = ctypes.c_longlong
        return self._library.count_sectors(
            (ctypes.c_uint64 * (2 * len(ends)))(*sum(ends, ())), 2 * len(ends)
        )


def _by_value(argument):
    if isinstance(argument, ndarray):
        assert argument.flags.c_contiguous, "a launch ignores strides"
        return f"{argument.dtype}*", np.array([argument.data.ptr], np.uint64)
    if isinstance(argument, np.ndarray):
        assert argument.size == 1 and argument.dtype == job_dtype(), "a host array was passed"
        for name, kind in job_fields().items():
            address = int(argument[name][0]) if kind.endswith("*") else 0
            assert not address or address in machine.allocations, f"{name} is not on the device"
        return f"struct{argument.nbytes}", argument
    value = np.array([argument])
    return str(value.dtype), value


class RawModule:
    def __init__(self, *, code=None, options=(), enable_cooperative_groups=False):
        assert isinstance(options, tuple)
        options = [option for option in options if not option.startswith("--device")]
        self._cooperative, options = (
            enable_cooperative_groups,
            (*options, *_COUNTING * machine.counting),
        )
        exports = "".join(f"EXPORT({name})\n" for name in re.findall(r"KERNEL (\w+)\(", code))
        source = f'#include "shim.hpp"\n{code}\n#include "launcher.hpp"\n{exports}'
        key = hashlib.sha256(repr((source, options)).encode()).hexdigest()[:20]
        library = machine.build_folder / f"{key}.so"
        if not library.exists():
            with tempfile.TemporaryDirectory(dir=machine.build_folder) as scratch:
                built = Path(scratch) / "kernels.so"
                flags = [
                    "-O2",
                    "-U_FORTIFY_SOURCE",
                    "-fcf-protection=none",
                    "-fno-gnu-unique",
                    "-shared",
                    "-Wl,-Bsymbolic",  # or the C library's own `advance` would be called
                    "-fPIC",
                ]
                command = ["g++", *flags, *options, f"-I{HERE}", "-x", "c++", "-", "-o", built]
                subprocess.run(command, input=source.encode(), check=True)
                built.replace(library)
        self._library = ctypes.CDLL(str(library))

    def get_function(self, name):
        return RawKernel(self._library, name, self._cooperative)


def getDeviceCount():
    machine.opened_by = machine.opened_by or os.getpid()
    assert machine.opened_by == os.getpid(), "CUDA does not work in a forked child"
    return machine.devices


def getDeviceProperties(device):
    return dict(machine.properties)


def deviceGetPCIBusId(device):
    return machine.bus_id(device)


def runtimeGetVersion():
    return machine.runtime_version


def deviceSynchronize():
    pass


def setDevice(device):
    assert 0 <= device < machine.devices
    machine.device = device


def memGetInfo():
    return machine.reported_memory or machine.free(), machine.memory


class MemoryPool:
    def free_all_blocks(self):
        pass


def get_default_memory_pool():
    return MemoryPool()


OFFERED = {
    "cupy": (ndarray, zeros, asarray, RawModule, RawKernel, get_default_memory_pool),
    "cupy.cuda": (MemoryPool,),
    "cupy.cuda.runtime": (
        getDeviceCount,
        getDeviceProperties,
        setDevice,
        memGetInfo,
        deviceGetPCIBusId,
        runtimeGetVersion,
        deviceSynchronize,
    ),
    "cupyx": (),
    "cupyx.scipy": (),
    "cupyx.scipy.sparse": (csr_matrix,),
}


def modules(build_folder):
    """Starts a new machine, and returns what belongs in sys.modules."""
    global machine
    machine = Machine(Path(build_folder))
    made = {name: ModuleType(name) for name in OFFERED}
    for name, members in OFFERED.items():
        vars(made[name]).update({member.__name__: member for member in members})
        if "." in name:
            setattr(made[name.rpartition(".")[0]], name.rpartition(".")[2], made[name])
    return made
