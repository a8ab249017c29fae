import json
from datetime import date, timedelta
from functools import cache

import numpy as np
import pytest

import volstream
from tests.support.clock_measures import atm_vol, on_calendar_time
from tests.support.sessions import (
    DAY_VARIANCE,
    FRIDAYS,
    MOVE,
    RESULTS,
    TODAY,
    at,
    dated,
    ordinary_variance,
    share_chain,
    true_prices,
)
from volstream.errors import InputError
from volstream.models.registry import MODELS
from volstream.surface.scenario import Scenario

EVENTS = [(RESULTS, MOVE)]
STRIKES = np.array([94.0, 97.0, 100.0, 103.0, 106.0])
WEEKDAYS = [day for count in range(1, 40) if (day := TODAY + timedelta(days=count)).weekday() < 5]


@cache
def fitted(model="lvg", two_outcomes=False, today=TODAY, days=tuple(FRIDAYS)):
    chain = share_chain(today, days, events=EVENTS, two_outcomes=two_outcomes)
    return volstream.fit(chain, model, reference=dated(RESULTS))


def test_vol_is_right_on_every_day_between_expiries():
    surface = fitted().surface
    totals = np.array([ordinary_variance(TODAY, day) + (day > RESULTS) * MOVE**2 for day in WEEKDAYS])
    truth = np.sqrt(totals / [surface.years(at(day)) for day in WEEKDAYS])
    assert [atm_vol(surface, at(day)) for day in WEEKDAYS] == pytest.approx(truth, abs=0.004)
    assert np.abs([atm_vol(on_calendar_time(surface), at(day)) for day in WEEKDAYS] - truth).max() > 0.05


def test_ex_event_vol_is_the_ordinary_vol_before_and_after_the_event():
    surface = fitted().surface
    for day in (RESULTS, RESULTS + timedelta(days=1), FRIDAYS[4]):
        truth = np.sqrt(ordinary_variance(TODAY, day) / surface.years(at(day)))
        assert surface.ex_event_vol(at(day), STRIKES) == pytest.approx(truth, abs=0.005)


@pytest.mark.parametrize("today", [date(2026, 7, 23), date(2026, 7, 27)])
def test_smile_of_an_event_with_two_outcomes_arrives_with_it(today):
    surface = fitted(two_outcomes=True, today=today).surface
    strikes = np.linspace(90, 110, 41)
    before, after = (surface.density(at(RESULTS + timedelta(days=days)), strikes) for days in (0, 1))
    assert 18 <= before.argmax() <= 22
    assert after[20] < 0.95 * min(after[:20].max(), after[21:].max())
    truth = true_prices(today, RESULTS, STRIKES, "C")
    assert surface.price(at(RESULTS), STRIKES, "C") == pytest.approx(truth, abs=0.2)


@pytest.mark.parametrize("model", MODELS)
def test_every_model_runs_on_the_clock_without_arbitrage(model):
    fit = fitted(model, days=tuple(FRIDAYS[1:4]))
    surface, moneyness = fit.surface, np.exp(np.linspace(-0.25, 0.25, 21))
    days = [TODAY + timedelta(days=days) for days in (3, 14, 16, 17, 18, 19, 21, 22, 28, 30, 31, 32)]
    values = np.array([surface.calendar_shape.time_value(surface.years(at(day)), moneyness) for day in days])
    if fit.report.arbitrage_free:
        assert np.diff(values, axis=0).min() > -1e-9
        slopes = np.diff(values + np.maximum(1 - moneyness, 0)) / np.diff(moneyness)
        assert np.diff(slopes).min() > -1e-7
    _, weekend, _, tuesday, results, _, _, _, later_weekend, _, later_tuesday = np.diff(values[:, 10] ** 2)
    assert weekend < 0.7 * tuesday < 0.2 * results
    assert later_weekend < 0.7 * later_tuesday
    for expiry in surface.expiries:
        assert atm_vol(surface, expiry) == atm_vol(on_calendar_time(surface), expiry)


@pytest.mark.parametrize(
    "instant", [at(date(2026, 7, 27), 11, 10), at(date(2026, 7, 30), 3), at(date(2026, 8, 2))]
)
@pytest.mark.parametrize("is_given", [True, False])
def test_local_vol_is_dupires_on_calendar_time_and_flat_on_the_clock(instant, is_given):
    surface = (fitted() if is_given else volstream.fit(share_chain(events=EVENTS))).surface
    shape, years, moneyness = (
        surface.calendar_shape,
        surface.years(instant),
        STRIKES / surface.forward(instant),
    )
    gain = (shape.time_value(years, moneyness) - shape.time_value(years - 1e-6, moneyness)) / 1e-6
    dupire = np.sqrt(2 * gain / (moneyness**2 * shape.strike_slopes(years, moneyness)[1]))
    assert surface.local_vol(instant, STRIKES) == pytest.approx(dupire, rel=0.02)
    ordinary = np.sqrt(DAY_VARIANCE * (252 + 11.3 / 1.4))
    assert surface.local_vol(instant, STRIKES, on_clock=True) == pytest.approx(ordinary, rel=0.12)


@pytest.mark.parametrize(("today", "tomorrow"), [(TODAY, date(2026, 7, 13)), (RESULTS, date(2026, 7, 29))])
@pytest.mark.parametrize("exercise", ["european", "american"])
def test_theta_to_close_is_the_true_change_over_a_weekend_and_over_results(today, tomorrow, exercise):
    surface, expiry = fitted(today=today).surface, FRIDAYS[2]
    now, then = (true_prices(day, expiry, STRIKES, "P", EVENTS) for day in (today, tomorrow))
    greeks = surface.greeks(at(expiry), STRIKES, "P", exercise)
    assert greeks.theta_to_close == pytest.approx(then - now, rel=0.08)
    calendar = on_calendar_time(surface).greeks(at(expiry), STRIKES, "P", exercise)
    assert greeks.theta == pytest.approx(calendar.theta)


def test_option_that_expires_by_the_close_loses_its_time_value():
    surface, expiry = fitted().surface, at(date(2026, 7, 13), 12)
    lost = np.maximum(surface.implied_spot - STRIKES, 0) - surface.price(expiry, STRIKES, "C")
    assert surface.greeks(expiry, STRIKES, "C").theta_to_close == pytest.approx(lost, abs=1e-9)


def test_price_inside_an_inferred_events_window_is_not_trusted():
    surface = volstream.fit(share_chain(events=EVENTS)).surface
    days = (FRIDAYS[1], RESULTS, FRIDAYS[2], date(2026, 8, 4))
    assert [surface.trust(at(day), 100).distrust for day in days] == [None, "event_date", None, None]
    assert fitted().surface.trust(at(RESULTS), 100).trusted


def test_scenario_shifts_the_vols_of_the_clock():
    surface, expiry = fitted().surface, at(RESULTS)
    moved = Scenario(vol_shift=0.02).applied(surface)
    assert moved.implied_vol(expiry, STRIKES) == pytest.approx(surface.implied_vol(expiry, STRIKES) + 0.02)


def test_stored_surface_keeps_its_clock_and_one_without_stays_on_calendar_time():
    surface, expiry = fitted().surface, at(RESULTS)
    stored = json.loads(surface.to_json())
    again = volstream.Surface.from_json(stored)
    assert (again.events, again.clock, atm_vol(again, expiry)) == (
        surface.events,
        surface.clock,
        atm_vol(surface, expiry),
    )
    old = volstream.Surface.from_json(
        {name: x for name, x in stored.items() if name not in ("clock", "events")}
    )
    assert old.variance_time(expiry) == old.years(expiry)
    assert atm_vol(old, expiry) > atm_vol(surface, expiry) + 0.05


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        (("events", 0, "span"), 1.0, "less than the gap"),
        (("events", 0, "time"), "2026-07-01T00:00Z", "in its window"),
        (("clock", "night"), 0.0, "weight above zero"),
        (("clock", "calendar", "last_day"), "2199-01-01", "days at most"),
        (("clock", "calendar", "closes"), "09:00", "close after it opens"),
    ],
)
def test_damaged_clock_is_refused_with_its_cause(path, value, words):
    stored = part = json.loads(fitted().surface.to_json())
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    with pytest.raises(InputError, match=words):
        volstream.Surface.from_json(stored)
