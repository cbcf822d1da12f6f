"""Time limits, and the best result so far. Long work notices a limit at each `checkpoint`."""

import contextlib
import contextvars
import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ctmc_polling.errors import TimeLimitError
from ctmc_polling.runtime import validation


class _Limit(NamedTuple):
    end: float  # on the monotonic clock
    seconds: float


_limit = contextvars.ContextVar("limit", default=_Limit(math.inf, math.inf))  # noqa: B039 - it is immutable


def checked_seconds(max_time: float | None) -> float:
    """The limit in seconds, which is infinite for None."""
    return math.inf if max_time is None or max_time == math.inf else validation.positive("max_time", max_time)


@contextlib.contextmanager
def time_limit(max_time: float | None) -> Iterator[None]:
    """Give a block and its helper threads so many seconds, or what is left of the limit around it if that is less."""
    seconds = checked_seconds(max_time)
    token = _limit.set(min(_Limit(time.monotonic() + seconds, seconds), _limit.get()))
    try:
        yield
    finally:
        _limit.reset(token)


def seconds_left() -> float:
    return _limit.get().end - time.monotonic()


def require_time() -> None:
    if seconds_left() < 0:
        raise TimeLimitError(f"the time limit of {_limit.get().seconds:g} s is up.")


class Incumbent:
    """The best result so far of a call that aims at the relative error `asked`. It is made only if it is needed."""

    def __init__(self, asked: float | None = None) -> None:
        self._asked = asked
        self._latest: dict[str, tuple[float, Callable[[], object]]] = {}

    def offer(self, source: str, error: float, make: Callable[[], object]) -> None:
        """A source's latest result replaces its earlier ones, whose errors it may have shown to be too small."""
        self._latest.pop(source, None)
        if error < 1:
            self._latest[source] = error, make

    def stage(self) -> str:
        """For the progress line."""
        errors = [error for error, _ in self._latest.values()]
        so_far = f"error so far {min(errors):.1e}" if errors else "no usable result yet"
        return so_far if self._asked is None else f"{so_far}, asked for {self._asked:g}"

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        """Give the result to the time limit or the Ctrl-C that ends the block, as its `best`."""
        try:
            yield
        except (TimeLimitError, KeyboardInterrupt) as stop:
            error, make = min(self._latest.values(), key=lambda pair: pair[0], default=(1.0, lambda: None))
            stop.best = make()  # type: ignore[union-attr]
            if isinstance(stop, TimeLimitError):
                stop.advice = "Raise max_time, or ask for less accuracy."
                stop.reason += (
                    f" The best result so far has an error of {error:.1e}."
                    if error < 1
                    else " There is no usable result yet."
                )
            raise
