"""Where long work tells its progress: the logger `ctmc_polling`, and the status line if there is one."""

import contextvars
import logging
from collections.abc import Callable
from typing import Protocol

logger = logging.getLogger("ctmc_polling")


class Line(Protocol):
    def show(self, message: str, is_slow: bool) -> None: ...

    def wipe(self) -> None: ...


# These belong to one call and its helper threads. The logger belongs to the caller, and is never changed.
line = contextvars.ContextVar[Line | None]("line", default=None)
stages = contextvars.ContextVar[tuple[Callable[[], str], ...]]("stages", default=())  # the outermost first


class _Progress:
    def info(self, message: str, *arguments: object, is_slow: bool = False) -> None:
        """A step that `is_slow` is shown at once, since it tells nothing more until it ends."""
        if shown := line.get():
            shown.show(_staged(message, arguments), is_slow)
        if logger.isEnabledFor(logging.INFO):
            logger.info(_staged(message, arguments), stacklevel=2)

    def warning(self, message: str, *arguments: object) -> None:
        if shown := line.get():
            shown.wipe()
        logger.warning(_staged(message, arguments), stacklevel=2)


def _staged(message: str, arguments: tuple[object, ...]) -> str:
    text = message % arguments if arguments else message
    return "; ".join(dict.fromkeys([*(stage() for stage in stages.get()), text]))


progress = _Progress()
