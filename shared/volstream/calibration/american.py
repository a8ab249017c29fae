"""De-Americanising a chain: taking the early-exercise premium out of its quotes.

An out-of-the-money quote gives the vol at which the American pricer meets it, and so its premium. Its
in-the-money twin, which says little about vol, takes the same one.
"""

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.compiled import kernel
from volstream.market.chain import Chain
from volstream.market.curve import ForwardCurve
from volstream.surface.exercise import EarlyExercise, Runs

# A premium is only as good as one vol and the implied carry make it.
PREMIUM_ERROR = 0.25


def de_americanise(
    chain: Chain, starts: IntArray, curve: ForwardCurve, usable: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """The European bids and asks."""
    quotes = chain.quotes
    markets = EarlyExercise.of(chain.time, curve, chain.spot, (), chain.terms.separate_futures).markets(curve)
    sides = (quotes.strike, quotes.is_call, quotes.bid, quotes.ask)
    all_mids, units, is_outer = _mids(starts, curve.forwards, curve.discounts, *sides)
    (outer,), (inner,) = is_outer.nonzero(), (~is_outer).nonzero()
    outers, inners = (
        Runs(markets, curve.forwards, rows.searchsorted(starts), quotes.strike[rows], quotes.is_call[rows])
        for rows in (outer, inner)
    )
    mids, unit = all_mids[outer], units[outer]
    # The premium is all but linear in the European price, so two values of it give both sides.
    first = np.minimum(outers.premiums(mids / unit, quick=True), 0.5 * mids)
    european, slopes = _secant(mids, first, outers.premiums((mids - first) / unit, quick=True))
    # Once more, with the very pricer that will put the premium back.
    miss = mids - european - outers.premiums(european / unit)
    european = np.maximum(european + miss / slopes, 0.1 * mids)
    twins = _time_values_at(starts, quotes.strike, outer, european, usable, inner)
    premiums = inners.premiums(twins / units[inner], quick=True)
    bid, ask = (
        _european_side(side, outer, mids, european, slopes, inner, premiums)
        for side in (quotes.bid, quotes.ask)
    )
    return bid, ask


@kernel
def _mids(
    starts: IntArray,
    forwards: FloatArray,
    discounts: FloatArray,
    strike: FloatArray,
    is_call: BoolArray,
    bid: FloatArray,
    ask: FloatArray,
) -> tuple[FloatArray, FloatArray, BoolArray]:
    """Also each row's forward unit, and whether it is out of the money and has a mid."""
    mids, units, is_outer = np.empty(len(bid)), np.empty(len(bid)), np.empty(len(bid), np.bool_)
    for expiry in range(len(forwards)):
        for row in range(starts[expiry], starts[expiry + 1]):
            mids[row] = 0.5 * (ask[row] + (0.0 if np.isnan(bid[row]) else bid[row]))
            units[row] = forwards[expiry] * discounts[expiry]
            is_outer[row] = is_call[row] == (strike[row] >= forwards[expiry]) and mids[row] > 0
    return mids, units, is_outer


@kernel
def _secant(mids: FloatArray, first: FloatArray, second: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The European mids, and the slopes of the American prices in them."""
    european, slopes = np.empty(len(mids)), np.empty(len(mids))
    for row in range(len(mids)):
        fall = first[row] - second[row]
        slopes[row] = 1 + (min(max(fall / first[row], 0.0), 1.0) if first[row] > 0 else 0.0)
        european[row] = max(mids[row] - first[row] + fall / slopes[row], 0.1 * mids[row])
    return european, slopes


@kernel
def _time_values_at(
    starts: IntArray,
    strike: FloatArray,
    known: IntArray,
    values: FloatArray,
    usable: BoolArray,
    wanted: IntArray,
) -> FloatArray:
    """Read off the usable `known` rows of the same expiry, and zero beyond them."""
    result, expiry, low, high = np.zeros(len(wanted)), 0, -1, 0
    for place in range(len(wanted)):
        row = wanted[place]
        while starts[expiry + 1] <= row:
            expiry += 1
        first, end = starts[expiry], starts[expiry + 1]
        while high < len(known) and known[high] < end:
            if usable[known[high]]:
                if known[high] >= first and strike[known[high]] > strike[row]:
                    break
                low = high
            high += 1
        if low >= 0 and known[low] >= first:
            gap = strike[row] - strike[known[low]]
            if gap == 0:
                result[place] = values[low]
            elif high < len(known) and known[high] < end:
                slope = (values[high] - values[low]) / (strike[known[high]] - strike[known[low]])
                result[place] = values[low] + slope * gap
    return result


@kernel
def _european_side(
    side: FloatArray,
    outer: IntArray,
    mids: FloatArray,
    european: FloatArray,
    slopes: FloatArray,
    inner: IntArray,
    premiums: FloatArray,
) -> FloatArray:
    """An absent price stays absent."""
    result = np.empty(len(side))
    for place, row in enumerate(outer):
        result[row] = np.maximum(european[place] + (side[row] - mids[place]) / slopes[place], 0.1 * side[row])
    for place, row in enumerate(inner):
        result[row] = np.maximum(side[row] - premiums[place], 0.1 * side[row])
    return result
