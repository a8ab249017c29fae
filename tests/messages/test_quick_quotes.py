"""The quick reader may decline any record, but must agree with pydantic on each that it takes."""

import json

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.support.chains import NOW, make_chain
from tests.support.quotes import assert_same_quotes, expiry_group, record
from volstream.market.quotes import Update
from volstream.messages.codec import UnreadableRecord
from volstream.messages.quick_quotes import QuickExpiry, QuickQuotes, quick_decode
from volstream.messages.quotes import (
    ExpiryQuotes,
    QuotesMessage,
    decode_quotes,
    encode_update,
    quotes_of,
    read_quotes,
)

ROW = (100, "C", 2.0, 2.2)
TIMES = [
    "2026-03-02T15:00:00.1234569Z",
    "2026-03-02T15:00:00.999999999-05:30",
    "2026-03-02T15:00:00.5+00:00",
    "2026-03-02T15:00:00-00:00",
    "2026-03-02T15:00:00+24:00",
    "2026-03-02T23:59:60Z",
    "2026-03-02T24:00:00Z",
    "2026-02-30T15:00:00Z",
    "2026-03-02 15:00:00Z",
    "20260302T150000Z",
    "2026-03-02T15:00:00",
    "2026-03-02T15:00:00Z\n",
    "1970-12-31T23:00:00-05:00",
    "0000-03-02T15:00:00Z",
]
SCALARS = (
    st.sampled_from([None, True, False, 0, 1, 2, 1.0, 2**53, 10**30, "C", "american", "SPX\n", "A@b", *TIMES])
    | st.integers()
    | st.floats()
    | st.text(max_size=70)
)
VALUES = SCALARS | st.lists(SCALARS, max_size=2) | st.just({})


def assert_readers_agree(sent):
    try:
        expected = decode_quotes(sent)
    except UnreadableRecord as error:
        with pytest.raises(UnreadableRecord) as raised:
            read_quotes(sent)
        assert (raised.value.reason, str(raised.value)) == (error.reason, str(error))
        return
    found = read_quotes(sent)
    for name in set(QuotesMessage.model_fields) - {"expiries", "dividends"}:
        ours, theirs = getattr(found, name), getattr(expected, name)
        assert ours == theirs or theirs != theirs, name
    assert found.terms() == expected.terms()
    assert found.terms().stated == expected.terms().stated
    assert_same_quotes(quotes_of([found]), quotes_of([expected]))


def test_it_has_the_fields_of_the_message_but_for_one():
    assert set(QuotesMessage.model_fields) - set(QuickQuotes.__struct_encode_fields__) == {"dropped"}
    assert set(ExpiryQuotes.model_fields) == set(QuickExpiry.__struct_fields__)


def test_records_of_our_feeds_and_of_a_plain_client_are_taken():
    ours = encode_update(Update("TEST", NOW, make_chain().quotes, 100, full_picture=True), NOW, cut=True)
    for sent in [*ours, record(0, ROW), record(0, ROW, time=TIMES[0])]:
        assert quick_decode(sent) is not None
        assert_readers_agree(sent)


@pytest.mark.parametrize("time", TIMES)
def test_instants_are_read_alike(time):
    assert_readers_agree(
        record(0, time=time, made_at=time, expiries=[expiry_group([ROW]) | {"expiry": time}])
    )


@settings(max_examples=600)
@given(st.sampled_from([*QuotesMessage.model_fields, *ExpiryQuotes.model_fields, "other"]), VALUES)
def test_any_value_in_any_field_is_read_alike(name, value):
    message = json.loads(record(0, ROW))
    (message["expiries"][0] if name in ExpiryQuotes.model_fields else message)[name] = value
    assert_readers_agree(json.dumps(message, ensure_ascii=False).encode())


@settings(max_examples=300)
@given(st.integers(0, 200), st.integers(0, 2), st.binary(max_size=2) | st.sampled_from([b"e9", b"-", b"0"]))
@example(32, 0, b"\\ud800")
def test_damaged_record_is_read_alike(place, removed, added):
    sent = record(0, ROW)
    assert_readers_agree(sent[:place] + added + sent[place + removed :])
