import gc
import threading
import time
from datetime import UTC, datetime, timedelta

import pytest
from kafka.errors import KafkaTimeoutError

from tests.support.surfaces import alert_json, now, small_fit, status_json, surface_json
from tests.support.waiting import PATIENCE_SECONDS, wait_until
from volstream.errors import InputError, VolstreamError
from volstream.market.clock import rfc3339
from volstream_services.client import (
    RetiredSurface,
    StaleSurface,
    latest_surface,
    open_alerts,
    subscribe_alerts,
    subscribe_surfaces,
)
from volstream_services.client.history import Seeker
from volstream_services.runtime.processes import free_port
from volstream_services.runtime.stage import Topic


@pytest.fixture
def at(pipeline):
    pipeline.configure(partitions=1)
    return pipeline.settings.model_dump(
        include={"bootstrap", "topic_prefix", "partitions", "startup_timeout_seconds"}
    )


def send(pipeline, *spots, name="A", **fields):
    pipeline.send_all(Topic.SURFACES, [(name, surface_json(name, spot=spot, **fields)) for spot in spots])


def test_subscription_starts_from_the_latest_of_each_then_follows_and_skips_a_backlog(pipeline, at):
    send(pipeline, 7, name="QUIET")
    send(pipeline, *range(1, 30))
    pipeline.send(Topic.SURFACES, "A@bs", surface_json("A", model="bs"))
    pipeline.send_all(Topic.SURFACES, [("A", b"\xff{"), ("A", b""), ("A", surface_json("A", parameters={}))])
    with subscribe_surfaces(**at) as updates:
        first = {each.underlying: each.surface for each in (next(updates), next(updates))}
        assert {name: each.spot for name, each in first.items()} == {"QUIET": 7, "A": 29}
        assert updates.unreadable == 3 and updates.poll(0.2) is None
        expiry = first["A"].expiries[1]
        assert first["A"].price(expiry, 101, "C") == small_fit().surface.price(expiry, 101, "C")

        send(pipeline, 30)
        assert next(updates).surface.spot == 30
        send(pipeline, *range(31, 90))
        time.sleep(0.6)  # the caller is busy
        assert next(updates).surface.spot == 89
        send(pipeline, 90)
        assert updates.latest("A").message.spot == 90
    for call in (updates.poll, lambda: updates.latest("A")):
        with pytest.raises(InputError, match="is closed"):
            call()


def test_caller_who_is_always_a_little_slow_skips_ahead_too(pipeline, at):
    with subscribe_surfaces(**at) as updates:
        send(pipeline, *range(1, 13), padding=600_000 * "x")  # so that a fetch holds one
        updates._caught_up_at = time.monotonic()  # the time spent sending is not the caller's
        spots = [next(updates).surface.spot]
        while spots[-1] < 12:
            time.sleep(0.2)
            spots.append(next(updates).surface.spot)
    assert len(spots) < 8


def test_poll_waits_a_second_at_most_for_a_lost_broker_to_say_where_the_topic_ends(pipeline, at, monkeypatch):
    def time_out(_, milliseconds):
        waits.append(milliseconds)
        raise KafkaTimeoutError

    waits = []
    monkeypatch.setattr("volstream_services.client.surfaces._BEHIND_SECONDS", 0)
    with subscribe_surfaces(**at) as updates:
        monkeypatch.setattr(updates._reader, "end_offsets", time_out)
        assert updates.poll(0) is None and waits == [1000]


def test_history_is_not_read_when_the_status_topic_lists_the_underlyings(pipeline, at, monkeypatch):
    send(pipeline, *range(1, 101))
    send(pipeline, 5, name="B")
    pipeline.send_all(Topic.STATUS, [(name, status_json(name)) for name in "AB"])
    read, counted = Seeker.read, []
    monkeypatch.setattr(Seeker, "read", lambda *given: (counted.append(x) or x for x in read(*given)))
    assert latest_surface("A", **at).surface.spot == 100
    assert len(counted) < 10


def test_guard_raises_for_old_quotes_and_once_for_silence_and_iteration_goes_on(pipeline, at):
    send(pipeline, 1)
    with pytest.raises(StaleSurface, match=r"'A' is [\d,.]+ s old, and the limit is 600 s") as raised:
        latest_surface("A", max_age_seconds=600, **at)
    assert raised.value.update.surface.spot == 1
    assert latest_surface("A", max_age_seconds=600, age_from="made_at", **at).surface.spot == 1

    with subscribe_surfaces(["A", "MISSING"], max_age_seconds=1, age_from="made_at", **at) as updates:
        silent = []
        while len(silent) < 2:
            try:
                assert updates.poll(PATIENCE_SECONDS)
            except StaleSurface as error:
                silent.append((error.underlying, error.update is None))
        assert sorted(silent) == [("A", False), ("MISSING", True)] and updates.poll(0.3) is None
        send(pipeline, 2, made_at=rfc3339(datetime.now(UTC) + timedelta(seconds=4)))
        assert next(updates).surface.spot == 2
        send(pipeline, 3, made_at="2999-01-01T00:00:00Z")
        with pytest.raises(StaleSurface, match="in the future"):
            next(updates)


def test_tombstone_takes_a_surface_back_until_there_is_a_new_one(pipeline, at):
    send(pipeline, 1)
    with subscribe_surfaces(max_age_seconds=1e9, **at) as guarded, subscribe_surfaces(**at) as plain:
        assert next(guarded).surface.spot == next(plain).surface.spot == 1
        pipeline.send(Topic.SURFACES, "A", None)
        for call in (lambda: next(guarded), lambda: plain.latest("A"), lambda: latest_surface("A", **at)):
            with pytest.raises(RetiredSurface, match="'A' has been retired"):
                call()
        assert plain.poll(0.1) is None and plain.retired == {"A"}
        send(pipeline, 2)
        assert next(guarded).surface.spot == next(plain).surface.spot == 2
        assert not plain.retired


def test_alerts_start_from_those_open_and_then_follow_each_change(pipeline, at):
    history = [
        alert_json("gone"),
        alert_json("small"),
        alert_json("large"),
        alert_json("gone", "close"),
        alert_json("large", "update", edge=9),
        alert_json("other model", model="svi"),
        b"[]",
    ]
    pipeline.send_all(
        Topic.ALERTS, [("TEST", each) for each in history] + [("B", alert_json("b", underlying="B"))]
    )
    assert [each.id for each in open_alerts(**at)] == ["large", "small", "b"]
    with subscribe_alerts("TEST", **at) as alerts:
        assert [(each.id, each.edge) for each in (next(alerts), next(alerts))] == [("large", 9), ("small", 1)]
        pipeline.send(Topic.ALERTS, "TEST", alert_json("small", "close"))
        assert next(alerts).state == "close" and list(alerts.open) == ["large"] and alerts.unreadable == 1


def test_old_alerts_are_left_out_but_a_late_close_is_not(pipeline, at):
    with subscribe_alerts(max_age_seconds=600, **at) as alerts:
        sent = [
            alert_json("old"),
            alert_json("old", "close"),
            alert_json("new", time=now()),
            alert_json("new", "close"),
        ]
        pipeline.send_all(Topic.ALERTS, [("TEST", each) for each in sent])
        assert [(each.id, each.state) for each in (next(alerts), next(alerts))] == [
            ("new", "open"),
            ("new", "close"),
        ]
    pipeline.send_all(Topic.ALERTS, [("TEST", alert_json("a")), ("TEST", alert_json("b", time=now()))])
    assert [each.id for each in open_alerts(max_age_seconds=600, **at)] == ["b"]


def test_leaving_a_loop_leaves_no_thread(pipeline, at):
    send(pipeline, 1)
    before = set(threading.enumerate())
    for _ in subscribe_surfaces(**at):
        assert set(threading.enumerate()) - before
        break
    wait_until(
        lambda: gc.collect() >= 0 and set(threading.enumerate()) <= before,
        "the consumer's threads to end",
        seconds=20,
    )


def test_mistakes_are_named(at):
    with pytest.raises(StaleSurface, match="no lvg surface of 'SPY'"):
        latest_surface("SPY", **at)
    for options in ({"model": "nope"}, {"max_age_seconds": 0}, {"age_from": "wall"}, {"bootstrp": "x"}):
        with pytest.raises(InputError):
            subscribe_surfaces(**options, **at)
    with pytest.raises(VolstreamError, match="cannot connect to Kafka"):
        subscribe_alerts(bootstrap=f"127.0.0.1:{free_port()}", startup_timeout_seconds=1)
