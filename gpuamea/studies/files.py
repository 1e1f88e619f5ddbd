"""What can be done with a result file: load it, go on with it, merge it with others."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuamea.analysis.samples import combine
from gpuamea.errors import InputError
from gpuamea.leads import tabulated  # noqa: F401 (like the studies, it registers a stored class)
from gpuamea.options import Sampling
from gpuamea.parallel import Ranks
from gpuamea.storage.archive import Archive, read_archive, write_archive
from gpuamea.storage.paths import require_writable
from gpuamea.studies import evolve, fitting, impurity, iv, solve  # noqa: F401
from gpuamea.studies.context import Replay, last_ending
from gpuamea.studies.results import Result
from gpuamea.studies.session import Session
from gpuamea.trajectories.measurement import Outcome
from gpuamea.trees import leaves, to_tree

_FIXED = ("seed", "trajectories", "precision", "control_variates", "roulette")


def load(path: str | Path) -> Result:
    """The result in a file; for the checkpoint of a run that was killed, the result up to there."""
    archive = read_archive(Path(path))
    result: Result = archive.result or Replay(archive).finish(archive.study)
    return result


def resume(path: str | Path, **changes: Any) -> Result:
    """Goes on with the run in a file, and writes back to it.

    `changes` are fields of `Sampling`: a tighter `tolerance`, another `device` or `communicator`, a
    new `output`. What is not given stays as it was; a time limit starts afresh.
    """
    ranks, path = Ranks(changes.get("communicator")), Path(path)
    with ranks.failing_together():
        archive = ranks.from_root(lambda: read_archive(path))
        settings = {key: value for key, value in archive.settings.items() if key != "run"}
        if archive.settings.get("run", {}).get("merged_seeds"):
            raise InputError(
                f"{path} is a merger of runs and has no states; resume those, and merge them again"
            )
        for name in _FIXED:
            if changes.get(name, settings[name]) != settings[name]:
                raise InputError(
                    f"{name} cannot change when a run is resumed; it is {settings[name]} in {path}"
                )
        sampling = Sampling(**{**settings, "output": path, **changes})
        target = Path(sampling.output or path)
        ranks.from_root(
            lambda: require_writable(target, sampling.force or target.resolve() == path.resolve())
        )
        archive = replace(archive, settings=archive.settings | sampling._settings(), result=None)
        result: Result = Session(
            archive, replace(sampling, output=target), ranks, earlier=path
        ).run(archive.study)
        return result


def merge(
    paths: Sequence[str | Path], output: str | Path | None = None, *, force: bool = False
) -> Result:
    """Combines independent runs of one study, each weighted by its number of measurements."""
    if len(paths) < 2:
        raise InputError("merge needs at least two files")
    if output is not None:
        if Path(output).resolve() in [Path(path).resolve() for path in paths]:
            raise InputError(
                f"{output} is one of the runs, whose states would be lost; name a new file"
            )
        require_writable(Path(output), force)
    archives = [read_archive(Path(path)) for path in paths]
    first, owners = archives[0], dict[int, str | Path]()
    for path, archive in zip(paths, archives, strict=True):
        if not archive.outcomes:
            raise InputError(f"{path} holds no sampled result, so there is nothing to merge")
        if difference := _difference(first, archive):
            raise InputError(
                f"{paths[0]} and {path} describe different physics: they differ in {difference}"
            )
        for seed in archive.settings["run"].get("merged_seeds") or [archive.settings["seed"]]:
            if seed in owners:
                raise InputError(
                    f"{owners[seed]} and {path} both hold seed {seed}, so they are not independent"
                )
            owners[seed] = path
    systems = {name: system for archive in archives for name, system in archive.systems.items()}
    outcomes = {
        name: _merged([a.outcomes[name] for a in archives if name in a.outcomes])
        for name in systems
    }
    settings = first.settings | {"run": first.settings["run"] | {"merged_seeds": tuple(owners)}}
    merged = replace(first, settings=settings, systems=systems, outcomes=outcomes)
    result: Result = Replay(merged).finish(merged.study)
    if output is not None:
        write_archive(Path(output), replace(merged, result=result), Ranks())
    return result


def _difference(first: Archive, second: Archive) -> str | None:
    """The first parameter, or else fitted bath, that is not the same in both."""
    ours, theirs = (
        leaves(to_tree({"study": a.study, "fitted baths": a.baths})) for a in (first, second)
    )
    for key in ours | theirs:
        one, other = (np.asarray(tree.get(key)) for tree in (ours, theirs))
        same = one.shape == other.shape
        if same and one.dtype.kind in "fc" and other.dtype.kind in "fc":
            same = np.abs(one - other).max(initial=0) <= 1e-9 * np.abs(one).max(initial=0)
        elif same:
            same = np.array_equal(one, other)
        if not same:
            return key.removeprefix("/study").strip("/") + f" ({one} and {other})" * (
                one.ndim == other.ndim == 0
            )
    return None


def _merged(outcomes: Sequence[Outcome]) -> Outcome:
    found = [
        o for o in outcomes if not any(np.isnan(s.values).any() for s in o.samples.values())
    ] or outcomes[:1]
    return replace(
        found[0],
        samples={
            name: combine([outcome.samples[name] for outcome in found]) for name in found[0].samples
        },
        warnings=tuple(warning for outcome in found for warning in outcome.warnings),
        stopped_by=last_ending(outcomes),
        trajectories=sum(outcome.trajectories for outcome in found),
        simulated_time=sum(outcome.simulated_time for outcome in outcomes),
        seconds=sum(outcome.seconds for outcome in outcomes),
    )
