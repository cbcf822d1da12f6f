"""A machine operation that numba lacks."""

from fractions import Fraction
from typing import Any

from numba import float64
from numba.extending import intrinsic, overload


def fused(a: float, b: float, c: float) -> float:
    """a·b + c, rounded once."""
    return float(Fraction(a) * Fraction(b) + Fraction(c))


@intrinsic
def _instruction(_: Any, a: Any, b: Any, c: Any) -> Any:
    return float64(float64, float64, float64), lambda _, builder, __, arguments: builder.fma(*arguments)


@overload(fused, inline="always")
def _compiled(a, b, c):  # type: ignore[no-untyped-def]  # numba compares these with the lambda's parameters
    return lambda a, b, c: _instruction(a, b, c)
