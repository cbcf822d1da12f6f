"""Whatever is asked of a result stays within the memory that the result was allowed."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


def question(method: Method) -> Method:
    """Run a method within its object's `_budget`, with the object's own arrays charged to it."""

    @functools.wraps(method)
    def within_budget(self: Any, *arguments: Any, **named: Any) -> Any:
        self._budget.charge(self)
        return self._budget.run(functools.partial(method, self, *arguments, **named))

    return cast(Method, within_budget)
