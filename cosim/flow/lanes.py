"""A Numba type that holds one float for each of `WIDTH` power-flow cases.

It compiles to an LLVM vector, so arithmetic on it is SIMD by construction on any processor, and sums
stay in registers. Loops over plain arrays get neither, since Numba cannot rule out aliasing.

This is the only module that writes LLVM IR. It uses Numba's low-level extension interface, which may change with any
release. If it does, the import of this module or `check_support` fails with a message that says what to install.
"""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import numpy as np
from numba import types

from cosim_adapters.arrays import Floats
from cosim_adapters.errors import ComputationError

WIDTH = 16
"""Cases that are solved at once. Their floats fill two AVX-512 registers, or four of AVX2."""

_TESTED_NUMBA = "0.68"
"""The newest series of releases that this module is known to work with."""
_FLOAT_BYTES = 8
_FUSE = ("contract",)
"""LLVM's flag that lets a product and a sum become one instruction."""


@contextmanager
def _blaming_numba() -> Iterator[None]:
    """Around code that takes no input, so that only a change in Numba or llvmlite can make it fail."""
    try:
        yield
    except Exception as error:
        raise ComputationError(
            f"The batch power flow cannot be compiled with Numba {numba.__version__} ({type(error).__name__}). "
            f'Install a release that it works with: pip install "numba=={_TESTED_NUMBA}.*"'
        ) from error


with _blaming_numba():
    from llvmlite import ir
    from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

    class _Lanes(types.Type):  # type: ignore[misc]
        def __init__(self) -> None:
            super().__init__(name=f"cosim.Lanes{WIDTH}")

    _lanes = _Lanes()
    _VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
    register_model(_Lanes)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, _VECTOR))


def _vector(builder: Any, value: Any) -> Any:
    """A vector as it is, or a float in every lane."""
    if value.type == _VECTOR:
        return value
    in_first_lane = builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0))
    zeros = ir.VectorType(ir.IntType(32), WIDTH)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, zeros)


@_blaming_numba()
def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    """Let an arithmetic operator take two lanes, or lanes and a float."""

    def result_type(a: Any, b: Any) -> Any:
        applies = _lanes in (a, b) and {a, b} <= {_lanes, types.float64}
        return _lanes if applies else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [_vector(builder, argument) for argument in arguments]
        return getattr(builder, instruction)(*vectors, flags=_FUSE)

    type_callable(function)(lambda context: result_type)
    for pair in ((_Lanes, _Lanes), (_Lanes, types.float64), (types.float64, _Lanes)):
        lower_builtin(function, *pair)(lower)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")


@_blaming_numba()
def _define(result: Any, build: Callable[..., Any]) -> Any:
    """A function of lanes or floats, from a function of an LLVM builder and vectors."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return build(builder, *(_vector(builder, argument) for argument in arguments))

    # Numba reads the number of operands from the signature of the typing function.
    typing_by_operands = {
        1: lambda context, a: (result(a), lower),
        2: lambda context, a, b: (result(a, b), lower),
        4: lambda context, a, b, c, d: (result(a, b, c, d), lower),
    }
    operands = build.__code__.co_argcount - 1
    return intrinsic(typing_by_operands[operands])


def _llvm(builder: Any, name: str, *arguments: Any) -> Any:
    """Call one of LLVM's own functions on vectors."""
    full_name = f"llvm.{name}.v{WIDTH}f64"
    function = builder.module.globals.get(full_name)
    if function is None:
        signature = ir.FunctionType(_VECTOR, [_VECTOR] * len(arguments))
        function = ir.Function(builder.module, signature, full_name)
    return builder.call(function, arguments)


def _all_at_most(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(WIDTH))
    return builder.icmp_unsigned("==", bits, ir.IntType(WIDTH)(-1))


spread = _define(_lanes, lambda builder, a: a)
"""A float in every lane."""
sqrt = _define(_lanes, lambda builder, a: _llvm(builder, "sqrt", a))
absolute = _define(_lanes, lambda builder, a: _llvm(builder, "fabs", a))
power = _define(_lanes, lambda builder, a, b: _llvm(builder, "pow", a, b))
minimum = _define(_lanes, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _define(_lanes, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
all_at_most = _define(types.boolean, _all_at_most)
"""all_at_most(a, b) is whether a <= b in every lane. A NaN makes it False."""
if_at_most = _define(_lanes, lambda builder, a, b, c, d: builder.select(builder.fcmp_ordered("<=", a, b), c, d))
"""if_at_most(a, b, c, d) is c where a <= b, and d elsewhere."""


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Of a row, where the first two arguments are the array and the row's number."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    first_lane = builder.gep(data, [builder.mul(row, row.type(WIDTH))])
    return builder.bitcast(first_lane, _VECTOR.as_pointer())


def _load(typing: Any, array: Any, row: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=_FLOAT_BYTES, typ=_VECTOR)

    return _lanes(array, row), lower


def _store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _vector(builder, arguments[2])
        builder.store(vector, _address(context, builder, signature, arguments), align=_FLOAT_BYTES)
        return context.get_dummy_value()

    return types.none(array, row, value), lower


# These read and write a row of a contiguous [row, WIDTH] array, without a bounds check.
load: Any = intrinsic(_load)
store: Any = intrinsic(_store)


def _use_every_operation(rows: Floats) -> bool:
    x = load(rows, 0)
    y = (sqrt(x) + absolute(x) - power(x, 2.0)) * x / spread(2.0)
    store(rows, 0, if_at_most(x, y, minimum(x, y), maximum(x, y)))
    return all_at_most(x, y)


@_blaming_numba()
def check_support() -> None:
    """Raise a ComputationError if this Numba cannot compile the operations on lanes.

    It compiles them, which takes a second. So call it only to explain a failure.
    """
    numba.njit(_use_every_operation)(np.ones((1, WIDTH)))
