"""Black's formula, in a form that keeps its relative accuracy however far out of the money.

With k = |log(strike / forward)|, deviation s = vol * sqrt(years), h = k / s and t = s / 2, the time value is

    sqrt(forward * strike) * phi * (R(h - t) - R(h + t)),      phi = exp(-(h^2 + t^2) / 2) / sqrt(2 pi)

where R(z) = N(-z) / n(z) is Mills' ratio. All that can underflow is in phi.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import FloatArray
from volstream.compiled import kernel, vector_kernel
from volstream.market.contracts import intrinsic_value, is_call
from volstream.numerics.arguments import flat_columns

ROOT_TWO_PI = math.sqrt(2 * math.pi)
NARROW = 2e-3  # below this t, a difference of two ratios would cancel
_PIVOT = 5.0
_DEGREE = 23


def _slow_mills_ratio(z: float) -> float:
    if z < 1.5:
        return 0.5 * math.erfc(z / math.sqrt(2)) * ROOT_TWO_PI * math.exp(0.5 * z * z)
    tail = 0.0
    for term in range(250, 0, -1):  # Laplace's continued fraction
        tail = term / (z + tail)
    return 1 / (z + tail)


def _mills_polynomial() -> FloatArray:
    """(z + pivot) R(z) is smooth in u = (z - pivot) / (z + pivot), which maps z >= 0 to [-1, 1)."""
    nodes = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    values = [(z + _PIVOT) * _slow_mills_ratio(z) for z in (_PIVOT * (1 + nodes) / (1 - nodes)).tolist()]
    series = np.polynomial.chebyshev.chebfit(nodes, values, _DEGREE)
    return np.asarray(np.polynomial.chebyshev.cheb2poly(series), np.float64)


_MILLS = _mills_polynomial()


@vector_kernel
def mills_ratio(z: float) -> float:
    """For z >= 0."""
    inverse = 1 / (z + _PIVOT)
    u = (z - _PIVOT) * inverse
    square = u * u
    even = odd = 0.0
    for power in range(_DEGREE - 1, -1, -2):
        even = even * square + _MILLS[power]
        odd = odd * square + _MILLS[power + 1]
    return (even + odd * u) * inverse


@kernel
def mills_gap(h: float, t: float) -> float:
    """R(h - t) - R(h + t), for h >= 0."""
    if t < NARROW:  # use R' = h R - 1
        ratio = mills_ratio(h)
        first = h * ratio - 1
        third = 2 * first + h * (ratio + h * first)
        return -2 * t * (first + third * t * t / 6)
    if h >= t:
        return mills_ratio(h - t) - mills_ratio(h + t)
    return ROOT_TWO_PI * math.exp(0.5 * (t - h) ** 2) - mills_ratio(t - h) - mills_ratio(h + t)


@kernel
def black_time_value(moneyness: float, deviation: float) -> float:
    """The out-of-the-money price in forward units. `deviation` is vol * sqrt(years)."""
    if deviation <= 0:
        return 0.0
    h, t = abs(math.log(moneyness)) / deviation, 0.5 * deviation
    if h > 40 + t:
        return 0.0
    phi = math.sqrt(moneyness) * math.exp(-0.5 * (h * h + t * t)) / ROOT_TWO_PI
    if t > h + 1:
        return min(moneyness, 1.0) - phi * (mills_ratio(t - h) + mills_ratio(t + h))
    return phi * mills_gap(h, t)


@kernel
def black_time_values(moneyness: FloatArray, deviations: FloatArray) -> FloatArray:
    values = np.empty(len(moneyness))
    for index in range(len(values)):
        values[index] = black_time_value(moneyness[index], deviations[index])
    return values


def black_price(
    forward: ArrayLike,
    strike: ArrayLike,
    years: ArrayLike,
    vol: ArrayLike,
    right: ArrayLike,
    discount: ArrayLike = 1.0,
) -> FloatArray:
    shape, (forwards, strikes, deviations, calls, discounts) = flat_columns(
        forward=forward, strike=strike, vol=np.sqrt(years) * vol, right=is_call(right), discount=discount
    )
    time_values = forwards * black_time_values(strikes / forwards, deviations)
    return (discounts * (time_values + intrinsic_value(forwards, strikes, calls > 0))).reshape(shape)


def black_vega(moneyness: FloatArray, deviation: FloatArray) -> FloatArray:
    """d(time value) / d(deviation), in forward units."""
    return np.exp(-0.5 * (np.log(moneyness) / deviation - 0.5 * deviation) ** 2) / ROOT_TWO_PI
