import csv
import time
from datetime import date

import numpy as np

import volstream
from benchmarks.measure import Result, best_seconds, duration
from benchmarks.release import current, released
from tests.support.data import data_files, data_path
from tests.support.real import SPX_2026, SPX_CBOE, deribit_crash, nifty_day, real_chain

TITLE = "Carry"
METHOD = """Cold `lvg` fits. The *US market* is 4,950 underlyings at one close, from Yahoo, dead rows and all;
shares are of those that could be fitted. The beliefs of the [carry model](carry.md) were chosen on two
sevenths of it, on the three Cboe chains and on the dividend chains. *Inside* counts dead rows as misses, and
is over the underlyings that the release can fit, with zero for one that is no longer fitted. *Dividends* are
16 chains of 10 underlyings, with the Treasury curve; the error is that of the next amount against what was
paid, in basis points of the spot. With no dates, finding none counts as an amount of zero. The baseline is
release 0.1.0, in the same run. Times are of the whole fit, which also has the clock, events and the ageing of
quotes that the release lacks."""

UNIVERSE, TREASURY = "us-universe/us_2026-07-10.csv.gz", "truth/treasury_par_yields_2026.csv"
CBOE_SHARES = ("cboe/spy_2024-02-08.dat", "cboe/aapl_2019-08-23.dat", "cboe/tsla_2023-11-10_fr.csv")
FAR = 0.2


def fit_market(chains, has_curve):
    """Under any release: the chains come as plain columns."""
    from dataclasses import fields

    from volstream.market.chain import Chain
    from volstream.market.quotes import Quotes, Terms

    given = {"reference": volstream.read_reference(data_path(TREASURY))} if has_curve else {}
    rows = {}
    for name, instant, spot, american, columns in chains:
        quotes = Quotes(**{each.name: columns[each.name] for each in fields(Quotes)})
        start = time.process_time()
        try:
            fit = volstream.fit(Chain(name, instant, quotes, spot, Terms(american)), **given)
        except volstream.VolstreamError:
            continue
        curve = fit.surface.curve
        is_far = (np.abs(curve.forwards / (spot or curve.forwards[0]) - 1) > FAR) & (curve.years <= 1)
        rows[name] = {
            "seconds": time.process_time() - start,
            "inside": fit.report.share_inside,
            "years": curve.years[-1],
            "rates": -np.log(curve.discounts) / curve.years,
            "far": is_far.any(),
            "far trusted": any(
                each.trusted for each, far in zip(fit.report.expiries, is_far, strict=True) if far
            ),
        }
    return rows


def plain(chains):
    from volstream.market.quotes import COLUMNS

    return [
        (
            each.underlying,
            each.time,
            each.spot,
            each.terms.american,
            {name: getattr(each.quotes, name) for name in COLUMNS},
        )
        for each in chains
    ]


def market():
    chains = plain(volstream.read_chains(data_path(UNIVERSE)))
    curve = volstream.read_reference(data_path(TREASURY)).select("A", chains[0][1]).curve
    old, given, bare = (
        released(fit_market, chains, False),
        fit_market(chains, True),
        fit_market(chains, False),
    )

    def share(rows, holds):
        return np.mean([holds(row) for row in rows.values()])

    def is_near(row):
        return abs(row["rates"][-1] - np.interp(row["years"], curve.years, curve.rates)) < 0.01

    def is_wild(row):
        return not -0.02 <= row["rates"].min() <= row["rates"].max() <= 0.12

    yield Result("US market: underlyings fitted", f"{len(given):,}", f"{len(old):,}")
    near, wild = share(given, is_near), share(bare, is_wild)
    what = "With the Treasury curve: last rate within a point of it"
    yield Result(what, f"{near:.1%}", f"{share(old, is_near):.1%}", target="99%", met=near >= 0.99)
    what = "With no curve: a rate outside -2 to 12%"
    yield Result(what, f"{wild:.1%}", f"{share(old, is_wild):.1%}", target="none", met=wild == 0)
    was_inside = share(old, lambda row: row["inside"])
    for label, rows in (("with the curve", given), ("with none", bare)):
        far, was = (
            f"{share(each, lambda row: row['far']):.2%}; "
            f"{sum(row['far trusted'] for row in each.values())} trusted"
            for each in (rows, old)
        )
        met = share(rows, lambda row: row["far"]) < 0.005
        yield Result(f"A forward within a year 20% off the spot, {label}", far, was, target="0.5%", met=met)
        inside = np.mean([rows[name]["inside"] if name in rows else 0.0 for name in old])
        yield Result(
            f"Inside, {label}",
            f"{inside:.2%}",
            f"{was_inside:.2%}",
            target="no worse",
            met=inside >= was_inside,
        )
    ours, theirs = (np.median([row["seconds"] for row in each.values()]) for each in (given, old))
    yield Result(
        "Cold fit of the median underlying", duration(ours), duration(theirs), f"{ours / theirs:.2f}x"
    )


def dividend_errors(has_dates):
    from dataclasses import replace

    from volstream.market.reference import ExDate

    with data_path("truth/dividends.csv").open() as file:
        paid = [
            (row["underlying"], date.fromisoformat(row["ex_date"]), float(row["amount"]))
            for row in csv.DictReader(file)
        ]
    rates, errors = volstream.read_reference(data_path(TREASURY)), []
    for path in data_files("dividends"):
        chain = volstream.read_chain(path)
        coming = sorted(
            (day, amount)
            for name, day, amount in paid
            if name == chain.underlying and day > chain.time.date()
        )
        if coming:
            dates = {chain.underlying: tuple(ExDate(day) for day, _ in coming)} if has_dates else {}
            found = volstream.fit(chain, reference=replace(rates, dividends=dates)).surface.terms.dividends
            errors.append(1e4 * abs((found[0].amount if found else 0.0) - coming[0][1]) / chain.spot)
    return np.array(errors)


def dividends():
    for label, has_dates in (("ex-dates given", True), ("no dates", False)):
        errors = dividend_errors(has_dates)
        ours = f"median {np.median(errors):.1f} bp, worst {errors.max():.0f} bp, of {len(errors)}"
        goal = {"target": "10 bp", "met": np.median(errors) <= 10} if has_dates else {}
        yield Result(f"Next dividend, {label}", ours, **goal)


def all_inside(names):
    shares = []
    for chain in map(real_chain, names):
        fair, bid, ask = volstream.fit(chain).fair_value, chain.quotes.bid, chain.quotes.ask
        shares.append(np.mean(((bid <= fair) & (fair <= ask))[bid <= ask]))
    return shares


def cboe_shares():
    ours, theirs = all_inside(CBOE_SHARES), released(all_inside, CBOE_SHARES)
    texts = (
        ", ".join(f"{share:.2%}" for share in each) + f"; mean {np.mean(each):.2%}" for each in (ours, theirs)
    )
    met = np.mean(ours) >= 0.995 and min(ours) >= 0.98
    yield Result(
        "Cboe's SPY, AAPL and TSLA, nothing given: all inside",
        *texts,
        target="99.5%, none under 98%",
        met=met,
    )


def european_fits():
    markets = {
        "SPX": [real_chain(name) for name in (*SPX_CBOE, SPX_2026[0])],
        "Deribit": deribit_crash("BTC") + deribit_crash("ETH"),
        "NIFTY": nifty_day(),
    }
    return {
        name: (
            np.mean([volstream.fit(chain).report.share_inside for chain in chains]),
            np.mean([best_seconds(lambda chain=chain: volstream.fit(chain)) for chain in chains]),
        )
        for name, chains in markets.items()
    }


def european():
    turns = [(current(european_fits), released(european_fits)) for _ in range(3)]
    for name in turns[0][0]:
        inside, was = (each[name][0] for each in turns[0])
        ours, theirs = (min(turn[side][name][1] for turn in turns) for side in (0, 1))
        yield Result(
            f"{name}: inside",
            f"{inside:.2%}",
            f"{was:.2%}",
            target="no worse",
            met=round(inside - was, 4) >= 0,
        )
        yield Result(
            f"{name}: cold fit",
            duration(ours),
            duration(theirs),
            f"{ours / theirs:.2f}x",
            "1.2x",
            ours <= 1.2 * theirs,
        )


def run():
    for part in (market, dividends, cboe_shares, european):
        yield from part()
