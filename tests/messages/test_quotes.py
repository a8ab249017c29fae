import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.chains import NOW, make_chain
from tests.support.quotes import EXPIRY, assert_same_quotes, at, expiry_group, record
from volstream.errors import InputError
from volstream.market.clock import to_micros
from volstream.market.quotes import Dividend, Quotes, Terms, Update
from volstream.market.reasons import Reason
from volstream.messages.codec import UnreadableRecord
from volstream.messages.market import is_underlying
from volstream.messages.quotes import (
    MAX_QUOTES_PER_RECORD,
    MAX_RECORD_BYTES,
    decode_quotes,
    encode_update,
    quotes_of,
)

ROW = (100, "C", 2.0, 2.2)


def test_the_documented_message_is_read():
    update = decode_quotes(
        b"""{"version": 1, "underlying": "SPX", "time": "2026-08-10T19:45:00Z", "spot": 7750.1,
        "expiries": [{"expiry": "2026-09-18T13:30:00Z", "strike": [7700, 7700], "right": ["C", "P"],
                      "bid": [171.2, 98.4], "ask": [172.0, null]}], "added_later": 1}"""
    ).to_update()

    assert (update.underlying, update.spot, update.full_picture) == ("SPX", 7750.1, False)
    expected = Quotes.of(
        1789738200 * 10**6, [7700, 7700], [1, 0], [171.2, 98.4], [172, 0], 1786391100 * 10**6
    )
    assert_same_quotes(update.quotes, expected)


prices = st.floats(min_value=0, allow_infinity=False) | st.just(math.nan)
rows = st.tuples(
    st.integers(1, 3), st.floats(1e-9, 1e9), st.booleans(), prices, prices, st.integers(0, 10**12)
)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(rows, st.tuples(prices, prices, prices)), min_size=1, max_size=8))
def test_every_float_arrives_exactly(rows):
    day, strike, is_call, bid, ask, age, *optional = np.array(sorted(a + b for a, b in rows), object).T
    expiry, quoted_at = to_micros(NOW) + day * 86_400_000_000, to_micros(NOW) - age
    quotes = Quotes.of(expiry, strike, is_call, bid, ask, quoted_at, *optional)

    (sent,) = encode_update(Update("TEST", NOW, quotes))

    json.loads(sent, parse_constant=pytest.fail)  # strict JSON, for any client
    assert_same_quotes(decode_quotes(sent).to_update().quotes, quotes)


def test_terms_spot_and_drops_travel_with_the_quotes():
    terms = Terms(True, True, True, (Dividend(at(86_400), 1.25),))
    sent = Update("TEST", NOW, make_chain().quotes, 0.1 + 0.2, terms, True, {Reason.ADJUSTED_CONTRACT: 3})

    message = decode_quotes(encode_update(sent, made_at=at(5))[0])

    update = message.to_update()
    assert (update.time, update.spot, update.terms, update.dropped) == (NOW, sent.spot, terms, sent.dropped)
    assert update.full_picture
    assert message.made_at == at(5)


def test_large_picture_is_split_into_records_that_a_default_broker_takes():
    chain = make_chain(days=range(1, 21), strikes=300, spot=7000, noise=1)
    noise = np.random.default_rng(0).random(len(chain))
    quotes = replace(chain.quotes, bid_size=noise, ask_size=noise, forward=7000 + noise)

    records = encode_update(Update("TEST", NOW, quotes, full_picture=True), cut=True)

    messages = [decode_quotes(each) for each in records]
    assert [(each.part, each.parts, each.cut) for each in messages] == [
        (1, 3, False),
        (2, 3, False),
        (3, 3, True),
    ]
    assert max(map(len, records)) < 2**20
    assert_same_quotes(quotes_of(messages), quotes)


def test_infinite_price_is_counted_and_not_sent_as_absent():
    quotes = Quotes.of(to_micros(EXPIRY), [90, 100, np.nan], True, [np.inf, 2, 2], 3, to_micros(NOW))

    update = decode_quotes(encode_update(Update("TEST", NOW, quotes))[0]).to_update()

    assert update.quotes.strike.tolist() == [100]
    assert update.dropped == {Reason.NOT_FINITE: 1, Reason.BAD_STRIKE: 1}


@pytest.mark.parametrize(
    ("sent", "reason", "cause"),
    [
        (b"", "unreadable_record", "Invalid JSON"),
        (b"\xff\xfe{}", "unreadable_record", "Invalid JSON"),
        (b"[" * 100_000, "unreadable_record", "recursion"),
        (b"[]", "unreadable_record", "object"),
        (record(0, ROW, version=2), "unknown_version", "version"),
        (record(0, ROW, time="2026-03-02T15:00:00"), "unreadable_record", "time: .*timezone"),
        (record(0, ROW, time="0001-01-01T00:00:00+14:00"), "unreadable_record", "time"),
        (record(0, ROW, time="9999-12-31T23:59:59-14:00"), "future_time", "time"),
        (record(0, (100, "X", 1, 2)), "unreadable_record", r"expiries\.0\.right\.0"),
        (record(0, (100, "C", "1,5", 2)), "unreadable_record", r"expiries\.0\.bid\.0"),
        (record(0, (100, "C", True, 2)), "unreadable_record", r"expiries\.0\.bid\.0"),
        (
            record(0, expiries=[expiry_group([ROW]) | {"ask": []}]),
            "unreadable_record",
            "ask: has 0 values for 1",
        ),
        (record(0, ROW, part=2, parts=2), "unreadable_record", "full picture"),
        (record(0, ROW, part=3, parts=2, full_picture=True), "unreadable_record", "part"),
        (record(0, *[ROW] * (MAX_QUOTES_PER_RECORD + 1)), "too_many_quotes", "100,001 quotes"),
        (b" " * (MAX_RECORD_BYTES + 1), "record_too_large", "split it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unreadable_record_names_its_cause(sent, reason, cause):
    with pytest.raises(UnreadableRecord, match=cause) as raised:
        decode_quotes(sent)
    assert raised.value.reason.label == reason


@pytest.mark.parametrize("name", ["", "A" * 65, "SPX\n", "\x1b[2J", "SPX@svi", "\x9b"])
def test_name_that_could_not_be_a_key_or_a_label_is_refused_at_both_ends(name):
    assert not is_underlying(name)
    with pytest.raises(UnreadableRecord, match="underlying"):
        decode_quotes(record(0, ROW, underlying=name))
    with pytest.raises(InputError, match="underlying"):
        encode_update(Update(name, NOW, make_chain().quotes))


@pytest.mark.parametrize("name", ["^SPX", "BRK.B", "NIFTY 50", "M&M", "日経225"])
def test_names_that_markets_use_are_accepted(name):
    assert is_underlying(name)
    assert decode_quotes(record(0, ROW, underlying=name)).underlying == name
