"""Forwards and discounts for every expiry, from the parity lines of them all.

A short expiry says little about the rate, so the implied rates are smoothed across expiries by their
precision, and each forward is then solved with that discount. Thin expiries borrow from their neighbours.
"""

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import kernel, unsigned
from volstream.errors import FitError
from volstream.market.chain import Chain
from volstream.market.curve import ForwardCurve
from volstream.market.parity import Lines, parity_lines

# How far a zero rate, and a log forward beside its trend, may wander in a year.
_RATE_DRIFT, _FORWARD_DRIFT = 0.005, 0.01
_LOWEST_RATE, _HIGHEST_RATE = -0.2, 1.0
_USUAL_RATE, _USUAL_RATE_ERROR = 0.03, 0.05
_USELESS_ERROR = 0.5
_VENUE_ERROR = 1e-5
_SPOT_ERROR_A_YEAR = 0.05


def implied_curve(
    chain: Chain, years: FloatArray, starts: IntArray, bid: FloatArray, ask: FloatArray, stale: BoolArray
) -> tuple[ForwardCurve, FloatArray]:
    """The curve from European quotes, and the standard error of each log forward."""
    lines = parity_lines(years, starts, chain.quotes.strike, bid, ask, stale)
    discounts = _smooth_discounts(years, lines)
    forwards = lines.centre + lines.level / discounts
    errors = lines.level_error / (discounts * forwards)
    venue = _venue_forwards(starts, chain.quotes.forward, chain.quotes.quoted_at)
    forwards, errors = np.where(venue > 0, venue, forwards), np.where(venue > 0, _VENUE_ERROR, errors)
    # A forward that is wildly unsure would only upset its neighbours' trend.
    known = (forwards > 0) & (errors < _USELESS_ERROR)
    if not known.any():
        if chain.spot is None:
            raise FitError(
                f"{chain.underlying}: no forward can be found, as no strike has a two-sided call and put, "
                "and the quotes give neither a forward nor a spot"
            )
        return ForwardCurve(years, np.full(len(years), chain.spot), discounts), _SPOT_ERROR_A_YEAR * years
    own = ForwardCurve(years[known], forwards[known], discounts[known])
    forwards, errors = _borrow(years, own, np.where(known, errors, np.inf), chain.terms.separate_futures)
    return ForwardCurve(years, forwards, discounts), errors


def _smooth_discounts(years: FloatArray, lines: Lines) -> FloatArray:
    usable = lines.discount > 0
    if not usable.any():
        return np.ones(len(years))
    discounts = np.where(usable, lines.discount, 1.0)
    rates = np.clip(-np.log(discounts) / years, _LOWEST_RATE, _HIGHEST_RATE)
    precisions = np.where(usable, (discounts * years / lines.discount_error) ** 2, 0.0)
    # A chain of short expiries alone says next to nothing of the rate.
    pull = _USUAL_RATE_ERROR**-2
    rates[0], precisions[0] = (
        (precisions[0] * rates[0] + pull * _USUAL_RATE) / (precisions[0] + pull),
        precisions[0] + pull,
    )
    return np.exp(-years * _random_walk_mean(years, rates, precisions, _RATE_DRIFT))


def _borrow(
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
    trend = _carry(years, logs, precisions) * years
    smooth = trend + _random_walk_mean(years, logs - trend, precisions, _FORWARD_DRIFT)
    return np.exp(np.where(known, np.clip(smooth, logs - errors, logs + errors), smooth)), errors


def _carry(years: FloatArray, logs: FloatArray, precisions: FloatArray) -> float:
    weights = precisions / (1 + precisions * _FORWARD_DRIFT**2 * years)
    offsets = years - weights @ years / weights.sum()
    return float((weights * offsets) @ (logs - logs[0]) / (weights @ offsets**2 + _SPOT_ERROR_A_YEAR**-2))


@kernel
def _random_walk_mean(
    years: FloatArray, values: FloatArray, precisions: FloatArray, drift: float
) -> FloatArray:
    """The smoothed path of a random walk that is seen with noise."""
    count = len(years)
    precision, pull, path = np.empty(count), np.empty(count), np.empty(count)
    precision[0], pull[0] = precisions[0], precisions[0] * values[0]
    for index in range(1, count):
        kept = 1 / (1 + precision[index - 1] * drift**2 * (years[index] - years[index - 1]))
        precision[index] = kept * precision[index - 1] + precisions[index]
        pull[index] = kept * pull[index - 1] + precisions[index] * values[index]
    path[-1] = pull[-1] / precision[-1]
    for index in range(count - 2, -1, -1):
        variance = drift**2 * (years[index + 1] - years[index])
        path[index] = (pull[index] * variance + path[index + 1]) / (precision[index] * variance + 1)
    return path


@kernel
def _venue_forwards(starts: IntArray, forward: FloatArray, quoted_at: IntArray) -> FloatArray:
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
