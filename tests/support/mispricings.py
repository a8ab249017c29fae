"""Planting wrong quotes, scoring the alerts on them, and checking an arbitrage from its payoff."""

from dataclasses import astuple, dataclass
from datetime import timedelta

import numpy as np

import volstream
from tests.support.chains import NOW, with_quotes
from volstream.calibration.prepare import take_snapshot
from volstream.market.clock import to_micros, years_between


def row_of(chain, expiry, strike, right):
    """`expiry` is an instant, or days from NOW."""
    expiry = NOW + timedelta(days=expiry) if isinstance(expiry, int) else expiry
    quotes = chain.quotes
    matches = (
        (quotes.expiry == to_micros(expiry)) & (quotes.strike == strike) & (quotes.is_call == (right == "C"))
    )
    return np.flatnonzero(matches).item()


def rows_of(chain, alert):
    return [row_of(chain, leg.expiry, leg.strike, leg.right) for leg in alert.legs]


def moved(chain, rows, amounts):
    shift = np.zeros(len(chain))
    shift[rows] = amounts
    return with_quotes(chain, bid=chain.quotes.bid + shift, ask=chain.quotes.ask + shift)


@dataclass(frozen=True)
class Detection:
    quotes: int = 0
    planted: int = 0
    found: int = 0
    false: int = 0
    undoubted: int = 0  # of those found

    def __add__(self, other):
        return Detection(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


class Planting:
    """1 % of a chain's two-sided quotes moved by two spreads: up or down, but never to a bid of zero."""

    def __init__(self, chain, seed, out_of_the_money=True):
        quotes, generator = chain.quotes, np.random.default_rng(seed)
        self.pool = quotes.bid < quotes.ask
        if out_of_the_money:
            snapshot = take_snapshot(chain)
            self.pool &= quotes.is_call == (quotes.strike >= snapshot.per_row(snapshot.curve.forwards))
        rows = generator.choice(
            np.flatnonzero(self.pool), max(round(self.pool.sum() / 100), 1), replace=False
        )
        shift = 2 * (quotes.ask - quotes.bid)[rows]
        is_up = (generator.random(len(rows)) < 0.5) | (quotes.bid[rows] - shift < 1e-9)
        self.chain = moved(chain, rows, np.where(is_up, shift, -shift))
        self.kinds = dict(zip(rows.tolist(), np.where(is_up, "rich", "cheap").tolist(), strict=True))

    def score(self, alerts):
        """Only rich and cheap alerts count. One on any quote that was not moved that way is false."""
        raised = [each for each in alerts if each.kind != "arbitrage"]
        found = [each for each in raised if self.kinds.get(rows_of(self.chain, each)[0]) == each.kind]
        counts = len(found), len(raised) - len(found), sum(each.doubt is None for each in found)
        return Detection(int(self.pool.sum()), len(self.kinds), *counts)


def sure_profit(chain, alert, rate, carry=0.0, fee=0.0):
    """The least that an alert's legs make, from the chain's own bids and asks and the payoff at every price.

    The payoff is taken at the first expiry. A later leg is then worth at least its discounted intrinsic value
    on a forward that grows at `carry`.
    """
    first = min(leg.expiry for leg in alert.legs)
    strikes = np.array([leg.strike for leg in alert.legs])
    left = np.array([years_between(first, leg.expiry) for leg in alert.legs])
    quantities = np.array([leg.quantity for leg in alert.legs])
    signs = np.array([1 if leg.right == "C" else -1 for leg in alert.legs])
    # The payoff is straight between these prices.
    spots = np.array([0.0, *(strikes * np.exp(-carry * left)), 1000 * strikes.max()])[:, None]
    values = np.exp(-rate * left) * np.maximum(signs * (spots * np.exp(carry * left) - strikes), 0)
    rows = rows_of(chain, alert)
    prices = np.where(quantities > 0, chain.quotes.ask[rows] + fee, chain.quotes.bid[rows] - fee)
    return (
        np.exp(-rate * years_between(chain.time, first)) * (values @ quantities).min() - prices @ quantities
    )


def detection(chains, warm, seed=0, out_of_the_money=True):
    total, fit = Detection(), None
    for number, chain in enumerate(chains):
        planting = Planting(chain, seed + number, out_of_the_money)
        fit = volstream.fit(planting.chain, prior=fit if warm else None)
        total += planting.score(volstream.find_mispricings(planting.chain, fit))
    return total


def moved_near_the_money(chain, seed, count=6):
    """Quotes within 10 % of the spot, each of another expiry, moved by three spreads.

    Returns how many were moved, how many an alert trades on the moved side, and how many undoubtedly.
    """
    quotes, generator = chain.quotes, np.random.default_rng(seed)
    rows = generator.permutation(
        np.flatnonzero((quotes.bid < quotes.ask) & (abs(quotes.strike / chain.spot - 1) < 0.1))
    )
    rows = generator.permutation(rows[np.unique(quotes.expiry[rows], return_index=True)[1]])[:count]
    shift = 3 * (quotes.ask - quotes.bid)[rows]
    is_up = (generator.random(len(rows)) < 0.5) | (quotes.bid[rows] - shift < 1e-9)
    chain, wanted = moved(chain, rows, np.where(is_up, shift, -shift)), set(zip(rows, is_up, strict=True))
    alerts = volstream.find_mispricings(chain, volstream.fit(chain))

    def found(alerts):
        legs = (leg for each in alerts for leg in zip(rows_of(chain, each), each.legs, strict=True))
        return len(wanted & {(row, leg.quantity < 0) for row, leg in legs})

    return np.array([len(rows), found(alerts), found(each for each in alerts if each.doubt is None)])
