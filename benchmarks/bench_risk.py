from contextlib import suppress
from dataclasses import replace
from datetime import UTC, timedelta
from itertools import islice, pairwise

import numpy as np
import polars as pl

import volstream
from benchmarks.measure import Result
from benchmarks.release import released
from tests.support import repricing
from tests.support.data import data_files, data_path
from tests.support.real import SPX_2026, real_chain

TITLE = "Explained profit, paths and QuantLib"
METHOD = """For `explain`, each day's book holds one of every option out of the money with a bid that
outlives the next snapshot. The measure is the sum of absolute residuals over the sum of absolute profits,
option by option, so that nothing nets. Its baseline is the same sum by opening Greeks alone, with vega
times the move of each option's own vol. Vanillas have deltas of 10, 25 and 40 on both sides, at the listed
expiries nearest to 2, 7, 30, 90 and 365 days, and the figure is the worst error in vol points.
`simulate_paths` takes 200,000 paths, and also unlisted dates on each of the first 21 days, across weekends,
earnings and ex-dates. QuantLib's finite differences take 400 nodes and at least 200 steps, a whole number
in each day. The release has no `local_process`, so its `process` goes to the same engine. The constants of
`local_process` were chosen on the first five markets, and not on the rest."""

MARKETS = {
    "SPX 2026": SPX_2026[0],
    "SPX in March 2020": "cboe/spx_2020-03-20.dat",
    "NFLX before earnings": "earnings-full/NFLX_2026-07-10.csv.gz",
    "TSLA before earnings": "earnings-full/TSLA_2026-07-15.csv.gz",
    "KO, with dividends": "dividends/KO_2026-08-21.csv.gz",
    "SPX 2024": "cboe/spx_2024-01-05.csv",
    "SPY 2026": "dividends/SPY_2026-07-10.csv.gz",
    "META before earnings": "earnings-full/META_2026-07-16.csv.gz",
    "XOM, with dividends": "dividends/XOM_2026-07-10.csv.gz",
}
MOST_ERROR, MOST_RESIDUAL = 0.25, 0.03


def book_of(fit, until):
    quotes, surface = fit.snapshot.chain.quotes, fit.surface
    rows = fit.targets.rows[fit.targets.bid > 0]
    expiries = dict(zip(np.unique(quotes.expiry).tolist(), surface.expiries, strict=True))
    columns = (each[rows].tolist() for each in (quotes.expiry, quotes.strike, quotes.is_call))
    held = ((expiries[at], strike, "C" if call else "P") for at, strike, call in zip(*columns, strict=True))
    return [each for each in held if each[0] > until]


def explained(chains):
    sums = np.zeros(3)
    for before, after in pairwise(volstream.fit(chain) for chain in chains):
        book, start, end = book_of(before, after.surface.time), before.surface, after.surface
        table, opening = volstream.explain(start, end, book), volstream.risk_table(start, book)
        vols = pl.Series(end.implied_vol(opening["expiry"], opening["strike"])).fill_nan(None)
        by_greeks = table["delta"] + table["gamma"] + opening["theta"] * start.years(end.time)
        by_greeks += opening["vega"] * (vols - opening["vol"])
        sums += [
            each.abs().sum() for each in (table["profit"], table["residual"], table["profit"] - by_greeks)
        ]
    return sums[1:] / sums[0]


def chosen(surface):
    by_day = {each.astimezone(UTC).date(): each for each in reversed(surface.expiries)}
    listed = [each for day, each in by_day.items() if day > surface.time.astimezone(UTC).date()]
    return sorted({min(listed, key=lambda x: abs(365 * surface.years(x) - n)) for n in (2, 7, 30, 90, 365)})


def released_failures(path):
    """How many of the vanillas QuantLib throws on or misses by over a tenth, and how many there are."""
    surface = volstream.fit(volstream.read_chain(path)).surface
    market, failures = volstream.to_quantlib(surface), []
    for expiry in chosen(surface):
        day, forward = expiry.astimezone(UTC).date(), surface.forward(expiry)
        engine = repricing.finite_differences(market.process, (day - market.date.to_date()).days)
        try:
            price = repricing.quantlib_price(market, day, forward, False, engine)
            failures.append(abs(price / surface.price(expiry, forward, "P", "european") - 1) > 0.1)
        except RuntimeError:
            failures.append(True)
    return int(sum(failures)), len(failures)


def worst(what, errors, baseline=""):
    error = np.abs(errors).max()
    return Result(what, f"{error:.3f} vol points", baseline, "", f"{MOST_ERROR}", error <= MOST_ERROR)


def thin_chains():
    """Each underlying's worst error by paths and by QuantLib, at its trusted expiries."""
    for chain in islice(volstream.read_chains(data_path("us-universe/us_2026-07-10.csv.gz")), 0, None, 100):
        with suppress(volstream.VolstreamError):
            surface = volstream.fit(chain).surface
            if expiries := [each for each in chosen(surface) if surface.trust(each, 1.0).trusted]:
                by_paths = repricing.path_errors(surface, expiries, 200_000)
                by_quantlib = repricing.quantlib_errors(surface, volstream.to_quantlib(surface), expiries)
                yield [np.nanmax(np.abs(each)) for each in (by_paths, by_quantlib)]


def run():
    for market, folder in (("SPX 2019", "spx-daily-2019"), ("SPX 2026", "spx-2026")):
        ours, naive = explained(volstream.read_chain(path) for path in data_files(folder, "*.gz"))
        what, baseline = f"`explain`, residual over profit: {market}", f"{naive:.1%}, Greeks alone"
        yield Result(what, f"{ours:.1%}", baseline, f"{ours / naive:.2f}x", "3%", ours <= MOST_RESIDUAL)
    reference = volstream.read_reference(*map(data_path, ("truth/earnings.csv", "truth/dividends.csv")))
    for market, name in MARKETS.items():
        surface = volstream.fit(real_chain(name), reference=reference).surface
        expiries = chosen(surface)
        times = sorted({*expiries, *(surface.time + timedelta(days=n) for n in range(1, 22))})
        yield worst(f"`simulate_paths`: {market}", repricing.path_errors(surface, times, 200_000))
        failed, tried = released(released_failures, str(data_path(name)))
        errors = repricing.quantlib_errors(surface, volstream.to_quantlib(surface), expiries)
        baseline = f"released: throws, or is a tenth out, on {failed} of {tried} puts at the money"
        yield worst(f"QuantLib on `local_process`: {market}", errors, baseline)
    for route, errors in zip(("`simulate_paths`", "QuantLib"), np.array(list(thin_chains())).T, strict=True):
        result = worst(f"{route}: every 100th US underlying, at trusted expiries", errors)
        within = f"{(errors <= MOST_ERROR).sum()} of {len(errors)} within the target"
        yield replace(result, ours=f"{result.ours}; median {np.median(errors):.3f}, {within}")
