import json
import random
from contextlib import suppress
from datetime import UTC, date, datetime, time, timedelta

import jsonschema
import pytest

from tests.support.reference import curve, dividends
from volstream.market.reference import ExDate, Financing, RateCurve, Reference, ScheduledEvent
from volstream.messages import reference as messages
from volstream.messages.codec import UnreadableRecord, encode
from volstream.messages.reference import ReferenceTable, reference_messages
from volstream.messages.schemas import schema_files

DAY, CLOSE = date(2026, 7, 10), datetime(2026, 7, 10, 20, tzinfo=UTC)
KEY, GOOD = dividends("KO", 0.53)


def table_of(records):
    table = ReferenceTable()
    for record in records:
        table.take(*record)
    return table


def amounts(table, underlying="KO"):
    return [each.amount for each in table.reference().select(underlying, CLOSE).dividends]


def test_published_reference_follows_its_schema_and_selects_as_the_original_does():
    curves = [(-1, "USD"), (0, "USD"), (0, None), (0, "EUR"), (1, "USD")]
    reference = Reference(
        tuple(RateCurve(DAY + timedelta(n), (0.1, 2.0), (0.04, 1 / 23), name, "a.csv") for n, name in curves),
        {"BRK.B": (ExDate(DAY), ExDate(date(2026, 9, 1), 0.5))},
        {"*": (ScheduledEvent(DAY, time(14), "FOMC"),), "KO": (ScheduledEvent(DAY, "after_close"),)},
        dividend_yield=0.0,
        financing={"DAX": Financing("EUR", rate=0.02)},
    )
    records = [(each.key.encode(), encode(each)) for each in reference_messages(reference)]
    assert records[0][0] == b"curve/USD/2026-07-11"
    for _, value in records:
        jsonschema.validate(json.loads(value), json.loads(schema_files()["reference.schema.json"]))
    read = table_of(records).reference()
    for name in ("BRK-B", "KO", "DAX", "NIFTY"):
        for instant in (CLOSE + timedelta(days) for days in range(-2, 3)):
            assert read.select(name, instant) == reference.select(name, instant)


def test_revised_date_replaces_the_old_and_a_null_withdraws():
    table = table_of([dividends("KO", 0.5, "2026-09-15"), dividends("KO", 0.5, "2026-09-14")])
    assert table.reference().select("KO", CLOSE).dividends == (ExDate(date(2026, 9, 14), 0.5),)
    table.take(KEY, None)
    assert amounts(table) == []


@pytest.mark.parametrize("seed", range(20))
def test_compaction_changes_nothing(seed):
    draw, log = random.Random(seed), []
    for timestamp in range(40):
        name, day = draw.choice(["KO", "BRK.B", "BRK-B"]), DAY - timedelta(draw.randrange(3))
        key, value = draw.choice([dividends(name, draw.uniform(1, 2)), curve(day, draw.random() / 10)])
        log.append((key, None if draw.random() < 0.3 else value, len(key) % (1 + seed % 2), timestamp))
    last = {record[0]: record for record in log}
    compacted = [each for each in log if each is last[each[0]] and each[1] is not None]
    whole, short = table_of(log).reference(), table_of(compacted).reference()
    assert all(whole.select(name, CLOSE) == short.select(name, CLOSE) for name in ("KO", "BRKB"))


def test_key_that_moved_between_partitions_takes_its_later_record_in_any_order_of_reading():
    records = [(*dividends("KO", 1.0), 1, 100), (*dividends("KO", 2.0), 0, 200)]
    assert amounts(table_of(records)) == amounts(table_of(reversed(records))) == [2.0]


@pytest.mark.parametrize(
    ("record", "reason", "cause"),
    [
        ((KEY, b"\xff"), "unreadable_record", "JSON"),
        ((KEY, GOOD.replace(b'"version": 1', b'"version": 2')), "unknown_version", "version"),
        ((KEY, GOOD.replace(b'"kind": "dividends"', b'"kind": "splits"')), "unreadable_record", "kind"),
        ((KEY, GOOD + b" " * 2**20), "record_too_large", "the limit is"),
        ((b"KO", GOOD), "wrong_key", "must be dividends/KO"),
        (dividends("KO", -1), "unreadable_record", "dividends.0.amount"),
        (dividends("KO", 1, "0001-01-01"), "unreadable_record", "dividends.0.day"),
        (dividends("*", 1), "unreadable_record", "whole market"),
        (curve(DAY, 4.5), "unreadable_record", "rates.0"),
    ],
)
def test_bad_record_is_refused_with_its_cause_and_the_entry_before_it_stands(record, reason, cause):
    table = table_of([(KEY, GOOD)])
    with pytest.raises(UnreadableRecord, match=cause) as refusal:
        table.take(*record)
    assert (refusal.value.reason.label, amounts(table)) == (reason, [0.53])
    assert table.spoilt == {KEY} & {record[0]}
    table.take(KEY, GOOD)
    assert not table.spoilt


def test_full_table_refuses_more_but_still_takes_changes(monkeypatch):
    monkeypatch.setattr(messages, "LARGEST_TABLE_BYTES", 5000)
    table = ReferenceTable()
    for number in range(100):
        with suppress(UnreadableRecord):
            table.take(*dividends(f"A{number}", 1.0))
    assert 0 < table.counts()["dividends"] < 10
    table.take(*dividends("A0", 2.0))
    assert amounts(table, "A0") == [2.0]
