from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from arbitragerepair import constraints

import volstream
from tests.support import measures
from tests.support.chains import black_call, chain_of
from tests.support.data import data_path
from tests.support.real import (
    NIFTY_DAYS,
    SPX_2026,
    SPX_BANK_RUN,
    SPX_CBOE,
    deribit_crash,
    nifty_day,
    real_chain,
)
from volstream.market.clock import from_micros, to_micros
from volstream.market.quotes import Quotes


@pytest.mark.parametrize("name", SPX_CBOE + SPX_BANK_RUN + SPX_2026)
def test_spx_is_inside_its_spreads_smooth_and_free_of_arbitrage(name):
    chain = real_chain(name)
    fit = volstream.fit(chain)
    inside, held_out = (0.999, 0.995) if name in SPX_2026 else (0.997, 0.985)
    assert measures.share_inside(fit.surface, chain) == pytest.approx(fit.report.share_inside)
    assert fit.report.share_inside >= inside
    assert measures.held_out_in_turn(chain) >= held_out
    assert max(measures.dense_arbitrage(fit.surface)) < 1e-10
    assert np.median([measures.ripple(fit.surface, expiry) for expiry in fit.surface.expiries]) < 0.01


def test_deribit_is_99_percent_inside_on_average():
    fits = [volstream.fit(chain) for coin in ("BTC", "ETH") for chain in deribit_crash(coin)]
    assert np.mean([fit.report.share_inside for fit in fits]) >= 0.99
    assert max(max(measures.dense_arbitrage(fit.surface)) for fit in fits) < 1e-10


def test_nifty_is_80_percent_inside_with_smooth_densities():
    chains = [chain for day in NIFTY_DAYS for chain in nifty_day(day)]
    fits = [volstream.fit(chain) for chain in chains]
    assert np.mean([fit.report.share_inside for fit in fits]) >= 0.8
    assert min(measures.liquid_share(fit) for fit in fits) >= 0.7
    assert np.mean([measures.held_out_in_turn(chain) for chain in chains]) >= 0.61
    assert (
        np.mean([measures.ripple(fit.surface, each) for fit in fits for each in fit.surface.expiries[:7]])
        < 0.05
    )
    assert max(max(measures.dense_arbitrage(fit.surface)) for fit in fits[::5]) < 1e-10


def test_last_hour_of_a_nifty_expiry_is_met_at_the_money():
    for chain in nifty_day("20251118")[-4:-1]:
        fit, quotes = volstream.fit(chain), chain.quotes
        mids, own = 0.5 * (quotes.bid + quotes.ask), fit.targets.rows[fit.targets.quotes_of(0)]
        dearest = own[np.nanargmax(mids[own])]
        assert fit.fair_value[dearest] == pytest.approx(mids[dearest], rel=0.03, abs=0.05)
        assert measures.ripple(fit.surface, fit.surface.expiries[0]) < 0.01


def test_arbitragerepair_finds_arbitrage_in_the_mids_and_none_in_the_surface():
    chain = nifty_day()[5]
    surface, quotes = volstream.fit(chain).surface, chain.quotes
    rows = np.flatnonzero(quotes.is_call & (quotes.bid <= quotes.ask))[::2]
    expiries, strikes = [from_micros(each) for each in quotes.expiry[rows]], quotes.strike[rows]
    years, forwards, discounts = (
        np.array([f(e) for e in expiries]) for f in (surface.years, surface.forward, surface.discount)
    )

    def worst_breach(prices):
        normal = constraints.Normalise()
        normal.fit(years, strikes, prices / discounts, forwards)
        maturities, moneyness, calls = normal.transform(years, strikes, prices / discounts)
        matrix, bounds, *_ = constraints.detect(maturities, moneyness, calls, verbose=False)
        return (bounds - matrix @ calls).max()

    assert worst_breach(0.5 * (quotes.bid + quotes.ask)[rows]) > 1e-4
    assert (
        worst_breach(np.array([surface.price(e, k, "C") for e, k in zip(expiries, strikes, strict=True)]))
        < 1e-10
    )


def test_gatherals_forwards_and_vols_come_back():
    table = pl.read_csv(data_path("reference/spx_implied_vols_2023-02-15.csv"), null_values="NA").drop_nulls(
        ["Bid", "Ask"]
    )
    now = datetime(2023, 2, 15, 21, tzinfo=UTC)
    years, strikes, forwards, bid, ask = (
        table[name].to_numpy() for name in ("Texp", "Strike", "Fwd", "Bid", "Ask")
    )
    expiries = np.array([to_micros(now + timedelta(days=365 * each)) for each in years])
    sides = []
    for is_call in (True, False):
        parity = 0 if is_call else strikes - forwards
        prices = (
            np.exp(-0.045 * years) * (black_call(forwards, strikes, years, vols) + parity)
            for vols in (bid, ask)
        )
        sides.append(Quotes.of(expiries, strikes, is_call, *prices, to_micros(now)))
    surface, inside = volstream.fit(chain_of(Quotes.join(sides), now)).surface, []
    for expiry in surface.expiries:
        rows = expiries == to_micros(expiry)
        assert surface.forward(expiry) == pytest.approx(forwards[rows][0], rel=1e-5)
        vols = surface.implied_vol(expiry, strikes[rows])
        inside.append((bid[rows] <= vols) & (vols <= ask[rows]))
    assert np.concatenate(inside).mean() >= 0.99


@pytest.mark.parametrize(("strikes", "prices"), [(1, 1), (1000, 1), (1, 100)])
def test_strikes_and_prices_in_different_units_are_warned_of(strikes, prices):
    chain = real_chain("cboe/spx_2019-05-10.dat")
    given = chain.quotes
    quotes = replace(given, strike=given.strike * strikes, bid=given.bid * prices, ask=given.ask * prices)
    report = volstream.fit(replace(chain, quotes=quotes)).report
    assert any("in the same unit?" in note for note in report.notes) == (strikes != prices)
    assert any(each.trusted for each in report.expiries) == (strikes == prices)


def test_chain_with_almost_no_bids_fits_what_it_can_and_warns():
    report = volstream.fit(real_chain("cboe/spx_2022-12-12.csv")).report
    assert report.arbitrage_free
    assert any("almost no bids" in note for note in report.notes)
