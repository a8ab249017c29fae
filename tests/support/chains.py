"""Synthetic chains, and changes to any chain."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
from scipy.special import ndtr

from volstream.market.book import Book
from volstream.market.clock import to_micros
from volstream.market.quotes import Quotes, Terms, Update

NOW = datetime(2026, 3, 2, 15, 0, tzinfo=UTC)


def black_call(forward, strikes, years, vol):
    """The textbook formula, independent of the project's own."""
    deviation = vol * np.sqrt(years)
    d1 = np.log(forward / strikes) / deviation + deviation / 2
    return forward * ndtr(d1) - strikes * ndtr(d1 - deviation)


def flat(vol=0.2):
    return lambda forward, strikes, years: black_call(forward, strikes, years, vol)


def skewed(forward, strikes, years):
    """An equity-like smile with no arbitrage: SSVI."""
    theta, k, rho = 0.04 * years, np.log(strikes / forward), -0.6
    phi = 0.9 / np.sqrt(theta * (1 + theta))
    variance = theta / 2 * (1 + rho * phi * k + np.sqrt((phi * k + rho) ** 2 + 1 - rho**2))
    return black_call(forward, strikes, years, np.sqrt(variance / years))


def chain_of(quotes, time=NOW, spot=None, terms=None, underlying="TEST"):
    update = Update(underlying, time, quotes, spot, terms or Terms(), full_picture=True)
    return Book.empty(underlying).apply(update).chain()


def make_chain(
    calls=skewed,
    days=(7, 30, 91, 182, 365),
    strikes=41,
    spot=100.0,
    rate=0.03,
    dividend_yield=0.01,
    half_spread=0.02,
    noise=0.0,
    seed=0,
    time=NOW,
    deviations=3.0,
):
    """Quotes around `calls(forward, strikes, years)`, which is undiscounted. Expiries count from NOW.

    `strikes` is an array or a count, spread over `deviations` at 20 % vol. `noise` is in half-spreads.
    """
    generator, parts = np.random.default_rng(seed), []
    for day in days:
        expiry = NOW + timedelta(days=day)
        years = (expiry - time) / timedelta(days=365)
        forward, discount = spot * np.exp((rate - dividend_yield) * years), np.exp(-rate * years)
        listed = np.asarray(strikes, float)
        if listed.ndim == 0:
            reach = deviations * 0.2 * np.sqrt(day / 365)
            listed = np.round(spot * np.exp(np.linspace(-1.3 * reach, reach, strikes)), 2)
        call = discount * calls(forward, listed, years)
        for is_call, value in ((True, call), (False, call - discount * (forward - listed))):
            mid = np.maximum(value + noise * half_spread * generator.standard_normal(len(listed)), 0)
            bid, ask = np.maximum(mid - half_spread, 0), mid + half_spread
            parts.append(Quotes.of(to_micros(expiry), listed, is_call, bid, ask, to_micros(time), 10, 10))
    return chain_of(Quotes.join(parts), time, spot)


def with_quotes(chain, **columns):
    return replace(chain, quotes=replace(chain.quotes, **columns))


def without(chain, rows):
    return replace(chain, quotes=chain.quotes.take(~rows))


def jittered(chain, half_spreads, seed, seconds=1):
    """The same market a moment later, each two-sided quote moved by Gaussian noise."""
    quotes, time = chain.quotes, chain.time + timedelta(seconds=seconds)
    noise = np.random.default_rng(seed).standard_normal(len(quotes))
    shift = np.nan_to_num(half_spreads * noise * 0.5 * (quotes.ask - quotes.bid))
    shift = np.where(quotes.bid + shift > 0, shift, 0.0)
    moved = with_quotes(
        chain, bid=quotes.bid + shift, ask=quotes.ask + shift, quoted_at=np.full(len(quotes), to_micros(time))
    )
    return replace(moved, time=time)
