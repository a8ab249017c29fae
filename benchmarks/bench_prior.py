from itertools import pairwise

import numpy as np

import volstream
from benchmarks.measure import Result
from tests.support import measures
from tests.support.chains import jittered
from tests.support.real import NIFTY_DAYS, SPX_2026, SPX_BANK_RUN, deribit_crash, nifty_day, real_chain

TITLE = "The previous fit as prior"
METHOD = """Warm `lvg` fits beside cold ones, with the filter off. The still market is the SPX close of
2026-08-10 with fresh Gaussian noise of 0.3 half-spreads on every tick; jitter is the root mean square
move of log local variance. The hidden wing is every strike more than 1.5 deviations below the forward,
and its error is against the mid vols. A wing's move is the mean change of vol between snapshots at 1.5
times the outermost quoted log moneyness, on both sides."""


def wing_move(fits):
    moves = []
    for earlier, later in pairwise(fits):
        targets, expiries = later.targets, later.surface.expiries
        for fitted, index in enumerate(np.searchsorted(later.snapshot.expiries, targets.expiries)):
            own, expiry = targets.quotes_of(fitted), expiries[index]
            wings = targets.moneyness[own][targets.bid[own] > 0][[0, -1]] ** 1.5
            before, after = (
                each.surface.implied_vol(expiry, wings * each.surface.forward(expiry))
                for each in (earlier, later)
            )
            moves.append(np.abs(after - before))
    return 100 * np.nanmean(moves)


def beside_cold(what, cold, warm, unit="", at_most=None):
    target = f"at most {at_most}x" if at_most else ""
    met = warm <= at_most * cold if at_most else None
    return Result(what, f"{warm:.2g}{unit}", f"{cold:.2g}{unit}, cold", f"{warm / cold:.2f}x", target, met)


def run():
    spx, nifty = [real_chain(name) for name in SPX_2026], [nifty_day(day) for day in NIFTY_DAYS]
    yield beside_cold("Jitter in a still SPX market", *measures.jitter(spx[0]), at_most=0.2)
    for market, days in (("SPX, next day", [spx]), ("NIFTY, next snapshot", nifty)):
        errors = np.mean(
            [measures.hidden_wing_errors(*pair) for day in days for pair in pairwise(day)], axis=0
        )
        yield beside_cold(f"Error in a hidden wing: {market}", *errors, " vol points", 0.5)
    still = [jittered(spx[0], 0.3, seed=tick, seconds=tick) for tick in range(1, 7)]
    for market, chains in (
        ("still SPX", still),
        ("SPX, day to day", spx),
        ("NIFTY, about 20 minutes apart", nifty[0]),
    ):
        cold, warm = (
            wing_move([volstream.fit(chain) for chain in chains]),
            wing_move(measures.warm_fits(chains)),
        )
        yield beside_cold(f"Move of the wings beyond the quotes: {market}", cold, warm, " vol points")
    bank_run = [real_chain(name) for name in SPX_BANK_RUN]
    sequences = {
        "SPX 2026": spx,
        "SPX bank run": bank_run,
        "BTC crash": deribit_crash("BTC"),
        "ETH crash": deribit_crash("ETH"),
    }
    for market, chains in sequences.items():
        points = 100 * measures.worst_shortfall(chains)
        what = f"Most share inside lost to the prior: {market}"
        yield Result(what, f"{points:.2f} points", "cold fits", "", "at most 0.5 points", points <= 0.5)
