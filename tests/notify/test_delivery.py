"""volstream notify as a process, between real Kafka and receivers on loopback."""

import threading
from itertools import pairwise

from tests.support.surfaces import alert_json
from tests.support.waiting import wait_until
from tests.support.webhooks import SECRET, receiving
from volstream_services.runtime.stage import Topic

QUICK = {"batch_seconds": 0, "requests_per_minute": 6000}


def start(pipeline, **webhooks):
    values = {f"notify__{name}__{key}": x for name, each in webhooks.items() for key, x in each.items()}
    return pipeline.start("notify", session_timeout_seconds=3, log_level="debug", **values).wait_ready()


def send(pipeline, *alerts):
    pipeline.send_all(Topic.ALERTS, [("TEST", each) for each in alerts])


def test_dead_receiver_delays_no_other_and_gets_everything_after_a_kill(pipeline, receiver):
    send(pipeline, alert_json("history"))
    awake = threading.Event()
    with receiving() as dead:
        dead.answer = lambda _: (503, {}) if awake.wait() else None
        webhooks = {"live": QUICK | {"url": receiver.url}, "dead": QUICK | {"url": dead.url}}
        first = start(pipeline, **webhooks)
        send(pipeline, alert_json("a"), b"not JSON", alert_json("junk", doubt="dead_quote"))
        wait_until(lambda: dead.requests, "a request to hang")
        send(pipeline, alert_json("b"))
        wait_until(lambda: len(receiver.taken()) == 2, "the live receiver's alerts")
        wait_until(lambda: first.value("volstream_webhook_delay_seconds", webhook="dead") > 0, "a delay")
        assert first.value("volstream_webhook_alerts_total", webhook="live", result="filtered") == 1
        awake.set()
        wait_until(lambda: len(dead.requests) > 1, "another try")
        assert SECRET not in first.log() + first.get("/metrics")[1]
        assert "status 503" in first.log()
        first.kill()

        # The close is owed though it would not pass the filter, and though another process saw the open.
        send(pipeline, *(alert_json(name, "close", doubt="dead_quote") for name in ("junk", "a")))
        dead.answer = lambda _: (200, {})
        second = start(pipeline, **webhooks)
        wait_until(lambda: all(("a", "close") in each.taken() for each in (dead, receiver)), "the close")
        assert dead.taken() == receiver.taken() == [("a", "open"), ("b", "open"), ("a", "close")]
        assert second.stop() == 0


def test_batches_keep_to_the_rate_limit_and_retry_after_and_pass_over_one_bad_alert(pipeline, receiver):
    def answer(request):
        if len(receiver.requests) == 1:
            return 429, {"Retry-After": "2"}
        return (400 if any(alert["id"] == "5" for alert in request.body["alerts"]) else 200), {}

    receiver.answer = answer
    webhook = {"url": receiver.url, "batch_size": 4, "batch_seconds": 1, "requests_per_minute": 600}
    service = start(pipeline, desk=webhook | {"authorization": "Bearer abc"})
    send(pipeline, *(alert_json(str(number)) for number in range(10)))
    wait_until(lambda: len(receiver.taken()) == 9, "all but the refused alert")

    gaps = [later.at - earlier.at for earlier, later in pairwise(receiver.requests)]
    assert gaps[0] >= 2 and min(gaps) >= 0.1
    assert [name for name, _ in receiver.taken()] == list("012346789")
    assert max(len(each.body["alerts"]) for each in receiver.requests) == 4
    assert receiver.requests[0].headers["Authorization"] == "Bearer abc"
    assert service.value("volstream_webhook_alerts_total", result="refused") == 1
    assert service.value("volstream_webhook_requests_total", result="throttled") == 1
    assert [each["id"] for each in service.events("the receiver refused an alert")] == ["5"]
