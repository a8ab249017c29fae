import json
import math
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.chains import NOW
from tests.support.quotes import EXPIRY, Driver, at, expiry_group, record
from volstream.market.reasons import Reason
from volstream.messages.codec import UnreadableRecord
from volstream_services.feed.records import replay_records
from volstream_services.feed.simulator import MarketSettings, simulate

DAY = 86_400


def call(bid, strike=100):
    return (strike, "C", bid, 5.0)


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        (call(math.nan), "not_finite"),
        (call(math.inf), "not_finite"),
        (call(-math.inf), "not_finite"),
        (call(1e300), "not_finite"),
        (call(-0.5), "negative_price"),
        (call(1.0, strike=0), "bad_strike"),
        (call(1.0, strike=math.nan), "bad_strike"),
    ],
)
def test_bad_number_costs_only_its_own_row(row, reason):
    driver = Driver().send(record(0, call(2.0)), record(0.5, row, call(1.0, 105))).quiet()

    assert driver.bids() == {"100C": 2.0, "105C": 1.0}
    assert driver.rejections == {reason: 1}


@pytest.mark.parametrize(("spot", "reason"), [(math.nan, "not_finite"), (-5, "negative_price")])
def test_bad_spot_is_counted_and_the_last_good_one_kept(spot, reason):
    driver = Driver().send(record(0, call(2.0)), record(0.5, call(2.1), spot=spot)).quiet()

    assert driver.snapshots[0].chain.spot == 100
    assert driver.rejections == {reason: 1}


def test_late_quote_never_replaces_a_newer_one_but_may_add_news():
    driver = Driver().send(record(10.5, call(2.0)), record(10.1, call(1.9), call(1.0, 105))).quiet()

    assert (driver.times, driver.bids()) == ([10.5], {"100C": 2.0, "105C": 1.0})
    assert driver.rejections == {"late": 1}


def test_repeated_records_give_no_second_snapshot():
    first, second = record(0, call(2.0)), record(0.5, call(2.1))
    driver = Driver().send(first, second, second).quiet().send(first, second).quiet()

    assert driver.times == [0.5]
    assert driver.rejections == {"repeated": 1, "late": 1}


@pytest.mark.parametrize("pictures", [False, True])
@pytest.mark.parametrize(("steps", "step_seconds"), [(1, 1), (10, 1), (10, 600)])
def test_second_replay_publishes_nothing_and_the_log_says_why(steps, step_seconds, pictures):
    moments = simulate(MarketSettings(expiries=3, strikes=12, step_seconds=step_seconds), steps)
    updates = (each.update if pictures else replace(each.update, full_picture=False) for each in moments)
    records = [value for _, value in replay_records(updates)]
    driver = Driver("SIM").send(*records)
    assert (len(driver.records), driver.problems) == (steps, [])

    driver.send(
        *(each.replace(b'"spot"', b'"made_at":"2027-01-01T00:00:00Z","spot"') for each in records)
    ).quiet()

    assert len(driver.records) == steps
    assert len(driver.problems) == 1
    assert "VOLSTREAM_TOPIC_PREFIX" in driver.problems[0]


@pytest.mark.parametrize("now", [NOW, NOW + timedelta(days=400)], ids=["live", "from long ago"])
@pytest.mark.parametrize("jump", [600, 10 * DAY, 100 * DAY, 30_000 * DAY])
@pytest.mark.parametrize("full_picture", [False, True])
def test_timestamp_from_the_future_does_not_freeze_event_time(now, jump, full_picture):
    driver = Driver(now=now).send(record(0, call(2.0)))
    try:
        driver.send(record(jump, call(4.0), full_picture=full_picture))
    except UnreadableRecord as error:
        driver.rejections[error.reason.label] += 1

    driver.send(record(1, call(2.1)), record(2, call(2.2))).quiet()

    assert (driver.times, driver.bids()) == ([0, 1, 2], {"100C": 2.2})
    assert driver.rejections == {"future_time": 1}


@pytest.mark.parametrize("first", [[], [record(-DAY, call(2.0))]])
def test_silence_does_not_bear_out_a_time_that_has_not_come(first):
    driver = Driver(now=NOW).send(*first, record(600, call(4.0))).quiet().send(record(1, call(2.1))).quiet()

    assert driver.times[-1] == 1
    assert driver.rejections == {"future_time": 1}


def test_real_gaps_in_time_are_believed():
    driver = Driver().send(*(record(days * DAY, call(2.0)) for days in (0, 1, 4))).quiet()

    assert driver.times == [0, DAY, 4 * DAY]
    assert not driver.rejections


def test_live_feed_that_wakes_after_a_night_is_not_kept_waiting():
    driver = Driver(now=at(DAY)).send(record(0, call(2.0)), record(DAY, call(2.1), full_picture=True))

    assert driver.times == [0, DAY]


def test_picture_in_parts_after_a_gap_is_cut_at_its_end():
    parts = [record(DAY, call(1.0, 100 + n), full_picture=True, part=n, parts=3) for n in (1, 2, 3)]

    assert Driver().send(record(0, call(2.0)), *parts).times == [0, DAY]


def test_replay_does_not_depend_on_the_wall_clock():
    driver = Driver(now=NOW - timedelta(days=900)).send(record(0, call(2.0), replayed=True, cut=True))

    assert driver.times == [0]


def test_mistyped_year_in_a_replay_is_refused_but_a_quote_just_after_expiry_is_not():
    marks = {"replayed": True, "cut": True}
    driver = Driver().send(record(0, call(2.0), **marks), record(3_600, call(0), expiry=at(60), **marks))
    assert (driver.times, driver.rejections) == ([0, 3_600], {"expired": 1})

    with pytest.raises(UnreadableRecord, match="after every expiry"):
        driver.send(record(3_650 * DAY, call(2.0), **marks))


def test_quotes_under_another_key_are_refused():
    with pytest.raises(UnreadableRecord, match="the key is 'SPX'") as raised:
        Driver("SPX").send(record(0, call(2.0)))
    assert raised.value.reason == Reason.WRONG_KEY


def test_full_book_refuses_new_contracts_and_still_takes_new_prices():
    rows = [call(1.0, strike) for strike in range(100, 105)]
    driver = Driver(max_contracts=3).send(record(0, *rows), record(1, call(2.0), call(1.0, 90))).quiet()

    assert driver.bids() == {"100C": 2.0, "101C": 1.0, "102C": 1.0}
    assert driver.rejections == {"book_full": 3}


numbers = st.floats() | st.floats(0, 200) | st.sampled_from([0, 100, 1e-11, 1e14, 10**400, None])
instants = st.datetimes().map(lambda time: time.isoformat() + "Z")
anything = st.recursive(
    numbers | st.booleans() | st.text(max_size=4) | st.integers(-2, 4) | instants,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["late", "x"]), inner),
    max_leaves=4,
)
FIELDS = ("version", "time", "spot", "full_picture", "part", "parts", "cut", "dropped", "made_at", "exercise")
COLUMNS = ("expiry", "strike", "bid", "bid_size", "forward", "age_micros")


@st.composite
def fuzzed_records(draw):
    strikes = st.floats(1e-11, 1e14) | st.sampled_from([90, 100, 110])
    rows = draw(st.lists(st.tuples(strikes, st.sampled_from("CP"), numbers, numbers), max_size=5))
    group = expiry_group(rows, draw(st.sampled_from([EXPIRY, at(4.000001), at(49 * 365 * DAY)])))
    group |= draw(st.dictionaries(st.sampled_from(COLUMNS), anything, max_size=1))
    message = json.loads(record(draw(st.integers(0, 4)), expiries=[group]))
    return json.dumps(message | draw(st.dictionaries(st.sampled_from(FIELDS), anything, max_size=2))).encode()


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(fuzzed_records(), max_size=4), st.binary(max_size=20))
def test_fuzzed_records_never_stop_the_stage_or_reach_the_calibrator_damaged(records, noise):
    driver = Driver(now=at(5))
    for each in [*records, noise]:
        with suppress(UnreadableRecord):
            driver.send(each)
        driver.restart().quiet()

    driver.send(record(65, call(2.0), full_picture=True))

    assert (driver.times[-1], driver.bids()) == (65, {"100C": 2.0})
