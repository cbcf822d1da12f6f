"""A machine operation that numba lacks."""

from typing import Any

from numba import float64
from numba.extending import intrinsic


@intrinsic
def fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, rounded once."""
    return float64(float64, float64, float64), lambda _, builder, __, arguments: builder.fma(*arguments)
