"""De-Americanising a chain: taking the early-exercise premium out of its quotes.

An out-of-the-money quote gives the vol at which the American pricer meets it, and so its premium. Its
in-the-money twin, which says little about vol, takes the same one. The premium needs the forward and the
rate, and parity needs European prices, so the two are found in turn.
"""

from dataclasses import dataclass, replace

import numpy as np

from volstream.arrays import BoolArray, FloatArray, IntArray
from volstream.market.chain import Chain
from volstream.market.curve import ForwardCurve
from volstream.market.forwards import implied_curve
from volstream.surface.exercise import EarlyExercise

_RATE_ROUNDS, _CURVE_ROUNDS = 4, 7
_CENTRAL_PAIRS = 5
_PAIRS_AN_EXPIRY = 24
# A premium is only as good as one vol and the implied borrow make it.
PREMIUM_ERROR = 0.25


@dataclass(frozen=True, slots=True, eq=False)
class European:
    curve: ForwardCurve
    forward_errors: FloatArray
    bid: FloatArray
    ask: FloatArray


def de_americanise(chain: Chain, years: FloatArray, starts: IntArray, stale: BoolArray) -> European:
    quotes = chain.quotes
    curve, errors = implied_curve(chain, years, starts, quotes.bid, quotes.ask, stale)
    rows = _parity_rows(chain, starts, curve)
    pairs, pair_starts = replace(chain, quotes=quotes.take(rows)), np.searchsorted(rows, starts)
    bid, ask, premium = pairs.quotes.bid, pairs.quotes.ask, np.zeros(len(rows))
    for round_number in range(_CURVE_ROUNDS if len(rows) else 0):
        premium = _pair_premiums(pairs, pair_starts, curve, premium)
        if round_number < _RATE_ROUNDS:
            doubt = PREMIUM_ERROR * premium
            low, high = bid - premium - doubt, ask - premium + doubt
            curve, errors = implied_curve(pairs, years, pair_starts, low, high, stale[rows])
        elif np.isnan(quotes.forward).all():
            curve = _joined_at_the_money(pairs, pair_starts, curve, premium)
    return European(curve, errors, *_european_quotes(chain, starts, curve))


def _exercise(chain: Chain, curve: ForwardCurve) -> EarlyExercise:
    terms = chain.terms
    return EarlyExercise.of(chain.time, curve, chain.spot, terms.dividends, terms.separate_futures)


def _parity_rows(chain: Chain, starts: IntArray, curve: ForwardCurve) -> IntArray:
    """Puts, each followed by its call, spread over the strikes nearer each expiry's forward."""
    quotes, chosen = chain.quotes, []
    spreads = quotes.ask - quotes.bid
    is_pair = (
        (np.diff(quotes.strike) == 0)
        & (np.diff(quotes.expiry) == 0)
        & (spreads[:-1] >= 0)
        & (spreads[1:] >= 0)
    )
    paired = np.flatnonzero(is_pair)
    for puts, forward in zip(
        np.split(paired, np.searchsorted(paired, starts[1:-1])), curve.forwards, strict=True
    ):
        nearest = np.argsort(np.abs(np.log(quotes.strike[puts] / forward)))[
            : max(2 * len(puts) // 3, _PAIRS_AN_EXPIRY)
        ]
        spread_out = np.sort(puts[nearest])[:: max(len(nearest) // _PAIRS_AN_EXPIRY, 1)]
        chosen.append(np.union1d(spread_out, puts[nearest[: 2 * _CENTRAL_PAIRS]]))
    puts = np.concatenate(chosen)
    return np.column_stack([puts, puts + 1]).ravel()


def _joined_at_the_money(
    pairs: Chain, starts: IntArray, curve: ForwardCurve, premium: FloatArray
) -> ForwardCurve:
    """Forwards at which puts hand over to calls with no step, even if a dividend that we were not told of
    has bent the parity line."""
    quotes, forwards = pairs.quotes, curve.forwards.copy()
    mids, spreads = 0.5 * (quotes.bid + quotes.ask) - premium, quotes.ask - quotes.bid
    strikes, gaps, noise = quotes.strike[::2], mids[1::2] - mids[::2], 0.1 * (spreads[1::2] + spreads[::2])
    for expiry in np.flatnonzero(np.diff(starts) >= 2 * _CENTRAL_PAIRS):
        first, stop = starts[expiry : expiry + 2] // 2
        near = first + np.argsort(np.abs(strikes[first:stop] - forwards[expiry]))[:_CENTRAL_PAIRS]
        steps = np.sort(strikes[near] + gaps[near] / curve.discounts[expiry]) - forwards[expiry]
        step = np.clip(steps[_CENTRAL_PAIRS // 2], -0.05 * forwards[expiry], 0.05 * forwards[expiry])
        forwards[expiry] += step**3 / (step**2 + noise[near].max() ** 2) if step else 0.0
    return replace(curve, forwards=forwards)


def _pair_premiums(pairs: Chain, starts: IntArray, curve: ForwardCurve, premium: FloatArray) -> FloatArray:
    """Improve on `premium`, taking each strike's vol from its cheaper option."""
    quotes = pairs.quotes
    european = np.maximum(0.5 * (quotes.bid + quotes.ask) - premium, 0)
    cheaper = np.repeat(european.reshape(-1, 2).min(axis=1), 2)
    time_values = cheaper / np.repeat(curve.forwards * curve.discounts, np.diff(starts))
    exercise = _exercise(pairs, curve)
    return exercise.premiums(starts, quotes.strike, time_values, quotes.is_call, quick=True)


def _european_quotes(chain: Chain, starts: IntArray, curve: ForwardCurve) -> tuple[FloatArray, FloatArray]:
    quotes, counts = chain.quotes, np.diff(starts)
    exercise = _exercise(chain, curve)
    forwards, units = np.repeat(curve.forwards, counts), np.repeat(curve.forwards * curve.discounts, counts)

    def premiums(rows: IntArray, prices: FloatArray) -> FloatArray:
        runs = np.searchsorted(rows, starts)
        return exercise.premiums(
            runs, quotes.strike[rows], prices / units[rows], quotes.is_call[rows], quick=True
        )

    mids = 0.5 * (np.nan_to_num(quotes.bid) + quotes.ask)
    is_outer = (quotes.is_call == (quotes.strike >= forwards)) & (mids > 0)
    outer, inner = np.flatnonzero(is_outer), np.flatnonzero(~is_outer)
    # The premium is all but linear in the European price, so two values of it give both sides.
    first = np.minimum(premiums(outer, mids[outer]), 0.5 * mids[outer])
    second = premiums(outer, mids[outer] - first)
    slope = np.clip(np.divide(first - second, first, out=np.zeros(len(outer)), where=first > 0), 0, 1)
    european_mids = np.maximum(mids[outer] - first + (first - second) / (1 + slope), 0.1 * mids[outer])
    bid, ask = quotes.bid.copy(), quotes.ask.copy()
    for side in (bid, ask):
        moved = european_mids + (side[outer] - mids[outer]) / (1 + slope)
        side[outer] = np.maximum(moved, 0.1 * side[outer])
    twins = _time_values_at(chain, starts, outer, european_mids, inner)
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
