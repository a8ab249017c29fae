"""Placing events on a fitted shape: how much of the model's maturity each takes up."""

from bisect import bisect_left
from collections import Counter
from dataclasses import replace

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.calibration.clock.estimate import ClockEstimate
from volstream.calibration.clock.regression import DAY
from volstream.market.clock import to_micros
from volstream.market.variance_time import Event
from volstream.surface.shape import Shape
from volstream.surface.timeline import at_the_money

# The days around an event keep at least this share of their usual variance, where a model has too little.
_LEAST_ORDINARY = 0.5
_BEYOND = 1.25
_PACE_RANGE = (0.02, 5.0)


def place_events(
    estimate: ClockEstimate, shape: Shape, now: int, expiries: IntArray, years: FloatArray
) -> tuple[tuple[Event, ...], float]:
    """The events with their spans, and the pace beyond the last expiry.

    That pace continues the ordinary variance of the later half of the maturities.
    """
    clock, instants = estimate.clock, [now, *expiries.tolist()]
    middle = (now + instants[-1]) // 2
    later_span = clock.between(middle, instants[-1])
    if not estimate.events:
        return (), 1.0 if clock.calendar is None else 0.5 * float(years[-1]) / later_span
    ends, totals = [0.0, *years.tolist()], [0.0, *at_the_money(shape, years).tolist()]
    (beyond,) = at_the_money(shape, years[-1:] * _BEYOND).tolist()
    rate_beyond = max((beyond - totals[-1]) / ((_BEYOND - 1) * ends[-1]), 1e-12)
    readings = clock.readings(np.array(instants)).tolist()
    gaps = [bisect_left(instants, to_micros(each.time)) for each in estimate.events]
    jumps: Counter[int] = Counter()
    for gap, each in zip(gaps, estimate.events, strict=True):
        jumps[gap] += each.move**2  # type: ignore[assignment]
    # What each year of a gap's maturity is worth. With no events, the ordinary variance that it holds.
    rates, ordinary, later = {len(ends): rate_beyond}, 0.0, 0.0
    for gap in range(1, len(ends)):
        gain, span = max(totals[gap] - totals[gap - 1], 0.0), readings[gap] - readings[gap - 1]
        whole = max(gain, jumps[gap] + _LEAST_ORDINARY * estimate.day_variance * span / DAY)
        rates[gap] = whole / (ends[gap] - ends[gap - 1])
        if instants[gap] > middle:
            ordinary, later = ordinary + gain * (1 - jumps[gap] / whole), later + span
    events = tuple(
        replace(each, span=each.move**2 / rates[gap]) for gap, each in zip(gaps, estimate.events, strict=True)
    )
    return events, min(max(ordinary / later / rate_beyond, _PACE_RANGE[0]), _PACE_RANGE[1])
