"""Scoring a surface against a snapshot.

The scored quotes are all those out of the money with a bid above zero and an ask at or above it,
whether or not the fit used them.
"""

from dataclasses import dataclass

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import kernel, unsigned
from volstream.market.snapshot import Snapshot
from volstream.surface.surface import Surface

MIN_TRUSTED_QUOTES = 5
MIN_TRUSTED_SHARE_INSIDE = 0.6
MAX_TRUSTED_SHARE_STALE = 0.5
MAX_TRUSTED_FORWARD_ERROR = 5e-3


@dataclass(frozen=True, slots=True, eq=False)
class Score:
    rows: IntArray  # the scored rows of the chain
    # One value for each expiry of the snapshot
    quotes: IntArray
    inside: FloatArray
    stale: FloatArray
    # Sums over the scored quotes, in the strike's currency
    squared_error: float
    absolute_error: float
    mid: float

    def distrust(self, forward_errors: FloatArray) -> list[str | None]:
        """For each expiry, why its fair values should not be relied on."""
        thin = (self.quotes < MIN_TRUSTED_QUOTES) | (forward_errors > MAX_TRUSTED_FORWARD_ERROR)
        stale = self.stale > MAX_TRUSTED_SHARE_STALE * self.quotes
        poor = self.inside < MIN_TRUSTED_SHARE_INSIDE * self.quotes
        return [
            "thin" if is_thin else "stale" if is_stale else "poor_fit" if is_poor else None
            for is_thin, is_stale, is_poor in zip(thin.tolist(), stale.tolist(), poor.tolist(), strict=True)
        ]


def score(surface: Surface, snapshot: Snapshot) -> Score:
    quotes, curve = snapshot.chain.quotes, snapshot.curve
    starts, rows, moneyness = _scored_quotes(
        snapshot.starts, curve.forwards, quotes.strike, quotes.is_call, quotes.bid, quotes.ask
    )
    values = surface.shape.time_values(curve.years, starts, moneyness)
    units = curve.forwards * curve.discounts
    if surface.terms.american:
        premiums = surface.early_exercise.premiums(starts, quotes.strike[rows], values, quotes.is_call[rows])
        values = values + premiums / np.repeat(units, np.diff(starts))
    inside, stale, sums = _tally(starts, rows, values, units, quotes.bid, quotes.ask, snapshot.stale)
    return Score(rows, np.diff(starts), inside, stale, *sums)


@kernel
def _scored_quotes(
    starts: IntArray,
    forwards: FloatArray,
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
) -> tuple[IntArray, IntArray, FloatArray]:
    ends, rows, moneyness = (
        np.zeros(len(starts), np.int64),
        np.empty(len(strike), np.int64),
        np.empty(len(strike)),
    )
    count = 0
    for expiry in range(len(forwards)):
        forward, per_forward = forwards[expiry], 1 / forwards[expiry]
        for row in range(unsigned(starts[expiry]), unsigned(starts[expiry + 1])):
            rows[unsigned(count)], moneyness[unsigned(count)] = row, strike[row] * per_forward
            count += (is_call[row] == (strike[row] >= forward)) & (bid[row] <= ask[row])
        ends[expiry + 1] = count
    return ends, rows[:count], moneyness[:count]


@kernel
def _tally(
    starts: IntArray,
    rows: IntArray,
    values: FloatArray,
    units: FloatArray,
    bid: FloatArray,
    ask: FloatArray,
    is_stale: BoolArray,
) -> tuple[FloatArray, FloatArray, tuple[float, float, float]]:
    inside, stale = np.zeros(len(units)), np.zeros(len(units))
    squared = absolute = mids = 0.0
    for expiry in range(len(units)):
        inside_count = stale_count = 0
        for quote in range(unsigned(starts[expiry]), unsigned(starts[expiry + 1])):
            row, value = unsigned(rows[quote]), values[quote] * units[expiry]
            mid = 0.5 * (bid[row] + ask[row])
            inside_count += (bid[row] <= value) & (value <= ask[row])
            stale_count += is_stale[row]
            squared += (value - mid) ** 2
            absolute += abs(value - mid)
            mids += mid
        inside[expiry], stale[expiry] = inside_count, stale_count
    return inside, stale, (squared, absolute, mids)
