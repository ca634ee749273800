"""A SIMD vector type for numba: one value for each of WIDTH cases.

Kernels written with it read like scalar code, and are vectorised by construction rather than at the optimiser's
discretion. LLVM splits a vector over whatever registers the processor has. A lane never affects another lane.

Arithmetic and comparisons work between lanes and between lanes and scalars. `as_lanes` views an array of 32-bit numbers
whose last axis has length WIDTH as an array of lanes.
"""

import operator
from collections.abc import Callable
from itertools import accumulate
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model
from numba.np.arrayobj import populate_array

# Four AVX2 registers: enough independent work to hide the latency of a polynomial's chain of multiply-adds.
WIDTH = 32

Lanes: TypeAlias = Any


class _LanesType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"lanes({element})")


FLOATS, _WORDS, _MASK = (_LanesType(element) for element in (types.float32, types.uint32, types.boolean))


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.element).get_value_type(), WIDTH))


def _spread(context: Any, builder: Any, value: Any, given: Any, wanted: _LanesType) -> Any:
    """The value as lanes: a scalar is cast and repeated."""
    if given == wanted:
        return value
    blank = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    first = builder.insert_element(blank, context.cast(builder, value, given, wanted.element), ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def _operator(symbols: list[Any], emitters: dict[_LanesType, Callable[..., Any]], result: Any = None) -> None:
    def kind_of(arguments: Any) -> Any:
        return next((kind for kind in arguments if isinstance(kind, _LanesType)), None)

    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            kind = kind_of(arguments)
            if kind in emitters and all(other == kind or isinstance(other, types.Number) for other in arguments):
                return signature(result or kind, *arguments)
            return None

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        kind = kind_of(call.args)
        return emitters[kind](builder, *(_spread(context, builder, *pair, kind) for pair in zip(values, call.args)))

    for symbol in symbols:
        infer_global(symbol)(type("LanesTemplate", (Template,), {"key": symbol}))
        for pair in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(symbol, *pair)(lower)


def _fusable(name: str) -> Callable[..., Any]:
    """`contract` allows fused multiply-adds and nothing else, so NaN and infinity keep their meaning."""
    return lambda builder, left, right: getattr(builder, name)(left, right, flags=("contract",))


def _comparison(symbol: str) -> dict[_LanesType, Callable[..., Any]]:
    return {
        FLOATS: lambda builder, left, right: builder.fcmp_ordered(symbol, left, right),
        _WORDS: lambda builder, left, right: builder.icmp_unsigned(symbol, left, right),
    }


_operator([operator.add, operator.iadd], {FLOATS: _fusable("fadd"), _WORDS: ir.IRBuilder.add})
_operator([operator.sub, operator.isub], {FLOATS: _fusable("fsub"), _WORDS: ir.IRBuilder.sub})
_operator([operator.mul, operator.imul], {FLOATS: _fusable("fmul"), _WORDS: ir.IRBuilder.mul})
_operator([operator.truediv], {FLOATS: ir.IRBuilder.fdiv})
_operator([operator.and_], {_WORDS: ir.IRBuilder.and_, _MASK: ir.IRBuilder.and_})
_operator([operator.xor], {_WORDS: ir.IRBuilder.xor})
_operator([operator.lshift], {_WORDS: ir.IRBuilder.shl})
_operator([operator.rshift], {_WORDS: ir.IRBuilder.lshr})
_operator([operator.lt], _comparison("<"), _MASK)
_operator([operator.gt], _comparison(">"), _MASK)
_operator([operator.eq], _comparison("=="), _MASK)


def _converter(given: _LanesType, wanted: _LanesType, instruction: str) -> Any:
    def convert(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
            return getattr(builder, instruction)(values[0], context.get_value_type(wanted))

        return wanted(given), emit

    return intrinsic(convert)


def _elementwise(name: str) -> Any:
    def apply(typing: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
            shape = ir.FunctionType(values[0].type, [values[0].type])
            return builder.call(
                cgutils.get_or_insert_function(builder.module, shape, f"llvm.{name}.v{WIDTH}f32"), values
            )

        return FLOATS(FLOATS), emit

    return intrinsic(apply)


bits_of = _converter(FLOATS, _WORDS, "bitcast")
from_bits = _converter(_WORDS, FLOATS, "bitcast")
from_integers = _converter(_WORDS, FLOATS, "sitofp")
to_integers = _converter(FLOATS, _WORDS, "fptosi")
absolute, floor, sqrt = _elementwise("fabs"), _elementwise("floor"), _elementwise("sqrt")


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """The same number in every lane. Lanes stay as they are."""
    return FLOATS(value), lambda context, builder, call, values: _spread(context, builder, values[0], value, FLOATS)


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where the mask holds and `no` in the others. Either may be a scalar."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        choices = (_spread(context, builder, values[side], call.args[side], FLOATS) for side in (1, 2))
        return builder.select(values[0], *choices)

    return FLOATS(_MASK, yes, no), emit


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    """Whether the mask holds in some lane."""

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        packed = builder.bitcast(values[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", packed, packed.type(0))

    return types.boolean(_MASK), emit


@intrinsic
def as_lanes(typing: Any, array: Any) -> Any:
    """View a C-ordered array of shape [..., WIDTH] as lanes of shape [...]."""
    kind = {types.float32: FLOATS, types.uint32: _WORDS, types.int32: _WORDS}[array.dtype]
    viewed = types.Array(kind, array.ndim - 1, "C", aligned=False)

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        view = context.make_array(viewed)(context, builder)
        populate_array(
            view,
            data=builder.bitcast(source.data, view.data.type),
            shape=cgutils.unpack_tuple(builder, source.shape)[:-1],
            strides=cgutils.unpack_tuple(builder, source.strides)[:-1],
            itemsize=context.get_constant(types.intp, 4 * WIDTH),
            meminfo=source.meminfo,
        )
        return impl_ret_borrowed(context, builder, viewed, view._getvalue())

    return viewed(array), emit


@intrinsic
def zeros(typing: Any, shape: Any, dtype: Any = None) -> Any:
    """`np.zeros` for kernels, aligned so that no vector straddles a cache line.

    Numba's own is slow to compile: three functions for each type of shape and of element.
    """
    axes = types.UniTuple(types.intp, len(shape) if isinstance(shape, types.BaseTuple) else 1)
    kind = types.Array(dtype.dtype if dtype else types.float64, len(axes), "C")

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, values[0]) if call.args[0] == axes else values[:1]
        itemsize = context.get_constant(types.intp, kind.dtype.bitwidth // 8)
        *strides, size = accumulate(reversed(lengths), builder.mul, initial=itemsize)
        memory, array = context.nrt.meminfo_alloc_aligned(builder, size, 64), context.make_array(kind)(context, builder)
        data = builder.bitcast(context.nrt.meminfo_data(builder, memory), array.data.type)
        cgutils.memset(builder, data, size, 0)
        populate_array(array, data=data, shape=lengths, strides=strides[::-1], itemsize=itemsize, meminfo=memory)
        return array._getvalue()

    return kind(axes if isinstance(shape, types.BaseTuple) else types.intp, dtype or types.none), emit


@intrinsic(prefer_literal=True)
def registers(typing: Any, axes: Any, each: Any, more: Any) -> Any:
    """`each` x len(axes) + `more` lanes of zeros on the stack, where the compiler can keep them in registers.

    `axes` is a tuple, whose length is known when compiling, and the other two are literal numbers.
    """
    count, kind = each.literal_value * len(axes) + more.literal_value, types.Array(FLOATS, 1, "C", aligned=False)

    def emit(context: Any, builder: Any, call: Any, values: Any) -> Any:
        array, zeros = context.make_array(kind)(context, builder), ir.ArrayType(context.get_value_type(FLOATS), count)
        builder.store(zeros(None), memory := cgutils.alloca_once(builder, zeros))
        step = context.get_constant(types.intp, 4 * WIDTH)
        data, shape = builder.bitcast(memory, array.data.type), [context.get_constant(types.intp, count)]
        populate_array(array, data=data, shape=shape, strides=[step], itemsize=step, meminfo=None)
        return array._getvalue()

    return kind(axes, each, more), emit
