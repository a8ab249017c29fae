"""Economy on real Kafka: kills, switches between the modes, overload and the dashboard's quotes."""

from contextlib import closing
from functools import cache

import pytest

from tests.support.economy import run_stages
from tests.support.soak import COMPARED, by_underlying
from volstream.market.book import Book
from volstream.messages.codec import decode
from volstream.messages.surfaces import SurfaceMessage
from volstream_services.dashboard.snapshots import SnapshotFinder
from volstream_services.feed.records import replay_records
from volstream_services.feed.simulator import MarketSettings, simulate
from volstream_services.runtime.stage import Topic

GROUPS = ("snapshot", "calibrate.lvg")


@cache
def updates():
    settings = MarketSettings(underlyings=3, expiries=3, strikes=12, share=True, mispricings=0.7, seed=5)
    return [moment.update for moment in simulate(settings, 36)]


def send(pipeline, first, end):
    pipeline.send_all(Topic.QUOTES, list(replay_records(updates()[3 * first : 3 * end])))


def gist(messages):
    """Last digits differ between a process that compiled the kernels and one that loaded them."""
    names = ("time", "fitted_at", "trusted", "id", "state", "edge", "variance", "entropy_weight")
    return {
        (underlying, place, name): message.get(name)
        for underlying, own in by_underlying(messages).items()
        for place, message in enumerate(own)
        for name in names
    }


def test_kills_change_no_message_and_the_dashboard_rebuilds_the_quotes(pipeline):
    pipeline.configure(economy=True, skip=False, session_timeout_seconds=2)
    for first, end in ((0, 17), (17, 36)):
        workers = [pipeline.start("snapshot"), pipeline.start("calibrate")]
        send(pipeline, first, end)
        expected = run_stages(updates()[: 3 * end], economy=True)
        pipeline.read(Topic.CHANGES, 3 * end)
        for topic in COMPARED:
            pipeline.read(topic, len(expected.records[topic]))
        for worker in workers:
            assert worker.value("volstream_rejections_total", reason="damaged_checkpoint") == 0
            worker.kill()
    for topic in COMPARED:
        wanted = gist(expected.messages(topic))
        close = {key: pytest.approx(x, rel=1e-4) for key, x in wanted.items() if isinstance(x, float)}
        assert gist(pipeline.messages(topic)) == wanted | close
    assert len(pipeline.read(Topic.CHANGES)) == len(updates())
    assert len(pipeline.read(Topic.STATE)) < len(updates()) / 3

    surfaces = [decode(SurfaceMessage, x.value) for x in pipeline.read(Topic.SURFACES) if x.key == b"SIM002"]
    with closing(SnapshotFinder(pipeline.settings)) as finder:
        for surface in (*surfaces[-3:], surfaces[1]):
            book = Book.empty("SIM002")
            for update in (x for x in updates() if x.underlying == "SIM002" and x.time <= surface.time):
                book = book.apply(update)
            assert finder.find(surface).chain.quotes.equals(book.quotes)


def test_switch_there_and_back_loses_no_alert_and_repeats_no_surface(pipeline):
    pipeline.configure(skip=False, session_timeout_seconds=2)
    for economy, first, end in ((False, 0, 10), (True, 10, 26), (False, 26, 36)):
        workers = [pipeline.start(each, economy=economy) for each in ("snapshot", "calibrate")]
        send(pipeline, first, end)
        pipeline.wait_until_idle(*GROUPS, economy=economy)
        for worker in workers:
            assert worker.value("volstream_rejections_total", reason="damaged_checkpoint") == 0
            worker.kill()
    seconds = sorted({each.time for each in updates()})
    for name in ("SIM001", "SIM002", "SIM003"):
        own = [
            decode(SurfaceMessage, x.value) for x in pipeline.read(Topic.SURFACES) if x.key == name.encode()
        ]
        times = [each.time for each in own]
        assert times == sorted(set(times))
        assert (times[:11], times[-10:]) == (seconds[:11], seconds[-10:])
        assert all(each.quality.warm for each in own[1:])
        assert {bool(each.heartbeat_seconds) for each in own[10:-10]} == {True}
    opened, lives = {}, set()
    for alert in pipeline.messages(Topic.ALERTS):
        assert (alert["id"] in opened) == (alert["state"] != "open")
        opened.setdefault(alert["id"], alert)
        if alert["state"] == "close":
            lives.add(opened.pop(alert["id"])["time"])
    steady = run_stages(updates(), economy=False).messages(Topic.ALERTS)
    closed = {each["id"] for each in steady if each["state"] == "close"}
    assert lives
    assert len(opened) == len({each["id"] for each in steady} - closed)
    assert not pipeline.read(Topic.DEAD_LETTER)


def test_calibrator_that_is_behind_takes_in_every_change_and_fits_the_named_first(pipeline):
    pipeline.configure(economy=True, partitions=1, first_underlyings="SIM003")
    run = run_stages(updates(), economy=True, use_filter=False)
    pipeline.send_all(
        Topic.CHANGES, zip([x.underlying for x in updates()], run.records[Topic.CHANGES], strict=True)
    )
    worker = pipeline.start("calibrate")
    surfaces = pipeline.messages(Topic.SURFACES, 3)
    assert [each["underlying"] for each in surfaces] == ["SIM003", "SIM001", "SIM002"]
    assert {decode(SurfaceMessage, x.value).time for x in pipeline.read(Topic.SURFACES)} == {
        updates()[-1].time
    }
    assert worker.value("volstream_rejections_total", reason="skipped") == len(updates()) - 3
