"""A short row of numbers that compiled code holds in vector registers.

The compiler will not vectorise a recurrence over many right-hand sides by itself. With these, a kernel says
`load(table, row)` or `add_scaled(total, factor, lanes)`, and LLVM uses whatever registers the processor has.
Tables are C-ordered float64 with `WIDTH` columns. Indices are not checked.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic as numba_intrinsic
from numba.extending import models, register_model

from volstream.arrays import FloatArray
from volstream.compiled import kernel

WIDTH = 24
Lanes = Any  # exists only inside compiled code

# LLVM keeps only power-of-two vectors in registers from one pass of a loop to the next.
_PART = 8
_VECTOR = ir.VectorType(ir.DoubleType(), _PART)
_PARTS = ir.ArrayType(_VECTOR, WIDTH // _PART)
_CACHE_LINE = 64
_FUSED = ("contract",)
# Callers pass no typing context, so the signatures below are not theirs.
_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = numba_intrinsic


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name=f"Lanes{WIDTH}")


_LANES = LanesType()
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PARTS))


def _split(builder: Any, value: Any) -> list[Any]:
    """The vectors of some lanes, or of a number spread over all of them."""
    if value.type == _PARTS:
        return [builder.extract_value(value, part) for part in range(_PARTS.count)]
    first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
    return [builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _PART)(None))] * _PARTS.count


def _lane_by_lane(operation: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        parts = zip(*(_split(builder, argument) for argument in arguments), strict=True)
        return cgutils.pack_array(builder, [operation(builder, *vectors) for vectors in parts])

    return generate


def _addresses(context: Any, builder: Any, kind: Any, table: Any, row: Any) -> list[Any]:
    if kind.layout != "C" or kind.dtype != types.float64:
        raise TypeError(f"lanes need a C-ordered float64 table, not {kind}")
    start = builder.gep(
        context.make_array(kind)(context, builder, table).data, [builder.mul(row, row.type(WIDTH))]
    )
    parts = (builder.gep(start, [row.type(offset)]) for offset in range(0, WIDTH, _PART))
    return [builder.bitcast(part, _VECTOR.as_pointer()) for part in parts]


def _multiply_add(builder: Any, total: Any, left: Any, right: Any) -> Any:
    return builder.fadd(total, builder.fmul(left, right, flags=_FUSED), flags=_FUSED)


@_intrinsic
def zeros(typing: Any) -> Any:
    return _LANES(), lambda *_: _PARTS(None)


@_intrinsic
def load(typing: Any, table: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, table, *arguments)
        return cgutils.pack_array(builder, [builder.load(each, align=8, typ=_VECTOR) for each in addresses])

    return _LANES(table, types.intp), generate


@_intrinsic
def store(typing: Any, table: Any, row: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, table, *arguments[:2])
        for vector, address in zip(_split(builder, arguments[2]), addresses, strict=True):
            builder.store(vector, address, align=8)
        return context.get_dummy_value()

    return types.none(table, types.intp, _LANES), generate


@_intrinsic
def scaled(typing: Any, factor: Any, lanes: Any) -> Any:
    return _LANES(types.float64, _LANES), _lane_by_lane(ir.IRBuilder.fmul)


@_intrinsic
def times(typing: Any, left: Any, right: Any) -> Any:
    return _LANES(_LANES, _LANES), _lane_by_lane(ir.IRBuilder.fmul)


@_intrinsic
def add_scaled(typing: Any, total: Any, factor: Any, lanes: Any) -> Any:
    return _LANES(_LANES, types.float64, _LANES), _lane_by_lane(_multiply_add)


@_intrinsic
def larger(typing: Any, left: Any, right: Any) -> Any:
    def choose(builder: Any, first: Any, second: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", first, second), first, second)

    return _LANES(_LANES, _LANES), _lane_by_lane(choose)


@_intrinsic
def dot(typing: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total = _VECTOR([-0.0] * _PART)
        for vectors in zip(*(_split(builder, argument) for argument in arguments), strict=True):
            total = _multiply_add(builder, total, *vectors)
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
        reduce = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{_PART}f64")
        return builder.call(reduce, [ir.DoubleType()(-0.0), total], fastmath=("reassoc",))

    return types.float64(_LANES, _LANES), generate


@kernel
def lane_table(rows: int) -> FloatArray:
    """Zeros, starting on a cache line so that no vector straddles two."""
    room = np.zeros(rows * WIDTH + 8)
    offset = np.int64(_CACHE_LINE - np.int64(room.ctypes.data) % _CACHE_LINE) // 8
    return room[offset : offset + rows * WIDTH].reshape(rows, WIDTH)
