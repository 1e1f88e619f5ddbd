"""What users should hear while a run goes on. It goes to standard error, through the logger
"gpuamea"; raise that logger's level to silence it."""

import logging
import sys

LOG = logging.getLogger("gpuamea")


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not any(type(other) is logging.StreamHandler for other in logging.root.handlers):
            print(record.getMessage(), file=sys.stderr, flush=True)


LOG.addHandler(_StandardError())
LOG.setLevel(LOG.level or logging.INFO)
