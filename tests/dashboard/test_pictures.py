from dataclasses import replace
from datetime import timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ndtr

import volstream
from tests.support.chains import NOW, black_call, flat, make_chain, with_quotes
from tests.support.surfaces import alert_json, small_fit, status_json, surface_json
from volstream.market.clock import to_micros
from volstream.messages.alerts import AlertMessage
from volstream.messages.status import StatusMessage
from volstream.messages.surfaces import SurfaceMessage, surface_message
from volstream_services.dashboard import store as stores
from volstream_services.dashboard.pictures.overview import overview_picture
from volstream_services.dashboard.pictures.smile import choose_expiry, smile_picture
from volstream_services.dashboard.store import Held, Store
from volstream_services.dashboard.summary import Summary
from volstream_services.dashboard.trail import MOST_READINGS, Trail


def smile_of(fit, index, alerts=()):
    return smile_picture(
        fit.surface, surface_message(fit, NOW), fit.snapshot, fit.surface.expiries[index], alerts
    )


def test_bars_are_the_vols_of_the_quotes_and_a_raised_quote_is_marked_and_rich():
    chain = make_chain(flat(0.2), strikes=121)
    quotes, expiry = chain.quotes, chain.expiries[2]
    row = np.flatnonzero((quotes.expiry == to_micros(expiry)) & quotes.is_call & (quotes.strike > 105))[0]
    raised = 0.3 * (np.arange(len(quotes)) == row)
    chain = with_quotes(chain, bid=quotes.bid + raised, ask=quotes.ask + raised)
    fit = volstream.fit(chain)
    smile = smile_of(fit, 2, volstream.find_mispricings(chain, fit))
    bars = {name: np.array(values) for name, values in smile["quotes"].items()}
    calls, years = bars["right"] == "C", 91 / 365
    for side in ("bid", "ask"):
        prices = np.exp(-0.03 * years) * black_call(
            smile["forward"], bars["strike"], years, bars[f"{side}_vol"]
        )
        assert prices[calls] == pytest.approx(bars[side][calls], rel=2e-3, nan_ok=True)
    (wrong,) = np.flatnonzero(calls & (bars["strike"] == quotes.strike[row]))
    assert bars["residual"][wrong] == pytest.approx(0.3 / 0.02, abs=1.5) and not bars["inside"][wrong]
    sold = [mark for mark in smile["marks"] if not mark["buy"] and mark["right"] == "C"]
    assert {(mark["strike"], mark["vol"]) for mark in sold} == {(quotes.strike[row], bars["bid_vol"][wrong])}
    assert np.trapezoid(smile["density"]["value"], smile["density"]["strike"]) == pytest.approx(1, abs=2e-3)


def test_band_is_the_fits_own_error_in_vol_and_stops_with_the_quotes():
    fit = small_fit()
    surface, expiry, quotes = fit.surface, fit.surface.expiries[2], fit.snapshot.chain.quotes
    rows = fit.targets.rows[fit.targets.quotes_of(2)][1:-1]
    expected = fit.error[rows] / surface.greeks(expiry, quotes.strike[rows], "C").vega
    curve = smile_of(fit, 2)["curve"]
    misses = np.abs(np.interp(quotes.strike[rows], curve["strike"], curve["error"]) / expected - 1)
    # A message has error bars at some of the quotes, and the band is interpolated between those.
    is_sent = np.isin(quotes.strike[rows], surface_message(fit, surface.time).error_bars.strikes[2])
    assert is_sent.sum() >= 15
    assert misses[is_sent].max() < 0.05
    assert misses.mean() < 0.05
    narrow = smile_of(volstream.fit(make_chain(deviations=1)), 2)["curve"]["error"]
    assert np.isnan(narrow[0]) and np.isnan(narrow[-1]) and narrow[150] > 0


def test_wings_of_the_term_structure_have_a_delta_of_a_quarter():
    surface = small_fit().surface
    row = overview_picture(surface, surface_message(small_fit(), NOW))["expiries"][3]
    expiry = surface.expiries[3]

    def excess_delta(strike, wanted):
        deviation = surface.implied_vol(expiry, strike) * np.sqrt(182 / 365)
        return ndtr(np.log(row["forward"] / strike) / deviation + deviation / 2) - wanted

    strikes = [brentq(excess_delta, 70, 130, args=(wanted,)) for wanted in (0.75, 0.25)]
    assert [row["put_vol"], row["call_vol"]] == pytest.approx(surface.implied_vol(expiry, strikes), abs=2e-4)


def test_an_expiry_that_is_gone_gives_way_to_the_nearest():
    message = surface_message(small_fit(), NOW)
    assert choose_expiry(message, None) == NOW + timedelta(days=30)
    assert choose_expiry(message, 1000 * NOW.timestamp()) == NOW + timedelta(days=7)


def test_trail_of_two_days_keeps_the_last_one_evenly_in_bounded_room():
    trail, values = Trail(), dict.fromkeys(("variance", "variance_low", "variance_high"), 0.04)
    for seconds in range(0, 2 * 86_400, 10):
        trail.add(SimpleNamespace(time=NOW + timedelta(seconds=seconds), implied_variance=None, **values))
    times = trail.table()[:, 0]
    assert len(times) <= MOST_READINGS and np.diff(times).max() < 300
    assert 86_000 < times[-1] - times[0] < 93_000 and times[-1] == trail.latest.time.timestamp()


def held(name, size=10):
    return Held(bytes(size), Summary.of(SurfaceMessage(**surface_json(name)), NOW))


def test_store_forgets_the_quietest_market_at_either_limit(monkeypatch):
    monkeypatch.setattr(stores, "MAX_SURFACE_BYTES", 100)
    store = Store(max_markets=3)
    for name in "ABCAD":
        store.set_surface(held(name))
    assert [each.key.underlying for each in store.markets()] == ["A", "C", "D"]
    store.set_surface(held("C", 85))
    assert [each.key.underlying for each in store.markets()] == ["C", "D"]


def test_later_surface_overrules_a_failure_and_ends_alerts_on_expired_contracts():
    store = Store(10)
    store.set_status(StatusMessage(**status_json(ok=False, cause="no forward")))
    store.apply_alert(AlertMessage(**alert_json("a")))
    market = store.find("TEST", None)
    assert market.failure.cause == "no forward" and len(store.open_alerts(market)) == 1
    later = held("TEST")
    store.set_surface(
        replace(later, summary=later.summary.model_copy(update={"time": NOW + timedelta(days=31)}))
    )
    assert market.failure is None and not store.open_alerts(market)
