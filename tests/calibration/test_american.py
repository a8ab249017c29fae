from datetime import timedelta
from functools import cache

import numpy as np
import pytest

import volstream
from tests.support import measures
from tests.support.american import quantlib_american
from tests.support.chains import NOW, chain_of
from tests.support.real import real_chain
from volstream.market.clock import to_micros
from volstream.market.quotes import Dividend, Quotes, Terms

STRIKES = np.arange(76, 125.0, 4)
MARKETS = {
    "yield": {"vol": 0.3, "rate": 0.05, "dividend_yield": 0.03},
    "cash": {"vol": 0.3, "rate": 0.05, "dividends": ((45, 1.0), (136, 1.0), (227, 1.0))},
}


@cache
def flat_surface(market):
    contracts = [
        (days, strike, is_call) for days in (30, 91, 273) for strike in STRIKES for is_call in (False, True)
    ]
    prices = np.array(
        [quantlib_american(100, k, call, days, **MARKETS[market]) for days, k, call in contracts]
    )
    days, strikes, calls = map(np.array, zip(*contracts, strict=True))
    expiries = to_micros(NOW) + days * 86_400_000_000
    quotes = Quotes.of(expiries, strikes, calls, np.maximum(prices - 0.01, 0), prices + 0.01, to_micros(NOW))
    dividends = tuple(
        Dividend(NOW + timedelta(days=day), cash) for day, cash in MARKETS[market].get("dividends", ())
    )
    fit = volstream.fit(chain_of(quotes, spot=100.0, terms=Terms(american=True, dividends=dividends)))
    return volstream.Surface.from_json(fit.surface.to_json())


@pytest.mark.parametrize(("market", "borrow"), [("yield", 0.03), ("cash", 0.0)])
def test_flat_vol_with_dividends_gives_back_a_flat_smile_and_the_carry(market, borrow):
    surface = flat_surface(market)
    for expiry in surface.expiries:
        np.testing.assert_allclose(surface.implied_vol(expiry, np.linspace(88, 112, 25)), 0.3, atol=1e-3)
    assert surface.borrow(surface.expiries[-1]) == pytest.approx(borrow, abs=2e-3)
    assert surface.discount(surface.expiries[-1]) == pytest.approx(np.exp(-0.05 * 273 / 365), abs=1.5e-3)


@pytest.mark.parametrize("market", MARKETS)
def test_prices_and_greeks_are_american_unless_european_are_asked_for(market):
    surface, expiry, strike = flat_surface(market), NOW + timedelta(days=273), 112

    def peer(spot=100.0, **changes):
        return quantlib_american(spot, strike, False, 273, **MARKETS[market] | changes)

    greeks = surface.greeks(expiry, strike, "P")
    assert surface.price(expiry, strike, "P") == pytest.approx(peer(), abs=0.03)
    assert surface.price(expiry, strike, "P", exercise="european") < peer() - 0.2
    assert greeks.delta == pytest.approx((peer(101) - peer(99)) / 2, abs=0.003)
    assert greeks.gamma == pytest.approx((peer(102) - 2 * peer() + peer(98)) / 4, rel=0.05)
    assert greeks.vega == pytest.approx((peer(vol=0.31) - peer(vol=0.29)) / 0.02, rel=0.02)
    assert greeks.rho == pytest.approx((peer(rate=0.055) - peer(rate=0.045)) / 0.01, rel=0.05)


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("cboe/spy_2024-02-08.dat", 0.985),
        ("spy-2026/2026-08-20.csv.gz", 0.985),
        ("cboe/aapl_2019-08-23.dat", 0.98),
        ("cboe/tsla_2023-11-10_fr.csv", 0.98),
        ("vendors/tsla_2026-07-22.csv", 0.98),
        ("cboe/vix_2019-08-29.dat", 0.98),
        ("vendors/datashop_eod_vix_2016-06-01.csv", 0.98),
    ],
)
def test_american_and_vix_chains_are_inside_their_spreads(name, least):
    chain = real_chain(name)
    fit = volstream.fit(chain)
    assert measures.share_inside(fit.surface, chain) == pytest.approx(fit.report.share_inside)
    assert fit.report.share_inside >= least
    assert fit.report.arbitrage_free


def test_american_options_on_futures_are_exercised_into_each_expirys_own_future():
    futures = {30: 100.0, 91: 110.0, 273: 125.0}
    moneyness = np.linspace(0.76, 1.24, 13)
    rows = [
        (days, round(futures[days] * x), right) for days in futures for x in moneyness for right in (0, 1)
    ]
    prices = np.array([quantlib_american(futures[d], k, bool(c), d, 0.3, 0.05, 0.05) for d, k, c in rows])
    days, strikes, rights = map(np.array, zip(*rows, strict=True))
    now = to_micros(NOW)
    quotes = Quotes.of(
        now + days * 86_400_000_000, strikes, rights, (prices - 0.01).clip(0), prices + 0.01, now
    )
    fit = volstream.fit(chain_of(quotes, terms=Terms(american=True, separate_futures=True)))
    assert fit.surface.curve.forwards == pytest.approx(list(futures.values()), abs=0.02)
    assert fit.fair_value == pytest.approx(prices, abs=0.03)
