"""Checks on paths, made before any work."""

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from gpuamea.base.errors import InputError, instance


def as_path(path: str | Path) -> Path:
    return Path(instance("path", path, (str, os.PathLike), "the name of a file"))


def partial_path(path: Path) -> Path:
    """Where a file is written before it takes its name. The next write clears what a kill left."""
    return path.resolve().with_name(path.resolve().name + ".partial")


def same_file(one: Path, other: Path) -> bool:
    """By any spelling of the path, and through symbolic or hard links."""
    try:
        return one.samefile(other)
    except OSError:
        return os.path.realpath(one) == os.path.realpath(other)


def require_distinct(output: Path, inputs: Iterable[Path], option: str = "the output") -> None:
    """Nor may the files that are written beside an output be inputs."""
    for path in inputs:
        if same_file(output, path) or same_file(partial_path(output), path):
            raise InputError(
                f"{output} is named twice: it is also {path}, which would be overwritten; choose "
                f"another name for {option}"
            )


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
