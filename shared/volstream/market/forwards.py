"""Forwards and rates for every expiry of a European chain, from the parity lines of them all.

A short expiry says little about the rate, so the implied rates are smoothed across expiries by their
precision, and each forward is then solved with that discount. Thin expiries lean on their neighbours.
"""

from typing import NamedTuple

import numpy as np

from volstream.arrays import FloatArray, IntArray
from volstream.compiled import kernel, unsigned
from volstream.market.curve import ForwardCurve
from volstream.market.parity import Lines

VENUE_ERROR = 1e-5
# How far a zero rate, and a log forward beside its trend, may wander in a year.
_RATE_DRIFT, _FORWARD_DRIFT = 0.005, 0.01
_LOWEST_RATE, _HIGHEST_RATE = -0.2, 1.0
_USUAL_RATE, _USUAL_RATE_ERROR, _GIVEN_RATE_ERROR = 0.03, 0.05, 0.005
_USELESS_ERROR = 0.5
_SPOT_ERROR_A_YEAR = 0.05


class Parity(NamedTuple):
    forwards: FloatArray
    forward_errors: FloatArray  # of their logs
    rates: FloatArray
    rate_errors: FloatArray
    has_rates: bool  # that the quotes imply


def smooth_rates(years: FloatArray, lines: Lines, given: FloatArray | None) -> tuple[FloatArray, FloatArray]:
    """With their errors. Rates that are `given` count only where parity says little."""
    usable = lines.discount > 0
    usual, error = (
        (np.full(len(years), _USUAL_RATE), _USUAL_RATE_ERROR) if given is None else (given, _GIVEN_RATE_ERROR)
    )
    if not usable.any():
        return usual * (given is not None), np.full(len(years), error)
    discounts = np.where(usable, lines.discount, 1.0)
    spreads = np.clip(-np.log(discounts) / years, _LOWEST_RATE, _HIGHEST_RATE) - usual
    precisions = np.where(usable, (discounts * years / lines.discount_error) ** 2, 0.0)
    # A chain of short expiries alone says next to nothing of the rate.
    spreads[0] *= precisions[0] / (precisions[0] + error**-2)
    precisions[0] += error**-2
    path, variances = _random_walk(years, spreads, precisions, _RATE_DRIFT)
    return usual + path, np.sqrt(variances)


def parity_forwards(
    years: FloatArray,
    lines: Lines,
    rates: FloatArray,
    rate_errors: FloatArray,
    venue: FloatArray,
    cum_dividend: FloatArray | float,
    separate_futures: bool,
) -> Parity | None:
    """None if no expiry has a forward. Forwards are smooth once multiplied by `cum_dividend`."""
    discounts = np.exp(-rates * years)
    forwards = lines.centre + lines.level / discounts
    errors = lines.level_error / (discounts * forwards)
    forwards, errors = np.where(venue > 0, venue, forwards), np.where(venue > 0, VENUE_ERROR, errors)
    # A forward that is wildly unsure would only upset its neighbours' trend.
    known = (forwards > 0) & (errors < _USELESS_ERROR)
    if not known.any():
        return None
    own = ForwardCurve(years[known], (forwards * cum_dividend)[known], discounts[known])
    forwards, errors = _lean_on_neighbours(years, own, np.where(known, errors, np.inf), separate_futures)
    return Parity(forwards / cum_dividend, errors, rates, rate_errors, bool((lines.discount > 0).any()))


def _lean_on_neighbours(
    years: FloatArray, own: ForwardCurve, errors: FloatArray, separate_futures: bool
) -> tuple[FloatArray, FloatArray]:
    """Move each forward towards its neighbours, but never by more than its own error."""
    logs = np.log(own.forward(years))
    known = errors < np.inf
    if not known.all():
        gaps = np.abs(years[:, None] - own.years).min(axis=1)
        errors = np.where(known, errors, _FORWARD_DRIFT * np.sqrt(gaps) + np.median(errors[known]))
    if separate_futures:
        return np.exp(logs), errors
    precisions = np.where(known, errors**-2.0, 0.0)
    carry, carry_error = _carry(years, logs, precisions)
    trend = carry * years
    # Outside the expiries that have pairs, a forward is only as good as the carry that takes it there.
    errors = np.hypot(errors, carry_error * (years - np.clip(years, own.years[0], own.years[-1])))
    smooth = trend + _random_walk(years, logs - trend, precisions, _FORWARD_DRIFT)[0]
    return np.exp(np.where(known, np.clip(smooth, logs - errors, logs + errors), smooth)), errors


def _carry(years: FloatArray, logs: FloatArray, precisions: FloatArray) -> tuple[float, float]:
    weights = precisions / (1 + precisions * _FORWARD_DRIFT**2 * years)
    offsets = years - weights @ years / weights.sum()
    precision = float(weights @ offsets**2 + _SPOT_ERROR_A_YEAR**-2)
    return float((weights * offsets) @ (logs - logs[0])) / precision, precision**-0.5


@kernel
def _random_walk(
    years: FloatArray, values: FloatArray, precisions: FloatArray, drift: float
) -> tuple[FloatArray, FloatArray]:
    """The smoothed path of a random walk that is seen with noise, and its variance."""
    count = len(years)
    precision, pull, path = np.empty(count), np.empty(count), np.empty(count)
    precision[0], pull[0] = precisions[0], precisions[0] * values[0]
    for index in range(1, count):
        kept = 1 / (1 + precision[index - 1] * drift**2 * (years[index] - years[index - 1]))
        precision[index] = kept * precision[index - 1] + precisions[index]
        pull[index] = kept * pull[index - 1] + precisions[index] * values[index]
    variances = np.empty(count)
    path[-1], variances[-1] = pull[-1] / precision[-1], 1 / precision[-1]
    for index in range(count - 2, -1, -1):
        variance = drift**2 * (years[index + 1] - years[index])
        kept = 1 / (precision[index] * variance + 1)
        path[index] = kept * (pull[index] * variance + path[index + 1])
        variances[index] = kept * (variance + kept * variances[index + 1])
    return path, variances


@kernel
def venue_forwards(starts: IntArray, forward: FloatArray, quoted_at: IntArray) -> FloatArray:
    """The forward that most of each expiry's newest quotes carry, or one of them if none has a majority."""
    forwards = np.full(len(starts) - 1, np.nan)
    for expiry in range(len(forwards)):
        newest, lead = -(2**62), 0
        for row in range(unsigned(starts[expiry]), unsigned(starts[expiry + 1])):
            if forward[row] > 0 and quoted_at[row] >= newest:
                if quoted_at[row] > newest or lead == 0:
                    newest, lead, forwards[expiry] = quoted_at[row], 1, forward[row]
                else:
                    lead += 1 if forward[row] == forwards[expiry] else -1
    return forwards
