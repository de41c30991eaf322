"""Sixteen single-precision numbers as one value, for kernels.

The compiler leaves short loops scalar, and an event's circle is one. Arithmetic on lanes is vector
instructions by construction, as wide as the processor has them. A plain number may stand for
sixteen equal ones. No lane may hold NaN or infinity, and `load` and `store` check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
Lanes = Any  # for annotations
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_FAST = ("fast",)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="lanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANES = _Lanes()


def _vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    vectors, zeros = [], ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
    for kind, value in zip(signature.args, values, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(ir.Constant(_VECTOR, None), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, zeros)
        vectors.append(value)
    return vectors


def _code(build: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, *rest: build(builder, *_vectors(context, builder, *rest))


def _unary(name: str) -> Any:
    def build(builder: Any, a: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
        return builder.call(function, [a], fastmath=_FAST)

    return intrinsic(lambda _, a: (_LANES(a), _code(build)))


def _binary(build: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a, b: (_LANES(a, b), _code(build)))


def _pick(builder: Any, a: Any, b: Any, below: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b, flags=_FAST), below, otherwise)


sqrt, floor, absolute = map(_unary, ("sqrt", "floor", "fabs"))
least = _binary(lambda builder, a, b: _pick(builder, a, b, a, b))
most = _binary(lambda builder, a, b: _pick(builder, b, a, a, b))
# if_below(a, b, x, y) is x where a < b, and y elsewhere.
if_below: Any = intrinsic(lambda _, a, b, x, y: (_LANES(a, b, x, y), _code(_pick)))
filled: Any = intrinsic(lambda _, a: (_LANES(a), _code(lambda builder, a: a)))
# 0, 1, ..., 15
counted: Any = intrinsic(lambda _: (_LANES(), lambda *_: _VECTOR(list(map(float, range(WIDTH))))))


def _total(builder: Any, a: Any) -> Any:
    kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), _VECTOR])
    name = f"llvm.vector.reduce.fadd.v{WIDTH}f32"
    function = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.call(function, [ir.FloatType()(0), a], fastmath=_FAST)


total: Any = intrinsic(lambda _, a: (types.float32(a), _code(_total)))


def _define(instruction: str, *symbols: Callable[..., Any]) -> None:
    apply = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FAST))
    for symbol in symbols:
        overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind = signature.args[0]
    at = context.cast(builder, values[1], signature.args[1], types.intp)
    first = builder.gep(context.make_array(kind)(context, builder, values[0]).data, [at])
    vector = ir.VectorType(context.get_data_type(kind.dtype), WIDTH)
    return builder.bitcast(first, vector.as_pointer())


def _load(_: Any, array: Any, at: Any) -> Any:
    """From that flat index of a contiguous array of float32."""

    def build(context: Any, builder: Any, *rest: Any) -> Any:
        return builder.load(_address(context, builder, *rest), align=4)

    return (
        (_LANES(array, at), build) if (array.dtype, array.layout) == (types.float32, "C") else None
    )


def _store(_: Any, array: Any, at: Any, value: Any) -> Any:
    """The same, into an array of float32, or of uint32 for indices below 2²⁴."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = values[2]
        if array.dtype == types.uint32:
            vector = builder.fptosi(vector, ir.VectorType(ir.IntType(32), WIDTH))
        builder.store(vector, _address(context, builder, signature, values), align=4)

    fits = array.dtype in (types.float32, types.uint32) and array.layout == "C"
    return (types.void(array, at, _LANES), build) if fits else None


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
