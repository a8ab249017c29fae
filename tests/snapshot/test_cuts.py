"""When a snapshot is cut, and what is in it."""

import random
from collections import namedtuple
from datetime import UTC, datetime
from threading import Event

import numpy as np
import pytest

from tests.support.chains import NOW
from tests.support.quotes import EXPIRY, Driver, assert_same_quotes, at, expiry_group, record
from volstream.market.book import Book
from volstream.market.reasons import Reason
from volstream.messages.codec import UnreadableRecord
from volstream.messages.quotes import encode_update
from volstream_services.feed.records import replay_records
from volstream_services.feed.simulator import MarketSettings, simulate
from volstream_services.runtime.metrics import Metrics
from volstream_services.runtime.runner.holdings import Partition
from volstream_services.runtime.runner.role import Role
from volstream_services.runtime.runner.worker import Worker
from volstream_services.runtime.service import Service
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic
from volstream_services.snapshot.stage import SnapshotStage

Fetched = namedtuple("Fetched", "offset key value timestamp", defaults=[0])


def call(bid, strike=100):
    return (strike, "C", bid, 5.0)


def part(number, seconds=10, parts=3):
    return record(seconds, call(1.0, 100 + number), full_picture=True, part=number, parts=parts)


def test_snapshot_is_cut_before_the_record_that_starts_a_new_interval():
    driver = Driver().send(record(0.1, call(2.0)), record(0.9, call(2.1)), record(1.0, call(2.2)))

    assert driver.times == [0.9]
    assert driver.bids() == {"100C": 2.1}


def test_quiet_cuts_a_changed_book_once():
    driver = Driver().send(record(0, call(2.0), made_at=at(7).isoformat()))

    step = driver.stage.quiet(driver.state, NOW)

    assert (len(step.outputs), step.event_time, step.quoted_at) == (1, NOW, at(7))
    assert step.gauges == {"contracts": 1, "usable_quotes": 1, "stale_quotes": 0}
    assert driver.stage.quiet(step.state, NOW).state is step.state


def test_change_within_one_timestamp_gives_another_snapshot():
    driver = Driver().send(record(0, call(2.0))).quiet().send(record(0, call(2.1))).quiet()

    assert [driver.bids(0), driver.bids(1)] == [{"100C": 2.0}, {"100C": 2.1}]


def test_picture_replaces_the_book_only_when_its_last_part_has_come():
    driver = Driver().send(record(0, call(2.0)), part(1)).quiet().send(part(2)).quiet()
    assert driver.times == [0]

    driver.send(part(3))
    assert driver.times == [0, 10]
    assert list(driver.bids()) == ["101C", "102C", "103C"]


@pytest.mark.parametrize("numbers", [(1, 3), (2, 3), (1, 2), (1, 3, 2)])
def test_picture_with_a_part_missing_leaves_the_old_book(numbers):
    driver = Driver().send(record(0, call(2.0)), *map(part, numbers), record(11, call(2.1))).quiet()

    assert driver.times == [0, 11]
    assert driver.bids() == {"100C": 2.1}
    assert driver.rejections == {"incomplete_picture": len(numbers)}


def test_parts_that_a_producer_sends_again_do_not_spoil_the_picture():
    driver = Driver().send(*(part(number, parts=4) for number in (1, 2, 3, 2, 3, 4, 3, 4)))

    assert driver.times == [10]
    assert len(driver.bids()) == 4
    assert driver.rejections == {"repeated": 4}


def test_lone_ask_stays_and_a_removed_bid_is_gone():
    rows = [
        (100, "C", 2.0, 2.2),
        (110, "C", 0, 0.05),
        (115, "C", None, 0.05),
        (120, "C", 0, 0),
        (105, "C", 1.2, 1.0),
    ]
    driver = Driver().send(record(0, *rows), record(1, (100, "C", None, 2.2)), record(2)).quiet()

    assert (driver.bids(0)["100C"], driver.bids(1)["100C"]) == (2.0, None)
    assert driver.snapshots[-1].reason.tolist() == [0, Reason.CROSSED, 0, 0, Reason.NO_QUOTE]
    assert driver.rejections == {"crossed": 1, "no_quote": 1}  # once, though three snapshots hold them


def test_book_with_no_forward_is_reported_once_and_recovers():
    zeros = [record(second, (100, "C", 0, 0), (100, "P", 0, 0), spot=None) for second in range(3)]
    driver = Driver().send(*zeros, record(3, (100, "C", 2, 2.2), (100, "P", 1, 1.2), spot=None)).quiet()

    assert driver.times == [3]
    assert driver.snapshots[0].curve.forwards == pytest.approx([101], abs=0.01)  # one strike gives no rate
    assert len(driver.problems) == 1
    assert "no forward" in driver.problems[0]


def test_morning_and_afternoon_expiries_of_one_day_retire_each_at_its_instant():
    morning, afternoon = datetime(2026, 3, 20, 13, 30, tzinfo=UTC), datetime(2026, 3, 20, 20, tzinfo=UTC)
    groups = [expiry_group([(100, "C", 0.1, 0.2)], expiry) for expiry in (morning, afternoon)]
    seconds = (morning - NOW).total_seconds()
    driver = (
        Driver().send(*(record(seconds + offset, expiries=groups) for offset in (-60, 0, 1, 5400))).quiet()
    )

    assert [each.chain.expiries for each in driver.snapshots] == [(morning, afternoon)] + [(afternoon,)] * 3
    assert driver.rejections == {"expired": 3}


def test_times_written_in_any_zone_give_the_same_snapshot():
    written = ("2026-03-02T15:00:00Z", "2026-03-02T10:00:00-05:00", "2026-03-02T20:30:00+05:30")
    records = {Driver().send(record(0, call(2.0), time=time)).quiet().records[0] for time in written}

    assert len(records) == 1


def test_quote_that_is_not_renewed_goes_stale():
    driver = Driver(stale_after_seconds=20).send(record(0, call(2.0), call(1.0, 105)), record(30, call(2.1)))

    assert driver.quiet().snapshots[-1].stale.tolist() == [False, True]


@pytest.fixture(scope="module")
def updates():
    market = MarketSettings(underlyings=2, expiries=3, strikes=12, step_seconds=0.3, activity=0.2)
    moments = list(simulate(market, steps=70))
    # The second underlying often has nothing to say, so that some of its cuts need a record of their own.
    return [each.update for index, each in enumerate(moments) if index % 2 == 0 or index % 6 == 1]


@pytest.mark.parametrize("underlying", ["SIM001", "SIM002"])
def test_replay_gives_the_same_snapshots_through_any_pauses_and_restarts(updates, underlying):
    records = [value for key, value in replay_records(updates) if key == underlying]
    fast, slow = Driver(underlying).send(*records), Driver(underlying)
    for each in records:
        slow.send(each).quiet().restart()

    assert slow.records == fast.records
    book, chains = Book.empty(underlying), {}
    for update in updates:
        if update.underlying == underlying:
            book = book.apply(update)
            chains[book.time] = book.chain()
    last_of_each_second = {time.replace(microsecond=0): time for time in chains}
    assert {snapshot.chain.time for snapshot in fast.snapshots} >= set(last_of_each_second.values())
    for snapshot in fast.snapshots:
        assert_same_quotes(snapshot.chain.quotes, chains[snapshot.chain.time].quotes)
        assert snapshot.chain.spot == chains[snapshot.chain.time].spot


def disorderly_feed():
    generator, records = random.Random(1), []
    for index in range(150):
        seconds = index / 10 + generator.choice([0, 0, 0, 0, -0.7, -100, 500])
        records.append(
            record(seconds, call(generator.choice([1.0, 2.0, -1.0]), generator.randrange(100, 104)))
        )
        if index % 40 == 0:
            records += [part(number, seconds) for number in (1, 2, 3)]
    return records


def test_restart_after_any_record_of_a_disorderly_live_feed_changes_nothing():
    records = disorderly_feed()
    steady, restarted = Driver().send(*records), Driver()
    for each in records:
        restarted.send(each).restart()

    assert steady.rejections.keys() >= {"late", "future_time", "negative_price"}
    assert (restarted.records, restarted.rejections) == (steady.records, steady.rejections)
    assert steady.times == sorted(steady.times)


def test_short_cut_for_routine_records_changes_nothing(monkeypatch):
    crowd = [record(1000 + index * 1e-4, call(1 + index * 1e-4), cut=False) for index in range(600)]
    records = [*disorderly_feed(), *crowd]
    quick, thorough = Driver(), Driver()
    monkeypatch.setattr(thorough.stage, "_is_routine", lambda *_: False)
    for each in records:
        assert quick.stage.save(quick.send(each).state) == thorough.stage.save(thorough.send(each).state)
    assert (quick.records, quick.rejections) == (thorough.records, thorough.rejections)


def test_worker_that_absorbs_runs_of_records_ends_as_one_that_steps_each():
    crowd = [record(1000 + index * 1e-3, call(1 + index * 1e-4)) for index in range(1500)]
    crowd[700:700] = [crowd[699], b"{", record(1000.7, call(2), underlying="OTHER")]
    fetched = [Fetched(offset, b"TEST", each) for offset, each in enumerate([*disorderly_feed(), *crowd])]

    def outcome(absorbs):
        stage, metrics, partition = SnapshotStage(), Metrics({}), Partition(0, 0, 0)
        role = Role(stage, "snapshot", Topic.QUOTES, "snapshot", absorb=stage.absorb if absorbs else None)
        worker = Worker(Service(Settings(), metrics, Event()), role)
        worker.hold([partition])
        worker.receive(partition, fetched)
        turns = 0
        while worker.has_work:
            worker.work(0)
            turns += 1
        lane = partition.lanes["TEST"]
        counts = [
            sample
            for family in metrics.collect()
            for sample in family.samples
            if sample.name in ("volstream_rejections_total", "volstream_step_duration_seconds_count")
        ]
        topics = [each.topic for each in partition.outbox]
        return turns, (
            stage.save(lane.state),
            lane.done,
            lane.replay_from,
            partition.queued_bytes,
            topics,
            counts,
        )

    (few_turns, quick), (turns, thorough) = outcome(True), outcome(False)
    assert quick == thorough
    assert few_turns < turns - 1400


def test_replayable_step_gives_the_same_state_a_year_later():
    live, kinds = Driver(now=at(500)), set()
    for each in disorderly_feed():
        step = live.stage.step(live.state, each, live.now)
        later = live.stage.step(live.state, each, at(365 * 86_400))
        kinds.add((step.replayable, live.stage.save(step.state) == live.stage.save(later.state)))
        live.send(each)
    assert kinds >= {(True, True), (False, False)}
    assert (True, False) not in kinds


def test_step_leaves_the_state_that_it_was_given(updates):
    driver = Driver("SIM001")
    for update in updates[:12]:
        if update.underlying == "SIM001":
            before, saved = driver.state, driver.stage.save(driver.state)
            driver.send(*encode_update(update))
            assert driver.stage.save(before) == saved


def test_records_within_one_interval_do_not_pile_up():
    driver = Driver().send(*(record(index * 1e-4, call(1 + index * 1e-4)) for index in range(3_000)))

    assert len(driver.stage.save(driver.state)) < 150_000
    assert driver.quiet().bids() == {"100C": pytest.approx(1.2999)}


def test_every_damaged_checkpoint_is_refused():
    driver = Driver().send(record(0, call(2.0)), record(1, call(2.1), expiry=EXPIRY))
    saved = driver.stage.save(driver.state)
    flips = np.random.default_rng(0).integers(0, len(saved), 50)
    damaged = [saved[:place] + bytes([saved[place] ^ 1]) + saved[place + 1 :] for place in flips]

    for each in [b"", saved[:-1], saved + b"x", *damaged]:
        with pytest.raises(UnreadableRecord) as raised:
            driver.stage.load(each)
        assert raised.value.reason == Reason.DAMAGED_CHECKPOINT
