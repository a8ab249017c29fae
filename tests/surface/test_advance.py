import json
from dataclasses import replace
from datetime import date, timedelta
from functools import cache
from itertools import pairwise

import numpy as np
import pytest

import volstream
from tests.support import dynamics_measures as measures
from tests.support.chains import NOW, flat, make_chain
from tests.support.real import SPX_BANK_RUN, real_chain
from tests.support.sessions import FRIDAYS, MOVE, RESULTS, TODAY, at, dated, ordinary_variance, share_chain
from volstream.calibration.problem import Guidance
from volstream.errors import InputError
from volstream.market.level import Break
from volstream.market.quotes import Dividend, Terms
from volstream.surface.arbitrage import TOLERANCE, find_arbitrage
from volstream.surface.scenario import Scenario
from volstream.surface.stickiness import SmileMove

MONTH, DAY, SECOND = NOW + timedelta(days=30), timedelta(days=1), timedelta(seconds=1)
STRIKES = np.array([90.0, 95.0, 100.0, 104.0, 108.0])


@cache
def skewed_surface():
    return volstream.fit(make_chain(half_spread=0.005, strikes=61)).surface


def at_the_money(surface, expiry=MONTH):
    return surface.implied_vol(expiry, surface.forward(expiry))


def test_nothing_changes_in_no_time():
    surface = skewed_surface()
    same = surface.advance(NOW)
    for expiry in (*surface.expiries, NOW + 50 * DAY):
        assert same.price(expiry, STRIKES, "C") == pytest.approx(
            surface.price(expiry, STRIKES, "C"), abs=1e-9
        )


@pytest.mark.parametrize("ssr", [0.0, 0.5, 1.0, 1.25, 2.0])
@pytest.mark.parametrize("move", [-0.02, -0.001, 0.01])
def test_vol_at_the_money_moves_by_the_ratio_times_the_skew(ssr, move):
    surface = replace(skewed_surface(), ssr=ssr)
    low, high = surface.implied_vol(MONTH, surface.forward(MONTH) * np.exp([-0.01, 0.01]))
    moved = surface.advance(NOW, surface.implied_spot * np.exp(move))
    change = at_the_money(moved) - at_the_money(surface)
    assert change / move / ((high - low) / 0.02) == pytest.approx(ssr, abs=0.08)


def test_ratios_of_one_and_zero_are_sticky_strike_and_sticky_moneyness():
    surface = skewed_surface()
    before = surface.implied_vol(MONTH, STRIKES)
    by_strike, by_moneyness = (
        replace(surface, ssr=ssr).advance(NOW, 0.995 * surface.implied_spot) for ssr in (1, 0)
    )
    assert by_strike.implied_vol(MONTH, STRIKES) == pytest.approx(before, abs=3e-4)
    assert by_moneyness.implied_vol(MONTH, 0.995 * STRIKES) == pytest.approx(before, abs=1e-9)
    assert np.abs(by_moneyness.implied_vol(MONTH, STRIKES) - before).max() > 3e-3


def test_flat_vol_stays_flat_and_expiries_roll_off():
    surface = volstream.fit(make_chain(flat(0.2), half_spread=0.002, strikes=61)).surface
    later = surface.advance(NOW + 10 * DAY, 103.0)
    assert later.expiries == surface.expiries[1:]
    for expiry in later.expiries:
        assert later.implied_vol(expiry, STRIKES[1:]) == pytest.approx(0.2, abs=0.002)
        assert later.forward(expiry) == pytest.approx(103 * np.exp(0.02 * later.years(expiry)), rel=1e-4)
        assert later.rate(expiry) == pytest.approx(0.03, abs=1e-3)
    assert (later.implied_spot, later.spot) == pytest.approx((103, 103), rel=1e-4)


def test_with_no_spot_the_forwards_stand_and_a_dividend_goes_ex():
    terms = Terms(dividends=(Dividend(NOW + 3 * DAY, 1.0), Dividend(NOW + 60 * DAY, 1.0)))
    surface = volstream.fit(replace(make_chain(), spot=None, terms=terms)).surface
    later = surface.advance(NOW + 4 * DAY)
    assert later.curve.forwards == pytest.approx(surface.curve.forwards, rel=1e-12)
    assert later.implied_spot == pytest.approx(surface.implied_spot - 1, abs=0.1)
    fallen = surface.advance(NOW + 4 * DAY, later.implied_spot - 10)
    last = surface.expiries[-1]
    assert fallen.forward(last) / fallen.risky_spot(last) == pytest.approx(
        later.forward(last) / later.risky_spot(last)
    )


@pytest.mark.parametrize("day", [RESULTS, RESULTS + DAY, date(2026, 8, 10)])
def test_weekends_and_events_use_up_their_own_variance(day):
    surface = volstream.fit(share_chain(TODAY, FRIDAYS, events=[(RESULTS, MOVE)]), reference=dated(RESULTS))
    later = volstream.Surface.from_json(surface.surface.advance(at(day)).to_json())
    assert len(later.events) == (day <= RESULTS)
    for expiry in (each for each in FRIDAYS if each > day + DAY):
        total = ordinary_variance(day, expiry) + (day <= RESULTS < expiry) * MOVE**2
        assert at_the_money(later, at(expiry)) == pytest.approx(
            np.sqrt(total / later.years(at(expiry))), 0.03
        )


def test_inferred_event_is_used_up_over_its_window():
    surface = volstream.fit(share_chain(TODAY, FRIDAYS, events=[(RESULTS, MOVE)])).surface
    (event,) = surface.events
    start, end = event.window
    for share in (0.2, 0.7, 0.999):
        (left,) = volstream.Surface.from_json(surface.advance(start + share * (end - start)).to_json()).events
        assert 0 < left.move < event.move and left.window[1] == end
    assert not surface.advance(end).events


def test_separate_futures_keep_their_own_vols():
    chain = replace(make_chain(flat(0.3), half_spread=0.005), terms=Terms(separate_futures=True))
    later = volstream.Surface.from_json(volstream.fit(chain).surface.advance(NOW + 20 * DAY).to_json())
    assert [at_the_money(later, each) for each in later.expiries] == pytest.approx([0.3] * 4, abs=0.002)


def test_any_move_is_free_of_arbitrage_and_is_stored_exactly():
    generator, surface = np.random.default_rng(0), volstream.fit(make_chain(noise=1.0)).surface
    for _ in range(60):
        time = NOW + timedelta(days=364.999 * generator.uniform() ** 6)
        spot, ssr = 100 * np.exp(generator.uniform(-1.2, 1.2) ** 3), generator.uniform(-1, 4)
        later = replace(surface, ssr=ssr).advance(time, spot)
        stored = volstream.Surface.from_json(text := later.to_json())
        assert json.loads(text)["version"] == 1 and stored.ssr == ssr
        assert find_arbitrage(stored.shape, stored.curve.years).worst <= TOLERANCE
        expiry, strikes = later.expiries[0], spot * STRIKES / 100
        assert stored.price(expiry, strikes, "P") == pytest.approx(
            later.price(expiry, strikes, "P"), abs=1e-9
        )
        assert 0.02 < at_the_money(later, later.expiries[-1]) < 3


def test_forecast_far_from_its_quotes_is_not_trusted():
    surface, soon = skewed_surface(), NOW + timedelta(seconds=5)
    near = surface.advance(soon, 100.1).trust(MONTH, 100)
    assert (near.trusted, near.quote_age_seconds) == (True, 5)
    assert surface.advance(soon, 95).trust(MONTH, 100).distrust == "stale"
    assert surface.advance(NOW + DAY).trust(MONTH, 100).distrust == "stale"


@pytest.mark.parametrize("ssr", [0.0, 0.6, 1.0, 1.5])
@pytest.mark.parametrize("exercise", ["european", "american"])
def test_min_variance_delta_is_the_slope_of_the_advanced_price_and_of_a_scenario(ssr, exercise):
    surface, step = replace(skewed_surface(), ssr=ssr), 5e-4
    delta = surface.greeks(MONTH, STRIKES, "P", exercise).min_variance_delta
    for move in (
        lambda shift: surface.advance(NOW, surface.implied_spot * (1 + shift)),
        lambda shift: Scenario(shift, ssr=ssr).applied(skewed_surface()),
    ):
        down, up = (move(shift).price(MONTH, STRIKES, "P", exercise) for shift in (-step, step))
        assert delta == pytest.approx((up - down) / (2 * step * surface.implied_spot), abs=0.004)


def test_scenario_with_a_ratio_spans_the_sticky_rules():
    surface, book = skewed_surface(), [volstream.Position(MONTH, 97.0, "P", 10)]
    for ssr, sticky in ((0, "moneyness"), (1, "strike")):
        by_ratio = volstream.portfolio_risk(surface, book, -0.05, ssr=ssr)
        assert by_ratio == pytest.approx(volstream.portfolio_risk(surface, book, -0.05, sticky=sticky))
    values = [volstream.scenario_table(surface, book, [-0.05], [0], ssr=x)["value"][0] for x in (0, 1, 2)]
    assert values == sorted(set(values))
    for bad in ({"ssr": 9}, {"ssr": "high"}, {"ssr": 1, "sticky": "moneyness"}):
        with pytest.raises(InputError, match="ssr"):
            volstream.risk_table(surface, book, **bad)


@pytest.mark.parametrize("split", [1, 4])
def test_prior_follows_the_spot_where_no_quote_is_left(split):
    surface = replace(skewed_surface(), ssr=1.5)
    truth, spot = surface.advance(NOW, 96.0), 96.0 / split

    def calls(forward, strikes, years):
        return truth.shape.price(forward, strikes, years, "C")

    snapshot = volstream.take_snapshot(
        make_chain(
            calls, (30, 91), spot * np.array([0.995, 1.005]), spot, half_spread=0.3 / split, time=NOW + SECOND
        )
    )
    snapshot = replace(snapshot, last_break=Break("split", NOW + SECOND, ratio=split))

    def vols(prior, ssr):
        fit = volstream.fit_snapshot(snapshot, prior=prior, guidance=Guidance(ssr=ssr))
        return fit.surface.implied_vol(MONTH, STRIKES / split)

    assert vols(surface, 1.5) == pytest.approx(vols(truth, 1.5), abs=0.002)
    assert (vols(truth, 1.5) - vols(surface, 0.0)).min() > 0.015


def test_guidance_for_other_models_is_the_change_in_local_variance_that_advance_makes():
    surface = replace(skewed_surface(), ssr=1.5)
    guidance = Guidance(smile=SmileMove.of(surface.shape, surface.curve.years, -0.01, 1.5))
    moved, ends = surface.advance(NOW, surface.implied_spot * np.exp(-0.01)), surface.expiries
    for start, end in pairwise(ends):
        change = 2 * np.log(moved.forward_vol(start, end) / surface.forward_vol(start, end))
        assert guidance.shift((surface.years(start) + surface.years(end)) / 2) == pytest.approx(
            change, rel=0.35
        )


def test_advance_beats_both_sticky_rules_in_a_real_fall():
    fits = [volstream.fit(real_chain(name)) for name in SPX_BANK_RUN[:3]]
    misses = np.hstack([measures.next_vol_misses(a.surface, b) for a, b in pairwise(fits)])
    ours, by_moneyness, by_strike = np.abs(misses[:3]).mean(axis=1)
    assert fits[0].surface.ssr == 1.25
    assert ours < 0.9 * by_strike and ours < 0.8 * by_moneyness


@pytest.mark.parametrize(
    ("time", "spot", "message"),
    [
        (NOW - DAY, None, "from then until its last expiry"),
        (NOW + 365 * DAY, None, "from then until its last expiry"),
        (NOW.replace(tzinfo=None), None, "time zone"),
        (NOW, -1, "spot"),
        (NOW, float("nan"), "spot"),
        (NOW, 5000, "ten times"),
    ],
)
def test_bad_arguments_are_named(time, spot, message):
    with pytest.raises(InputError, match=message):
        skewed_surface().advance(time, spot)
