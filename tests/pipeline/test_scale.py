"""Many underlyings, many expiries and several models, with the real stages. Speeds are in benchmarks/."""

from datetime import UTC, datetime, timedelta
from itertools import islice

from tests.support.waiting import wait_until
from volstream.market.clock import rfc3339
from volstream_services.feed.records import replay_records
from volstream_services.feed.simulator import MarketSettings, simulate
from volstream_services.runtime.stage import Topic

START = datetime(2026, 1, 5, 15, tzinfo=UTC)


def quotes(steps, **market):
    settings = MarketSettings(**{"expiries": 3, "strikes": 15, "start": START, **market})
    return replay_records(moment.update for moment in simulate(settings, steps))


def latest_times(pipeline):
    return {message["underlying"]: message["time"] for message in pipeline.messages(Topic.SURFACES)}


def test_hundred_underlyings_on_eight_partitions_all_reach_their_newest_surface_by_skipping(pipeline):
    pipeline.configure(partitions=8)
    pipeline.start("snapshot")
    workers = [pipeline.start("calibrate") for _ in range(2)]
    wait_until(lambda: [len(each.partitions()) for each in workers] == [4, 4], "four partitions each")
    pipeline.send_all(Topic.QUOTES, quotes(10, underlyings=100))

    newest = {f"SIM{number:03}": rfc3339(START + timedelta(seconds=9)) for number in range(1, 101)}
    wait_until(lambda: latest_times(pipeline) == newest, "every underlying's last surface", every=0.5)
    held = [each.label_values("volstream_surface_age_seconds", "underlying") for each in workers]
    assert all(held)
    assert held[0] ^ held[1] == set(newest)
    skipped = sum(each.value("volstream_rejections_total", reason="skipped") for each in workers)
    surfaces = pipeline.messages(Topic.SURFACES)
    assert skipped >= 1000 - len(surfaces) > 0
    for name in newest:
        times = [each["time"] for each in surfaces if each["underlying"] == name]
        assert times == sorted(set(times))


def test_series_stay_flat_over_a_hundred_days_of_daily_expiries(pipeline):
    workers = [pipeline.start("snapshot"), pipeline.start("calibrate", "--no-skip")]
    days, series = quotes(100, step_seconds=86_400), []
    for done in (25, 50, 75, 100):
        pipeline.send_all(Topic.QUOTES, islice(days, 25))
        surfaces = pipeline.messages(Topic.SURFACES, done)
        series.append([len(worker.metrics()) for worker in workers])
    assert len({expiry for surface in surfaces for expiry in surface["expiries"]}) > 60
    assert series == series[:1] * 4


def test_model_that_is_held_up_does_not_delay_lvg_and_keeps_to_its_own_keys(pipeline):
    slow = pipeline.start("calibrate", "--model", "ssvi")
    pipeline.start("snapshot")
    pipeline.start("calibrate", "--no-skip")
    slow.wait_ready().freeze()
    pipeline.send_all(Topic.QUOTES, quotes(5))
    assert [record.key for record in pipeline.read(Topic.SURFACES, 5)] == [b"SIM"] * 5

    slow.thaw()
    (other,) = (each for each in pipeline.read(Topic.SURFACES, 6) if each.key != b"SIM")
    assert other.key == b"SIM@ssvi"
    assert [x["time"] for x in pipeline.messages(Topic.SURFACES) if x["model"] == "ssvi"] == [
        "2026-01-05T15:00:04Z"
    ]
    assert {record.key for record in pipeline.read(Topic.STATUS, 2)} == {b"SIM", b"SIM@ssvi"}
    groups = {record.key.decode().split("/")[0] for record in pipeline.read(Topic.STATE)}
    assert {group.rpartition(".")[2] for group in groups} == {"snapshot", "lvg", "ssvi"}
