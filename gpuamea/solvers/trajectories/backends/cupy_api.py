"""All that we ask of CuPy, whose own stubs do not describe it; and how its kernels are built."""

import atexit
import ctypes
import hashlib
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from importlib import resources
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Protocol

from gpuamea.base.errors import GpuameaError

KERNELS = (
    "advance",
    "prepare",
    "census",
    "begin_staged",
    "extend_staged",
    "finish_staged",
    "copy_vector",
    "sum_groups",
)
INSTALL = (
    'run `pip install ".[cuda12]"` or `pip install ".[cuda13]"` in the checkout, to '
    "match the driver"
)


class Kernel(Protocol):
    def __call__(
        self, grid: tuple[int], block: tuple[int], args: tuple[Any, ...], *, shared_mem: int
    ) -> None: ...


class Module(Protocol):
    def get_function(self, name: str) -> Kernel: ...


class Runtime(Protocol):
    def getDeviceCount(self) -> int: ...
    def getDeviceProperties(self, device: int) -> dict[str, Any]: ...
    def setDevice(self, device: int) -> None: ...
    def deviceGetPCIBusId(self, device: int) -> str: ...
    def runtimeGetVersion(self) -> int: ...
    def deviceSynchronize(self) -> None: ...
    def memGetInfo(self) -> tuple[int, int]: ...


class Cuda(Protocol):
    runtime: Runtime


class MemoryPool(Protocol):
    def free_all_blocks(self) -> None: ...


class CuPy(Protocol):
    ndarray: type[Any]
    cuda: Cuda

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> Any: ...
    def RawModule(
        self, *, code: str, options: tuple[str, ...], enable_cooperative_groups: bool = False
    ) -> Module: ...
    def get_default_memory_pool(self) -> MemoryPool: ...


def load_cupy() -> tuple[CuPy, int]:
    """CuPy and the number of devices. The error says if CuPy, driver or device is missing."""
    _provide_cache()
    try:
        import cupy
    except ImportError as error:
        missing = (
            "is not installed" if error.name == "cupy" else f"does not load ({first_line(error)})"
        )
        raise GpuameaError(f"CuPy {missing}; {INSTALL}") from None
    except OSError as error:
        raise GpuameaError(
            f"CuPy does not load ({first_line(error)}); set CUPY_CACHE_DIR to a writable folder"
        ) from None
    try:
        count = int(cupy.cuda.runtime.getDeviceCount())
    except RuntimeError as error:
        if getattr(error, "status", None) != 100:  # cudaErrorNoDevice
            raise _no_driver(error) from None
        count = 0
    if count == 0:
        raise GpuameaError(
            "no CUDA device is visible; check CUDA_VISIBLE_DEVICES, or ask the queue for a GPU"
        )
    return cupy, count


def require_driver() -> None:
    """Finds a missing driver without importing CuPy, which takes a tenth of a short run."""
    if sys.platform == "linux" and "cupy" not in sys.modules and find_spec("cupy"):
        try:
            ctypes.CDLL("libcuda.so.1")
        except OSError as error:
            raise _no_driver(error) from None


def _no_driver(error: Exception) -> GpuameaError:
    return GpuameaError(
        f"there is no usable NVIDIA driver ({first_line(error)}); install one that is recent "
        "enough for this CuPy, or go to a node with a GPU"
    )


def _provide_cache() -> None:
    """CuPy makes its cache in the home folder when it is imported, which compute nodes may not
    allow. It then gets one that lasts as long as this process."""
    if "cupy" in sys.modules or "CUPY_CACHE_DIR" in os.environ or not find_spec("cupy"):
        return
    try:
        (folder := Path.home() / ".cupy" / "kernel_cache").mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        with suppress(OSError):
            os.environ["CUPY_CACHE_DIR"] = tempfile.mkdtemp(prefix="gpuamea-")
            atexit.register(shutil.rmtree, os.environ["CUPY_CACHE_DIR"], ignore_errors=True)


def first_line(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip(" =")]
    return lines[0] if lines else type(error).__name__


def kernel_source(single: bool, entry: str = "entry.cu") -> tuple[str, tuple[str, ...]]:
    """Code and options for NVRTC. CuPy's cache ignores headers, so their hash is an option."""
    folder = resources.files("gpuamea_kernels")
    files = [*folder.iterdir(), *(folder / "cuda").iterdir(), *(folder / "ci").iterdir()]
    headers = [file for file in files if file.name.endswith((".hpp", ".cuh"))]
    headers.sort(key=lambda file: file.name)
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in headers)).hexdigest()[:16]
    real = "float" if single else "double"
    options = (
        "--std=c++17",
        "--device-as-default-execution-space",  # for generic lambdas
        f"-I{folder}",
        f"-DGPUAMEA_REAL={real}",
        f"-DGPUAMEA_SOURCES=0x{digest}",
    )
    return (folder / "cuda" / entry).read_text("utf-8"), options
