"""Which contracts the simulated exchange lists."""

import math

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.market.clock import MICROS_PER_SECOND, to_micros
from volstream.market.quotes import Quotes
from volstream_services.feed.simulator.truth import LONG_RUN_VARIANCE, Truth

_DAY = 86_400 * MICROS_PER_SECOND
_FIRST_FRIDAY_CLOSE = _DAY + 20 * 3_600 * MICROS_PER_SECOND
# Days between expiries, and the share of expiries up to that rung. Each period is a multiple of the one
# before, so an expiry moves down the ladder and stays listed until it settles.
_LADDER = ((1, 0.4), (7, 0.64), (28, 0.88), (168, 1.0))


def list_contracts(truth: Truth, expiry_count: int, strike_count: int) -> Quotes:
    """A put and a call at each strike, in the order of a chain, with no prices yet."""
    expiries = _expiries(to_micros(truth.time), expiry_count)
    ladders = zip(truth.forward(expiries).tolist(), truth.years(expiries).tolist(), strict=True)
    strikes = np.concatenate([_strikes(forward, years, strike_count) for forward, years in ladders])
    is_call = np.tile([False, True], len(strikes))
    return Quotes.of(expiries.repeat(2 * strike_count), strikes.repeat(2), is_call, 0, 0, 0)


def _expiries(now: int, count: int) -> IntArray:
    days = [(now - _FIRST_FRIDAY_CLOSE) // _DAY]
    for rung, (period, share) in enumerate(_LADDER, 1):
        while len(days) <= min(max(round(share * count), rung), count):
            days.append((days[-1] // period + 1) * period)
    return _FIRST_FRIDAY_CLOSE + _DAY * np.array(days[1:], np.int64)


def _strikes(forward: float, years: float, count: int) -> FloatArray:
    """Round numbers, which reach further down than up, and further the more of them there are."""
    reach = math.sqrt(LONG_RUN_VARIANCE * max(years, 1 / 365)) * min(1.5 + count / 40, 4.0)
    low, high = forward * max(math.exp(-1.7 * reach), 0.2), forward * min(math.exp(0.8 * reach), 2.2)
    spacing = (high - low) / count
    decade = 10.0 ** math.floor(math.log10(spacing))
    unit = decade * max(each for each in (1, 2.5, 5) if each * decade <= spacing * (1 + 1e-9))
    return np.round(unit * np.round(np.linspace(low, high, count) / unit), 8)
