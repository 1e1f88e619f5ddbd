"""The real compiler and the real CuPy, neither of which needs a device."""

import importlib
import inspect
import re
import sys

import numpy as np
import pytest

from gpuamea.solvers.trajectories.backends.base import Allowance
from gpuamea.solvers.trajectories.backends.cuda import CudaBackend
from gpuamea.solvers.trajectories.backends.cupy_api import KERNELS
from gpuamea.solvers.trajectories.backends.nvrtc import compile_kernels
from tests.emulation import fake_cupy
from tests.support import batch_from_pattern, system_of

pytestmark = pytest.mark.cuda
MOST_REGISTERS, MOST_SPILL_BYTES, MOST_SHARED_BYTES = 128, 0, 8192


@pytest.mark.parametrize(
    "architecture", ["sm_80", pytest.param("sm_90", marks=pytest.mark.validate)]
)
@pytest.mark.parametrize("precision", ["double", "single"])
def test_kernels_compile_within_budget_and_match_their_launches(request, precision, architecture):
    ptx, log = compile_kernels(precision == "single", architecture)
    assert "warning" not in log
    for pattern, allowance in (
        (r"(\d+) registers", MOST_REGISTERS),
        (r"(\d+) bytes spill stores", MOST_SPILL_BYTES),
    ):
        found = [int(number) for number in re.findall(pattern, log)]
        assert len(found) >= len(KERNELS) and max(found) <= allowance
    assert max(map(int, re.findall(r"(\d+) bytes smem", log))) <= MOST_SHARED_BYTES
    atomics = set(re.findall(r"\b(?:atom|red)\.[\w.]+", ptx))
    assert atomics == {"atom.global.inc.u32"}, "only tickets; a sum's order would vary"
    assert re.search(r"ld\.global\.nc\.v2\.f(32|64)", ptx), "values come whole and read-only"

    machine = request.getfixturevalue("emulator")
    batch = batch_from_pattern(system_of("two-modes"), CudaBackend(precision, "cupy"), [1, 0], 1.0)
    batch.advance(Allowance())
    batch.sum_records(np.array([0, 3]))
    batch.backend.bandwidth(2**12)
    assert set(machine.launches) == set(KERNELS)
    for name, parameters in re.findall(r"\.entry (\w+)\(([^)]*)\)", ptx):
        declared = re.findall(
            r"\.param (?:\.align \d+ )?\.([a-z]\d+)[^,\[]*(?:\[(\d+)\])?", parameters
        )
        given = [
            ("b8", kind[6:])
            if kind.startswith("struct")
            else ("u32" if kind == "int32" else "u64", "")
            for kind in machine.launches.pop(name)
        ]
        assert [(re.sub("b(?=32|64)", "u", kind), size) for kind, size in declared] == given
    assert not machine.launches


def real_parameters(function):
    """The names, and those that have no default. Compiled functions give them only in their
    docstring."""
    try:
        if inspect.isclass(function) and inspect.isfunction(function.__init__):
            inits = (base.__init__ for base in function.__mro__)
            function = next(init for init in inits if not inspect.getfullargspec(init).varargs)
        parameters = inspect.signature(function).parameters.values()
        named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        if named or not parameters:
            return [p.name for p in named], [p.name for p in named if p.default is p.empty]
    except ValueError:
        pass
    listed = re.search(r"\w+\((.*?)\)(?: ->.*)?$", function.__doc__.strip().splitlines()[0])[1]
    parts = [
        part.strip()
        for part in re.sub(r"\([^)]*\)", "", listed).split(",")
        if part.strip() and "*" not in part
    ]
    names = [re.split(r"[=:]", part)[0].split()[-1] for part in parts]
    return names, [name for name, part in zip(names, parts, strict=True) if "=" not in part]


def test_the_stand_in_offers_only_what_cupy_has():
    checked = 0
    for module, members in fake_cupy.OFFERED.items():
        for fake in members:
            real = getattr(importlib.import_module(module), fake.__name__)
            assert sys.modules[module].__file__, "this must be the real CuPy"
            pairs = (
                [(fake, real)]
                if fake.__name__ not in ("ndarray", "RawKernel", "MemoryPool")
                else []
            )
            for name, member in vars(fake).items() if inspect.isclass(fake) else ():
                if not name.startswith("_") or name in (
                    "__call__",
                    "__matmul__",
                    "__getitem__",
                    "__setitem__",
                ):
                    assert hasattr(real, name), f"{fake.__name__}.{name}"
                    if inspect.isfunction(member) and name not in ("__getitem__", "__setitem__"):
                        pairs.append((member, getattr(real, name)))
            for ours, theirs in pairs:
                if ours.__name__ == "__call__":  # a slot, which only its docstring describes
                    signature = re.findall(r".*__call__\(.*", theirs.__doc__ or "") or [
                        theirs.__doc__
                    ]
                    names, required = real_parameters(
                        type("Documented", (dict,), {"__doc__": signature[-1]})
                    )
                else:
                    names, required = real_parameters(theirs)
                offered = [name for name in inspect.signature(ours).parameters if name != "self"]
                names, required = ([n for n in found if n != "self"] for found in (names, required))
                assert set(required) <= set(offered) <= set(names), (ours, names)
                positional = [
                    p.name
                    for p in inspect.signature(ours).parameters.values()
                    if p.kind != p.KEYWORD_ONLY and p.name != "self"
                ]
                assert positional == names[: len(positional)], (ours, names)
                checked += 1
    assert checked >= 15
