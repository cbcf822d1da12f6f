"""Single machine operations that numba lacks."""

from typing import Any

from llvmlite import ir
from numba import float64, int64, types
from numba.core import cgutils
from numba.extending import intrinsic

_WORD = ir.IntType(64).as_pointer()


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, in one step where the processor has it."""

    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        real = ir.DoubleType()
        function = builder.module.declare_intrinsic("llvm.fmuladd", [real], ir.FunctionType(real, [real] * 3))
        return builder.call(function, arguments)

    return float64(float64, float64, float64), build


@intrinsic
def pointer(_: Any, address: Any, kind: Any) -> Any:
    """The values of one kind that start at an address. Their owner must outlive the pointer."""
    result = types.CPointer(kind.instance_type)

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return result(int64, kind), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to load an entry that will be needed soon."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        entry = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], shape)
        builder.call(function, [builder.bitcast(entry, cgutils.voidptr_t), *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(array, int64), build


@intrinsic
def atomic_read(_: Any, address: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(arguments[0], _WORD), "acquire", 8)

    return int64(int64), build


@intrinsic
def atomic_add(_: Any, address: Any, amount: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.atomic_rmw("add", builder.inttoptr(arguments[0], _WORD), arguments[1], "acq_rel")

    return int64(int64, int64), build


@intrinsic
def atomic_replace(_: Any, address: Any, old: Any, new: Any) -> Any:
    """Whether the word held `old`, and so now holds `new`."""

    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        outcome = builder.cmpxchg(builder.inttoptr(arguments[0], _WORD), *arguments[1:], "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return types.boolean(int64, int64, int64), build
