"""One line of progress on standard error, if someone watches it and the work takes a while."""

import contextvars
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NoReturn

from ctmc_polling.runtime import log
from ctmc_polling.runtime.settings import own_warnings

if TYPE_CHECKING:
    from tqdm import tqdm

QUIET_SECONDS = 0.7


class _StatusLine:
    """Shows the latest message. Short work neither draws a line nor imports tqdm."""

    def __init__(self) -> None:
        self._start = time.monotonic()
        self._bar: tqdm[NoReturn] | None = None
        self._turn = threading.Lock()
        self._is_closed = False

    def show(self, message: str, is_slow: bool) -> None:
        seconds = time.monotonic() - self._start
        if seconds <= QUIET_SECONDS and not is_slow:
            return
        with self._turn:
            if self._is_closed:  # a helper thread may go on after Ctrl-C
                return
            if self._bar is None:
                self._bar = _new_bar()
            self._bar.set_description_str(f"[{seconds:.0f} s] {message}")

    def wipe(self) -> None:
        if self._bar is not None:
            self._bar.clear()

    def close(self) -> None:
        with self._turn:
            self._is_closed = True
            if self._bar is not None:
                self._bar.close()


def _new_bar() -> "tqdm[NoReturn]":
    with own_warnings("ignore"):  # a notebook without widgets gets the plain line
        from tqdm import auto

    # tqdm's own monitor is a thread that never ends, and its own lock fixes multiprocessing's start method.
    class Bar(auto.tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar(bar_format="{desc}", leave=False, dynamic_ncols=True)


@contextmanager
def progress_shown() -> Iterator[None]:
    """On a terminal or in a notebook, unless the messages already have somewhere to go."""
    is_watched = sys.stderr is not None and (sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel"))
    if not is_watched or _is_worker.get() or log.line.get() or log.logger.isEnabledFor(logging.INFO):
        yield
        return
    token = log.line.set(status := _StatusLine())
    try:
        yield
    finally:
        log.line.reset(token)
        status.close()


_is_worker = contextvars.ContextVar("is_worker", default=False)


@contextmanager
def progress_unshown() -> Iterator[None]:
    """For a worker, whose terminal has its caller's line."""
    token = _is_worker.set(True)
    try:
        yield
    finally:
        _is_worker.reset(token)


@contextmanager
def progress_within(stage: Callable[[], str]) -> Iterator[None]:
    """Put the stage of a long job in front of what its parts tell, which would otherwise bury it."""
    token = log.stages.set((*log.stages.get(), stage))
    try:
        yield
    finally:
        log.stages.reset(token)
