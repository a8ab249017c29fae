"""Input that is all bad, or far larger than it looks, and a worker that is restarted under its own name."""

import sys
import time
from pathlib import Path

import pytest
from kafka import TopicPartition

from tests.support.pipeline import assert_accounts_add_up
from tests.support.toy import TOY, numbered
from tests.support.waiting import wait_until
from volstream_services.runtime.clients import close_producer, open_producer
from volstream_services.runtime.stage import Topic

MEBIBYTE = 2**20


def test_flood_of_bad_records_gives_a_few_lines_with_counts_and_fails_readiness(pipeline):
    worker = pipeline.start(command=TOY, unproductive_seconds=1).wait_ready()
    pipeline.send_all(Topic.QUOTES, [(None, b"{}")] * 2000)
    sent = [2000]

    def is_unready():
        pipeline.send(Topic.QUOTES, None, b"{}")
        sent[0] += 1
        return worker.get("/ready")[0] == 503 and worker.value("volstream_ready") == 0

    wait_until(is_unready, "readiness to fail")
    pipeline.send(Topic.QUOTES, "A", {"n": 1})
    pipeline.read(Topic.DEAD_LETTER, sent[0])
    worker.wait_ready()
    assert_accounts_add_up(worker)
    assert worker.value("volstream_record_outcomes_total", outcome="wrong_key") == sent[0]

    worker.stop()
    lines, sums = worker.events("dead letter"), worker.events("dead letter, and more like it")
    assert len(lines) + len(sums) < 20
    assert len(lines) + sum(each["count"] for each in sums) == sent[0]


def test_records_that_retention_takes_from_under_a_running_worker_are_counted(pipeline):
    pipeline.configure(partitions=1, session_timeout_seconds=120, poll_interval_seconds=240)
    worker = pipeline.start(command=TOY)
    pipeline.send(Topic.QUOTES, "A", {"n": 0})
    pipeline.read(Topic.SURFACES, 1)
    worker.freeze()
    for number in range(1, 21):  # one by one, as the fetch that was waiting takes the first
        pipeline.send(Topic.QUOTES, "A", {"n": number})
    pipeline.admin.delete_records({TopicPartition(pipeline.settings.topic(Topic.QUOTES), 0): 20})
    worker.thaw()

    wait_until(lambda: pipeline.messages(Topic.SURFACES)[-1]["n"] == 20, "the last record")
    unread = worker.value("volstream_rejections_total", reason="unread")
    assert unread > 0 and unread + len(pipeline.read(Topic.SURFACES)) == 21


def peak_bytes(process):
    with Path(f"/proc/{process.pid}/status").open() as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith("VmHWM"))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_record_that_expands_to_300_mib_is_refused_within_the_limit(pipeline):
    pipeline.configure(partitions=1)
    worker = pipeline.start(command=TOY)
    pipeline.send(Topic.QUOTES, "A", {"n": 1})
    pipeline.read(Topic.SURFACES, 1)
    before = peak_bytes(worker)
    producer = open_producer(pipeline.settings, compression_type="gzip", max_request_size=400 * MEBIBYTE)
    for value in (bytes(300 * MEBIBYTE), b'{"n": 2}' + b" " * 1000):
        producer.send(pipeline.settings.topic(Topic.QUOTES), value, b"A").get(timeout=120)
    close_producer(producer)

    assert [each["n"] for each in pipeline.messages(Topic.SURFACES, 2)] == [1, 2]
    (letter,) = pipeline.messages(Topic.DEAD_LETTER, 1)
    assert (letter["underlying"], letter["reason"]) == ("A", "record_too_large")
    assert peak_bytes(worker) - before < 100 * MEBIBYTE


def test_worker_restarted_under_its_instance_id_does_not_wait_out_its_session(pipeline):
    pipeline.configure(instance_id="worker-0", session_timeout_seconds=1200)
    first = pipeline.start(command=TOY)
    pipeline.send_all(Topic.QUOTES, numbered("A", [1]))
    pipeline.read(Topic.SURFACES, 1)
    first.kill()

    started = time.monotonic()
    pipeline.start(command=TOY)
    pipeline.send_all(Topic.QUOTES, numbered("A", [2]))
    assert [each["n"] for each in pipeline.messages(Topic.SURFACES, 2)] == [1, 2]
    assert time.monotonic() - started < pipeline.settings.poll_interval_seconds
