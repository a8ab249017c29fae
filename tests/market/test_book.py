from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.chains import NOW
from volstream.market.book import MAX_EXPIRIES, Book
from volstream.market.clock import to_micros
from volstream.market.quotes import Quotes, Update
from volstream.market.reasons import Reason

EXPIRY = NOW + timedelta(days=1)


def update(strikes, bid=1.0, ask=2.0, second=0, expiry=None, is_call=True, **more):
    time = NOW + timedelta(seconds=second)
    expiry = to_micros(EXPIRY) if expiry is None else expiry
    return Update("X", time, Quotes.of(expiry, strikes, is_call, bid, ask, to_micros(time)), **more)


def book_after(*updates, **limits):
    book = Book.empty("X")
    for each in updates:
        book = book.apply(each, **limits)
    return book


def test_later_update_without_a_bid_removes_the_old_one():
    book = book_after(update([100, 110]), update([100], bid=0, second=1))
    np.testing.assert_array_equal(book.quotes.bid, [np.nan, 1.0])


def test_applying_an_update_leaves_the_earlier_book_as_it_was():
    book = book_after(update([100]))
    book.apply(update([100], bid=1.5, second=1))
    assert book.quotes.bid[0] == 1.0


def test_full_picture_replaces_the_book_unless_it_is_late():
    book = book_after(update([100], second=5, spot=99.0), update([120], second=6, full_picture=True))
    assert (book.quotes.strike.tolist(), book.spot) == ([120], None)
    book = book.apply(update([130], second=2, full_picture=True))
    assert (book.quotes.strike.tolist(), book.dropped) == ([120], {Reason.LATE: 1})


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (update([np.nan], second=2), Reason.BAD_STRIKE),
        (update([-5], second=2), Reason.BAD_STRIKE),
        (update([100], ask=np.inf, second=2), Reason.NOT_FINITE),
        (update([100], bid=-1, second=2), Reason.NEGATIVE_PRICE),
        (update([100], bid=1.5, second=0), Reason.LATE),
        (update([100], second=2, expiry=to_micros(NOW)), Reason.EXPIRED),
        (update([100], second=2, expiry=2**62), Reason.BAD_EXPIRY),
    ],
)
def test_bad_row_is_counted_and_changes_nothing(bad, reason):
    book = book_after(update([100], second=1), bad)
    assert (book.quotes.bid.tolist(), book.quotes.ask.tolist(), book.dropped) == ([1.0], [2.0], {reason: 1})


def test_expiry_lives_until_its_settlement_instant():
    book = book_after(update([100]))
    lives = [len(book.chain(EXPIRY + timedelta(seconds=second))) for second in (-60, 0, 1)]
    assert lives == [1, 0, 0]


def test_full_book_refuses_new_contracts_but_amends_its_own():
    book = book_after(update([1, 2]), update([2, 3, 4], bid=1.5, second=1), max_contracts=3)
    assert (book.quotes.bid.tolist(), book.dropped) == ([1.0, 1.5, 1.5], {Reason.BOOK_FULL: 1})


def test_expiries_past_the_limit_are_refused():
    count = MAX_EXPIRIES + 7
    book = book_after(update(np.full(count, 100), expiry=to_micros(EXPIRY) + np.arange(count)))
    assert (len(book.quotes), book.dropped) == (MAX_EXPIRIES, {Reason.BOOK_FULL: 7})


ROWS = st.lists(
    st.tuples(st.integers(0, 2), st.integers(1, 5), st.booleans(), st.integers(1, 99)), min_size=1
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(ROWS, min_size=1, max_size=5))
def test_book_agrees_with_a_dictionary(batches):
    book, expected = Book.empty("X"), {}
    for second, rows in enumerate(batches):
        expiry, strike, is_call, bid = map(np.array, zip(*rows, strict=True))
        book = book.apply(update(strike, bid, 100, second, to_micros(EXPIRY) + expiry, is_call))
        expected |= {row[:3]: row[3] for row in rows}
    quotes = book.quotes
    contracts = zip(quotes.expiry - to_micros(EXPIRY), quotes.strike, quotes.is_call, strict=True)
    assert list(zip(contracts, quotes.bid, strict=True)) == sorted(expected.items())
