"""Open interest and last trades, through the book, the quotes topic and checkpoints."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest

from tests.support.chains import NOW
from tests.support.quotes import EXPIRY, Driver, assert_same_quotes, at, expiry_group, record
from volstream.market.book import Book
from volstream.market.clock import to_micros
from volstream.market.quotes import COLUMNS, Quotes, Update
from volstream.messages.quick_quotes import quick_decode
from volstream.messages.quotes import QUOTES_PER_PART, decode_quotes, encode_update, quotes_of, read_quotes

ROWS = [(100, "P", 2.0, 2.2), (100, "C", 2.0, 2.2)]
TRADE = to_micros(NOW) - 1


def quotes(strikes, second=0, **activity):
    return Quotes.of(to_micros(EXPIRY), strikes, True, 1, 2, to_micros(at(second)), **activity)


def with_columns(second, **columns):
    return record(second, expiries=[expiry_group(ROWS) | columns])


def test_quotes_built_from_nine_columns_have_the_other_two_unknown():
    known = quotes([90, 100], open_interest=5, traded_at=TRADE)
    assert_same_quotes(Quotes(*(getattr(known, name) for name in COLUMNS[:9])), quotes([90, 100]))
    assert_same_quotes(
        replace(known, **{name: getattr(known, name)[1:] for name in COLUMNS[:9]}), quotes([100])
    )
    assert np.isnan(quotes([100]).open_interest[0])
    assert quotes([100]).traded_at[0] == 0


@pytest.mark.parametrize("batch", [1, 7, 60])
def test_book_keeps_the_last_value_stated_however_the_rows_are_batched(batch):
    draw, book, rows, interest, trades = random.Random(batch), Book.empty("TEST"), [], {}, {}
    for second in range(60):
        strike, count = draw.randrange(1, 9), draw.choice([np.nan, np.nan, 0, second])
        trade = draw.choice([0, 0, TRADE + second])
        interest[strike] = count if count >= 0 else interest.get(strike, np.nan)
        trades[strike] = trade or trades.get(strike, 0)
        rows.append(quotes([strike], second, open_interest=count, traded_at=trade))
        if len(rows) == batch or second == 59:
            book, rows = book.apply(Update("TEST", at(second), Quotes.join(rows))), []
    np.testing.assert_array_equal(book.quotes.open_interest, [interest[each] for each in sorted(interest)])
    assert book.quotes.traded_at.tolist() == [trades[each] for each in sorted(trades)]


def test_late_row_changes_neither_and_a_full_picture_replaces_both():
    book = Book.empty("TEST").apply(Update("TEST", at(5), quotes([100], 5, open_interest=9, traded_at=TRADE)))
    late = book.apply(Update("TEST", at(1), quotes([100], 1, open_interest=1, traded_at=1)))
    picture = book.apply(Update("TEST", at(6), quotes([100], 6), full_picture=True))
    assert_same_quotes(late.quotes, quotes([100], 5, open_interest=9, traded_at=TRADE))
    assert_same_quotes(picture.quotes, quotes([100], 6))


def test_both_readers_get_back_what_was_sent():
    sent = quotes([90, 100, 110], open_interest=[0, np.nan, 2.5], traded_at=[TRADE, 0, TRADE - 7])
    (encoded,) = encode_update(Update("TEST", NOW, sent))
    assert json.loads(encoded)["expiries"][0]["open_interest"] == [0, None, 2.5]
    assert_same_quotes(quotes_of([quick_decode(encoded)]), sent)
    assert_same_quotes(decode_quotes(encoded).to_update().quotes, sent)


def test_record_without_them_has_only_the_fields_of_the_first_release():
    assert encode_update(Update("TEST", NOW, quotes([100]), 99.5)) == [
        b'{"version":1,"underlying":"TEST","time":"%b","spot":99.5,"expiries":[{"expiry":"%b",'
        b'"strike":[100.0],"right":["C"],"bid":[1.0],"ask":[2.0]}]}'
        % tuple(each.strftime("%Y-%m-%dT%H:%M:%SZ").encode() for each in (NOW, EXPIRY))
    ]


def test_part_with_every_column_at_full_precision_fits_a_kafka_record():
    strike, *others = np.random.default_rng(0).random((7, QUOTES_PER_PART)) / 100
    sent = Quotes.of(to_micros(EXPIRY), strike, True, *others[:2], 1, *others[2:], traded_at=TRADE)
    (encoded,) = encode_update(Update("TEST", NOW, sent))
    assert len(encoded) < 1_000_000


@pytest.mark.parametrize("bad", [["5", "6"], [1], [1, 2, 3], 7, {}, [-1, -1], [True, None], []])
@pytest.mark.parametrize("name", ["open_interest", "traded_at_micros"])
def test_bad_column_is_unknown_and_costs_no_quote(name, bad):
    expected = quotes_of([read_quotes(with_columns(0))])
    for reader in (read_quotes, decode_quotes):
        assert_same_quotes(quotes_of([reader(with_columns(0, **{name: bad}))]), expected)


@pytest.mark.parametrize("wrong", [TRADE // 10**6, TRADE // 1000, TRADE * 1000])
def test_last_trade_in_another_unit_is_unknown_and_not_decades_old(wrong):
    assert quotes_of([read_quotes(with_columns(0, traded_at_micros=[wrong] * 2))]).traded_at.tolist() == [
        0,
        0,
    ]


def test_they_outlive_plain_records_and_restarts_but_are_not_in_snapshots():
    driver = Driver().send(with_columns(0, open_interest=[3, None], traded_at_micros=[None, TRADE])).restart()
    for second in (1, 2):
        driver.send(record(second, *ROWS)).quiet().restart()
    held = driver.state.ledger.book.quotes
    np.testing.assert_array_equal(held.open_interest, [3, np.nan])
    assert held.traded_at.tolist() == [0, TRADE]
    assert driver.snapshots[-1].chain.quotes.known_activity() == []


def test_checkpoint_keeps_those_of_the_book_and_of_a_picture_apart():
    big = quotes(np.arange(1, 2 * QUOTES_PER_PART + 2) / 7, 1, traded_at=TRADE, bid_size=1 / 3)
    *first_parts, _ = encode_update(Update("TEST", at(1), big, 100, full_picture=True))
    driver = Driver().send(with_columns(0, open_interest=[3, 4]), *first_parts)
    before, after = driver.state, driver.restart().state
    assert (before.ledger.book.quotes.known_activity(), len(before.picture.book.quotes)) == (
        ["open_interest"],
        10_000,
    )
    assert_same_quotes(after.ledger.book.quotes, before.ledger.book.quotes)
    assert_same_quotes(after.picture.book.quotes, before.picture.book.quotes)
