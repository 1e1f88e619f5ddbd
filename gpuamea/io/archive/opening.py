"""Opening an HDF5 file that the caller, or another program, may have open already."""

from pathlib import Path
from typing import Any

from gpuamea.base.errors import InputError


def opened(path: Path) -> Any:
    """The h5py file, to read. It takes no lock, since cluster file systems may have none. But
    within one process, HDF5 insists on the settings of the first who has opened a file."""
    import h5py

    failures = []
    for locking in (False, None, True):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            failures.append(error)
    if any("already open" in str(error) or "to lock" in str(error) for error in failures):
        raise InputError(f"{path} is open for writing in another program; close it there first")
    raise failures[0]
