"""Compiles the CUDA kernels without a device, for `gpuamea doctor` and the tests."""

from gpuamea.base.errors import GpuameaError
from gpuamea.solvers.trajectories.backends.cupy_api import kernel_source


def compile_kernels(single: bool, architecture: str, entry: str = "entry.cu") -> tuple[str, str]:
    """The PTX, and a log with each kernel's registers and spills. The options are the product's
    own, and those that CuPy adds."""
    from cupy.cuda import nvrtc

    code, options = kernel_source(single, entry)
    program = nvrtc.createProgram(code, entry, [], [])
    try:
        nvrtc.compileProgram(
            program, [*options, "-ftz=true", f"-arch={architecture}", "--ptxas-options=-v"]
        )
        ptx = nvrtc.getPTX(program)
        return ptx.decode() if isinstance(ptx, bytes) else ptx, nvrtc.getProgramLog(program)
    except nvrtc.NVRTCError:
        raise GpuameaError(nvrtc.getProgramLog(program)) from None
    finally:
        nvrtc.destroyProgram(program)
