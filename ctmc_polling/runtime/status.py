"""One line of progress on standard error, if someone watches it and the work takes a while."""

import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

from ctmc_polling.runtime import progress

if TYPE_CHECKING:
    from tqdm import tqdm

QUIET_SECONDS = 0.7


class _StatusLine(logging.Handler):
    """Shows the latest record. Short work neither draws a line nor imports tqdm."""

    def __init__(self) -> None:
        super().__init__()
        self._start = time.monotonic()
        self._bar: tqdm[NoReturn] | None = None

    def emit(self, record: logging.LogRecord) -> None:
        seconds = time.monotonic() - self._start
        message = record.getMessage()
        if seconds <= QUIET_SECONDS and "compiling kernels" not in message:
            return
        if self._bar is None:
            with warnings.catch_warnings(action="ignore"):  # a notebook without widgets gets the plain line
                from tqdm import auto
            self._bar = auto.tqdm(bar_format="{desc}", leave=False, dynamic_ncols=True)
        self._bar.set_description_str(f"[{seconds:.0f} s] {message}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        super().close()


@contextmanager
def progress_shown() -> Iterator[None]:
    """On a terminal or in a notebook, unless the messages already have somewhere to go."""
    is_watched = sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))
    if not is_watched or progress.isEnabledFor(logging.INFO):
        yield
        return
    status = _StatusLine()
    level = progress.level
    progress.addHandler(status)
    progress.setLevel(logging.INFO)
    try:
        yield
    finally:
        progress.removeHandler(status)
        progress.setLevel(level)
        status.close()


@contextmanager
def progress_within(stage: Callable[[], str]) -> Iterator[None]:
    """Put the stage of a long job in front of what its parts tell, which would otherwise bury it."""

    def prefixed(record: logging.LogRecord) -> bool:
        if (message := record.getMessage()) != (whole := stage()):
            record.msg = f"{whole}; {message}"
            record.args = ()
        return True

    progress.addFilter(prefixed)
    try:
        yield
    finally:
        progress.removeFilter(prefixed)
