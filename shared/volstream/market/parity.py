"""Put-call parity on one expiry: mid(call) - mid(put) = discount * (forward - strike).

Each strike counts by its inverse squared spread, and less again the further it lies off the line.
"""

from typing import NamedTuple

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import kernel, unsigned, vector_kernel
from volstream.market.quotes import Quotes

_REWEIGHTINGS = 4
_TRIALS, _AGREEMENT = 24, 0.2
_GOLDEN_RATIO = 0.618034  # steps of it visit the strikes evenly
_STALE_NOISE = 10.0
_FEWEST_SLOPES, _UNLIKE_UNITS = 8, 3.0
# Only keeps a line through one or two strikes from having a wild slope.
_RATE_GUESS, _RATE_GUESS_ERROR = 0.0, 0.5


class Lines(NamedTuple):
    """For each expiry, the line call - put = level - discount * (strike - centre). NaN without a pair."""

    centre: FloatArray
    level: FloatArray
    level_error: FloatArray
    discount: FloatArray
    discount_error: FloatArray


def parity_lines(
    years: FloatArray,
    starts: IntArray,
    strike: FloatArray,
    bid: FloatArray,
    ask: FloatArray,
    stale: BoolArray,
) -> Lines:
    return Lines(*_lines(years, starts, strike, bid, ask, stale))


def units_differ(quotes: Quotes) -> bool:
    """Whatever the forward, even among dead rows, call less put falls about one for one with the strike."""
    puts = np.flatnonzero((np.diff(quotes.strike) == 0) & (np.diff(quotes.expiry) == 0))
    mids = 0.5 * (np.nan_to_num(quotes.bid) + quotes.ask)
    slopes = -np.diff(mids[puts + 1] - mids[puts]) / np.maximum(np.diff(quotes.strike[puts]), 1e-300)
    slopes = slopes[(np.diff(quotes.expiry[puts]) == 0) & np.isfinite(slopes)]
    return len(slopes) >= _FEWEST_SLOPES and not 1 / _UNLIKE_UNITS < np.median(slopes) < _UNLIKE_UNITS


@kernel
def _lines(
    years: FloatArray,
    starts: IntArray,
    strike: FloatArray,
    bid: FloatArray,
    ask: FloatArray,
    stale: BoolArray,
) -> FloatArray:
    lines = np.full((5, len(years)), np.nan)
    strikes, gaps, precisions = np.empty(len(strike)), np.empty(len(strike)), np.empty(len(strike))
    for expiry in range(len(years)):
        count = 0
        for row in range(starts[expiry], starts[expiry + 1] - 1):
            put, call, pair = unsigned(row), unsigned(row + 1), unsigned(count)
            if strike[put] == strike[call] and bid[put] <= ask[put] and bid[call] <= ask[call]:
                spread = max(ask[put] - bid[put] + ask[call] - bid[call], 2e-6 * strike[put])
                noise = 0.5 * spread * (_STALE_NOISE if stale[put] or stale[call] else 1.0)
                strikes[pair] = strike[put]
                gaps[pair] = 0.5 * (bid[call] + ask[call] - bid[put] - ask[put])
                precisions[pair] = 1 / (noise * noise)
                count += 1
        if count:
            line = _robust_line(strikes[:count], gaps[:count], precisions[:count], years[expiry])
            for part in range(5):
                lines[part, expiry] = line[part]
    return lines


@kernel
def _robust_line(
    strikes: FloatArray, gaps: FloatArray, precisions: FloatArray, years: float
) -> tuple[float, float, float, float, float]:
    centre, level, discount = _first_line(strikes, gaps, precisions)
    guess = np.exp(-_RATE_GUESS * years)
    guess_precision = 1 / (_RATE_GUESS_ERROR * max(years, 0.02)) ** 2
    total = moment = scatter = 1.0
    for _ in range(_REWEIGHTINGS):
        total, shift, lift, moment, tilt, misfit = _sums(strikes, gaps, precisions, centre, level, discount)
        shift, lift = shift / total, lift / total
        moment, tilt = max(moment - total * shift * shift, 0.0), tilt - total * shift * lift
        # Mids are usually far better than their spreads; a few strikes cannot show that.
        scatter = (misfit + 1) / max(len(strikes) - 1, 1)
        centre, level = centre + shift, level - discount * shift + lift
        pull = guess_precision * scatter
        discount += (pull * (guess - discount) - tilt) / (moment + pull)
    discount_error = np.sqrt(scatter / (moment + guess_precision * scatter))
    return centre, level, np.sqrt(scatter / total), discount, discount_error


@kernel
def _first_line(strikes: FloatArray, gaps: FloatArray, precisions: FloatArray) -> tuple[float, float, float]:
    """Of some lines through two strikes, the one that most others agree with."""
    count = len(strikes)
    best, best_misfit = (strikes[0], gaps[0], 1.0), np.inf
    for trial in range(min(count, _TRIALS)):
        near = int(count * (0.3 + trial * _GOLDEN_RATIO)) % count
        far = (near + 1 + count * (2 + trial % 3) // 7) % count
        slope = (gaps[near] - gaps[far]) / (strikes[far] - strikes[near])
        discount = slope if 0.05 < slope < 1.5 else 1.0
        misfit = _sums(strikes, gaps, precisions, strikes[near], gaps[near], discount)[5]
        if misfit < best_misfit:
            best, best_misfit = (strikes[near], gaps[near], discount), misfit
        if best_misfit < _AGREEMENT * count:
            break
    return best


@vector_kernel
def _sums(
    strikes: FloatArray,
    gaps: FloatArray,
    precisions: FloatArray,
    centre: float,
    level: float,
    discount: float,
) -> tuple[float, float, float, float, float, float]:
    """Weighted moments of strike and residual, and a misfit to which no strike adds more than one."""
    total = shift = lift = moment = tilt = misfit = 0.0
    for pair in range(len(strikes)):
        offset = strikes[pair] - centre
        residual = gaps[pair] - level + discount * offset
        weight = precisions[pair] / (1 + precisions[pair] * residual * residual)
        total += weight
        shift += weight * offset
        lift += weight * residual
        moment += weight * offset * offset
        tilt += weight * offset * residual
        misfit += weight * residual * residual
    return total, shift, lift, moment, tilt, misfit
