"""What an expiry's implied vols suggest for its variance, before any fit."""

import math

from volstream.arrays import FloatArray
from volstream.calibration.lvg.rows import Quoted
from volstream.compiled import inner_kernel
from volstream.models.lvg.grid import rounded_kink
from volstream.models.lvg.variance import control_point
from volstream.numerics.implied_vol import implied_deviation
from volstream.numerics.lanes import WIDTH

_LEAST_DEVIATION, _MOST_DEVIATION = 2e-4, 4.0
_LEAST_GAIN = 0.2  # of what a flat term structure would give
_SKEW_POWER = 3.4  # local variance goes nearly as the fourth power of implied vol
_MOST_LOG_VARIANCE = 4.0


@inner_kernel
def two_sided_quotes(quoted: Quoted, expiry: int, moneyness: FloatArray, mids: FloatArray) -> int:
    count = 0
    for quote in range(quoted.starts[expiry], quoted.starts[expiry + 1]):
        moneyness[count], mids[count] = quoted.moneyness[quote], 0.5 * (quoted.bid[quote] + quoted.ask[quote])
        count += quoted.bid[quote] > 0
    return count


@inner_kernel
def _nearest(moneyness: FloatArray, point: float, quote: int) -> int:
    while quote < len(moneyness) - 1 and moneyness[quote] + moneyness[quote + 1] < 2 * point:
        quote += 1
    return quote


@inner_kernel
def _deviation_at(moneyness: FloatArray, mids: FloatArray, quote: int) -> float:
    quote = min(max(quote, 0), len(mids) - 1)
    deviation = implied_deviation(min(mids[quote], 0.95 * min(moneyness[quote], 1.0)), moneyness[quote])
    return min(deviation, _MOST_DEVIATION) if deviation > _LEAST_DEVIATION else _LEAST_DEVIATION


@inner_kernel
def central_deviation(moneyness: FloatArray, mids: FloatArray) -> float:
    """The middle of the three implied deviations nearest the forward: one wrong quote cannot set it.

    Where strikes are over a deviation apart, the outer two are in the wings, and the nearest may be less.
    """
    quote = _nearest(moneyness, 1.0, 0)
    below, above = _deviation_at(moneyness, mids, quote - 1), _deviation_at(moneyness, mids, quote + 1)
    own = _deviation_at(moneyness, mids, quote)
    middle = min(max(own, min(below, above)), max(below, above))
    span = moneyness[min(quote + 1, len(mids) - 1)] - moneyness[max(quote - 1, 0)]
    return middle if span < 2 * middle else min(own, middle)


@inner_kernel
def variance_gain(deviation: float, earlier_time_value: float, share_of_life: float) -> float:
    """At the money, since the expiry before, whose time value at the forward's node is given."""
    earlier = implied_deviation(earlier_time_value + rounded_kink(1.0), 1.0)
    gain = deviation**2 - earlier**2 if earlier > 0 else 0.0
    return max(gain, _LEAST_GAIN * share_of_life * deviation**2)


@inner_kernel
def fill_guess(
    moneyness: FloatArray,
    mids: FloatArray,
    deviation: float,
    gain: float,
    knots: FloatArray,
    guess: FloatArray,
) -> None:
    quote = 0
    for index in range(WIDTH):
        quote = _nearest(moneyness, math.exp(control_point(knots, index)), quote)
        ratio = min(max(_deviation_at(moneyness, mids, quote) / deviation, 0.3), 30.0)
        guess[index] = min(math.log(gain) + _SKEW_POWER * math.log(ratio), _MOST_LOG_VARIANCE)
