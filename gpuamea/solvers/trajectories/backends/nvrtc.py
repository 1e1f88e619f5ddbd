"""Compiles the CUDA kernels without a device, for `gpuamea doctor` and the tests."""

from dataclasses import dataclass

from gpuamea.base.errors import GpuameaError
from gpuamea.solvers.trajectories.backends.cupy_api import kernel_source


@dataclass(frozen=True)
class Compiled:
    ptx: str
    log: str  # with each kernel's registers and spills


def compile_kernels(single: bool, architecture: str) -> Compiled:
    """With the product's own source and options, and those that CuPy adds."""
    from cupy.cuda import nvrtc

    code, options = kernel_source(single)
    program = nvrtc.createProgram(code, "entry.cu", [], [])
    try:
        nvrtc.compileProgram(
            program, [*options, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"]
        )
        ptx = nvrtc.getPTX(program)
        return Compiled(
            ptx.decode() if isinstance(ptx, bytes) else ptx, nvrtc.getProgramLog(program)
        )
    except nvrtc.NVRTCError:
        raise GpuameaError(nvrtc.getProgramLog(program)) from None
    finally:
        nvrtc.destroyProgram(program)
