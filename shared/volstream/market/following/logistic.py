"""Prices as moves of the underlying, by the logistic model: price = scale * log(1 + exp(gain / scale)).

It inverts in closed form, needs no vol for each strike, and is close enough to Black's to tell a quote's age.
"""

import math

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import inner_kernel
from volstream.market.following.table import (
    is_put_of_pair,
)

_USUAL_VOL, _SCALE_A_DEVIATION = 0.3, 0.576


@inner_kernel
def price_scales(owner: IntArray, strike: FloatArray, bid: FloatArray, scales: FloatArray) -> None:
    """The logistic scale of each expiry, from its strike of most time value. Zero if none has both bids."""
    scales[:] = 0.0
    least = 0.0
    for put in range(len(strike)):
        is_pair = is_put_of_pair(put, owner, strike) and bid[put] > 0 and bid[put + 1] > 0
        if is_pair and (not scales[owner[put]] or min(bid[put], bid[put + 1]) > least):
            least, scales[owner[put]] = min(bid[put], bid[put + 1]), max(bid[put], bid[put + 1])
        if scales[owner[put]] and (put + 1 == len(strike) or owner[put + 1] != owner[put]):
            # exp(-put / scale) + exp(-call / scale) = 1, which this solves to about a tenth
            ratio = scales[owner[put]] / least
            scales[owner[put]] *= 1 / (math.log1p(ratio) - 0.6 * math.log1p(math.log(ratio) ** 1.25 / 1.2))


@inner_kernel
def scale_or_usual(scale: float, forward: float, years: float) -> float:
    usual = _SCALE_A_DEVIATION * _USUAL_VOL * forward * math.sqrt(max(years, 1e-6))
    return max(scale, 0.2 * usual) if scale > 0 else usual


@inner_kernel
def gain_at(price: float, scale: float) -> float:
    """How far in the money an option of this price is. Minus infinity for no price."""
    return price + scale * math.log(-math.expm1(-price / scale)) if price > 0 else -np.inf
