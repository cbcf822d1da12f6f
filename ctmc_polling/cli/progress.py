"""One line of progress on standard error, if that is a terminal and the work takes a while."""

import logging
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

QUIET_SECONDS = 0.7
_CLEAR_LINE = "\r\x1b[K"


class _StatusLine(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.start, self.has_written = time.monotonic(), False

    def emit(self, record: logging.LogRecord) -> None:
        seconds, message = time.monotonic() - self.start, record.getMessage()
        if seconds > QUIET_SECONDS or message.startswith("compiling"):
            line = f"[{seconds:.0f} s] {message}"[: shutil.get_terminal_size().columns - 1]
            print(_CLEAR_LINE + line, end="", file=sys.stderr, flush=True)
            self.has_written = True


@contextmanager
def shown_on_terminal() -> Iterator[None]:
    logger, status = logging.getLogger("ctmc_polling"), _StatusLine()
    level = logger.level
    if sys.stderr.isatty():
        logger.addHandler(status)
        logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(status)
        logger.setLevel(level)
        if status.has_written:
            print(_CLEAR_LINE, end="", file=sys.stderr, flush=True)
