"""Which contracts the simulated exchange lists."""

import math
from collections.abc import Callable
from datetime import date, datetime, timedelta

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.market.clock import MICROS_PER_SECOND, to_micros
from volstream.market.quotes import Quotes
from volstream_services.feed.simulator.sessions import FRIDAY, day_of, exchange
from volstream_services.feed.simulator.truth import Truth

_DAY = 86_400 * MICROS_PER_SECOND
_FIRST_FRIDAY_CLOSE = _DAY + 20 * 3_600 * MICROS_PER_SECOND
# Days between expiries, and the share of expiries up to that rung. Each period is a multiple of the one
# before, so an expiry moves down the ladder and stays listed until it settles.
_LADDER = ((1, 0.4), (7, 0.64), (28, 0.88), (168, 1.0))


def _is_weekday(day: date) -> bool:
    return day.weekday() <= FRIDAY


def _is_weekly(day: date) -> bool:
    return day.weekday() == FRIDAY


def _is_monthly(day: date) -> bool:
    return _is_weekly(day) and 15 <= day.day <= 21


def _is_quarterly(day: date) -> bool:
    return _is_monthly(day) and day.month % 3 == 0


# The same for an exchange with sessions, by the days that each rung lists.
_Ladder = tuple[tuple[Callable[[date], bool], float], ...]
_INDEX_LADDER: _Ladder = ((_is_weekday, 0.4), (_is_weekly, 0.64), (_is_monthly, 0.88), (_is_quarterly, 1.0))
_SHARE_LADDER: _Ladder = ((_is_weekly, 0.5), (_is_monthly, 0.8), (_is_quarterly, 1.0))


def list_contracts(truth: Truth, expiry_count: int, strike_count: int) -> Quotes:
    """A put and a call at each strike, in the order of a chain, with no prices yet."""
    if truth.sessions:
        expiries = _listed_expiries(
            truth.time, expiry_count, _SHARE_LADDER if truth.american else _INDEX_LADDER
        )
    else:
        expiries = _expiries(to_micros(truth.time), expiry_count)
    variances = truth.long_run_variance * np.maximum(truth.years(expiries), 1 / 365)
    variances += truth.event_variance(expiries)
    ladders = zip(truth.forward(expiries).tolist(), variances.tolist(), strict=True)
    strikes = np.concatenate([_strikes(forward, variance, strike_count) for forward, variance in ladders])
    is_call = np.tile([False, True], len(strikes))
    return Quotes.of(expiries.repeat(2 * strike_count), strikes.repeat(2), is_call, 0, 0, 0)


def _expiries(now: int, count: int) -> IntArray:
    days = [(now - _FIRST_FRIDAY_CLOSE) // _DAY]
    for rung, (period, share) in enumerate(_LADDER, 1):
        while len(days) <= min(max(round(share * count), rung), count):
            days.append((days[-1] // period + 1) * period)
    return _FIRST_FRIDAY_CLOSE + _DAY * np.array(days[1:], np.int64)


def _listed_expiries(now: datetime, count: int, ladder: _Ladder) -> IntArray:
    """Each settles at the close, and one that falls on a holiday at the close before."""
    day, instants = day_of(now), [to_micros(now)]
    for rung, (is_listed, share) in enumerate(ladder, 1):
        while len(instants) <= min(max(round(share * count), rung), count):
            if is_listed(day) and (settles := to_micros(exchange().settlement(day))) > instants[-1]:
                instants.append(settles)
            day += timedelta(days=1)
    return np.array(instants[1:], np.int64)


def _strikes(forward: float, variance: float, count: int) -> FloatArray:
    """Round numbers, which reach further down than up, and further the more of them there are."""
    reach = math.sqrt(variance) * min(1.5 + count / 40, 4.0)
    low, high = forward * max(math.exp(-1.7 * reach), 0.2), forward * min(math.exp(0.8 * reach), 2.2)
    spacing = (high - low) / count
    decade = 10.0 ** math.floor(math.log10(spacing))
    unit = decade * max(each for each in (1, 2.5, 5) if each * decade <= spacing * (1 + 1e-9))
    return np.round(unit * np.round(np.linspace(low, high, count) / unit), 8)
