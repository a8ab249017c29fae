"""Strikes and rights as callers give them."""

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import BoolArray, FloatArray
from volstream.errors import InputError

_IS_CALL = {"C": True, "CALL": True, "P": False, "PUT": False}


def is_call(right: ArrayLike) -> BoolArray:
    """From "C" or "P" (or "call" or "put", in any case), or an array of them."""
    rights = np.asarray(right)
    if rights.dtype == np.bool_:
        return rights
    if rights.dtype == np.dtype("U1"):
        codes = rights.view(np.uint32)
        calls = codes == ord("C")
        if (calls | (codes == ord("P"))).all():
            return calls
    try:
        return np.array([_IS_CALL[str(each).upper()] for each in rights.flat], bool).reshape(rights.shape)
    except KeyError as error:
        raise InputError(f'right {error.args[0]!r} is neither "C" nor "P"') from None


def positive(values: ArrayLike, name: str) -> FloatArray:
    try:
        numbers = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number: {error}") from None
    if numbers.size and not 0 < numbers.min() <= numbers.max() < np.inf:
        bad = numbers[~((numbers > 0) & (numbers < np.inf))].flat[0]
        raise InputError(f"{name} must be finite and above zero, not {bad:g}")
    return numbers


def intrinsic_value(forward: float | FloatArray, strikes: FloatArray, calls: BoolArray) -> FloatArray:
    return np.maximum(np.where(calls, forward - strikes, strikes - forward), 0.0)
