"""What a question to a result may cost."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec, Protocol, Self, TypeVar

from ctmc_polling.results.sources import Effort
from ctmc_polling.runtime import Budget


class Asking:
    """Something that answers questions, within a `budget` of memory and with an `effort`."""

    budget: Budget
    effort = Effort.STRICT

    def with_effort(self, effort: Effort) -> Self:
        """The same object under another effort. The two share all that they have computed."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), effort=effort)
        return other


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


Listener = Callable[[str, Callable[[], object]], Any]  # gets a question's name and the way to answer it
_listener = contextvars.ContextVar[Listener | None]("listener", default=None)


@contextlib.contextmanager
def overheard(listener: Listener | None) -> Iterator[None]:
    """Let `listener` give the answers to the caller's own questions, but not to those that these ask in turn."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
