"""How a smile moves with the spot, and as its variance is used up.

The skew-stickiness ratio R says that the at-the-money vol moves by R * skew * log return. A small return
leaves the smile's shape on its strikes, so each strike's vol moves by (R - 1) * skew * log return. After a
return that is large for the expiry, real smiles have moved with the forward, and so does this one.
"""

import math

from volstream.compiled import inner_kernel

SKEW_REACH = 0.5  # deviations either side of the forward, between which the skew is measured
_MOST_SLIDE = 0.2  # deviations
_NARROWING = 0.4  # a half would keep the smile's shape in units of its own deviation
_MOST_FALL, _MOST_RISE = 0.5, 3.0


@inner_kernel
def slide(log_return: float, ssr: float, deviation: float) -> float:
    """How far the smile's shape falls behind the forward, in log moneyness."""
    limit = _MOST_SLIDE * deviation
    return limit * math.tanh(min(max(ssr, 0.0), 1.0) * log_return / limit)


@inner_kernel
def lift(log_return: float, ssr: float, deviation: float, skew: float) -> float:
    """What is added to each deviation after the slide. `skew` is d(deviation) / d(log moneyness)."""
    rest = skew * (ssr * log_return - slide(log_return, ssr, deviation))
    return min(max(rest, -_MOST_FALL * deviation), _MOST_RISE * deviation)


@inner_kernel
def narrowing(variance_left: float) -> float:
    """The factor by which a smile draws in to the forward, once only this share of its variance is left."""
    return variance_left**-_NARROWING
