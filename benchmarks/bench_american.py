from functools import partial
from itertools import cycle

import numpy as np

import volstream
from benchmarks.measure import Result, best_seconds, duration, speed_up
from tests.support.exercise_peers import QuantLibOption, finite_differences
from tests.support.real import real_chain
from volstream.market.clock import MICROS_PER_YEAR, from_micros, to_micros
from volstream.numerics.early_exercise.premium import Markets, early_exercise_premiums

TITLE = "American prices and implied vols"
METHOD = """The contracts of real chains, at the vols of their fitted surfaces and a rate of 5.4 %. Without
dividends: TSLA of 2023-11-10 with a borrow of 0.5 %, and the truth is QuantLib's `QdFpAmericanEngine` in its
high-precision scheme. The peer is that engine's fast scheme on options built beforehand, inverted by the
secant method from the European vol to a millionth. Implied vols are of the contracts worth a cent more than
their payoff. With dividends: SPY of 2024-02-08 with 1.70 a quarter, and the truth, for 80 contracts drawn at
random, is QuantLib's finite differences extrapolated from 500 and 1,000 times by 1,000 nodes. The peer is
that engine at 100 by 100. Times are for each contract, and price errors are in millionths of the spot."""

RATE, BORROW = 0.054, 0.005
SPY_DIVIDENDS = [((35.8 + 91 * quarter) / 365, 1.7) for quarter in range(12)]


def contracts(name):
    chain = real_chain(name)
    surface, quotes = volstream.fit(chain).surface, chain.quotes
    quotes = quotes.take(quotes.expiry > to_micros(chain.time))
    vols = np.empty(len(quotes))
    for expiry in np.unique(quotes.expiry):
        rows = quotes.expiry == expiry
        vols[rows] = surface.implied_vol(from_micros(expiry), quotes.strike[rows])
    years, kept = (quotes.expiry - to_micros(chain.time)) / MICROS_PER_YEAR, vols > 0
    return chain.spot, quotes.strike[kept], years[kept], vols[kept], quotes.is_call[kept]


def secant(option, price, vol):
    before, miss_before = 0.99 * vol, option.price(0.99 * vol) - price
    for _ in range(30):
        miss = option.price(vol) - price
        step = miss * (before - vol) / (miss - miss_before) if miss != miss_before else 0.0
        before, miss_before, vol = vol, miss, min(max(vol + step, 0.5 * vol), 2 * vol)
        if abs(step) < 1e-6 * vol:
            break
    return vol


def accuracy(what, ours, theirs, peer):
    """Root mean square and worst. A NaN of ours fails the target."""
    sizes = [(np.sqrt(np.mean(each**2)), np.abs(each).max()) for each in (ours, theirs)]
    shown = [f"{rms:.2g} rms, {worst:.2g} at worst" for rms, worst in sizes]
    met = sizes[0][0] <= sizes[1][0] and sizes[0][1] <= sizes[1][1]
    return Result(what, shown[0], f"{shown[1]}, {peer}", target="no worse", met=met)


def beside(what, ours, theirs, peer):
    return Result(what, duration(ours), f"{duration(theirs)}, {peer}", f"{theirs / ours:.3g}x as fast")


def in_turns(count, *actions):
    return np.min([[best_seconds(each, 2) for each in actions] for _ in range(3)], axis=0) / count


def without_dividends():
    spot, strikes, years, vols, calls = contracts("cboe/tsla_2023-11-10_fr.csv")
    terms = [(spot, *each, RATE, BORROW) for each in zip(strikes, years, calls, strict=True)]
    truth = np.array(
        [
            QuantLibOption(*each, method="highPrecision").price(vol)
            for each, vol in zip(terms, vols, strict=True)
        ]
    )
    peers = [QuantLibOption(*each, method="fast") for each in terms]
    ours = partial(volstream.american_price, spot, strikes, years, vols, calls, RATE, BORROW)

    nudges = cycle((0.0, 1e-12))

    def theirs():
        nudge = next(nudges)  # else QuantLib would give its last result again
        return [option.price(vol + nudge) for option, vol in zip(peers, vols.tolist(), strict=True)]

    errors = (1e6 * (each() - truth) / spot for each in (ours, theirs))
    yield beside(f"Prices of {len(vols):,} contracts", *in_turns(len(vols), ours, theirs), "QdFp fast")
    yield accuracy("Their error", *errors, "QdFp fast")

    rows = np.flatnonzero(truth > np.maximum(np.where(calls, spot - strikes, strikes - spot), 0) + 0.01)
    prices, strikes, years, calls = truth[rows], strikes[rows], years[rows], calls[rows]
    forwards, discounts = spot * np.exp((RATE - BORROW) * years), np.exp(-RATE * years)
    guesses = np.nan_to_num(volstream.implied_vol(prices, forwards, strikes, years, calls, discounts), nan=1)
    problems = list(zip([peers[row] for row in rows], prices.tolist(), guesses.tolist(), strict=True))
    ours = partial(volstream.american_implied_vol, prices, spot, strikes, years, calls, RATE, BORROW)

    def inverted():
        return [secant(*each) for each in problems]

    errors = (100 * (each() - vols[rows]) for each in (ours, inverted))
    yield speed_up(f"Implied vols of {len(rows):,}", *in_turns(len(rows), ours, inverted), "QdFp fast", 10)
    yield accuracy("Their error, in vol points", *errors, "QdFp fast")


def with_dividends():
    spot, strikes, years, vols, calls = contracts("cboe/spy_2024-02-08.dat")
    rows = np.random.default_rng(0).choice(len(vols), 80, replace=False)
    drawn = list(zip(strikes[rows], years[rows], vols[rows], calls[rows], strict=True))
    truth = np.array([finite_differences(spot, *each, RATE, SPY_DIVIDENDS, 500, 1000) for each in drawn])
    market = (RATE, 0.0, SPY_DIVIDENDS)
    ours = partial(volstream.american_price, spot, strikes, years, vols, calls, *market)

    def theirs():
        return [
            QuantLibOption(spot, strike, life, call, *market, method=(100, 100)).price(vol)
            for strike, life, vol, call in drawn
        ]

    prices, peer, peer_seconds = ours(), "finite differences", best_seconds(theirs, 3) / len(rows)
    peer_errors = 1e6 * (theirs() - truth) / spot
    what = f"With dividends: prices of {len(vols):,} contracts"
    yield beside(what, best_seconds(ours) / len(vols), peer_seconds, peer)
    yield accuracy("Their error", 1e6 * (prices[rows] - truth) / spot, peer_errors, peer)

    lives, starts = np.unique(years, return_index=True)
    dates, amounts = np.transpose(SPY_DIVIDENDS)
    each_market = (np.full(len(lives), each) for each in (spot, RATE, 0.0))
    markets = Markets(lives, *each_market, dates, np.tile(amounts, (len(lives), 1)))
    premiums = partial(
        early_exercise_premiums, markets, np.append(starts, len(vols)), strikes, vols * years**0.5, calls
    )
    quick = prices - premiums() + premiums(quick=True)
    seconds = best_seconds(partial(premiums, quick=True)) / len(vols)
    yield beside("The same in the quick setting that fits carry", seconds, peer_seconds, peer)
    yield accuracy("Their error", 1e6 * (quick[rows] - truth) / spot, peer_errors, peer)
    invert = partial(volstream.american_implied_vol, prices, spot, strikes, years, calls, *market)
    yield Result("With dividends: implied vols", duration(best_seconds(invert, 3) / len(vols)))


def run():
    yield from without_dividends()
    yield from with_dividends()
