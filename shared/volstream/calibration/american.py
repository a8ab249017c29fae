"""De-Americanising a chain: taking the early-exercise premium out of its quotes.

An out-of-the-money quote gives the vol at which the American pricer meets it, and so its premium. Its
in-the-money twin, which says little about vol, takes the same one.
"""

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.market.chain import Chain
from volstream.market.curve import ForwardCurve
from volstream.surface.exercise import EarlyExercise

# A premium is only as good as one vol and the implied carry make it.
PREMIUM_ERROR = 0.25


def de_americanise(
    chain: Chain, starts: IntArray, curve: ForwardCurve, usable: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """The European bids and asks."""
    quotes, counts = chain.quotes, np.diff(starts)
    exercise = EarlyExercise.of(chain.time, curve, chain.spot, (), chain.terms.separate_futures)
    forwards, units = np.repeat(curve.forwards, counts), np.repeat(curve.forwards * curve.discounts, counts)

    def premiums(rows: IntArray, prices: FloatArray, quick: bool = True) -> FloatArray:
        runs = np.searchsorted(rows, starts)
        return exercise.premiums(runs, quotes.strike[rows], prices / units[rows], quotes.is_call[rows], quick)

    mids = 0.5 * (np.nan_to_num(quotes.bid) + quotes.ask)
    is_outer = (quotes.is_call == (quotes.strike >= forwards)) & (mids > 0)
    outer, inner = np.flatnonzero(is_outer), np.flatnonzero(~is_outer)
    # The premium is all but linear in the European price, so two values of it give both sides.
    first = np.minimum(premiums(outer, mids[outer]), 0.5 * mids[outer])
    second = premiums(outer, mids[outer] - first)
    slope = np.clip(np.divide(first - second, first, out=np.zeros(len(outer)), where=first > 0), 0, 1)
    european_mids = np.maximum(mids[outer] - first + (first - second) / (1 + slope), 0.1 * mids[outer])
    # Once more, with the very pricer that will put the premium back.
    miss = mids[outer] - european_mids - premiums(outer, european_mids, quick=False)
    european_mids = np.maximum(european_mids + miss / (1 + slope), 0.1 * mids[outer])
    bid, ask = quotes.bid.copy(), quotes.ask.copy()
    for side in (bid, ask):
        moved = european_mids + (side[outer] - mids[outer]) / (1 + slope)
        side[outer] = np.maximum(moved, 0.1 * side[outer])
    twins = _time_values_at(chain, starts, outer[usable[outer]], european_mids[usable[outer]], inner)
    premium = premiums(inner, twins)
    for side in (bid, ask):
        side[inner] = np.maximum(side[inner] - premium, 0.1 * side[inner])
    return bid, ask


def _time_values_at(
    chain: Chain, starts: IntArray, known: IntArray, values: FloatArray, wanted: IntArray
) -> FloatArray:
    """Read off the `known` rows of the same expiry, and zero beyond them."""
    strikes, result = chain.quotes.strike, np.zeros(len(wanted))
    sources, targets = np.searchsorted(known, starts), np.searchsorted(wanted, starts)
    for expiry in np.flatnonzero(np.diff(sources)):
        source, target = slice(*sources[expiry : expiry + 2]), slice(*targets[expiry : expiry + 2])
        result[target] = np.interp(strikes[wanted[target]], strikes[known[source]], values[source], 0.0, 0.0)
    return result
