"""Why a bid or an ask that looks like a trade is probably bad data.

A fresh quote with size behind it is believed however far off it is, unless its neighbours are off with it. A
source that shows no sizes keeps quotes for weeks after they were pulled. There a quote that is far off is
believed only where a dead one is unlikely: alone, in a contract that trades, and either near the money
or in a chain that has hardly another like it.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from volstream.alerts.tradable import Tradable, delta_of
from volstream.arrays import BoolArray, CodeArray, FloatArray, IntArray
from volstream.compiled import inner_kernel, kernel
from volstream.market.clock import MICROS_PER_SECOND
from volstream.market.reasons import Reason
from volstream.market.snapshot import Snapshot


class Doubt(IntEnum):
    """Of two that hold, the later is reported. A new one needs a line here and in `WORDS`."""

    NONE = 0
    CONTRADICTED = 1
    NO_SIZE = 2
    TOO_LARGE = 3
    OLD_QUOTE = 4
    OLD_SPOT = 5
    DEAD_QUOTE = 6
    INDICATIVE = 7

    @property
    def label(self) -> str | None:
        return self.name.lower() if self else None


WORDS = {
    Doubt.CONTRADICTED: "makes no profit at the values of the published surface",
    Doubt.NO_SIZE: "shows too little size for whole lots",
    Doubt.TOO_LARGE: "is too far off to be real, with no size behind it",
    Doubt.OLD_QUOTE: "is an old quote",
    Doubt.OLD_SPOT: "is one of several that agree with an old spot",
    Doubt.DEAD_QUOTE: "is a dead quote",
    Doubt.INDICATIVE: "comes from a delayed or indicative feed",
}

# As shares of the forward
FAR_OFF, _GROSS, _STRAY, _NEAR, _LEAST_SHIFT = 0.005, 0.02, 0.04, 0.12, 0.003
_GROSS_SPREADS = 5
_CLEAN_SHARE = 0.02  # of a chain's rows, that may be far off
_BUSY_CONTRACT, _BUSY_CHAIN = 100, 200_000  # open interest
_LARGE_CHAIN = 1000  # rows: so many are listed only on what trades
_LATELY = 4 * 86_400 * MICROS_PER_SECOND  # a long weekend
_CROWD, _BESIDE, _CLUSTER_REACH = 3, 6, 12  # rows
_LEAST_DELTA = 0.1  # below it, a price says little of the spot

_Rows = tuple[FloatArray, BoolArray, FloatArray, FloatArray, FloatArray]  # strike, is_call, bid, ask, value


class Sides(NamedTuple):
    """Tables of bids over asks."""

    doubts: CodeArray
    believed: BoolArray  # however far off


def judge_sides(snapshot: Snapshot, sides: Tradable, value: FloatArray) -> Sides:
    """`value` is what each row is worth, or NaN."""
    quotes, curve = snapshot.chain.quotes, snapshot.curve
    oldest = quotes.quoted_at.max() - int(sides.settings.fresh_seconds * MICROS_PER_SECOND)
    judged = _judge(
        snapshot.starts,
        curve.forwards,
        curve.discounts,
        (quotes.strike, quotes.is_call, quotes.bid, quotes.ask, value),
        sides.has_size,
        sides.sizes == 0,
        snapshot.reason == Reason.DEAD.value,
        quotes.quoted_at < oldest,
        _trades(quotes.open_interest, quotes.traded_at),
    )
    if snapshot.chain.terms.indicative:
        judged[0][:] = Doubt.INDICATIVE
    return Sides(*judged)


@kernel
def _trades(open_interest: FloatArray, traded_at: IntArray) -> BoolArray:
    """The rows that trade, or may for all that the source says."""
    trades, newest = np.empty(len(traded_at), np.bool_), traded_at.max()
    total = np.nansum(open_interest)
    is_busy_chain = total == 0 or total >= _BUSY_CHAIN or len(trades) >= _LARGE_CHAIN
    for row in range(len(trades)):
        is_busy = is_busy_chain or open_interest[row] >= _BUSY_CONTRACT
        trades[row] = is_busy and not 0 < traded_at[row] < newest - _LATELY
    return trades


@kernel
def _judge(
    starts: IntArray,
    forwards: FloatArray,
    discounts: FloatArray,
    by_row: _Rows,
    has_size: BoolArray,
    is_empty: BoolArray,
    dead: BoolArray,
    old: BoolArray,
    trades: BoolArray,
) -> tuple[CodeArray, BoolArray]:
    strike, _, bid, ask, value = by_row
    doubts, believed = np.zeros((2, len(strike)), np.uint8), np.empty((2, len(strike)), np.bool_)
    misses, shifts = _misses(starts, forwards, discounts, by_row)
    is_clean = np.count_nonzero(dead | (np.abs(misses) > FAR_OFF)) <= _CLEAN_SHARE * len(strike)
    for expiry, forward in enumerate(forwards):
        first, end = starts[expiry], starts[expiry + 1]
        low, high = min(forward, forwards[0]) / (1 + _NEAR), max(forward, forwards[0]) * (1 + _NEAR)
        for row in range(first, end):
            miss, dead_beside, off_beside = abs(misses[row]), 0, 0
            if miss or dead[row]:
                for other in range(max(row - _BESIDE, first), min(row + _BESIDE + 1, end)):
                    dead_beside += dead[other]
                    off_beside += abs(misses[other]) > max(0.3 * miss, FAR_OFF)
            is_gross = miss > _GROSS and not miss * forward < _GROSS_SPREADS * (ask[row] - bid[row])
            is_placed = low < strike[row] < high or (is_clean and miss < _STRAY)
            is_plausible = (
                is_placed
                and trades[row]
                and not math.isnan(value[row])
                and off_beside < _CROWD
                and not is_gross
            )
            in_cluster = shifts[row, 0] != 0 and _in_cluster(row, first, end, strike, shifts)
            for side in range(2):
                is_backed, is_off = (
                    has_size[side, row] and not old[row],
                    miss > 0 and (misses[row] < 0) == side,
                )
                believed[side, row] = is_backed or is_plausible
                if dead[row] and (dead_beside >= _CROWD if is_backed else not is_plausible):
                    doubts[side, row] = Doubt.DEAD_QUOTE.value
                elif is_off and in_cluster:
                    doubts[side, row] = Doubt.OLD_SPOT.value
                elif old[row]:
                    doubts[side, row] = Doubt.OLD_QUOTE.value
                elif is_empty[side, row]:
                    doubts[side, row] = Doubt.NO_SIZE.value
                elif is_off and miss > FAR_OFF and not believed[side, row]:
                    doubts[side, row] = Doubt.TOO_LARGE.value
    return doubts, believed


@kernel
def _misses(
    starts: IntArray, forwards: FloatArray, discounts: FloatArray, by_row: _Rows
) -> tuple[FloatArray, FloatArray]:
    """How far each quote is above its value, and the range of moves in the forward that would explain it."""
    strike, is_call, bid, ask, value = by_row
    misses, shifts = np.zeros(len(strike)), np.zeros((len(strike), 2))
    for expiry, forward in enumerate(forwards):
        for row in range(starts[expiry], starts[expiry + 1]):
            if bid[row] > value[row] or ask[row] < value[row]:
                low, high = (bid[row] if bid[row] > 0 else 0.0) - value[row], ask[row] - value[row]
                misses[row] = (low if low > 0 else high) / forward
                delta = delta_of(value[row], strike[row], is_call[row], forward, discounts[expiry])
                if delta >= _LEAST_DELTA and low <= high and abs(misses[row]) >= _LEAST_SHIFT * delta:
                    low, high = (low, high) if is_call[row] else (-high, -low)
                    shifts[row, 0], shifts[row, 1] = low / (delta * forward), high / (delta * forward)
    return misses, shifts


@inner_kernel
def _in_cluster(row: int, first: int, end: int, strike: FloatArray, shifts: FloatArray) -> bool:
    """Whether enough strikes would be right after one and the same move of the forward."""
    count, last = 0, 0.0
    for other in range(max(row - _CLUSTER_REACH, first), min(row + _CLUSTER_REACH + 1, end)):
        agrees = shifts[other, 0] <= shifts[row, 1] and shifts[row, 0] <= shifts[other, 1]
        if agrees and strike[other] != last:
            count, last = count + 1, strike[other]
    return count >= _CROWD
