from dataclasses import replace
from datetime import UTC, date, datetime, time

import numpy as np
import pytest

import volstream
from tests.support.sessions import at, share_chain
from volstream.errors import InputError
from volstream.market.clock import to_micros
from volstream.market.conventions import load_conventions
from volstream.market.market_clock import event_time, market_for, usual_clock
from volstream.market.quotes import Terms
from volstream.market.reference import ScheduledEvent

YEAR = 252 * 1.4 + 113 * 0.1


def clock_of(market):
    return usual_clock(load_conventions().markets[market], date(2026, 1, 1), date(2027, 6, 30))


def sessions(start, end):
    return YEAR * clock_of("us-equity").between(to_micros(start), to_micros(end))


@pytest.mark.parametrize(
    ("first", "last", "expected"),
    [
        (at(date(2026, 7, 14), 9, 30), at(date(2026, 7, 14)), 1.0),
        (at(date(2026, 7, 14)), at(date(2026, 7, 15), 9, 30), 0.4),
        (at(date(2026, 7, 17)), at(date(2026, 7, 20)), 1.6),
        (at(date(2026, 9, 4)), at(date(2026, 9, 8)), 1.7),  # Labor Day
        (at(date(2026, 10, 30)), at(date(2026, 11, 2), 9, 30), 0.6),  # the clocks go back
        (at(date(2026, 11, 27), 9, 30), at(date(2026, 11, 27), 13), 3.5 / 6.5),  # a half-day
    ],
)
def test_sessions_nights_and_closed_days_count_by_their_weights(first, last, expected):
    assert sessions(first, last) == pytest.approx(expected)


def test_first_half_hour_outweighs_one_at_lunch():
    day = date(2026, 7, 14)
    assert sessions(at(day, 9, 30), at(day, 10)) > 2.5 * sessions(at(day, 12, 30), at(day, 13))


@pytest.mark.parametrize("market", ["us-equity", "nse", "deribit"])
def test_time_always_advances_and_a_year_is_about_one_within_the_calendar_or_beyond(market):
    clock, start = clock_of(market), to_micros(datetime(2025, 12, 1, tzinfo=UTC))
    instants = start + np.sort(np.random.default_rng(0).integers(0, 3 * 365 * 86_400, 5000)) * 10**6
    assert (np.diff(clock.readings(np.unique(instants))) > 0).all()
    for year in (2026, 2030):
        ends = (to_micros(datetime(year + each, 1, 5, tzinfo=UTC)) for each in (0, 1))
        assert clock.between(*ends) == pytest.approx(1, abs=0.03)


def test_coins_have_no_nights_but_a_quieter_weekend():
    days = np.array([to_micros(datetime(2026, 7, day, tzinfo=UTC)) for day in (16, 17, 18, 19)])
    thursday, friday, saturday = np.diff(clock_of("deribit").readings(days))
    assert (friday / thursday, saturday / thursday) == pytest.approx((1, 0.55))


def test_next_close_passes_over_a_holiday_and_knows_a_half_day():
    assert clock_of("us-equity").next_close(at(date(2026, 11, 25))) == at(date(2026, 11, 27), 13)


def market(name, **terms):
    chain = replace(share_chain(), underlying=name, terms=Terms(**terms))
    return market_for(chain, np.unique(chain.quotes.expiry))


@pytest.mark.parametrize(
    ("name", "terms", "expected"),
    [
        ("SPX", {}, "us-index-am"),
        ("BTC", {}, "deribit"),
        ("BTC.okx", {}, "deribit"),
        ("BTC", {"american": True}, "us-equity"),
        ("ACME", {"american": True}, "us-equity"),
        ("ACME", {}, None),
        ("ACME", {"market": "nse"}, "nse"),
        ("ACME", {"market": "moon"}, None),
        ("SPY", {"market": "us-equity"}, "us-etf"),
        ("SPX", {"simulated": True}, None),
    ],
)
def test_market_comes_from_the_quotes_or_else_the_name(name, terms, expected):
    assert market(name, **terms).clock.market == expected


def test_event_while_the_market_is_shut_stays_ahead_until_the_open():
    shares, day, later = market("AAPL", american=True), date(2026, 7, 10), date(2026, 7, 13)
    event = ScheduledEvent(day, "after_close")
    assert to_micros(at(day)) < event_time(event, shares, to_micros(at(day))) < to_micros(at(day, 17))
    assert event_time(event, shares, to_micros(at(day, 20))) == to_micros(at(later, 9, 30))
    assert event_time(ScheduledEvent(later, time(14)), shares, to_micros(at(day))) == to_micros(at(later, 14))


def test_own_conventions_give_a_file_its_clock(tmp_path):
    rules, quotes = tmp_path / "roots.toml", tmp_path / "quotes.csv"
    text = '[roots.ACME]\nzone = "Europe/Berlin"\nopens = "09:00"\nsettles = "17:30"\nnight = {}\n'
    quotes.write_text(
        "time,underlying,expiry,strike,right,bid,ask\n2026-07-10T12:00Z,ACME,2026-07-17,9,C,1,2\n"
    )
    rules.write_text(text.format(0.25))
    chain = volstream.read_chain(quotes, options=volstream.ReadOptions(conventions=rules))
    clock = market_for(chain, chain.quotes.expiry).clock
    assert (clock.night, clock.next_close(chain.time)) == (0.25, datetime(2026, 7, 10, 15, 30, tzinfo=UTC))
    rules.write_text(text.format(-1))
    with pytest.raises(InputError, match="night = -1: give a number from"):
        load_conventions(rules)
