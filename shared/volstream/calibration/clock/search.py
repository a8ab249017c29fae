"""Looking for an event with no date: which gap between expiries holds more variance than its neighbours?

Every date is tried, at a range of sizes, both as a single event and as earnings that recur each quarter.
Each is weighed against there being none, with Student's tails, so that ragged quotes prove little.
"""

import math
from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray
from volstream.calibration.clock.regression import Posterior
from volstream.compiled import inner_kernel, kernel

QUARTER_DAYS, _SLIP_DAYS = 91.0, 8.0  # the next results come a quarter later, give or take
_NEXT_WITHIN_DAYS, _SINGLE_WITHIN_DAYS = 98.0, 200.0
_STRIDE_DAYS = 4.0
# An event's variance in ordinary days. Central banks and data add a day or two to a fund, which is no event.
_SIZES = 2.5 * 1.4 ** np.arange(12)
_SIZE_ODDS = np.exp(-0.5 * (np.log(_SIZES / 9) / 0.8) ** 2)
_SIZE_ODDS /= _SIZE_ODDS.sum()
_SINGLE_ODDS = 0.03
_DEGREES = 8.0


class Found(NamedTuple):
    gap: int
    chance: float  # that this gap holds the event
    variance: float
    recurs_from: float  # in days from now; NaN for a single event


@kernel
def search(posterior: Posterior, ends: FloatArray, day_variance: float, earnings_odds: float) -> Found:
    """`ends` are the expiries in calendar days. With odds of zero, only a single event is looked for."""
    count = len(ends)
    odds, likeliest = np.zeros(count), np.zeros((count, 3))
    counts = np.empty(count)
    for gap in range(count):
        start = ends[gap - 1] if gap else 0.0
        if start >= _SINGLE_WITHIN_DAYS:
            break
        length = min(ends[gap], _NEXT_WITHIN_DAYS) - start
        dates = math.ceil(length / _STRIDE_DAYS) if length > 0 and earnings_odds else 0
        for attempt in range(dates + 1):
            counts[:] = 0.0
            counts[gap] = 1.0
            day, prior = np.nan, _SINGLE_ODDS * min(ends[gap] - start, 30.0) / QUARTER_DAYS
            if attempt:
                day, prior = start + (attempt - 0.5) * length / dates, earnings_odds * length / dates
                prior /= QUARTER_DAYS
                add_recurrences(ends, day, counts)
            evidence, variance = _evidence(posterior, counts, day_variance)
            odds[gap] += prior * evidence
            if prior * evidence * (dates if attempt else 1) > likeliest[gap, 0]:
                likeliest[gap, 0] = prior * evidence * (dates if attempt else 1)
                likeliest[gap, 1], likeliest[gap, 2] = variance, day
    best = int(np.argmax(odds))
    return Found(best, odds[best] / (1 + odds.sum()), likeliest[best, 1], likeliest[best, 2])


@inner_kernel
def add_recurrences(ends: FloatArray, day: float, counts: FloatArray) -> None:
    """The number of later earnings to expect in each gap, after those on `day`."""
    day += QUARTER_DAYS
    while day - _SLIP_DAYS < ends[-1]:
        for gap in range(len(ends)):
            overlap = min(ends[gap], day + _SLIP_DAYS) - max(ends[gap - 1] if gap else 0.0, day - _SLIP_DAYS)
            counts[gap] += max(overlap, 0.0) / (2 * _SLIP_DAYS)
        day += QUARTER_DAYS


@inner_kernel
def _evidence(posterior: Posterior, counts: FloatArray, day_variance: float) -> tuple[float, float]:
    """How much likelier the quotes are with these events than without, and an event's mean variance then."""
    slope = curvature = 0.0
    for gap in range(len(counts)):
        if counts[gap]:
            slope += counts[gap] * posterior.pull[gap]
            for other in range(len(counts)):
                curvature += counts[gap] * counts[other] * posterior.precision[gap, other]
    total = weighted = 0.0
    if slope <= 0:
        return 0.0, 0.0
    for size in range(len(_SIZES)):
        variance = _SIZES[size] * day_variance
        misfit = max(posterior.misfit - 2 * variance * slope + variance**2 * curvature, 0.0)
        ratio = ((_DEGREES + posterior.misfit) / (_DEGREES + misfit)) ** (0.5 * (_DEGREES + len(counts)))
        total, weighted = total + _SIZE_ODDS[size] * ratio, weighted + _SIZE_ODDS[size] * ratio * variance
    return total, weighted / total if total else 0.0
