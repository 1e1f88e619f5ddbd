"""How every study begins and ends: it gets a session, and its result is told how the run went."""

import secrets
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Protocol, TypeVar

from gpuamea.base.options import Sampling
from gpuamea.base.paths import require_writable
from gpuamea.base.serialisation import fingerprint
from gpuamea.io.archive.contents import Archive
from gpuamea.io.archive.lock import writing_alone
from gpuamea.results import Result, Run
from gpuamea.runtime.ranks import Ranks
from gpuamea.runtime.session import Session
from gpuamea.statistics.outcome import last_ending
from gpuamea.studies.steps.result import is_sampled, summary

Found = TypeVar("Found", bound=Result, covariant=True)
_NO_DEVICE = {"device": "cpu", "device_detail": "nothing was sampled", "ranks": 1}


class Study(Protocol[Found]):
    def execute(self, session: Session) -> Found:
        """Given the same answers, it must ask for the same fits and stages in the same order."""


def run_study(study: Study[Found], sampling: Sampling) -> Found:
    ranks = Ranks(sampling.communicator)
    with ranks.failing_together(), ExitStack() as stack:
        shared = sampling._shared()
        ranks.require_same(lambda: {"the study": fingerprint(study), **shared})
        if sampling.output is not None:
            path = Path(sampling.output)
            ranks.from_root(partial(require_writable, path, replace=True))
            ranks.from_root(lambda: stack.enter_context(writing_alone(path)))
            ranks.from_root(partial(require_writable, path, sampling.force))
        if sampling.seed is None:
            sampling = replace(sampling, seed=ranks.from_root(lambda: secrets.randbelow(2**48)))
        session = Session(Archive(study, sampling._settings()), sampling, ranks)
        return session.run(partial(execute, study, session))


def execute(study: Study[Found], session: Session) -> Found:
    """The study's result, with the fields that all results have."""
    result, ledger, settings = study.execute(session), session.ledger, session.archive.settings
    fields = summary(session, result.warnings)
    fields["notes"] = (*(result.notes or ()), *session.log.notes) or None
    if result.method is not None:
        fields |= {"method": result.method, "excitations": result.excitations}
    # A sampled comparison may use up its share of the time; it has an answer all the same.
    cut = [own for own in ledger.comparisons if own.stopped_by == "signal" or not is_sampled(own)]
    ending = last_ending([*ledger.used, *cut])
    sampled = any(map(is_sampled, ledger.outcomes))
    if (sampled and "run" in settings) or ledger.replaces_sampling:
        used = {outcome.precision for outcome in ledger.outcomes} - {None}
        fields["run"] = Run(
            seed=settings["seed"],
            precision="single" if "single" in (used or {settings["precision"]}) else "double",
            trajectories=max(outcome.trajectories for outcome in ledger.used or ledger.outcomes),
            stopped_by=ending,
            simulated_time=sum(own.simulated_time for own in ledger.used + ledger.comparisons),
            solve_seconds=ledger.seconds,
            **settings.get("run", _NO_DEVICE),
        )
    elif ending != "tolerance":
        fields["stopped_by"] = ending
    return replace(result, **fields)
