"""An exponential in plain arithmetic. A loop that calls the system's cannot be vectorised."""

import math

import numpy as np

from volstream.compiled import inner_vector_kernel

_LOG_TWO = math.log(2)
_LIMIT = 700.0
_TAYLOR = np.array([1 / math.factorial(power) for power in range(12)])


@inner_vector_kernel
def vector_exp(value: float) -> float:
    """Good to 1e-13. Arguments are clipped to 700 either way, so that the result is a normal number."""
    value = _LIMIT if value > _LIMIT else value if value > -_LIMIT else -_LIMIT
    biased = np.int32(value * (1 / _LOG_TWO) + 1023.5)
    rest = value - (np.float64(biased) - 1023) * _LOG_TWO
    even = odd = 0.0
    for power in range(len(_TAYLOR) - 2, -1, -2):
        even = even * (rest * rest) + _TAYLOR[power]
        odd = odd * (rest * rest) + _TAYLOR[power + 1]
    return float((even + odd * rest) * np.int64(np.int64(biased) << 52).view(np.float64))
