from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
import QuantLib as ql

import volstream
from tests.support.chains import NOW, black_call
from tests.support.real import SPX_2026, real_chain
from tests.support.surfaces import RATE, SPOT, YIELD, small_fit, surface_of
from volstream.errors import InputError
from volstream.surface.frames import surface_frame
from volstream.surface.quantlib import to_quantlib


def quantlib_price(market, day, strike, right):
    ql.Settings.instance().evaluationDate = market.date
    payoff = ql.PlainVanillaPayoff(ql.Option.Call if right == "C" else ql.Option.Put, float(strike))
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(ql.Date(day.day, day.month, day.year)))
    option.setPricingEngine(ql.AnalyticEuropeanEngine(market.process))
    return option.NPV()


def test_frame_of_a_flat_surface_holds_blacks_prices_and_the_lognormal_density():
    frame = surface_frame(surface_of(volstream.model("bs", sigma=0.25)), strikes=[90, 100, 115])
    years, strikes = frame["years"].to_numpy(), frame["strike"].to_numpy()
    forward, deviation = SPOT * np.exp((RATE - YIELD) * years), 0.25 * np.sqrt(years)
    density = np.exp(-0.5 * (np.log(strikes / forward) / deviation + deviation / 2) ** 2) / (
        strikes * deviation
    )
    assert frame.height == 9 and frame["expiry"][0] == NOW + timedelta(days=30)
    assert frame["call"].to_numpy() == pytest.approx(
        np.exp(-RATE * years) * black_call(forward, strikes, years, 0.25)
    )
    assert frame["density"].to_numpy() == pytest.approx(density / np.sqrt(2 * np.pi), rel=1e-3)
    assert frame.select("vol", "local_vol").to_numpy() == pytest.approx(0.25, rel=1e-3)


def test_frame_takes_moneyness_or_its_own_grid_and_has_null_for_no_vol():
    surface = small_fit().surface
    assert surface_frame(surface).height == 25 * len(surface.expiries)
    frame = surface_frame(surface, surface.expiries[0], moneyness=[1, 1e9])
    assert frame["strike"][0] == surface.forward(surface.expiries[0]) and frame["vol"][1] is None
    with pytest.raises(InputError, match="not both"):
        surface_frame(surface, strikes=1, moneyness=1)


def test_quantlibs_engine_gives_our_prices_on_real_spx():
    zone, surface = ZoneInfo("America/New_York"), volstream.fit(real_chain(SPX_2026[0])).surface
    market = to_quantlib(surface, zone)
    days = {each.astimezone(zone).date() for each in surface.expiries}
    assert len(days) < len(surface.expiries)  # a third Friday has two
    for day in days:
        expiry = surface.expiry(day)
        forward = surface.forward(expiry)
        for strike in forward * np.exp(0.15 * np.sqrt(surface.years(expiry)) * np.array([-3, -1, 0.1, 1.5])):
            right = "P" if strike < forward else "C"
            ours = surface.price(expiry, strike, right)
            assert quantlib_price(market, day, strike, right) == pytest.approx(ours, abs=1e-6 * forward)


def test_quantlib_keeps_total_variance_for_part_days_and_leaves_out_today():
    surface = surface_of(volstream.model("bs", sigma=0.2), (0.1, 1.25, 30))
    market = to_quantlib(surface)
    assert market.volatility.blackVariance(market.date + 1, 100.0) == pytest.approx(0.04 * 1.25 / 365)
    with pytest.raises(InputError, match="no expiry after"):
        to_quantlib(surface_of(surface.shape, (0.1,)))
