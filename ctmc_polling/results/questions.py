"""Whatever is asked of a result stays within the memory that the result was allowed."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

from ctmc_polling.markov.runtime import Budget, current_budget

Method = TypeVar("Method", bound=Callable[..., Any])

_budgets: weakref.WeakKeyDictionary[Any, Budget] = weakref.WeakKeyDictionary()


def question(method: Method) -> Method:
    """Run a method within its object's `_budget`, with the object's own arrays charged to it."""

    @functools.wraps(method)
    def within_budget(self: Any, *arguments: Any, **named: Any) -> Any:
        self._budget.charge(self)
        return self._budget.run(functools.partial(method, self, *arguments, **named))

    return cast(Method, within_budget)


def share_budget(budget: Budget, part: Any) -> None:
    """Let a part that a result hands out, such as its chain, answer within the result's budget."""
    _budgets[part] = budget
    budget.charge(part)


def budget_of(part: Any) -> Budget:
    return _budgets.get(part) or current_budget()
