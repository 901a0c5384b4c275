"""Machine operations that numba does not offer. They can only be called from a kernel."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_ADDRESS, _PREFETCH = ir.IntType(8).as_pointer(), "llvm.prefetch.p0"


def element_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of the element of argument 0, a flat array, whose index is argument 1."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.uintp)
    return builder.gep(array.data, [index])


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start loading array[index] into the cache, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(element_address(context, builder, signature, arguments), _ADDRESS)
        kind = ir.FunctionType(ir.VoidType(), [_ADDRESS, _INT32, _INT32, _INT32])
        function = builder.module.globals.get(_PREFETCH) or ir.Function(builder.module, kind, _PREFETCH)
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])  # to read, to keep, as data
        return context.get_dummy_value()

    return types.void(array, index), generate


@intrinsic
def word_at(typing_context: Any, array: Any, index: Any) -> Any:
    """The four bytes from array[index] on, however they are aligned."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = element_address(context, builder, signature, arguments)
        return builder.zext(builder.load(builder.bitcast(address, _INT32.as_pointer()), align=1), _INT64)

    return types.uint64(array, index), generate


@intrinsic
def take_if_zero(typing_context: Any, array: Any, index: Any, word: Any) -> Any:
    """Write a word over the first 8 bytes of array[index] if they are zero. Of racing threads, one gets True."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(
            element_address(context, builder, signature, arguments), _INT64.as_pointer()
        )
        return builder.extract_value(builder.cmpxchg(address, _INT64(0), arguments[2], "monotonic"), 1)

    return types.boolean(array, index, types.uint64), generate
