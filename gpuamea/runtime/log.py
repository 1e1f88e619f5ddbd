"""What a run tells its user while it goes on: notes, early warnings and progress."""

from collections.abc import Callable, Iterable

from gpuamea.base.messages import LOG, ResultWarning, Warnings


class Log:
    """Only the root of the outermost live run `is_heard`. All others just keep their `notes`."""

    def __init__(self, is_heard: bool, progress: Callable[[str, float], None] | None) -> None:
        self.is_heard, self._progress = is_heard, progress if is_heard else None
        self.notes: list[str] = []
        self._said: set[str] = set()
        self._done = 0.0  # the part of the progress bar that earlier stages filled

    def say(self, text: str) -> None:
        """Once, and not in the result."""
        if self.is_heard and text not in self._said:
            self._said.add(text)
            LOG.info(text)

    def note(self, text: str) -> None:
        """At once and in the result, for something that does not put that in doubt."""
        if text not in self.notes:
            self.notes.append(text)
            self.say(text)

    def warn_early(self, warnings: Iterable[ResultWarning]) -> Warnings:
        """For warnings that users should hear before they wait. The result must have them too."""
        listed = tuple(warnings)
        for warning in listed:
            self.say(f"Warning: {warning}")
        return listed

    def report(self, text: str, fraction: float) -> None:
        """To the progress bar: this `fraction` of the remaining work is done."""
        if self._progress:
            self._progress(text, self._done + (1 - self._done) * fraction)

    def advance(self, share: float) -> None:
        """That share of the remaining work has ended."""
        self._done += (1 - self._done) * share
