"""Error-free sums and products, for residuals in twice the precision."""

from collections.abc import Callable
from fractions import Fraction

from llvmlite.ir import Value
from numba import float64
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, overload

from ctmc_polling.runtime import kernel

Intrinsic = tuple[Signature, Callable[..., Value | None]]  # its types, and the function that emits its code


@kernel(inline=True)
def two_sum(a: float, b: float) -> tuple[float, float]:
    """The rounded sum, and what the rounding lost (Knuth)."""
    total = a + b
    taken = total - a
    return total, (a - (total - taken)) + (b - taken)


def fused(a: float, b: float, c: float) -> float:
    """a·b + c, rounded once."""
    return float(Fraction(a) * Fraction(b) + Fraction(c))


@intrinsic
def _instruction(_: Context, a: Type, b: Type, c: Type) -> Intrinsic:
    return float64(float64, float64, float64), lambda _, builder, __, arguments: builder.fma(*arguments)


@overload(fused, inline="always")
def _compiled(a, b, c):  # type: ignore[no-untyped-def]  # numba compares these with the lambda's parameters
    return lambda a, b, c: _instruction(a, b, c)
