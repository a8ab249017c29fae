"""The inverse of Black's formula.

The first guess is Bachelier's vol, from a table, converted to Black's. Householder's fourth-order method then
solves for the log of the time value (or, near the upper bound, of the distance to it), in one or two steps.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from volstream.arrays import FloatArray
from volstream.compiled import inner_kernel, inner_vector_kernel, kernel
from volstream.market.contracts import is_call
from volstream.numerics.arguments import flat_columns
from volstream.numerics.black import NARROW, ROOT_TWO_PI, mills_gap, mills_ratio
from volstream.numerics.vector_log import vector_log

_EPSILON = float(np.finfo(np.float64).eps)
_SMALLEST = float(np.finfo(np.float64).tiny)
# A price identifies a vol if its last digit moves that vol by less than this share.
_IDENTIFIED = 1e-6
_TABLE_STEP = 1 / 64
_LAST_STEP = 3e-4  # of the deviation; the error left after it is of its fourth power
_BLOCK = 256
_HEADROOM = 2.0**-50  # keeps a quotient by the smallest prices finite
_LOG_HEADROOM = math.log(_HEADROOM)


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


@inner_vector_kernel
def _table_place(distance: float, gap: float, value: float) -> tuple[float, float]:
    """Where to look in the table, and what to divide by its entry."""
    ratio = min(gap / value, 1e307)
    square = vector_log(1 + ratio)
    return min(
        math.sqrt(square) / _TABLE_STEP, len(_BACHELIER) - 1.001
    ), distance / square if ratio > 1e-9 else value


@inner_vector_kernel
def _first_guess(place: float, numerator: float) -> float:
    cell = np.uint32(place)
    low, high = _BACHELIER[cell], _BACHELIER[cell + np.uint32(1)]
    deviation = numerator / (low + (place - cell) * (high - low))
    return deviation * (1 + min(deviation * deviation / 24, 0.5))


@inner_vector_kernel
def _householder(distance: float, target: float, deviation: float, run: float) -> tuple[float, float]:
    """Newton's step and the fourth-order one, for an objective whose slope is 1 / run."""
    inverse = 1 / deviation
    h, t = distance * inverse, 0.5 * deviation
    newton = (0.5 * (h * h + t * t) - vector_log(_HEADROOM * abs(run) / target) + _LOG_HEADROOM) * run
    slope = 1 / run
    second = h * h * inverse - 0.5 * t - slope
    third = second * (second - slope) - 3 * (h * inverse) ** 2 - 0.25
    return newton, newton * (1 + 0.5 * second * newton) / (1 + newton * (second + third * newton / 6))


@inner_kernel
def _solve(distance: float, target: float, deviation: float, from_above: bool) -> float:
    """The deviation at which the time value, or what it lacks of its bound, is target * sqrt(F K / 2 pi)."""
    for _ in range(60):
        h, t = distance / deviation, 0.5 * deviation
        run = -(mills_ratio(max(t - h, 0.0)) + mills_ratio(t + h)) if from_above else mills_gap(h, t)
        newton, step = _householder(distance, target, deviation, run)
        if abs(newton) < _LAST_STEP * deviation:
            return deviation + step
        if not 0.25 < step / newton < 4:
            step = newton
        deviation += min(max(step, -0.5 * deviation), deviation)
    return np.nan


@inner_kernel
def implied_deviation(time_value: float, moneyness: float) -> float:
    """vol * sqrt(years) from an out-of-the-money price in forward units; NaN outside its bounds."""
    bound = min(moneyness, 1.0)
    if not (_SMALLEST <= time_value < bound and moneyness < np.inf):
        return np.nan
    distance, scale = abs(math.log(moneyness)), ROOT_TWO_PI / math.sqrt(moneyness)
    is_high = time_value > 0.7 * bound
    if is_high:
        d1 = math.sqrt(-2 * math.log(1 - time_value / bound)) * 0.8
        target, guess = bound - time_value, d1 + math.sqrt(d1 * d1 + 2 * distance)
    else:
        target, guess = time_value, _first_guess(*_table_place(distance, abs(moneyness - 1), time_value))
    return _solve(distance, target * scale, guess, is_high)


@kernel
def implied_deviations(time_values: FloatArray, moneyness: FloatArray) -> FloatArray:
    """Ordinary options are solved by loops with no branches, which vectorise, and the rest one by one."""
    deviations, work = np.empty(len(time_values)), np.empty((4, _BLOCK))
    for start in range(0, len(deviations), _BLOCK):
        block = slice(start, start + _BLOCK)
        values, strikes, found = time_values[block], moneyness[block], deviations[block]
        _solve_ordinary(values, strikes, work[0], work[1], work[2], work[3], found)
        for index in range(len(found)):
            if not found[index] > 0:
                found[index] = implied_deviation(values[index], strikes[index])
    return deviations


@inner_vector_kernel
def _solve_ordinary(
    time_values: FloatArray,
    moneyness: FloatArray,
    distances: FloatArray,
    targets: FloatArray,
    places: FloatArray,
    runs: FloatArray,
    deviations: FloatArray,
) -> None:
    """Leaves zero where the option is not ordinary, or two steps were not enough."""
    count = len(deviations)
    for index in range(count):
        value, strike = time_values[index], moneyness[index]
        is_ordinary = (value > 1e-200) & (value < 0.7 * min(strike, 1.0)) & (strike < 1e100)
        value, strike = value if is_ordinary else 0.1, strike if is_ordinary else 1.0
        distances[index], targets[index] = abs(vector_log(strike)), value * ROOT_TWO_PI / math.sqrt(strike)
        places[index], deviations[index] = _table_place(distances[index], abs(strike - 1), value)
    for index in range(count):
        deviations[index] = _first_guess(places[index], deviations[index])
    for is_last in (False, True):
        for index in range(count):
            h, t = distances[index] / deviations[index], 0.5 * deviations[index]
            runs[index] = mills_ratio(h - t) - mills_ratio(h + t) if (h > t) & (t > NARROW) else np.nan
        for index in range(count):
            newton, step = _householder(distances[index], targets[index], deviations[index], runs[index])
            is_near = abs(newton) < (_LAST_STEP if is_last else 0.1) * deviations[index]
            deviations[index] = deviations[index] + step if is_near else 0.0


@kernel
def _implied_vols(
    price: FloatArray,
    forward: FloatArray,
    strike: FloatArray,
    years: FloatArray,
    is_call: FloatArray,
    discount: FloatArray,
) -> FloatArray:
    moneyness, time_values = np.empty(len(price)), np.empty(len(price))
    for row in range(len(price)):
        intrinsic = forward[row] - strike[row] if is_call[row] else strike[row] - forward[row]
        time_value = (price[row] / discount[row] - max(intrinsic, 0.0)) / forward[row]
        is_possible = (forward[row] > 0) & (discount[row] > 0) & (years[row] > 0) & (years[row] < np.inf)
        moneyness[row], time_values[row] = strike[row] / forward[row], time_value if is_possible else np.nan
    vols = implied_deviations(time_values, moneyness)
    for row in range(len(price)):
        room = min(time_values[row], min(moneyness[row], 1.0) - time_values[row])
        unit, last_digit = discount[row] * forward[row], _EPSILON * price[row]
        if room > 0 and last_digit > 0.1 * _IDENTIFIED * room * unit:
            vega = (
                math.exp(-0.5 * (math.log(moneyness[row]) / vols[row] - 0.5 * vols[row]) ** 2) / ROOT_TWO_PI
            )
            if not last_digit < _IDENTIFIED * vols[row] * vega * unit:
                vols[row] = np.nan
    for row in range(len(price)):
        vols[row] /= math.sqrt(years[row])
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
    shape, columns = flat_columns(
        price=price, forward=forward, strike=strike, years=years, right=is_call(right), discount=discount
    )
    return _implied_vols(*columns).reshape(shape)[()]
