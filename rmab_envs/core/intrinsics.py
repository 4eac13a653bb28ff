"""Small operations of the kernels, written as LLVM code. Kernels import them from `compiled`.

They lean on numba's insides. `portable` has each of them in plain Python, for a numba on which they fail.
"""

import contextlib
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from rmab_envs.core.types import Array


@intrinsic
def flat(typing_context: Any, array: Any, lo: Any, hi: Any, like: Any = None) -> Any:
    """`array[lo:hi].reshape(-1)`, viewed as numbers `like` one given, unchecked. numba's own are slow to compile."""
    kind = array.copy(dtype=like if isinstance(like, numba.types.Number) else array.dtype, ndim=1)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole, part = context.make_array(array)(context, builder, args[0]), context.make_array(kind)(context, builder)
        stride, size = whole.itemsize, cgutils.intp_t(kind.dtype.bitwidth // 8)
        for length in cgutils.unpack_tuple(builder, whole.shape)[1:]:
            stride = builder.mul(stride, length)
        data = cgutils.pointer_add(builder, whole.data, builder.mul(args[1], stride), part.data.type)
        count = builder.udiv(builder.mul(builder.sub(args[2], args[1]), stride), size)
        populate_array(part, data, [count], [size], size, None)
        return part._getvalue()

    return (kind(array, numba.intp, numba.intp, like or numba.none), generate) if array.layout == "C" else None


@intrinsic
def least(typing_context: Any, first: Any, second: Any) -> Any:
    """`min` of two signed numbers, neither NaN. numba's is slow to compile, and in place makes slow SIMD stores."""
    kind = typing_context.unify_types(first, second)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if isinstance(kind, numba.types.Integer):
            return builder.select(builder.icmp_signed("<", *args), *args)
        shape = ir.FunctionType(args[0].type, [args[0].type] * 2)
        return builder.call(
            builder.module.declare_intrinsic("llvm.minnum", [args[0].type], shape), args, fastmath=["nnan"]
        )

    kind = numba.types.unliteral(kind)
    return kind(kind, kind), generate


@intrinsic
def copy(typing_context: Any, target: Any, source: Any, count: Any) -> Any:
    """`target[:count] = source[:count]` as one `memcpy`: several times faster than a loop on short rows."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        to, of = (context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1))
        size = target.dtype.bitwidth // 8
        with contextlib.ExitStack() as otherwise:
            for half in map(cgutils.intp_t, (4, 8, 16)):  # two moves that overlap spare the call
                rest = builder.sub(args[2], half)
                short, other = otherwise.enter_context(builder.if_else(builder.icmp_unsigned("<=", rest, half)))
                with short:
                    for at in (cgutils.intp_t(0), rest):
                        cgutils.raw_memcpy(builder, builder.gep(to.data, [at]), builder.gep(of.data, [at]), half, size)
                otherwise.enter_context(other)
            cgutils.raw_memcpy(builder, to.data, of.data, args[2], size)

    if target.dtype == source.dtype and target.layout == source.layout == "C":
        return numba.void(target, source, numba.intp), generate
    return None


@intrinsic
def peek(typing_context: Any, array: Any, index: Any) -> Any:
    """`array[index]`, read afresh each time, as another thread may have written it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.load_atomic(builder.gep(data, [args[1]]), "monotonic", 8)

    return numba.int64(array, numba.intp), generate


@intrinsic
def load_word(typing_context: Any, array: Any, index: Any) -> Any:
    """The eight bytes from `array[index]` on, as one little-endian integer."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.load(builder.bitcast(builder.gep(data, [args[1]]), cgutils.intp_t.as_pointer()), align=1)

    return numba.uint64(array, numba.intp), generate


@intrinsic
def add_eight(typing_context: Any, target: Any, source: Any, amount: Any, at: Any) -> Any:
    """`target[at : at + 8] = source[:8] + amount` for int32, in one SIMD step, which numba does not find."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        eight = ir.VectorType(cgutils.int32_t, 8)
        to, of = (context.make_array(signature.args[i])(context, builder, args[i]).data for i in (0, 1))
        to, of = (builder.bitcast(data, eight.as_pointer()) for data in (builder.gep(to, [args[3]]), of))
        one = builder.insert_element(eight(None), args[2], cgutils.int32_t(0))
        builder.store(
            builder.add(builder.load(of, align=4), builder.shuffle_vector(one, one, eight(None))), to, align=4
        )

    return numba.void(target, source, numba.int32, numba.uintp), generate


def trial(numbers: Array) -> bool:
    """Whether each of the above gives the right answer. Compile it, and pass `np.arange(32)` as int64."""
    halves, octets = flat(numbers, 16, 32, np.int32(0)), flat(numbers, 1, 2, np.uint8(0))
    copy(halves, flat(numbers, 2, 6, np.int32(0)), 8)
    add_eight(halves, halves, np.int32(10), np.uintp(8))
    written = len(halves) == 32 and halves[0] == 2 and halves[14] == 15
    read = peek(numbers, 7) == 7 and load_word(octets, 0) == 1
    return written and read and least(numbers[3], -2) == -2 and least(numbers[3] / 2, 2.0) == 1.5
