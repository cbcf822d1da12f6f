"""--max-time and Ctrl-C: a command that is stopped prints its best result so far."""

import argparse
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from ctmc_polling.cli.options import INTERRUPTED, NOT_SOLVED
from ctmc_polling.cli.outputs import FILE_OPTIONS
from ctmc_polling.errors import TimeLimitError
from ctmc_polling.runtime.deadline import time_limit

if TYPE_CHECKING:
    from ctmc_polling.results.questions import Asking

Value = TypeVar("Value", bound="Asking")


def add_max_time(options: argparse.ArgumentParser, what: str = "and print the best result so far") -> None:
    options.add_argument("--max-time", type=float, metavar="SECONDS", help=f"stop after this time, {what}")


def shown_in_time(
    arguments: argparse.Namespace, find: Callable[[], Value], show: Callable[[Value, argparse.Namespace], str]
) -> tuple[str, int]:
    """The text and the exit status. The limit covers the figures of the table too, which may need more work."""
    from ctmc_polling.results.sources import Effort

    found = None
    try:
        with time_limit(arguments.max_time):
            found = find()
            return show(found, arguments), 0
    except (TimeLimitError, KeyboardInterrupt) as stop:
        if (found := getattr(stop, "best", None) if found is None else found) is None:
            raise
        is_late = isinstance(stop, TimeLimitError)
    if not is_late:  # a rough result must not take the place of a file that is there
        arguments = argparse.Namespace(**vars(arguments) | dict.fromkeys(FILE_OPTIONS))
    cause = f"the time limit of {arguments.max_time:g} s is up" if is_late else "interrupted, and no file is written"
    print(f"ctmc-polling: {cause}. This is the best result so far.", file=sys.stderr)
    return show(found.with_effort(Effort.FRUGAL), arguments), NOT_SOLVED if is_late else INTERRUPTED
