"""Settings of the whole process that a block of work needs, and gives back however threads overlap.

To save a setting and restore it, as `threadpool_limits` and `catch_warnings` do, is wrong on threads: the one that
comes second saves the first one's change, and restores that for good if it ends last.
"""

import contextlib
import functools
import importlib
import os
import threading
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from threadpoolctl import LibController


class _SharedLimit:
    """The first thread that needs the limit on BLAS sets it, and the last one that is done with it takes it back."""

    def __init__(self) -> None:
        self.holders: set[int] = set()
        self._before: dict[LibController, int] = {}
        self._turn = threading.Lock()

    def hold(self, thread: int) -> None:
        with self._turn:
            self.holders.add(thread)
            if len(self.holders) == 1:
                self._before = _counts_above_one()
                _set_for_the_process(dict.fromkeys(self._before, 1))

    def release(self, thread: int) -> None:
        with self._turn:
            self.holders.discard(thread)
            if not self.holders:
                before, self._before = self._before, {}
                _set_for_the_process(before)

    def after_fork(self) -> None:
        """The child of a caller that forks has none of the other threads."""
        self._turn = threading.Lock()
        for thread in self.holders - {threading.get_ident()}:
            self.release(thread)


_blas_limit = _SharedLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_blas_limit.after_fork)


@functools.cache
def _blas_libraries() -> "list[LibController]":
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # it brings a BLAS of its own, and only those that are loaded are found
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _counts_above_one() -> "dict[LibController, int]":
    return {library: count for library in _blas_libraries() if (count := library.get_num_threads() or 1) > 1}


def _set(counts: "dict[LibController, int]") -> None:
    for library, count in counts.items():
        library.set_num_threads(count)


def _set_for_the_process(counts: "dict[LibController, int]") -> None:
    """On a thread that ends at once, since threadpoolctl lets no other thread set a count while that one lives."""
    if counts:
        setter = threading.Thread(target=_set, args=(counts,))
        setter.start()
        setter.join()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """What the shared limit has not reached is set here: MKL and OpenMP have a count for each thread."""
    if (thread := threading.get_ident()) in _blas_limit.holders:
        yield
        return
    with contextlib.ExitStack() as undo:
        undo.callback(_blas_limit.release, thread)
        _blas_limit.hold(thread)
        own = _counts_above_one()
        _set(dict.fromkeys(own, 1))
        undo.callback(_set, {library: count for library, count in own.items() if library.get_num_threads() == 1})
        yield


@contextlib.contextmanager
def own_warnings(action: Literal["ignore", "error"], category: type[Warning] = Warning) -> Iterator[None]:
    """Treat so the warnings of this thread. The filter's category is a class that no other thread's warning is of."""
    thread: int | None = threading.get_ident()

    class OnThisThread(type):
        def __subclasscheck__(cls, other: type) -> bool:
            return threading.get_ident() == thread and issubclass(other, category)

    class Own(Warning, metaclass=OnThisThread):
        pass

    filters = warnings.filters
    warnings.simplefilter(action, Own)
    try:
        yield
    finally:
        thread = None  # another thread's `catch_warnings` may have copied the filter
        with contextlib.suppress(ValueError):  # or the block has reset all filters
            filters.remove((action, None, Own, None, 0))  # type: ignore[attr-defined]
