"""The simulator's options: a share, sessions, earnings and a term structure."""

from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pydantic import ValidationError

import volstream
from tests.support.exercise_peers import tree_premiums
from tests.support.simulated import assert_only_planted_quotes_miss
from volstream.market.book import Book
from volstream.market.clock import from_micros, to_micros
from volstream_services.feed.simulator import MarketSettings, simulate, write_reference

NEW_YORK = ZoneInfo("America/New_York")


def local(month, day, hour=16, minute=0):
    return datetime(2026, month, day, hour, minute, tzinfo=NEW_YORK)


def first(**settings):
    return next(simulate(MarketSettings(**{"expiries": 12, "strikes": 20, **settings})))


def times(steps, **settings):
    moments = simulate(MarketSettings(sessions=True, expiries=1, strikes=5, **settings), steps)
    return [each.update.time for each in moments]


def draws(truth, time, count=4_000):
    generator = np.random.default_rng(0)
    return np.array([truth.later(time, generator).spot for _ in range(count)])


def test_forward_falls_by_the_dividend_at_the_open_of_each_ex_date():
    truth = first(share=True, dividend=1.0, borrow=0.0, rate=0.05).truth
    ex_times = [each.ex_time for each in truth.dividends(local(12, 31))]

    assert ex_times == [local(*day, 9, 30) for day in [(2, 4), (5, 6), (8, 5), (11, 4)]]
    for each in ex_times:
        assert truth.forward(each - timedelta(microseconds=1)) - truth.forward(each) == pytest.approx(1.0)


def test_spot_drops_on_the_ex_date_and_its_mean_is_the_forward():
    truth = first(
        share=True, dividend=2.0, borrow=0.2, vol=0.05, long_run_vol=0.05, start=local(2, 3), dividend_days=1
    ).truth

    assert truth.spot - draws(truth, local(2, 4, 9, 30), 200).mean() == pytest.approx(2.03, abs=0.04)
    assert draws(truth, local(3, 4)).mean() == pytest.approx(truth.forward(local(3, 4)), rel=1e-3)


def test_dividend_is_cut_when_the_share_can_no_longer_pay_it():
    truth = replace(first(share=True, dividend=2.0).truth, spot=10.0)
    truth = truth.later(local(1, 6), np.random.default_rng(0))

    assert 0.1 < truth.dividends(local(3, 1))[0].amount <= 0.025 * truth.spot
    assert truth.forward(local(1, 6) + timedelta(days=8 * 365)) > 0


def test_american_prices_hold_the_premium_of_a_plain_tree():
    truth, expiry = first(share=True, dividend=1.5, borrow=0.02).truth, local(3, 20)
    paid = [(truth.years(each.ex_time), each.amount) for each in truth.dividends(expiry)]
    for strike, is_call in [(80, True), (95, True), (100, False), (115, False)]:
        contract = ([strike], truth.years(expiry), truth.implied_vol(expiry, strike), [is_call])
        (expected,) = tree_premiums(truth.spot, *contract, 0.04, 0.02, paid)
        premium = truth.price(expiry, strike, is_call) - truth.european_price(expiry, strike, is_call)

        assert premium == pytest.approx(expected, abs=2e-3)
        assert expected > 0.01


@pytest.mark.parametrize("vol", [0.1, 0.9])
def test_european_prices_are_free_of_arbitrage_across_weekends_dividends_and_earnings(vol):
    truth = first(share=True, earnings_move=0.12, earnings_days=1, vol=vol).truth
    moneyness, rows = np.linspace(0.3, 2.5, 200), []
    for days in np.geomspace(0.01, 1000, 40):
        expiry = truth.time + timedelta(days=days)
        forward = truth.forward(expiry)
        rows.append(
            truth.european_price(expiry, forward * moneyness, "C") / (truth.discount(expiry) * forward)
        )

    assert np.diff(rows, axis=1).max() < 1e-12
    assert np.diff(rows, 2, axis=1).min() > -1e-12
    assert np.diff(rows, axis=0).min() > -1e-12


@pytest.mark.parametrize(
    "settings", [{}, {"dividend": 2.0, "earnings_move": 0.1}, {"borrow": 0.4}, {"vol": 0.9}]
)
def test_listed_american_prices_are_free_of_arbitrage(settings):
    moment = first(share=True, **settings)
    truth, quotes = moment.truth, moment.update.quotes
    expiries, strikes = np.unique(quotes.expiry), np.arange(50.0, 160, 2.5)
    for is_call, sign in ((True, 1), (False, -1)):
        prices = truth.price(expiries[:, None], strikes, is_call)
        tolerance = 3e-3  # under a third of the smallest tick

        assert (prices >= sign * (truth.spot - strikes) - 1e-9).all()
        assert (np.abs(sign * np.diff(prices, axis=1) + 1.25) <= 1.25 + tolerance).all()
        assert np.diff(prices, 2, axis=1).min() > -tolerance
        assert np.diff(prices, axis=0).min() > -tolerance


def test_only_planted_quotes_miss_the_true_price_through_an_ex_date_and_earnings():
    settings = MarketSettings(share=True, expiries=4, strikes=12, earnings_move=0.08, step_seconds=86_400)
    book, planted = Book.empty("SIM"), 0
    for moment in simulate(settings, 40):
        book = book.apply(moment.update)
        assert_only_planted_quotes_miss(moment, book.quotes)
        planted += len(moment.planted)
    terms = moment.update.terms

    assert planted
    assert (terms.american, terms.simulated, terms.market, terms.dividends) == (True, True, "us-equity", ())


def test_variance_accrues_in_sessions_less_at_night_and_little_on_closed_days():
    truth = first(sessions=True, night_weight=0.4, closed_day_weight=0.1).truth

    def between(start, end):
        session = truth.variance_time(local(1, 6)) - truth.variance_time(local(1, 6, 9, 30))
        return (truth.variance_time(end) - truth.variance_time(start)) / session

    assert between(local(1, 6), local(1, 7, 9, 30)) == pytest.approx(0.4)
    assert between(local(1, 9), local(1, 12, 9, 30)) == pytest.approx(0.6)
    assert between(local(1, 16), local(1, 20, 9, 30)) == pytest.approx(0.7)  # Martin Luther King's day
    assert between(local(11, 27, 9, 30), local(11, 27, 13)) == pytest.approx(0.6, abs=0.05)  # a half-day
    assert between(local(1, 6, 9, 30), local(1, 6, 10)) > 2 * between(local(1, 6, 12), local(1, 6, 12, 30))
    assert truth.variance_time(truth.time + timedelta(days=3_652)) == pytest.approx(10, rel=0.003)


def test_options_and_the_spot_agree_on_the_variance_of_a_weekend():
    truth, monday = first(sessions=True, vol=0.2, start=local(1, 9)).truth, local(1, 12, 9, 30)
    priced = truth.implied_vol(monday, truth.forward(monday)) ** 2 * truth.years(monday)

    assert np.log(draws(truth, monday)).var() == pytest.approx(priced, rel=0.07)
    assert priced < 0.2 * 0.2**2 * truth.years(monday)


def test_short_steps_pass_from_the_close_to_the_next_open():
    assert times(3, start=local(1, 16, 15, 59), step_seconds=60)[1:] == [local(1, 16), local(1, 20, 9, 30)]
    assert times(2, start=local(11, 27, 13)) == [local(11, 27, 13), local(11, 30, 9, 30)]
    assert times(1, start=datetime(2026, 1, 10, 3, tzinfo=UTC)) == [local(1, 12, 9, 30)]


def test_daily_steps_keep_their_hour_over_summer_time_and_half_days():
    assert times(2, start=local(3, 6, 15, 45), step_seconds=86_400)[1] == local(3, 9, 15, 45)
    assert times(2, start=local(11, 25, 15, 45), step_seconds=86_400)[1] == local(11, 30, 15, 45)


def test_expiries_are_those_that_an_exchange_lists():
    def listed(**settings):
        return [from_micros(each) for each in np.unique(first(**settings).update.quotes.expiry)]

    weekly = [(3, 27), (4, 2), (4, 10), (4, 17), (4, 24), (5, 1)]  # Good Friday's is on the Thursday
    later = [(5, 15), (6, 18), (7, 17), (8, 21), (9, 18), (12, 18)]  # as is Juneteenth's
    assert listed(share=True, start=local(3, 23, 10)) == [local(*day) for day in weekly + later]
    daily = [local(11, 24), local(11, 25), local(11, 27, 13), local(11, 30)]
    assert listed(sessions=True, start=local(11, 23))[:4] == daily


def test_earnings_are_priced_before_they_come_move_the_spot_and_are_gone_after():
    truth = first(earnings_move=0.08, vol=0.1, start=local(1, 21), earnings_days=0).truth
    expiry, morning = local(1, 23), local(1, 22, 9, 30)
    forward, plain = truth.forward(expiry), replace(truth, earnings=None)
    with_event, without = (
        each.implied_vol(expiry, forward) ** 2 * truth.years(expiry) for each in (truth, plain)
    )
    spots, after = draws(truth, morning), truth.later(morning, np.random.default_rng(0))

    assert with_event - without == pytest.approx(0.08**2, rel=0.02)
    assert truth.ex_event_vol(expiry, forward) == plain.implied_vol(expiry, forward)
    assert np.log(spots).std() == pytest.approx(0.08, rel=0.04)
    assert spots.mean() == pytest.approx(truth.forward(morning), rel=4e-3)
    assert after.implied_vol(expiry, forward) == after.ex_event_vol(expiry, forward)
    assert after.event_variance(local(7, 31)) == pytest.approx(2 * 0.08**2)


def test_price_before_earnings_is_the_mean_of_the_prices_after():
    truth, expiry = first(earnings_move=0.1, start=local(1, 21), earnings_days=0).truth, local(2, 20)
    strikes, plain = truth.spot * np.array([0.8, 1, 1.15]), replace(truth, earnings=None)
    jumps, weights = np.polynomial.hermite_e.hermegauss(100)
    after = [replace(plain, spot=truth.spot * np.exp(0.1 * (jump - 0.05))) for jump in jumps]
    expected = np.average([each.price(expiry, strikes, "P") for each in after], axis=0, weights=weights)

    np.testing.assert_allclose(truth.price(expiry, strikes, "P"), expected, rtol=1e-4)


def test_term_structure_runs_from_the_vol_to_the_long_run_vol():
    truth = first(vol=0.6, long_run_vol=0.25).truth
    expiries = to_micros(truth.time) + (86_400e6 * np.geomspace(0.1, 30_000, 20)).astype(np.int64)
    vols = truth.implied_vol(expiries, truth.forward(expiries))

    assert (np.diff(vols) < 0).all()
    assert vols[[0, -1]] == pytest.approx([0.6, 0.25], abs=0.005)


def test_reference_files_state_the_truth_and_a_fit_with_them_finds_the_forwards(tmp_path):
    settings = MarketSettings(share=True, underlyings=2, rate=0.001, borrow=0.03, earnings_move=0.05)
    reference = volstream.read_reference(*write_reference(settings, tmp_path / "new"))
    for moment, earnings in zip(simulate(settings, 1), [date(2026, 1, 21), date(2026, 1, 28)], strict=True):
        truth, chain = moment.truth, Book.empty(moment.update.underlying).apply(moment.update).chain()
        given, surface = (
            reference.select(chain.underlying, chain.time),
            volstream.fit(chain, reference=reference).surface,
        )
        paid = [(each.ex_time, each.amount) for each in truth.dividends(local(12, 31))]

        assert given.curve.rates == pytest.approx([0.001] * 4)
        assert (given.events[0].day, given.events[0].when) == (earnings, "after_close")
        assert [(each.ex_time, each.amount) for each in surface.terms.dividends[:4]] == paid
        for expiry in surface.expiries:
            assert surface.forward(expiry) == pytest.approx(truth.forward(expiry), rel=1e-3)


def test_an_index_has_only_a_rate_file_and_no_cash_dividend(tmp_path):
    assert [path.name for path in write_reference(MarketSettings(), tmp_path)] == ["rates.csv"]
    with pytest.raises(ValidationError, match="needs a share"):
        MarketSettings(dividend=0.5)
