"""What a question to a result may cost."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar

from ctmc_polling.runtime import Budget


class _Budgeted(Protocol):
    budget: Budget


Owner = TypeVar("Owner", bound=_Budgeted)
Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def question(
    method: Callable[Concatenate[Owner, Arguments], Answer],
) -> Callable[Concatenate[Owner, Arguments], Answer]:
    """Run a method within its object's `budget`, with the object's own arrays charged to it."""

    @functools.wraps(method)
    def within_budget(self: Owner, /, *arguments: Arguments.args, **named: Arguments.kwargs) -> Answer:
        self.budget.charge(self)
        ask = functools.partial(self.budget.run, functools.partial(method, self, *arguments, **named))
        if (listener := _listener.get()) is None:
            return ask()
        with overheard(None):
            return listener(method.__qualname__, ask)

    return within_budget


Listener = Callable[[str, Callable[[], Any]], Any]  # gets a question's name and the way to answer it
_listener = contextvars.ContextVar[Listener | None]("listener", default=None)


@contextlib.contextmanager
def overheard(listener: Listener | None) -> Iterator[None]:
    """Let `listener` give the answers to the caller's own questions, but not to those that these ask in turn."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


_is_frugal = contextvars.ContextVar("is_frugal", default=False)


@contextlib.contextmanager
def frugally() -> Iterator[None]:
    """Take figures as they stand: solve nothing larger for them, and nothing smaller for a sharper error."""
    token = _is_frugal.set(True)
    try:
        yield
    finally:
        _is_frugal.reset(token)


def is_frugal() -> bool:
    return _is_frugal.get()
