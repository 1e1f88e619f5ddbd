"""Checks on output paths, made before any work."""

import tempfile
from pathlib import Path

from gpuamea.errors import InputError


def partial_path(path: Path) -> Path:
    """Where a file is written before it takes its name. The next write clears what a kill left."""
    return path.resolve().with_name(path.resolve().name + ".partial")


def require_writable(path: Path, replace: bool) -> None:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"cannot write {path}: it is a folder or a device; name a file")
        if path.exists() and not replace:
            raise InputError(
                f"{path} exists; continue it with `gpuamea resume`, or replace it with --force"
            )
        with tempfile.TemporaryFile(dir=path.resolve().parent):
            pass
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}; name a file in a writable folder"
        ) from None
