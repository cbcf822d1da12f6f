"""Budgets of memory. A step asks for its peak before it allocates, and what it keeps is charged.

What is left of a budget is its limit, less the arrays that its charged objects hold at that moment. The
resident size would not do: it also counts imports, the compiler and whatever other threads are doing.
"""

import contextlib
import contextvars
import gc
import math
import re
import time
import weakref
from collections.abc import Callable, Iterable, Iterator

from ctmc_polling.errors import ModelError, TooLargeError
from ctmc_polling.runtime import validation
from ctmc_polling.runtime.machine import free_memory
from ctmc_polling.runtime.threads import Value, checkpoint

HUGE = 2**24  # from this many states on, the solver spends time to spare memory
DEFAULT_SHARE = 0.8  # of the free memory; the rest is for the estimates' errors and for other programs
# Counting what is in use takes milliseconds, so after a count this share of the rest is granted unchecked, for a while.
CREDIT_SHARE = 0.25
CREDIT_SECONDS = 1.0
FIRST_CREDIT, FIRST_CREDIT_SHARE = 2e6, 1e-3  # before any count, so that a small model needs none

_WITH_ARRAYS = "ctmc_polling", "scipy.sparse"
_WITHOUT_ARRAYS = "ctmc_polling.dynamics", "ctmc_polling.model"  # but with very many objects


class Budget:
    """A `limit` in bytes, which a result keeps for all that is later asked of it.

    `advice` ends each refusal. `release` drops what can be computed again, and says whether there was any.
    """

    def __init__(self, limit: float = math.inf, advice: str = "", release: Callable[[], bool] | None = None) -> None:
        self.limit = limit
        self.credit = min(FIRST_CREDIT_SHARE * limit, FIRST_CREDIT)  # the bytes that need no new count
        self.credit_until = time.monotonic() + CREDIT_SECONDS
        self._advice = advice
        # Weak, so that a result is freed at once and does not wait for the cycle collector.
        self._release = release and weakref.WeakMethod(release)
        self._owners: dict[int, weakref.ref[object]] = {}

    def charge(self, owner: object) -> None:
        """Count the arrays that `owner` holds, for as long as it lives."""
        owners = self._owners
        key = id(owner)
        if key not in owners:
            owners[key] = weakref.ref(owner, lambda _: owners.pop(key, None))

    def held(self) -> int:
        return nbytes_of(owner() for owner in self._owners.copy().values())

    @contextlib.contextmanager
    def in_force(self) -> Iterator[None]:
        """Govern a block, and its helper threads. Running out of memory in it is a TooLargeError."""
        token = _current.set(self)
        try:
            yield
        except (MemoryError, RuntimeError) as error:
            # Under a limit on the address space, a thread's stack may be the first thing that does not fit.
            if isinstance(error, RuntimeError) and str(error) != "can't start new thread":
                raise
            raise TooLargeError("the machine ran out of memory.") from None
        finally:
            _current.reset(token)

    def run(self, task: Callable[[], Value]) -> Value:
        """Do a task within the budget. What earlier tasks have cached is never the cause of a refusal."""
        if _current.get() is self:
            return task()
        try:
            with self.in_force():
                return task()
        except TooLargeError as refusal:
            release = self._release and self._release()
            if not (release and release()):
                raise self._advising(refusal) from None
        gc.collect()
        try:
            with self.in_force():
                return task()
        except TooLargeError as refusal:
            raise self._advising(refusal) from None

    def _advising(self, refusal: TooLargeError) -> TooLargeError:
        refusal.advice = f"{refusal.advice} {self._advice}".strip()
        return refusal

    def __reduce__(self) -> tuple[object, ...]:
        return Budget, (self.limit, self._advice)


_current: contextvars.ContextVar[Budget | None] = contextvars.ContextVar("budget", default=None)


def memory_limit(max_memory: float | str | None) -> int:
    """Bytes, from a number or from text such as "2 GB"; by default, what the machine allows."""
    if max_memory is None:
        return usable_memory()
    if not isinstance(max_memory, str):
        return int(validation.positive("max_memory", max_memory))
    parts = re.fullmatch(r"\s*([0-9.e+]+)\s*(?:([kmgt])(i?))?b?\s*", max_memory.lower())
    if parts is None:
        raise ModelError(f"max_memory must be bytes, or text such as '2 GB', not {validation.shown(max_memory)}.")
    number, prefix, is_binary = parts.groups()
    unit = (1024 if is_binary else 1000) ** (1 + "kmgt".index(prefix)) if prefix else 1
    return int(validation.positive("max_memory", number) * unit)


def memory_budget(limit: float) -> contextlib.AbstractContextManager[None]:
    """Keep a block to so many bytes, or to what is left of the budget around it if that is less."""
    around = current_budget()
    return Budget(min(limit, around.limit - around.held())).in_force()


def current_budget() -> Budget:
    return _current.get() or Budget()


def charged(owner: Value) -> Value:
    """Count an object's arrays against the current budget, for as long as the object lives."""
    current_budget().charge(owner)
    return owner


def usable_memory() -> int:
    """The bytes that the next step may take: what is left of the budget, or without one most of what is free."""
    budget = current_budget()
    if budget.limit == math.inf:
        return int(DEFAULT_SHARE * free_memory())
    return int(max(min(budget.limit - budget.held(), free_memory()), 0))


def require_memory(size: float, what: str) -> None:
    """Refuse a step that would take `size` more bytes at its peak, unless they are left."""
    checkpoint()
    budget = current_budget()
    if size <= budget.credit and time.monotonic() < budget.credit_until:
        budget.credit -= size
        return
    if size <= (left := usable_memory()):
        budget.credit = CREDIT_SHARE * (left - size)
        budget.credit_until = time.monotonic() + CREDIT_SECONDS
        return
    limit = f"the machine has {bytes_in_words(left)} to spare"
    if size > budget.limit - (held := budget.held()):
        limit = f"max_memory allows {bytes_in_words(budget.limit)}, of which {bytes_in_words(held)} are in use"
    raise TooLargeError(f"{what} needs about {bytes_in_words(size)}, but {limit}.")


def bytes_in_words(size: float) -> str:
    unit, name = (1e9, "GB") if size >= 1e9 else (1e6, "MB")
    return f"{size / unit:.3g} {name}"


def nbytes_of(owners: Iterable[object]) -> int:
    """The sum of `nbytes` over the arrays in these objects' attributes. A buffer counts once, whatever views it has.

    An array that only a closure holds is not seen, so whatever keeps a large one is an object.
    """
    import numpy as np

    seen: dict[int, object] = {}  # it holds the objects, so that no id is used twice
    unseen = list(owners)
    total = 0
    while unseen:
        if id(item := unseen.pop()) in seen:
            continue
        seen[id(item)] = item
        if isinstance(item, np.ndarray):
            unseen.append(item.base)
            total += 0 if isinstance(item.base, np.ndarray) else item.nbytes
        elif isinstance(item, dict | list | tuple):
            unseen += item.values() if isinstance(item, dict) else item
        elif (module := type(item).__module__).startswith(_WITH_ARRAYS) and not module.startswith(_WITHOUT_ARRAYS):
            unseen += getattr(item, "__dict__", {}).values()
    return total
