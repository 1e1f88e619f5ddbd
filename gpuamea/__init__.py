"""Quantum impurities out of equilibrium: the auxiliary master equation approach with quantum jumps.

The public API is `__all__`. Names load on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpuamea.analysis.extrapolation import extrapolate
    from gpuamea.errors import GpuameaError, InputError
    from gpuamea.fit.bath import AuxiliaryBath, FitOptions
    from gpuamea.leads.shapes import FlatBand, Semicircle
    from gpuamea.leads.tabulated import TabulatedLead
    from gpuamea.models.anderson import Anderson
    from gpuamea.models.irlm import Irlm
    from gpuamea.models.problem import Problem, SpectrumOptions
    from gpuamea.options import Sampling
    from gpuamea.plots.figures import plot
    from gpuamea.storage.problems import read_problem
    from gpuamea.storage.systems import read_system
    from gpuamea.storage.tables import read_lead
    from gpuamea.studies.evolve import evolve
    from gpuamea.studies.files import load, merge, resume
    from gpuamea.studies.fitting import fit_lead
    from gpuamea.studies.impurity import current, run, spectrum
    from gpuamea.studies.iv import iv
    from gpuamea.studies.solve import solve
    from gpuamea.system import LindbladSystem

_HOMES = {
    "Anderson": "models.anderson",
    "AuxiliaryBath": "fit.bath",
    "FitOptions": "fit.bath",
    "FlatBand": "leads.shapes",
    "GpuameaError": "errors",
    "InputError": "errors",
    "Irlm": "models.irlm",
    "LindbladSystem": "system",
    "Problem": "models.problem",
    "Sampling": "options",
    "Semicircle": "leads.shapes",
    "SpectrumOptions": "models.problem",
    "TabulatedLead": "leads.tabulated",
    "current": "studies.impurity",
    "evolve": "studies.evolve",
    "extrapolate": "analysis.extrapolation",
    "fit_lead": "studies.fitting",
    "iv": "studies.iv",
    "load": "studies.files",
    "merge": "studies.files",
    "plot": "plots.figures",
    "read_lead": "storage.tables",
    "read_problem": "storage.problems",
    "read_system": "storage.systems",
    "resume": "studies.files",
    "run": "studies.impurity",
    "solve": "studies.solve",
    "spectrum": "studies.impurity",
}

__all__ = [
    "Anderson",
    "AuxiliaryBath",
    "FitOptions",
    "FlatBand",
    "GpuameaError",
    "InputError",
    "Irlm",
    "LindbladSystem",
    "Problem",
    "Sampling",
    "Semicircle",
    "SpectrumOptions",
    "TabulatedLead",
    "current",
    "evolve",
    "extrapolate",
    "fit_lead",
    "iv",
    "load",
    "merge",
    "plot",
    "read_lead",
    "read_problem",
    "read_system",
    "resume",
    "run",
    "solve",
    "spectrum",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gpuamea' has no attribute {name!r}")
    return getattr(import_module(f"gpuamea.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
