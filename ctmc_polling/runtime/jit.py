"""The decorator that compiles a kernel."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from ctmc_polling.errors import PollingError
from ctmc_polling.runtime.log import progress

compiled: list[object] = []  # an entry for each compilation in this process


def kernel(
    function: Callable[..., object] | None = None,
    *,
    reorder_sums: bool = False,
    inner: bool = False,
    inline: bool = False,
    borrows: bool = False,
) -> Any:
    """Compile with numba, without the GIL, and cache the result if some folder is writable.

    An `inner` or `inline` kernel is only called by others, and is cached as part of them.
    A kernel that `borrows` allocates nothing, so it need not count references to the arrays that it hands on.
    """
    import numba

    from ctmc_polling.runtime.kernel_cache import KernelCache

    if function is None:
        return functools.partial(kernel, reorder_sums=reorder_sums, inner=inner, inline=inline, borrows=borrows)
    if numba.config.DISABLE_JIT:
        return _uncompiled(function)
    options = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "fastmath": {"reassoc", "contract"} if reorder_sums else False,
    }
    if borrows:
        options["_nrt"] = False
    if inner or inline:
        called = numba.njit(forceinline=inline, no_cpython_wrapper=True, **options)(function)
        # numba would compile it once more for each constant that a caller starts a variable with.
        typed = called.get_call_template
        called.get_call_template = lambda types, named: typed(tuple(map(numba.types.unliteral, types)), named)
        return called
    dispatcher = numba.njit(**options)(function)
    compiler = dispatcher._compiler  # noqa: SLF001 - numba's public events tell of everybody's functions
    compiler.compile = _announcing(compiler.compile)
    with contextlib.suppress(RuntimeError, OSError):  # no folder is writable, or there are no sources to read
        dispatcher._cache = KernelCache(function)  # noqa: SLF001 - where `cache=True` would put numba's own
    return dispatcher


def _uncompiled(function: Callable[..., object]) -> Callable[..., object]:
    """numba widens small integers where NumPy lets them overflow, and its intrinsics have no body in Python."""

    import numpy as np

    @functools.wraps(function)
    def run(*arguments: object) -> object:
        try:
            with np.errstate(all="ignore", over="raise"):
                return function(*arguments)
        except (FloatingPointError, OverflowError, NotImplementedError):
            raise PollingError("this needs compiled code, but NUMBA_DISABLE_JIT is set.", "Unset it.") from None

    return run


def _announcing(compile: Callable[..., object]) -> Callable[..., object]:
    def announced(*arguments: object) -> object:
        compiled.append(compile)
        progress.info("compiling kernels for this machine; later runs reuse them", is_slow=True)
        return compile(*arguments)

    return announced
