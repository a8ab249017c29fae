"""Each expiry's total variance at the money, straight from its quotes, so that every model sees the same."""

import math

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import kernel
from volstream.numerics.black import ROOT_TWO_PI
from volstream.numerics.implied_vol import implied_deviation

_EACH_SIDE = 4
_MID_ERROR = 0.5  # in half-spreads
# As shares of the variance, one deviation from the money: how far a smile may tilt, and bend.
_TILT, _BEND = 0.3, 0.08
# Neighbouring mids err together, so many are little surer than the best.
_SHARED_ERROR = 0.5


@kernel
def total_variances(
    starts: IntArray,
    moneyness: FloatArray,
    bid: FloatArray,
    ask: FloatArray,
    half_spread: FloatArray,
    weight: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """A line through the nearest quotes' variances, and its error. Both are NaN if no quote has a vol."""
    count = len(starts) - 1
    variances, errors = np.full(count, np.nan), np.full(count, np.nan)
    for expiry in range(count):
        first, stop = starts[expiry], starts[expiry + 1]
        middle = first + np.searchsorted(moneyness[first:stop], 1.0)
        total = by_place = by_square = values = by_both = best = 0.0
        for quote in range(max(middle - _EACH_SIDE, first), min(middle + _EACH_SIDE, stop)):
            deviation = implied_deviation(0.5 * (bid[quote] + ask[quote]), moneyness[quote])
            if not (bid[quote] > 0 and 0 < deviation < np.inf):
                continue
            place = math.log(moneyness[quote]) / deviation
            vega = math.exp(-0.5 * (place - 0.5 * deviation) ** 2) / ROOT_TWO_PI
            noise = 2 * _MID_ERROR * half_spread[quote] / (vega * deviation)
            # In logs, so that a wild quote's weight does not depend on its level.
            value = 2 * math.log(deviation)
            precision = 1 / (noise**2 / weight[quote] + (_BEND * place**2) ** 2 + 1e-6)
            total, best = total + precision, max(best, precision)
            by_place, by_square = by_place + precision * place, by_square + precision * place**2
            values, by_both = values + precision * value, by_both + precision * place * value
        if total > 0:
            by_square += 1 / _TILT**2
            determinant = total * by_square - by_place**2
            variances[expiry] = math.exp((values * by_square - by_both * by_place) / determinant)
            errors[expiry] = variances[expiry] * math.sqrt(by_square / determinant + _SHARED_ERROR**2 / best)
    return variances, errors
