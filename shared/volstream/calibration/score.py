"""Scoring a surface against a snapshot.

*Inside* is of the quotes out of the money with a bid above zero and an ask at or above it, whether or not
the fit used them. *All inside* is of those in the money too.
"""

from dataclasses import dataclass

import numpy as np

from volstream.arrays import BoolArray, CodeArray, FloatArray, IntArray
from volstream.compiled import kernel, unsigned
from volstream.market.futures import european_among
from volstream.market.snapshot import Snapshot
from volstream.surface.surface import Surface

MIN_TRUSTED_QUOTES = 5
MIN_TRUSTED_SHARE_INSIDE = 0.6
MIN_TRUSTED_SHARE_ALL_INSIDE = 0.5
MAX_TRUSTED_MISSED_VALUE = 0.12  # counting quotes alone, cheap wings would excuse a miss at the money
MAX_TRUSTED_SHARE_STALE = 0.5


@dataclass(frozen=True, slots=True, eq=False)
class Values:
    """For each row of the chain, in the quotes' own exercise style."""

    fair: FloatArray
    premiums: FloatArray | None  # for early exercise
    time_values: FloatArray  # European, in forward units


@dataclass(frozen=True, slots=True, eq=False)
class Score:
    # Counts, for each expiry of the snapshot
    quotes: IntArray
    inside: IntArray
    stale: IntArray
    all_quotes: IntArray
    all_inside: IntArray
    missed_value: FloatArray  # by how much those out of the money are missed, as a share of their value
    # Sums over the quotes out of the money, in the strike's currency
    squared_error: float
    absolute_error: float
    mid: float

    def distrust(self, doubtful_carry: BoolArray) -> list[str | None]:
        """For each expiry, why its fair values should not be relied on."""
        causes = {
            "thin": self.quotes < MIN_TRUSTED_QUOTES,
            "carry": doubtful_carry,
            "stale": self.stale > MAX_TRUSTED_SHARE_STALE * self.quotes,
            "poor_fit": (self.inside < MIN_TRUSTED_SHARE_INSIDE * self.quotes)
            | (self.all_inside < MIN_TRUSTED_SHARE_ALL_INSIDE * self.all_quotes)
            | (self.missed_value > MAX_TRUSTED_MISSED_VALUE),
        }
        names, holds = [*causes, None], np.array([*causes.values(), self.quotes >= 0])
        return [names[first] for first in holds.argmax(axis=0).tolist()]


def value_rows(surface: Surface, snapshot: Snapshot) -> Values:
    quotes, curve = snapshot.chain.quotes, snapshot.curve
    starts, places, moneyness = _distinct_strikes(snapshot.starts, curve.forwards, quotes.strike)
    time_values = surface.shape.time_values(curve.years, starts, moneyness)
    european = _prices(
        snapshot.starts, curve.forwards, curve.discounts, quotes.strike, quotes.is_call, places, time_values
    )
    by_row = time_values[places]
    if not surface.terms.american:
        return Values(european, None, by_row)
    exercise = surface.early_exercise
    premiums = exercise.premiums(snapshot.starts, quotes.strike, by_row, quotes.is_call)
    payoff = exercise.payoff(snapshot.per_row(curve.forwards), quotes.strike, quotes.is_call)
    if (at_expiry := european_among(surface.clock.market, snapshot.expiries)).any():
        premiums, payoff = np.where(at_expiry.repeat(np.diff(snapshot.starts)), 0.0, (premiums, payoff))
    return Values(np.maximum(european + premiums, payoff), premiums, by_row)


def score(fair: FloatArray, snapshot: Snapshot) -> Score:
    quotes = snapshot.chain.quotes
    sides = (quotes.strike, quotes.is_call, quotes.bid, quotes.ask, snapshot.stale, snapshot.reason)
    counts, missed, sums = _tally(snapshot.starts, snapshot.curve.forwards, fair, *sides)
    return Score(counts[0], counts[1], counts[2], counts[3], counts[4], missed, *sums)


@kernel
def _distinct_strikes(
    starts: IntArray, forwards: FloatArray, strike: FloatArray
) -> tuple[IntArray, IntArray, FloatArray]:
    """A put and its call share a time value. Returns the strikes' runs, each row's strike, and moneyness."""
    ends, places = np.zeros(len(starts), np.int64), np.empty(len(strike), np.int64)
    moneyness, count = np.empty(len(strike)), 0
    for expiry in range(len(forwards)):
        last = 0.0
        for row in range(unsigned(starts[expiry]), unsigned(starts[expiry + 1])):
            count += strike[row] != last
            last, places[row] = strike[row], count - 1
            moneyness[unsigned(count - 1)] = last / forwards[expiry]
        ends[expiry + 1] = count
    return ends, places, moneyness[:count]


@kernel
def _prices(
    starts: IntArray,
    forwards: FloatArray,
    discounts: FloatArray,
    strike: FloatArray,
    is_call: BoolArray,
    places: IntArray,
    time_values: FloatArray,
) -> FloatArray:
    prices = np.empty(len(strike))
    for expiry in range(len(forwards)):
        forward, discount = forwards[expiry], discounts[expiry]
        for row in range(unsigned(starts[expiry]), unsigned(starts[expiry + 1])):
            gain = forward - strike[row] if is_call[row] else strike[row] - forward
            prices[row] = discount * (forward * time_values[unsigned(places[row])] + max(gain, 0.0))
    return prices


@kernel
def _tally(
    starts: IntArray,
    forwards: FloatArray,
    fair: FloatArray,
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
    is_stale: BoolArray,
    reason: CodeArray,
) -> tuple[IntArray, FloatArray, tuple[float, float, float]]:
    counts = np.zeros((5, len(forwards)), np.int64)
    missed = np.zeros(len(forwards))
    squared = absolute = mids = 0.0
    for expiry in range(len(forwards)):
        quotes = inside = stale = all_quotes = all_inside = 0
        outside, value = 0.0, 1e-300
        for row in range(unsigned(starts[expiry]), unsigned(starts[expiry + 1])):
            is_inside = (bid[row] <= fair[row]) & (fair[row] <= ask[row])
            all_quotes += bid[row] <= ask[row]
            all_inside += is_inside
            if (is_call[row] == (strike[row] >= forwards[expiry])) & (bid[row] <= ask[row]):
                mid = 0.5 * (bid[row] + ask[row])
                quotes, inside, stale = quotes + 1, inside + is_inside, stale + is_stale[row]
                squared += (fair[row] - mid) ** 2
                absolute += abs(fair[row] - mid)
                mids += mid
                if not (reason[row] or is_stale[row]):
                    outside += min(max(bid[row] - fair[row], fair[row] - ask[row], 0.0), fair[row])
                    value += fair[row]
        missed[expiry] = outside / value
        counts[0, expiry], counts[1, expiry], counts[2, expiry] = quotes, inside, stale
        counts[3, expiry], counts[4, expiry] = all_quotes, all_inside
    return counts, missed, (squared, absolute, mids)
