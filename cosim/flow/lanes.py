"""A Numba type that holds one float for each of `WIDTH` power-flow cases.

It compiles to an LLVM vector, so arithmetic on it is SIMD by construction on any processor, and sums
stay in registers. Loops over plain arrays get neither, since Numba cannot rule out aliasing.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSE = ("contract",)


class _Lanes(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name=f"cosim.Lanes{WIDTH}")


_lanes = _Lanes()
register_model(_Lanes)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, _VECTOR))


def _vector(builder: Any, value: Any) -> Any:
    if value.type == _VECTOR:
        return value
    first = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    @type_callable(function)  # type: ignore[untyped-decorator]
    def _(context: Any) -> Any:
        return lambda a, b: _lanes if _lanes in (a, b) and {a, b} <= {_lanes, types.float64} else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*(_vector(builder, a) for a in arguments), flags=_FUSE)

    for pair in ((_Lanes, _Lanes), (_Lanes, types.float64), (types.float64, _Lanes)):
        lower_builtin(function, *pair)(lower)


for _name in ("add", "sub", "mul", "truediv"):
    _define_operator(getattr(operator, _name), "f" + _name.removeprefix("true"))


def _define(result: Any, build: Callable[..., Any]) -> Any:
    """A function of lanes or floats, from a function of an LLVM builder and vectors."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return build(builder, *(_vector(builder, a) for a in arguments))

    return intrinsic(
        {
            2: lambda context, a: (result(a), lower),
            3: lambda context, a, b: (result(a, b), lower),
            5: lambda context, a, b, c, d: (result(a, b, c, d), lower),
        }[build.__code__.co_argcount]
    )


def _llvm(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, arguments)


def _all_at_most(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(WIDTH))
    return builder.icmp_unsigned("==", bits, ir.IntType(WIDTH)(-1))


spread = _define(_lanes, lambda builder, a: a)
sqrt = _define(_lanes, lambda builder, a: _llvm(builder, "sqrt", a))
absolute = _define(_lanes, lambda builder, a: _llvm(builder, "fabs", a))
power = _define(_lanes, lambda builder, a, b: _llvm(builder, "pow", a, b))
minimum = _define(_lanes, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _define(_lanes, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
all_at_most = _define(types.boolean, _all_at_most)
if_at_most = _define(_lanes, lambda builder, a, b, c, d: builder.select(builder.fcmp_ordered("<=", a, b), c, d))
"""if_at_most(a, b, c, d) is c where a <= b, and d elsewhere."""


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [builder.mul(row, row.type(WIDTH))]), _VECTOR.as_pointer())


def _load(typing: Any, array: Any, row: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=_VECTOR)

    return _lanes(array, row), lower


def _store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(_vector(builder, arguments[2]), _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, row, value), lower


# These read and write a row of a contiguous [row, WIDTH] array, without a bounds check.
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)
