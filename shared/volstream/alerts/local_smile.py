"""What the strikes around it imply for a quote.

A surface that is flexible enough to pass through every spread leans towards a wrong one too: on a dense smile
as far as its neighbours' spreads allow, and on a sparse one all the way, so that they take the blame. A stiff
curve through the implied vols, with outliers set aside, does not.
"""

import math

import numpy as np

from volstream.alerts.smoother import FEWEST_POINTS, leave_one_out
from volstream.arrays import FloatArray
from volstream.compiled import inner_kernel, kernel
from volstream.numerics.black import black_time_value
from volstream.numerics.implied_vol import implied_deviations

_NOISE = 0.4  # of a mid, in half-spreads
_LEAST_NOISE = 5e-4  # as a share of the vol
_CORE_DEVIATIONS = 2.0  # beyond which a smile straightens, so that strikes count as closer together
_LEAST_SPACING = 0.05  # closer strikes would make the equations ill-conditioned
_LONE_ASK_REACH, _LONE_ASK_FLOOR = 4, 0.2
_HEAVY_TAILS = 2.0  # real smiles stray from the curve further than its Gaussian errors allow
_REACH = 3.0  # standard errors, over which a vol's error is turned into a price's


@kernel
def implied_by_others(
    moneyness: FloatArray, bid: FloatArray, ask: FloatArray, weight: FloatArray
) -> FloatArray:
    """Four rows of time values: the value and its error without each quote, and then with it. Or NaN."""
    count = len(moneyness)
    x, y, weights = np.empty(count), np.zeros(count), np.zeros(count)
    used, central, nearest = 0, 1.0, np.inf
    floors = np.empty(count)
    for quote in range(count):
        floors[quote] = _floor(bid, ask, quote)
    lows, highs = implied_deviations(floors, moneyness), implied_deviations(ask, moneyness)
    for quote in range(count):
        x[quote], low, high = math.log(moneyness[quote]), lows[quote], highs[quote]
        if 0 < low <= high:
            y[quote] = math.log(0.5 * (low + high))
            weights[quote] = weight[quote] / ((_NOISE * (high - low) / (high + low)) ** 2 + _LEAST_NOISE**2)
            used += 1
            if abs(x[quote]) < nearest:
                central, nearest = 0.5 * (low + high), abs(x[quote])
    if used < FEWEST_POINTS:
        return np.full((4, count), np.nan)
    for quote in range(count):
        x[quote] = _CORE_DEVIATIONS * math.asinh(x[quote] / (_CORE_DEVIATIONS * central))
    stretch = max(_LEAST_SPACING * count / (x[-1] - x[0]), 1.0)
    for quote in range(count):
        x[quote] *= stretch
    table = leave_one_out(x, y, weights)
    for quote in range(count):
        for row in (0, 2):
            level, reach = table[row, quote], _REACH * _HEAVY_TAILS * math.sqrt(table[row + 1, quote])
            value = black_time_value(moneyness[quote], math.exp(level))
            # Prices are far from linear in vol in the wings, so the error is measured towards the quote.
            towards = math.copysign(reach, 0.5 * (bid[quote] + ask[quote]) - value)
            error = abs(black_time_value(moneyness[quote], math.exp(level + towards)) - value) / _REACH
            table[row, quote], table[row + 1, quote] = value, error if reach < 2 else np.nan
    return table


@inner_kernel
def _floor(bid: FloatArray, ask: FloatArray, quote: int) -> float:
    """The bid. Just past the last bids a lone ask is given one, or nothing would hold the wing down."""
    if bid[quote] > 0:
        return bid[quote]
    for other in range(max(quote - _LONE_ASK_REACH, 0), min(quote + _LONE_ASK_REACH + 1, len(bid))):
        if bid[other] > 0 and ask[quote] <= ask[other]:
            return _LONE_ASK_FLOOR * ask[quote]
    return 0.0
