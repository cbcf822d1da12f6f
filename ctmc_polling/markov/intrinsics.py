"""A machine operation that numba lacks."""

from collections.abc import Callable
from fractions import Fraction

from llvmlite.ir import Value
from numba import float64
from numba.core.types import Type
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, overload

Intrinsic = tuple[Signature, Callable[..., Value | None]]  # its types, and the function that emits its code


def fused(a: float, b: float, c: float) -> float:
    """a·b + c, rounded once."""
    return float(Fraction(a) * Fraction(b) + Fraction(c))


@intrinsic
def _instruction(_: Context, a: Type, b: Type, c: Type) -> Intrinsic:
    return float64(float64, float64, float64), lambda _, builder, __, arguments: builder.fma(*arguments)


@overload(fused, inline="always")
def _compiled(a, b, c):  # type: ignore[no-untyped-def]  # numba compares these with the lambda's parameters
    return lambda a, b, c: _instruction(a, b, c)
