"""Whether an undoubted alert is worth a trader's time."""

import zlib
from collections import Counter
from contextlib import suppress

import numpy as np

import volstream
from benchmarks.measure import Result
from tests.support.data import data_files
from tests.support.mispricings import moved_near_the_money, rows_of
from volstream.errors import FitError
from volstream.market.book import Book
from volstream.market.files.read import read_updates

TITLE = "Doubted and undoubted alerts"
METHOD = """The US market is every listed underlying at one close, from a source that shows no sizes and
keeps dead quotes. The margins of the doubts were chosen on the underlyings whose name has an even CRC-32,
and the first table is of the others. Liquid shares are the 200 with the most open interest, or with the
most two-sided quotes. In each, six quotes within 10 % of the spot are moved by three spreads, with two
seeds. One is found if an alert of any kind trades its moved side.

The second table follows three sessions minute by minute, none of which was used to choose a margin. An
alert counts when it first appears undoubted. Its quote has moved towards the fair value if the implied vol
of its mid has, which takes out moves of the underlying; a quote with one side is judged by that. Beside
each alert, ten quotes are picked at random from the trusted expiries of the same minute, and judged against
the surface. Noise alone brings over half of those back."""

HORIZONS = (1, 5)  # snapshots, which are about a minute apart


def run():
    chains = [each for each in volstream.read_chains(data_files("us-universe", "us_*")[0]) if len(each)]
    yield from _whole_market(list(filter(_is_held_out, chains)))
    for what, measure in (
        ("open interest", lambda chain: np.nansum(chain.quotes.open_interest)),
        ("quotes", lambda chain: np.sum(chain.quotes.bid < chain.quotes.ask)),
    ):
        liquid = list(filter(_is_held_out, sorted(chains, key=measure)[-200:]))
        moved, found, undoubted = sum(
            moved_near_the_money(chain, 1000 * seed + place)
            for place, chain in enumerate(liquid)
            for seed in (1, 2)
        )
        yield Result(
            f"Moved quotes of the shares with the most {what}: found and undoubted",
            f"{undoubted / moved:.1%} of {moved:,}",
            f"{found / moved:.1%} found",
            target="90%",
            met=undoubted >= 0.9 * moved,
        )
    for folder in ("nifty-minutes", "goog-minutes", "es-minutes"):
        yield from _reversion(folder)


def _is_held_out(chain):
    return zlib.crc32(chain.underlying.encode()) % 2


def _whole_market(chains):
    doubts, quotes = Counter(), 0
    for chain in chains:
        with suppress(FitError):
            doubts.update(each.doubt for each in volstream.find_mispricings(chain, volstream.fit(chain)))
            quotes += int(np.sum(chain.quotes.bid <= chain.quotes.ask))
    rate = 1000 * doubts[None] / quotes
    yield Result(
        "US market: undoubted alerts for each 1,000 two-sided quotes",
        f"{rate:.2f}, in {quotes:,} quotes",
        f"{1000 * doubts.total() / quotes:.1f}, with the doubted",
        target="3",
        met=rate <= 3,
    )
    reasons = ", ".join(f"{count:,} `{doubt}`" for doubt, count in doubts.most_common() if doubt)
    yield Result("US market: the doubts", reasons)


def _fits(folder):
    book = fit = None
    for update in read_updates(data_files(folder)):
        book = (book or Book.empty(update.underlying)).apply(update)
        with suppress(FitError):
            fit = volstream.fit(book.chain(), prior=fit)
            yield fit


def _vols(fit):
    """For each row, those of its mid, its bid and its ask."""
    snapshot, quotes, curve = fit.snapshot, fit.snapshot.chain.quotes, fit.snapshot.curve
    forwards, years, discounts = map(snapshot.per_row, (curve.forwards, curve.years, curve.discounts))
    bid, ask = snapshot.european_bid, snapshot.european_ask
    contract = (forwards, quotes.strike, years, quotes.is_call, discounts)
    return np.transpose(
        [volstream.implied_vol(prices, *contract) for prices in (0.5 * (bid + ask), bid, ask)]
    )


def _reversion(folder):
    generator, standing, history, picks = np.random.default_rng(0), set(), [], []
    for minute, fit in enumerate(_fits(folder)):
        chain, quotes, vols = fit.snapshot.chain, fit.snapshot.chain.quotes, _vols(fit)
        contracts = list(
            zip(quotes.expiry.tolist(), quotes.strike.tolist(), quotes.is_call.tolist(), strict=True)
        )
        history.append(dict(zip(contracts, vols, strict=True)))
        alerts = [each for each in volstream.find_mispricings(chain, fit) if each.kind != "arbitrage"]
        rows = {rows_of(chain, each)[0]: each for each in alerts if each.doubt is None}
        fresh = [row for row in rows if (contracts[row], rows[row].kind) not in standing]
        standing = {(contracts[row], each.kind) for row, each in rows.items()}
        picks += [("alerts", minute, contracts[row], rows[row].legs[0].quantity) for row in fresh]
        gaps = fit.fair_value - 0.5 * (quotes.bid + quotes.ask)
        pool = fit.snapshot.per_row(np.array([each.trusted for each in fit.report.expiries])) & (
            vols[:, 0] > 0
        )
        for row in generator.choice(np.flatnonzero(pool), 10 * len(fresh)) if fresh else ():
            picks.append(("random", minute, contracts[row], np.sign(gaps[row])))
    for horizon in HORIZONS:
        moves = {"alerts": [], "random": []}
        for group, minute, contract, towards in picks:
            if minute + horizon < len(history):
                mid, bid, ask = history[minute + horizon].get(contract, np.nan) - history[minute][contract]
                moves[group].append(towards * (mid if np.isfinite(mid) else ask if towards > 0 else bid))
        shares = {group: _share_above_zero(np.array(each)) for group, each in moves.items()}
        yield {
            "session": f"`{folder}`, {len(history):,} snapshots",
            "minutes later": horizon,
            "undoubted rich and cheap quotes that moved towards the fair value": shares["alerts"],
            "quotes picked at random": shares["random"],
        }


def _share_above_zero(moves):
    moves = moves[np.isfinite(moves)]
    return f"{np.mean(moves > 0):.0%} of {len(moves):,}" if len(moves) else "there were none"
