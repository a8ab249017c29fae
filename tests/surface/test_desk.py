from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm

import volstream
from tests.support.chains import NOW, black_call
from tests.support.real import real_chain
from tests.support.surfaces import RATE, YIELD, small_fit, surface_of
from volstream.calibration.vix import index_expiries
from volstream.errors import InputError
from volstream.market.chain import Chain
from volstream.market.clock import to_micros
from volstream.market.quotes import Quotes


def test_strike_at_delta_of_a_flat_surface_is_the_closed_form():
    surface, deltas = surface_of(volstream.model("bs", sigma=0.3)), np.array([-0.1, -0.9, 0.25, 0.999])
    d1 = np.sign(deltas) * norm.ppf(np.abs(deltas) * np.exp(YIELD))
    expected = 100 * np.exp(RATE - YIELD + 0.045 - 0.3 * d1)  # no call has the last of them
    assert surface.strike_at_delta("1y", deltas) == pytest.approx(expected, nan_ok=True)
    with pytest.raises(InputError, match="25-delta put"):
        surface.strike_at_delta("1y", 25)


def test_greeks_give_back_the_delta_on_a_fitted_smile():
    surface, random = small_fit().surface, np.random.default_rng(3)
    tenors = [f"{days}d" for days in random.integers(1, 700, 30)]
    deltas = random.uniform(0.01, 0.95, 30) * random.choice([-1, 1], 30)
    strikes = surface.strike_at_delta(tenors, deltas)
    assert surface.greeks(tenors, strikes, deltas > 0).delta == pytest.approx(deltas, abs=1e-7)


def test_metrics_match_a_root_finder_on_the_greeks():
    surface = small_fit().surface
    table = volstream.desk_metrics(surface, ["90d", "30d", "10y"])

    def vol_at(delta):
        strike = brentq(lambda k: surface.greeks("90d", k, delta > 0).delta - delta, 50, 200)
        return surface.implied_vol("90d", strike)

    put, call, row = vol_at(-0.25), vol_at(0.25), table.row(0, named=True)
    short, long = (surface.implied_vol(each, surface.forward(each)) for each in ("30d", "90d"))
    assert (row["risk_reversal_25"], row["butterfly_25"]) == pytest.approx(
        (call - put, (call + put) / 2 - long)
    )
    assert table["forward_vol"][:2].to_list() == pytest.approx([np.sqrt((3 * long**2 - short**2) / 2), short])
    assert table["extrapolated"].to_list() == [False, False, True]


STRIKES = np.arange(40, 250, 0.5)


def chain_of(vols, now=NOW, strikes=STRIKES):
    """Black's prices at a forward of 100.2, with a vol for each expiry, and no bid under a millionth."""
    parts = []
    for expiry, vol in vols.items():
        years = (expiry - now) / timedelta(days=365)
        calls = black_call(100.2, strikes, years, vol)
        prices = np.exp(-RATE * years) * np.column_stack([calls - 100.2 + strikes, calls]).ravel()
        bids, rights = np.where(prices > 1e-6, 0.999 * prices, 0), np.tile([False, True], len(strikes))
        parts.append(
            Quotes.of(to_micros(expiry), strikes.repeat(2), rights, bids, 1.001 * prices, to_micros(now))
        )
    return Chain("TEST", now, Quotes.join(parts), 100.0)


def test_vix_of_blacks_prices_is_their_vol_interpolated_in_variance():
    chain = chain_of({NOW + timedelta(days=25): 0.2, NOW + timedelta(days=32): 0.3})
    expected = 100 * np.sqrt((2 / 7 * 25 * 0.04 + 5 / 7 * 32 * 0.09) / 30)
    assert volstream.vix(chain) == pytest.approx(expected, abs=0.02)
    assert volstream.vix(chain, days=25, rate=RATE) == pytest.approx(20, abs=0.02)
    with pytest.raises(InputError, match="beyond 90 days"):
        volstream.vix(chain, days=90)


def test_vix_skips_one_strike_with_no_bid_and_stops_at_two():
    strikes = np.array([70, 75, 80, 85, 90, 95, 100, 105, 110.0])
    puts, calls = [0.1, 0, 0, 0.3, 0, 1.5, 3, 7, 11], [31, 26, 21, 16, 11, 6.5, 4, 2, 0.5]
    prices = np.column_stack([puts, calls]).ravel()
    expiry, rights = to_micros(NOW + timedelta(days=30)), np.tile([False, True], 9)
    quotes = Quotes.of(expiry, strikes.repeat(2), rights, prices, np.maximum(prices, 0.05), 0)
    used = 10 * 0.3 / 85**2 + 7.5 * 1.5 / 95**2 + 5 * 3.5 / 100**2 + 5 * 2 / 105**2 + 5 * 0.5 / 110**2
    expected = 100 * np.sqrt((2 * used - 0.01**2) * 365 / 30)
    assert volstream.vix(Chain("TEST", NOW, quotes), rate=0) == pytest.approx(expected)


def test_vix_takes_fridays_and_the_morning_of_a_third_one():
    days = [(10, 20), (14, 20), (16, 20), (17, 13), (17, 20), (20, 20), (24, 20)]
    expiries = [datetime(2026, 4, day, hour, tzinfo=UTC) for day, hour in days]
    chain = chain_of(dict.fromkeys(expiries, 0.2), datetime(2026, 3, 16, 15, tzinfo=UTC), np.array([100.0]))
    assert index_expiries(chain, 30) == [expiries[0], expiries[3]]


def test_vix_of_a_real_chain_lies_just_under_the_models_variance_swap():
    chain = real_chain("cboe/spx_2024-01-05.csv")
    surface, fridays = volstream.fit(chain).surface, ["2024-02-02", "2024-02-09"]
    totals = volstream.variance_swap(surface, fridays) * surface.years(fridays)
    swap = 100 * np.sqrt(np.interp(30 / 365, surface.years(fridays), totals) * 365 / 30)
    assert swap - 0.3 < volstream.vix(chain) < swap + 0.05
