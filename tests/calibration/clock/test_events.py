from datetime import date, time, timedelta

import numpy as np
import pytest

import volstream
from tests.support import clock_measures
from tests.support.real import real_chain
from tests.support.sessions import FRIDAYS, MOVE, RESULTS, TODAY, at, dated, ordinary_variance, share_chain
from volstream.market.reference import Reference, ScheduledEvent

EVENTS = [(RESULTS, MOVE)]


def test_given_date_gives_the_move_within_its_error():
    for seed in range(5):
        chain = share_chain(events=EVENTS, noise=0.5, seed=seed)
        (event,) = volstream.fit(chain, reference=dated(RESULTS)).surface.events
        assert abs(event.move - MOVE) < 2 * event.error < 0.1 * MOVE
        assert not event.inferred
        assert at(RESULTS) < event.time < at(RESULTS, 17)


def test_event_with_no_date_is_found_between_its_expiries():
    (event,) = volstream.fit(share_chain(events=EVENTS, noise=0.5)).surface.events
    assert (event.inferred, event.window) == (True, (at(FRIDAYS[1]), at(FRIDAYS[2])))
    assert event.move == pytest.approx(MOVE, rel=0.05)


def test_no_event_is_invented_in_a_noisy_share_or_in_any_fund():
    assert not any(volstream.fit(share_chain(noise=1.0, seed=seed)).surface.events for seed in range(10))
    for name in ("SPY", "SPX", "TQQQ"):
        assert not volstream.fit(share_chain(name=name, events=EVENTS)).surface.events


@pytest.mark.parametrize("is_given", [True, False])
def test_several_events_each_get_their_own_move(is_given):
    events = [(RESULTS, MOVE), (date(2026, 8, 18), 0.09)]
    reference = dated(*(day for day, _ in events)) if is_given else None
    surface = volstream.fit(share_chain(events=events), reference=reference).surface
    assert [each.move for each in surface.events] == pytest.approx([MOVE, 0.09], rel=0.05)


def test_earnings_beyond_the_last_expiry_take_the_size_of_the_first_and_show_in_prices():
    later = date(2026, 10, 27)
    surface = volstream.fit(
        share_chain(events=EVENTS), reference=dated(RESULTS, later, date(2030, 1, 29))
    ).surface
    first, second = surface.events
    assert second.move == pytest.approx(MOVE, rel=0.1)
    assert second.error > 3 * first.error
    for day, moves in ((later, 1), (later + timedelta(days=1), 2)):
        total = clock_measures.atm_vol(surface, at(day)) ** 2 * surface.years(at(day))
        assert total == pytest.approx(ordinary_variance(TODAY, day) + moves * MOVE**2, rel=0.02)


def test_wrong_date_gives_way_to_what_the_quotes_show():
    fit = volstream.fit(share_chain(events=EVENTS), reference=dated(RESULTS + timedelta(days=7)))
    (event,) = fit.surface.events
    assert event.inferred
    assert event.window[0] < at(RESULTS) < event.window[1]
    assert any("no event on 2026-08-04" in note for note in fit.report.notes)


def test_date_with_nothing_behind_it_has_next_to_no_move():
    (event,) = volstream.fit(share_chain(), reference=dated(RESULTS)).surface.events
    assert event.move < 0.01


def test_revised_date_does_not_spoil_a_warm_fit():
    revised, tomorrow = RESULTS + timedelta(days=7), date(2026, 7, 13)
    prior = volstream.fit(share_chain(events=EVENTS), reference=dated(RESULTS))
    fit = volstream.fit(
        share_chain(tomorrow, events=[(revised, MOVE)]), prior=prior, reference=dated(revised)
    )
    assert fit.report.share_inside > 0.99
    assert [each.move for each in fit.surface.events] == pytest.approx([MOVE], rel=0.05)


def test_prior_drops_an_event_that_has_passed():
    """So heavy a prior decides the fit, whatever the quotes say."""
    prior = volstream.fit(share_chain(RESULTS, events=EVENTS), reference=dated(RESULTS)).surface
    day, expiry = RESULTS + timedelta(days=1), FRIDAYS[2]
    vols = [
        clock_measures.atm_vol(volstream.fit(share_chain(day), prior=each, alpha=1e6).surface, at(expiry))
        for each in (prior, clock_measures.on_calendar_time(prior))
    ]
    truth = np.sqrt(ordinary_variance(day, expiry) * 365 / 2)
    assert abs(vols[0] - truth) < 0.2 * abs(vols[1] - truth)


def test_market_wide_event_is_priced_in_an_index():
    days = [each for count in range(1, 22) if (each := TODAY + timedelta(days=count)).weekday() < 5]
    chain = share_chain(days=days, name="SPX", events=[(date(2026, 7, 21), 0.02)])
    reference = Reference(events={"*": (ScheduledEvent(date(2026, 7, 22), time(14), "FOMC"),)})
    (event,) = volstream.fit(chain, reference=reference).surface.events
    assert (event.name, event.time) == ("FOMC", at(date(2026, 7, 22), 14))
    assert event.move == pytest.approx(0.02, rel=0.1)


def test_daily_expiries_teach_the_weight_of_a_weekend_and_weekly_ones_do_not():
    days = [each for count in range(1, 43) if (each := TODAY + timedelta(days=count)).weekday() < 5]
    dense = volstream.fit(share_chain(days=days, name="SPX", closed_day=0.4))
    assert 0.27 < dense.surface.clock.closed_day < 0.42
    assert volstream.fit(share_chain(name="SPX", closed_day=0.4)).surface.clock.closed_day == 0.15
    noisy = volstream.fit(share_chain(days=days, name="SPX"), prior=dense).surface
    assert noisy.clock.closed_day > 0.2


def test_unknown_market_runs_on_calendar_time_and_says_so():
    for market, words in ((None, "not known"), ("moon", "no market 'moon'")):
        fit = volstream.fit(share_chain(market=market))
        assert fit.surface.variance_time(at(FRIDAYS[0], 1)) == fit.surface.years(at(FRIDAYS[0], 1))
        assert any(words in note and "calendar time" in note for note in fit.report.notes)


def test_real_earnings_are_found_and_halve_the_error_between_expiries():
    chain = real_chain("earnings-full/TSLA_2026-07-15.csv.gz")
    start, end = volstream.fit(chain).surface.events[0].window
    assert start < clock_measures.next_earnings("TSLA", chain.time) < end
    errors = clock_measures.hidden_expiry_errors(chain, 30, False, clock_measures.earnings_reference())
    on_clock, on_calendar = np.abs(errors).mean(axis=0)
    assert on_clock < 0.4 * on_calendar


def test_real_expiry_on_the_evening_of_results_holds_them():
    chain = real_chain("earnings-full/GOOGL_2026-07-15.csv.gz")
    event = volstream.fit(chain, reference=clock_measures.earnings_reference()).surface.events[0]
    assert (event.time, event.inferred) == (at(date(2026, 7, 22)), False)
    assert 0.05 < event.move < 0.075
