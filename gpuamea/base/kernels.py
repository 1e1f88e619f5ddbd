"""The compiled kernels for the CPU, and the instruction set that they run with."""

import os
from functools import cache
from types import ModuleType

from gpuamea.base.errors import GpuameaError, one_of


@cache
def compiled() -> ModuleType:
    try:
        from gpuamea_kernels import cpu
    except ImportError as error:
        raise GpuameaError(
            f"the compiled kernels cannot be loaded ({error}); run `pip install .` in the checkout"
        ) from None
    module: ModuleType = cpu
    return module


def asked_instruction_set() -> str | None:
    return os.environ.get("GPUAMEA_INSTRUCTIONS") or None


def instruction_set(asked: str | None) -> str:
    """The best that this processor runs, unless another is `asked` for."""
    usable = tuple(compiled().instruction_sets())
    chosen: str = one_of("the instruction set", asked or usable[0], usable)
    return chosen
