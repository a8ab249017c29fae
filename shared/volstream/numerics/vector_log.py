"""A logarithm in plain arithmetic. A loop that calls the system's cannot be vectorised."""

import math

import numpy as np

from volstream.compiled import inner_vector_kernel

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_FRACTION_BITS = 52
_LOG_TWO = math.log(2)


@inner_vector_kernel
def vector_log(value: float) -> float:
    """Good to a few last digits for a positive normal number, and meaningless for any other."""
    bits = np.float64(value).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _FRACTION_BITS
    near_one = np.int64(bits - (exponent << _FRACTION_BITS)).view(np.float64)
    ratio = (near_one - 1) / (near_one + 1)
    series = 0.0
    for odd in range(21, 0, -2):  # of the inverse hyperbolic tangent
        series = series * (ratio * ratio) + 2 / odd
    return float(exponent * _LOG_TWO + ratio * series)
