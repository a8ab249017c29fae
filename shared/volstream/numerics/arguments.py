"""Numbers as callers give them to a pricing function. What cannot be used is refused by name."""

import math

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import BoolArray, FloatArray
from volstream.errors import InputError
from volstream.market.contracts import is_call, positive


def numbers(given: ArrayLike, name: str) -> FloatArray:
    try:
        # NumPy would turn a duration into a count of its own units, be they days or nanoseconds.
        if np.asarray(given).dtype.kind not in "mM":
            return np.asarray(given, np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must be a number: {error}") from None
    raise InputError(f"{name} must be a number, not a date or a duration")


def one_number(given: ArrayLike, name: str) -> float:
    array = numbers(given, name)
    if array.size != 1:
        raise InputError(f"{name} must be one number, not {array.size} of them")
    return float(array.item())


def one_positive(given: ArrayLike, name: str) -> float:
    if isinstance(given, float) and 0 < given < math.inf:  # every look-up from a surface comes this way
        return float(given)
    return float(positive(one_number(given, name), name))


def strikes_and_calls(strikes: ArrayLike, right: ArrayLike) -> tuple[FloatArray, BoolArray]:
    """They broadcast together."""
    strikes, calls = positive(strikes, "strike"), is_call(right)
    if calls.ndim:
        common_shape({"strike": strikes.shape, "right": calls.shape})
    return strikes, calls


def flat_columns(**given: ArrayLike) -> tuple[tuple[int, ...], list[FloatArray]]:
    """The common shape of the arguments, and each of them spread over it as a plain vector."""
    arrays = {name: numbers(value, name) for name, value in given.items()}
    shape = common_shape({name: array.shape for name, array in arrays.items()})
    return shape, [
        (array if array.shape == shape and array.flags.writeable else np.full(shape, array)).ravel()
        for array in arrays.values()
    ]


def common_shape(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        sizes = (f"{name} has {' by '.join(map(str, shape))}" for name, shape in shapes.items() if shape)
        raise InputError(f"the arguments differ in length: {', '.join(sizes)}") from None
