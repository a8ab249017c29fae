"""An operator's mistakes, against the real services. They share one pair of workers, and come in order."""

import json
import time
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from kafka import OffsetAndMetadata, TopicPartition

from tests.support.dashboard import Dashboard
from tests.support.pipeline import Pipeline, assert_accounts_add_up, make_again
from tests.support.waiting import wait_until
from volstream.messages.quotes import encode_update
from volstream_services.client import RetiredSurface, latest_surface, open_alerts
from volstream_services.feed.simulator import MarketSettings, simulate
from volstream_services.runtime.clients import open_consumer
from volstream_services.runtime.runner.ownership import home_partition
from volstream_services.runtime.stage import Topic


class Desk:
    def __init__(self, pipeline):
        self.pipeline, self.at = pipeline, pipeline.settings.model_dump(include={"bootstrap", "topic_prefix"})
        self.snapshot, self.calibrate = pipeline.start("snapshot"), pipeline.start("calibrate")
        self.dashboard = Dashboard(pipeline)
        self.snapshot.wait_ready()
        self.calibrate.wait_ready()

    def quote(self, name, ahead=0, replayed=False, simulated=False, **options):
        """A whole market, with one put far too dear. Returns its time."""
        start = datetime.now(UTC) + timedelta(seconds=ahead)
        (moment,) = simulate(MarketSettings(expiries=3, strikes=15, mispricings=0, start=start), 1)
        quotes = moment.update.quotes
        rich = 3.0 * (quotes.strike == sorted(quotes.strike[quotes.expiry == quotes.expiry[-1]])[12])
        rich *= moment.update.spot / 100 * ~quotes.is_call * (quotes.expiry == quotes.expiry[-1])
        update = replace(
            moment.update,
            underlying=name,
            quotes=replace(quotes, bid=quotes.bid + rich, ask=quotes.ask + rich),
            terms=replace(moment.update.terms, simulated=simulated),
        )
        (record,) = encode_update(update, cut=True, replayed=replayed)
        self.pipeline.send(Topic.QUOTES, name, record, **options)
        return update.time

    def times(self, name):
        """Of each of its surfaces; None for a tombstone."""
        records = (each for each in self.pipeline.read(Topic.SURFACES) if each.key == name.encode())
        return [each.value and datetime.fromisoformat(json.loads(each.value)["time"]) for each in records]

    def fit(self, name, **options):
        when = self.quote(name, **options)
        wait_until(lambda: when in self.times(name), f"a surface of {name}")
        return when

    def open(self, name):
        states = {
            x["id"]: x["state"] for x in self.pipeline.messages(Topic.ALERTS) if x["underlying"] == name
        }
        return {each for each, state in states.items() if state != "close"}

    def with_alerts(self, name, **options):
        when = self.fit(name, **options)
        return when, wait_until(lambda: self.open(name), "an alert")

    def status_code(self, name, **query):
        return self.dashboard.get(f"/api/surfaces/{name}", **query).status_code


@pytest.fixture(scope="module")
def desk(broker, tmp_path_factory):
    settings = {"calibrate__alerts__persistence_seconds": 0, "calibrate__use_filter": False}
    with Pipeline(broker.bootstrap, tmp_path_factory.mktemp("desk"), **settings) as pipeline:
        yield Desk(pipeline)


def test_records_from_the_future_or_a_simulation_cannot_take_over_a_live_book(desk):
    first = desk.fit("LIVE")
    desk.quote("LIVE", ahead=1500, replayed=True)
    desk.quote("LIVE", ahead=1500)
    desk.quote("LIVE", ahead=1501)
    desk.quote("LIVE", replayed=True, simulated=True)
    last = desk.fit("LIVE")

    assert desk.times("LIVE") == [first, last]
    assert desk.snapshot.value("volstream_recent_refusals", underlying="LIVE", reason="future_time") == 3
    assert desk.snapshot.value("volstream_recent_refusals", underlying="LIVE", reason="live_book") == 1


def test_surface_from_the_future_is_refused_and_gives_way_to_quotes_of_the_present(desk):
    future, alerts = desk.with_alerts("EARLY", ahead=14_400, replayed=True)
    wait_until(lambda: desk.status_code("EARLY") == 200, "the dashboard")
    assert desk.status_code("EARLY", max_age_seconds=5) == 503
    expiry = (future + timedelta(days=9)).isoformat()
    prices = desk.dashboard.get("/api/prices/EARLY", expiry=expiry, strike=100).json()
    assert (prices["trusted"], prices["distrust"]) == (False, "future_time")
    assert desk.calibrate.value("volstream_event_delay_seconds", underlying="EARLY") < -14_000

    present = desk.fit("EARLY")
    assert desk.times("EARLY") == [future, None, present]
    assert not alerts & desk.open("EARLY")


def test_retire_closes_alerts_leaves_a_tombstone_and_lets_old_quotes_play_again(desk):
    first, _ = desk.with_alerts("GONE", ahead=-86_400, replayed=True)
    assert desk.pipeline.run("retire", "GONE").stdout == "retired GONE under lvg\n"

    assert open_alerts("GONE", **desk.at) == []
    with pytest.raises(RetiredSurface):
        latest_surface("GONE", **desk.at)
    wait_until(lambda: desk.status_code("GONE") == 404, "the dashboard to drop it")
    assert "GONE" not in desk.dashboard.get("/api/surfaces").text
    assert "GONE" not in desk.snapshot.label_values("volstream_snapshot_age_seconds", "underlying")

    earlier = desk.fit("GONE", ahead=-2 * 86_400, replayed=True)
    assert desk.times("GONE") == [first, None, earlier]
    wait_until(lambda: desk.status_code("GONE") == 200, "the dashboard to show it again")


def test_underlying_sent_to_two_partitions_has_one_owner(desk):
    home = home_partition(b"TWICE", 2)
    owned = []
    for _ in range(3):
        owned.append(desk.fit("TWICE", partition=home))
        desk.quote("TWICE", partition=1 - home)
    refused = {"underlying": "TWICE", "reason": "not_owner"}
    wait_until(lambda: desk.calibrate.value("volstream_recent_refusals", **refused) == 3, "the count")

    assert desk.times("TWICE") == owned
    assert "two partitions" in desk.calibrate.events("not from its owner")[0]["cause"]


@pytest.mark.parametrize(("topic", "service"), [(Topic.QUOTES, "snapshot"), (Topic.SNAPSHOTS, "calibrate")])
def test_topic_made_again_under_a_paused_worker_is_noticed_and_work_goes_on(desk, topic, service):
    worker, name = getattr(desk, service), f"AGAIN-{service}"
    _, alerts = desk.with_alerts(name)
    worker.freeze()
    make_again(desk.pipeline, topic)
    worker.thaw()
    desk.fit(name)

    assert worker.events("the topic's offsets have gone back; reading it from its start")
    assert worker.value("volstream_rejections_total", reason="rewound") > 0
    assert desk.open(name) == alerts  # its state was kept
    for each in (desk.snapshot, desk.calibrate):
        assert_accounts_add_up(each)


def test_added_partitions_close_the_alerts_of_an_underlying_that_moves(desk):
    name = next(x for x in map("M{}".format, range(99)) if home_partition(x.encode(), 3) == 2)
    _, alerts = desk.with_alerts(name)
    desk.pipeline.admin.create_partitions({desk.pipeline.settings.topic(Topic.SNAPSHOTS): 3})
    wait_until(lambda: not desk.open(name), "its alerts to close")
    wait_until(lambda: desk.quote(name) and len(desk.times(name)) > 1, "a new surface", every=0.5)

    assert desk.times(name) == sorted(desk.times(name))
    closes = [x["id"] for x in desk.pipeline.messages(Topic.ALERTS) if x["state"] == "close"]
    assert alerts <= set(closes) and len(closes) == len(set(closes))


def test_stopped_model_is_retired_by_the_command_and_a_reset_one_closes_its_alerts_and_then_forgets(desk):
    desk.with_alerts("STOPPED")
    desk.fit("RESET")
    last, _ = desk.with_alerts("RESET")
    assert desk.calibrate.stop() == 0
    assert "no calibrator running" in desk.pipeline.run("retire", "STOPPED", "--model", "lvg").stdout
    assert (desk.open("STOPPED"), desk.times("STOPPED")[-1]) == (set(), None)

    settings, before = desk.pipeline.settings, desk.times("RESET")
    with closing(open_consumer(settings, group_id=f"{settings.topic_prefix}calibrate.lvg")) as consumer:
        name = settings.topic(Topic.SNAPSHOTS)
        starts = [TopicPartition(name, number) for number in consumer.partitions_for_topic(name)]
        consumer.commit(dict.fromkeys(starts, OffsetAndMetadata(0, "", -1)))
    started = time.time()
    desk.pipeline.start("calibrate", "--no-skip", forget_after_seconds=3)
    wait_until(lambda: desk.times("RESET")[-1] is None, "it to be forgotten")

    assert set(desk.times("RESET")[len(before) : -1]) <= {last}
    assert not desk.open("RESET") and time.time() - started > 3
    wait_until(lambda: desk.status_code("RESET") == 404, "the dashboard to drop it")
