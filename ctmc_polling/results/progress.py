"""One line of progress on standard error, if someone watches it and the work takes a while."""

import logging
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ctmc_polling.markov.runtime import progress

QUIET_SECONDS = 0.7


class _StatusLine(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._start, self._width = time.monotonic(), 0

    def emit(self, record: logging.LogRecord) -> None:
        seconds, message = time.monotonic() - self._start, record.getMessage()
        if seconds > QUIET_SECONDS or "compiling kernels" in message:
            self.show(f"[{seconds:.0f} s] {message}"[: shutil.get_terminal_size().columns - 1])

    def show(self, line: str) -> None:
        if line or self._width:
            print(f"\r{line.ljust(self._width)}\r", end="", file=sys.stderr, flush=True)
        self._width = len(line)


@contextmanager
def progress_shown() -> Iterator[None]:
    """On a terminal or in a notebook, unless the messages already have somewhere to go."""
    is_watched = sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))
    if not is_watched or progress.isEnabledFor(logging.INFO):
        yield
        return
    status, level = _StatusLine(), progress.level
    progress.addHandler(status)
    progress.setLevel(logging.INFO)
    try:
        yield
    finally:
        progress.removeHandler(status)
        progress.setLevel(level)
        status.show("")


@contextmanager
def progress_within(stage: Callable[[], str]) -> Iterator[None]:
    """Put the stage of a long job in front of what its parts tell, which would otherwise bury it."""

    def prefixed(record: logging.LogRecord) -> bool:
        if (message := record.getMessage()) != (whole := stage()):
            record.msg, record.args = f"{whole}; {message}", ()
        return True

    progress.addFilter(prefixed)
    try:
        yield
    finally:
        progress.removeFilter(prefixed)
