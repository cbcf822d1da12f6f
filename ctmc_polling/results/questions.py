"""What a question to a result may cost, and who is asked if it is refused."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, Concatenate, ParamSpec, Protocol, Self, TypeVar

from ctmc_polling.errors import REFUSALS, PollingError
from ctmc_polling.results.sources import Effort
from ctmc_polling.runtime import Budget


@dataclass
class Understudy:
    """The same result or law by another method. It is made on first need, and then kept."""

    make: Callable[..., "Asking"]
    arguments: tuple[object, ...]
    named: Mapping[str, object] = field(default_factory=dict)

    @functools.cached_property
    def made(self) -> "Asking":
        return self.make(*self.arguments, **self.named)

    def ask(self, name: str, effort: Effort, /, *arguments: object, **named: object) -> Any:
        made = self.made if effort == self.made.effort else self.made.with_effort(effort)
        return getattr(made, name)(*arguments, **named)


class Asking:
    """Something that answers questions, within a `budget` of memory and with an `effort`.

    A question that it refuses goes to those of its `understudies` whose methods are known to answer it.
    """

    budget: Budget
    effort = Effort.STRICT
    understudies: Mapping[str, Understudy] = MappingProxyType({})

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
        if isinstance(self, Asking) and self.understudies:
            ask = functools.partial(_by_any, self, ask, method.__name__, arguments, named)
        if (listener := _listener.get()) is None:
            return ask()
        with overheard(None):
            return listener(method.__qualname__, ask)

    return within_budget


def _by_any(
    owner: Asking, ask: Callable[[], Any], name: str, arguments: tuple[object, ...], named: Mapping[str, object]
) -> Any:
    """A law that comes back gets the same law of each method that has not refused it as an understudy."""
    others, question = dict(owner.understudies), (name, owner.effort, *arguments)
    try:
        answer = ask()
    except REFUSALS as refusal:
        answer = _by_others(others, question, named, refusal)
    if isinstance(answer, Asking):
        answer.understudies = {method: Understudy(other.ask, question, named) for method, other in others.items()}
    return answer


def _by_others(
    others: dict[str, Understudy], question: tuple[Any, ...], named: Mapping[str, object], refusal: PollingError
) -> Any:
    """Each one that is asked is taken out of `others`."""
    for method in [method for method in others if method in (refusal.alternatives or ())]:
        try:
            return others.pop(method).ask(*question, **named)
        except REFUSALS as further:
            refusal.reason += f" For {method}, {further.reason}"
    refusal.alternatives = None if refusal.alternatives else refusal.alternatives
    raise refusal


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
