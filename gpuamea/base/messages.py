"""What users hear: notes while a run goes on, and the warnings that a result carries.

Notes go to standard error, through the logger "gpuamea"; raise that logger's level to silence it.
"""

import logging
import sys
from enum import StrEnum, auto

LOG = logging.getLogger("gpuamea")


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not any(type(other) is logging.StreamHandler for other in logging.root.handlers):
            print(record.getMessage(), file=sys.stderr, flush=True)


LOG.addHandler(_StandardError())
LOG.setLevel(LOG.level or logging.INFO)


class Kind(StrEnum):
    """What a warning is about. Code that acts on a warning asks for this, never for its text."""

    UNKNOWN = auto()  # it was stored as plain text
    # The input
    LEAD_TABLE = auto()
    IDLE_SETTING = auto()
    DEFAULT_TEMPERATURE = auto()
    UNSUITED_DEFAULT = auto()
    NEGATIVE_RATES = auto()
    # The solver
    NO_RESULT = auto()
    NOT_STATIONARY = auto()
    NOT_CONVERGED = auto()
    SHORT_WINDOW = auto()
    SHORT_COUNTING = auto()
    COARSE_TIME_STEP = auto()
    NO_CONTROLS = auto()
    # The baths
    WARM_BATH = auto()
    COARSE_BATH = auto()
    HUGE_INTERACTION = auto()
    DIP = auto()
    BOUND_STATE = auto()
    OUTSIDE_BAND = auto()
    UNCOMPARED = auto()
    # The answer
    OUT_OF_RANGE = auto()
    ACAUSAL = auto()
    AGAINST_FIELD = auto()
    GROWING_MODE = auto()
    SUM_RULE = auto()
    CURRENT_CHECK = auto()
    # The study
    GOAL_MISSED = auto()
    UNFINISHED = auto()
    FAILED = auto()
    OUTSIDE_FORMULA = auto()

    def warning(self, text: str) -> "ResultWarning":
        warning = ResultWarning(text)
        warning.kind = self
        return warning


class ResultWarning(str):
    """A reason to doubt a result. It is its text, and has a `kind` too."""

    kind = Kind.UNKNOWN

    def prefixed(self, prefix: str) -> "ResultWarning":
        return self.kind.warning(prefix + self)


def kind_of(text: str) -> Kind:
    return text.kind if isinstance(text, ResultWarning) else Kind.UNKNOWN


Warnings = tuple[ResultWarning, ...]
