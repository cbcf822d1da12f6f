"""Single machine operations that numba lacks."""

from typing import Protocol, SupportsIndex, TypeVar

from llvmlite import ir
from llvmlite.ir import Value
from numba import float64, int64, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Context
from numba.extending import intrinsic

from ctmc_polling.markov.intrinsics import Intrinsic

_WORD = ir.IntType(64).as_pointer()
Item = TypeVar("Item")


class Pointer(Protocol[Item]):
    """What `pointer` gives: an array without a length."""

    def __getitem__(self, index: SupportsIndex) -> Item: ...

    def __setitem__(self, index: SupportsIndex, value: Item) -> None: ...


Reals = Pointer[float]
Integers = Pointer[int]


@intrinsic
def multiply_add(_: Context, a: Type, b: Type, c: Type) -> Intrinsic:
    """a·b + c, in one step where the processor has it."""

    def build(_: BaseContext, builder: ir.IRBuilder, __: object, arguments: list[Value]) -> Value:
        real = ir.DoubleType()
        function = builder.module.declare_intrinsic("llvm.fmuladd", [real], ir.FunctionType(real, [real] * 3))
        return builder.call(function, arguments)

    return float64(float64, float64, float64), build


@intrinsic
def pointer(_: Context, address: Type, kind: types.NumberClass) -> Intrinsic:
    """The values of one kind that start at an address. Their owner must outlive the pointer."""
    result = types.CPointer(kind.instance_type)

    def build(context: BaseContext, builder: ir.IRBuilder, _: object, arguments: list[Value]) -> Value:
        return builder.inttoptr(arguments[0], context.get_value_type(result))

    return result(int64, kind), build


@intrinsic
def prefetch(_: Context, array: Type, index: Type) -> Intrinsic:
    """Start to load an entry that will be needed soon."""

    def build(context: BaseContext, builder: ir.IRBuilder, _: object, arguments: list[Value]) -> None:
        entry = builder.gep(context.make_array(array)(context, builder, arguments[0]).data, [arguments[1]])
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], shape)
        builder.call(function, [builder.bitcast(entry, cgutils.voidptr_t), *map(cgutils.int32_t, (0, 3, 1))])

    return types.void(array, int64), build


@intrinsic
def atomic_read(_: Context, address: Type) -> Intrinsic:
    def build(_: BaseContext, builder: ir.IRBuilder, __: object, arguments: list[Value]) -> Value:
        return builder.load_atomic(builder.inttoptr(arguments[0], _WORD), "acquire", 8)

    return int64(int64), build


@intrinsic
def atomic_add(_: Context, address: Type, amount: Type) -> Intrinsic:
    def build(_: BaseContext, builder: ir.IRBuilder, __: object, arguments: list[Value]) -> Value:
        return builder.atomic_rmw("add", builder.inttoptr(arguments[0], _WORD), arguments[1], "acq_rel")

    return int64(int64, int64), build


@intrinsic
def atomic_replace(_: Context, address: Type, old: Type, new: Type) -> Intrinsic:
    """Whether the word held `old`, and so now holds `new`."""

    def build(_: BaseContext, builder: ir.IRBuilder, __: object, arguments: list[Value]) -> Value:
        outcome = builder.cmpxchg(builder.inttoptr(arguments[0], _WORD), *arguments[1:], "acq_rel", "acquire")
        return builder.extract_value(outcome, 1)

    return types.boolean(int64, int64, int64), build
