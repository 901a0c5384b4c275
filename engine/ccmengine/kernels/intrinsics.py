"""Machine operations that numba does not offer. They can only be called from a kernel."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INT32, _PAIR = ir.IntType(32), ir.VectorType(ir.DoubleType(), 2)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, position: int) -> Any:
    """Of the element of argument 0, a flat array, whose index is argument `position`."""
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[position], signature.args[position], types.uintp)
    return builder.gep(array.data, [index])


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Start loading array[index] into the cache, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments, 1), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT32(0), _INT32(3), _INT32(1)])  # to read, to keep, as data
        return context.get_dummy_value()

    return types.void(array, index), generate


def _pairs(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The addresses of the complex elements that all the indices name, as vectors of two doubles."""
    addresses = (_address(context, builder, signature, arguments, at) for at in range(1, len(arguments)))
    return [builder.bitcast(address, _PAIR.as_pointer()) for address in addresses]


def _complex(context: Any, builder: Any, real: Any, imag: Any) -> Any:
    result = context.make_complex(builder, types.complex128)
    result.real, result.imag = real, imag
    return result._getvalue()


@intrinsic
def sum_five(typing_context: Any, array: Any, target: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
    """array[target] = the sum of five elements of a complex array, both halves at once. Returns the sum."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        destination, *sources = _pairs(context, builder, signature, arguments)
        a, b, c, d, e = (builder.load(source, align=8) for source in sources)
        total = builder.fadd(builder.fadd(builder.fadd(a, b), builder.fadd(c, d)), e)
        builder.store(total, destination, align=8)
        return _complex(
            context, builder, *(builder.extract_element(total, _INT32(half)) for half in range(2))
        )

    return types.complex128(array, target, a, b, c, d, e), generate


@intrinsic
def two_dual_products(typing_context: Any, array: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """array[a] array[b] + array[c] array[d], for dual numbers: (x + x' i)(y + y' i) = xy + (x'y + xy') i."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b, c, d = (
            builder.load(source, align=8) for source in _pairs(context, builder, signature, arguments)
        )
        fused, swap = ("contract",), ir.Constant(ir.VectorType(_INT32, 2), [1, 0])

        def dot(first: Any, second: Any) -> Any:
            return builder.fadd(
                builder.fmul(a, first, flags=fused), builder.fmul(c, second, flags=fused), flags=fused
            )

        crossed = dot(builder.shuffle_vector(b, b, swap), builder.shuffle_vector(d, d, swap))
        change = builder.fadd(*(builder.extract_element(crossed, _INT32(half)) for half in range(2)))
        return _complex(context, builder, builder.extract_element(dot(b, d), _INT32(0)), change)

    return types.complex128(array, a, b, c, d), generate
