"""The inverse of Black's formula.

The first guess is Bachelier's vol, from a table, converted to Black's. Householder's fourth-order method then
solves for the log of the time value (or, near the upper bound, of the distance to it), usually in one step.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import FloatArray
from volstream.compiled import kernel
from volstream.market.contracts import is_call
from volstream.numerics.black import ROOT_TWO_PI, flat_columns, mills_gap, mills_ratio

_EPSILON = float(np.finfo(np.float64).eps)
_SMALLEST = float(np.finfo(np.float64).tiny)
# A price identifies a vol if its last digit moves that vol by less than this share.
_IDENTIFIED = 1e-6
_TABLE_STEP = 1 / 64


def _bachelier_table() -> FloatArray:
    """h / q^2 on an even grid of q, where q^2 = log(1 + |forward - strike| / price) at h deviations out."""
    h = np.geomspace(1e-7, 56, 3000)
    near = np.minimum(h, 20)
    tail = np.array([0.5 * math.erfc(z) for z in (near / math.sqrt(2)).tolist()])
    exact = 1 - near * tail * ROOT_TWO_PI * np.exp(0.5 * near**2)
    log_price = np.log(np.where(h < 20, exact, 1 / (h * h + 3)) / ROOT_TWO_PI) - 0.5 * h * h
    squares = np.logaddexp(0, np.log(h) - log_price)
    return np.interp(np.arange(0, 39, _TABLE_STEP), np.sqrt(squares), h / squares)


_BACHELIER = _bachelier_table()


@kernel
def _first_guess(distance: float, gap: float, value: float) -> float:
    ratio = gap / value
    square = math.log1p(ratio) if ratio < 1e300 else math.log(gap) - math.log(value)
    place = min(math.sqrt(square) / _TABLE_STEP, len(_BACHELIER) - 1.001)
    cell = int(place)
    scaled = _BACHELIER[cell] + (place - cell) * (_BACHELIER[cell + 1] - _BACHELIER[cell])
    deviation = (distance / square if ratio > 1e-9 else value) / scaled
    return deviation * (1 + min(deviation * deviation / 24, 0.5))


@kernel
def _solve(distance: float, target: float, deviation: float, from_above: bool) -> float:
    """The deviation at which the time value, or what it lacks of its bound, is target * sqrt(F K / 2 pi)."""
    for _ in range(60):
        inverse = 1 / deviation
        h, t = distance * inverse, 0.5 * deviation
        # The objective's slope is 1 / run.
        run = -(mills_ratio(max(t - h, 0.0)) + mills_ratio(t + h)) if from_above else mills_gap(h, t)
        newton = -(math.log(abs(run) / target) - 0.5 * (h * h + t * t)) * run
        slope = 1 / run
        bend = h * h * inverse - 0.5 * t
        second = bend - slope
        third = second * (second - slope) - 3 * (h * inverse) ** 2 - 0.25
        step = newton * (1 + 0.5 * second * newton) / (1 + newton * (second + third * newton / 6))
        if abs(newton) < 3e-4 * deviation:
            return deviation + step
        if not 0.25 < step / newton < 4:
            step = newton
        deviation += min(max(step, -0.5 * deviation), deviation)
    return np.nan


@kernel
def implied_deviation(time_value: float, moneyness: float) -> float:
    """vol * sqrt(years) from an out-of-the-money price in forward units; NaN outside its bounds."""
    bound = min(moneyness, 1.0)
    if not (_SMALLEST <= time_value < bound and moneyness < np.inf):
        return np.nan
    distance, scale = abs(math.log(moneyness)), ROOT_TWO_PI / math.sqrt(moneyness)
    if time_value > 0.7 * bound:
        d1 = math.sqrt(-2 * math.log(1 - time_value / bound)) * 0.8
        return _solve(distance, (bound - time_value) * scale, d1 + math.sqrt(d1 * d1 + 2 * distance), True)
    return _solve(distance, time_value * scale, _first_guess(distance, abs(moneyness - 1), time_value), False)


@kernel
def implied_deviations(time_values: FloatArray, moneyness: FloatArray) -> FloatArray:
    deviations = np.empty(len(time_values))
    for index in range(len(deviations)):
        deviations[index] = implied_deviation(time_values[index], moneyness[index])
    return deviations


@kernel
def _implied_vols(
    price: FloatArray,
    forward: FloatArray,
    strike: FloatArray,
    years: FloatArray,
    is_call: FloatArray,
    discount: FloatArray,
) -> FloatArray:
    vols = np.full(len(price), np.nan)
    for row in range(len(vols)):
        if not (forward[row] > 0 and discount[row] > 0 and 0 < years[row] < np.inf):
            continue
        value = price[row] / discount[row]
        intrinsic = forward[row] - strike[row] if is_call[row] else strike[row] - forward[row]
        moneyness, time_value = strike[row] / forward[row], (value - max(intrinsic, 0.0)) / forward[row]
        deviation = implied_deviation(time_value, moneyness)
        last_digit = _EPSILON * value / forward[row]
        if last_digit > 0.1 * _IDENTIFIED * min(time_value, min(moneyness, 1.0) - time_value):
            vega = math.exp(-0.5 * (math.log(moneyness) / deviation - 0.5 * deviation) ** 2) / ROOT_TWO_PI
            if not last_digit < _IDENTIFIED * deviation * vega:
                continue
        vols[row] = deviation / math.sqrt(years[row])
    return vols


def implied_vol(
    price: ArrayLike,
    forward: ArrayLike,
    strike: ArrayLike,
    years: ArrayLike,
    right: ArrayLike,
    discount: ArrayLike = 1.0,
) -> FloatArray:
    """Black's vol of European prices.

    NaN where the price identifies no vol: outside its no-arbitrage bounds, or so close to one of them that
    its last digit would move the vol by a millionth.
    """
    shape, columns = flat_columns(price, forward, strike, years, is_call(right), discount)
    return _implied_vols(*columns).reshape(shape)[()]
