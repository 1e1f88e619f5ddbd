"""Baths by size, on disk. A cache that is damaged or cannot be written costs only time."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Iterator
from dataclasses import fields
from functools import cache
from itertools import islice
from pathlib import Path

import numpy as np

from gpuamea.base.serialisation import fingerprint
from gpuamea.baths.positive.growth import grow_baths
from gpuamea.baths.scales import EnergyScales
from gpuamea.models.bath import AuxiliaryBath, FitOptions
from gpuamea.models.leads.lead import Lead

_FIELDS = [field.name for field in fields(AuxiliaryBath)]
_MOST_GROWING = 4  # searches kept in memory; set by judgement, for a run with a few leads
_GROWING: dict[str, tuple[tuple[AuxiliaryBath, ...], Iterator[AuxiliaryBath]]] = {}


def cached_baths(
    lead: Lead, options: FitOptions, bath_sites: int, scales: EnergyScales | None = None
) -> tuple[AuxiliaryBath, ...]:
    """The fits with 1 to `bath_sites` sites."""
    key = fingerprint((lead, options, scales, _code(), np.__version__))
    baths = _read(key)[:bath_sites]
    if len(baths) < bath_sites:
        # A run may ask for one site more at a time, so the last few searches live on.
        if key not in _GROWING:
            _GROWING[key] = (), _growing(lead, options, scales)
        found, growing = _GROWING.pop(key)
        found = (*found, *islice(growing, max(bath_sites - len(found), 0)))
        _GROWING[key], baths = (found, growing), found[:bath_sites]
        for old in list(_GROWING)[:-_MOST_GROWING]:
            _GROWING.pop(old, None)
        with contextlib.suppress(OSError, RuntimeError):
            _write(key, baths)
    return baths


def _growing(
    lead: Lead, options: FitOptions, scales: EnergyScales | None
) -> Iterator[AuxiliaryBath]:
    if lead.size == 1:
        return grow_baths(lead, options, scales)
    from gpuamea.baths.positive.linked import grow_linked_baths

    return grow_linked_baths(lead, options, scales)


def cache_folder() -> Path:
    if own := os.environ.get("GPUAMEA_CACHE"):
        return Path(own)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gpuamea"


@cache
def _code() -> str:
    """The source of the fit and the leads, so that a change to either makes new entries."""
    package = Path(__file__).parents[2]
    patterns = ("baths/**/*.py", "models/leads/*.py", "models/bath.py", "base/quadrature.py")
    files = sorted(file for pattern in patterns for file in package.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _read(key: str) -> tuple[AuxiliaryBath, ...]:
    try:
        with (cache_folder() / f"{key}.npz").open("rb") as file, np.load(file) as entry:
            baths: tuple[AuxiliaryBath, ...] = ()
            for n in range(len(entry.files) // len(_FIELDS)):
                sites, chi, *matrices = (entry[f"{name}{n}"] for name in _FIELDS)
                baths += (AuxiliaryBath(int(sites), float(chi), *matrices),)
            return baths if str(entry["checksum"]) == fingerprint((key, baths)) else ()
    except Exception:  # a damaged archive can raise nearly anything
        return ()


def _write(key: str, baths: tuple[AuxiliaryBath, ...]) -> None:
    arrays = {f"{name}{n}": getattr(bath, name) for n, bath in enumerate(baths) for name in _FIELDS}
    cache_folder().mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=cache_folder()) as scratch:
        partial = Path(scratch) / "baths.npz"
        np.savez(partial, checksum=fingerprint((key, baths)), **arrays)
        partial.replace(cache_folder() / f"{key}.npz")
