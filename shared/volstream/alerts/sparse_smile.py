"""What the other strikes imply for each quote of a sparse expiry.

With few strikes, a surface flexible enough to pass through every spread passes through a wrong one too, and
its neighbours take the blame. A stiff curve through the implied vols, with outliers set aside, does not.
"""

import math

import numpy as np

from volstream.alerts.smoother import FEWEST_POINTS, leave_one_out
from volstream.arrays import FloatArray
from volstream.calibration.problem import Targets
from volstream.compiled import kernel
from volstream.numerics.black import black_time_value
from volstream.numerics.implied_vol import implied_deviation

_NOISE = 0.4  # of a mid, in half-spreads
_LEAST_NOISE = 5e-4  # as a share of the vol
_CORE_DEVIATIONS = 2.0  # beyond which a smile straightens, so that strikes count as closer together
_HEAVY_TAILS = 1.7  # real smiles stray from the curve further than its Gaussian errors allow
_REACH = 3.0  # standard errors, over which a vol's error is turned into a price's


def implied_by_others(targets: Targets, expiry: int) -> FloatArray:
    """Four rows of time values: the value and its error without each quote, and then with it. Or NaN."""
    own = targets.quotes_of(expiry)
    return _implied(targets.moneyness[own], targets.bid[own], targets.ask[own], targets.weight[own])


@kernel
def _implied(moneyness: FloatArray, bid: FloatArray, ask: FloatArray, weight: FloatArray) -> FloatArray:
    count = len(moneyness)
    x, y, weights = np.empty(count), np.zeros(count), np.zeros(count)
    used, at_the_money, nearest = 0, 1.0, np.inf
    for quote in range(count):
        x[quote] = math.log(moneyness[quote])
        low, high = (
            implied_deviation(bid[quote], moneyness[quote]),
            implied_deviation(ask[quote], moneyness[quote]),
        )
        if 0 < low <= high:
            y[quote] = math.log(0.5 * (low + high))
            weights[quote] = weight[quote] / ((_NOISE * (high - low) / (high + low)) ** 2 + _LEAST_NOISE**2)
            used += 1
            if abs(x[quote]) < nearest:
                at_the_money, nearest = 0.5 * (low + high), abs(x[quote])
    if used < FEWEST_POINTS:
        return np.full((4, count), np.nan)
    for quote in range(count):
        x[quote] = _CORE_DEVIATIONS * math.asinh(x[quote] / (_CORE_DEVIATIONS * at_the_money))
    table = leave_one_out(x, y, weights)
    for quote in range(count):
        for row in (0, 2):
            level, reach = table[row, quote], _REACH * _HEAVY_TAILS * math.sqrt(table[row + 1, quote])
            value = black_time_value(moneyness[quote], math.exp(level))
            # Prices are far from linear in vol in the wings, so the error is measured towards the quote.
            towards = math.copysign(reach, 0.5 * (bid[quote] + ask[quote]) - value)
            error = abs(black_time_value(moneyness[quote], math.exp(level + towards)) - value) / _REACH
            table[row, quote], table[row + 1, quote] = value, error if reach < 1.5 else np.nan
    return table
