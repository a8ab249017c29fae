"""Workers that join, leave, freeze and die."""

import threading
import time
from contextlib import ExitStack

from tests.support.toy import TOY, chained, digests, numbered, toy_role
from tests.support.waiting import wait_until
from volstream_services.runtime.clients import close_producer, open_producer
from volstream_services.runtime.metrics import Metrics
from volstream_services.runtime.runner.member import Member
from volstream_services.runtime.runner.worker import Worker
from volstream_services.runtime.runner.writer import transactional_id
from volstream_services.runtime.service import Service
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import await_topics


def test_step_longer_than_the_poll_interval_and_transaction_timeout_survives_a_second_worker(pipeline):
    pipeline.configure(poll_interval_seconds=5, transaction_timeout_seconds=5)
    first = pipeline.start(command=TOY).wait_ready()
    for partition, key in enumerate("AB"):
        records = [*numbered(key, [0], sleep=8), *numbered(key, [1, 2])]
        pipeline.send_all(Topic.QUOTES, records, partition=partition)
    second = pipeline.start(command=TOY)

    pipeline.read(Topic.SURFACES, 6)
    assert len(first.partitions()) == len(second.partitions()) == 1
    assert (first.stop(), second.stop()) == (0, 0)
    for topic in (Topic.SURFACES, Topic.ALERTS):
        messages = pipeline.messages(topic, 6)
        assert digests(messages, "A") == digests(messages, "B") == chained(range(3))


def test_four_partitions_all_advance_as_a_worker_comes_and_goes_and_series_follow_them(pipeline):
    pipeline.configure(partitions=4)

    def write_to_all(number):
        for partition, key in enumerate("ABCD"):
            pipeline.send(Topic.QUOTES, key, {"n": number}, partition=partition)
        return pipeline.messages(Topic.SURFACES, 4 * (number + 1))

    def held(worker):
        return worker.label_values("volstream_last_number", "underlying")

    first = pipeline.start(command=TOY)
    write_to_all(0)
    assert held(first) == set("ABCD")

    second = pipeline.start(command=TOY)
    wait_until(lambda: len(first.partitions()) == len(second.partitions()) == 2, "two partitions each")
    write_to_all(1)
    assert len(held(first)) == 2
    assert held(first) ^ held(second) == set("ABCD")
    assert first.label_values("volstream_surface_age_seconds", "underlying") == held(first)

    second.stop()
    messages = write_to_all(2)
    assert [digests(messages, key) for key in "ABCD"] == [chained(range(3))] * 4


def test_worker_frozen_past_its_session_publishes_nothing_when_it_wakes(pipeline, tmp_path):
    """The sleeper's own transactional id is never taken over, so only the group's generation can fence it."""
    gate = tmp_path / "gate"
    workers = [pipeline.start(command=TOY) for _ in range(2)]
    wait_until(lambda: [len(each.partitions()) for each in workers] == [1, 1], "a partition each")
    sleeper = next(each for each in workers if each.partitions() == {"1"})
    records = [*numbered("A", [0], gate=str(gate)), *numbered("A", [1])]
    pipeline.send_all(Topic.QUOTES, records, partition=1)
    wait_until((tmp_path / "gate.reached").exists, "the step to begin")
    sleeper.freeze()
    gate.touch()
    pipeline.read(Topic.SURFACES, 2)

    sleeper.thaw()
    wait_until(
        lambda: len(sleeper.events("assigned")) > 1 or sleeper.value("volstream_reconnects_total"), "it"
    )
    wait_until(lambda: [len(each.partitions()) for each in workers] == [1, 1], "it to rejoin")
    pipeline.send(Topic.QUOTES, "A", {"n": 2}, partition=1)
    wait_until(lambda: pipeline.messages(Topic.SURFACES)[-1]["n"] == 2, "the last surface")
    assert digests(pipeline.messages(Topic.SURFACES), "A") == chained(range(3))


def test_successor_aborts_the_open_transaction_of_a_dead_worker_without_waiting_for_it(pipeline):
    pipeline.send(Topic.QUOTES, "A", {"n": 1})
    name = transactional_id(pipeline.settings.topic_prefix + "toy", 1)
    dead = open_producer(pipeline.settings, transactional_id=name, transaction_timeout_ms=900_000)
    dead.init_transactions()
    dead.begin_transaction()
    dead.send(pipeline.settings.topic(Topic.SURFACES), b"half done", b"A").get()
    close_producer(dead)

    pipeline.start(command=TOY)
    assert digests(pipeline.messages(Topic.SURFACES, 1), "A") == chained([1])


def test_partition_added_during_a_long_step_is_taken_up(pipeline):
    """A stepping worker polls with no timeout, so the join always outlasts the poll that began it."""
    pipeline.configure(partitions=1)
    await_topics(pipeline.settings)
    topic = pipeline.settings.topic(Topic.QUOTES)
    worker = Worker(Service(pipeline.settings, Metrics({}), threading.Event()), toy_role())
    with ExitStack() as resources:
        member = Member(pipeline.settings, toy_role(), worker, resources)

        def holds(numbers):
            member._consumer._cluster.request_update()  # which otherwise comes every 30 s
            member.stay()
            return member.assignment and member.assignment.partitions == numbers

        wait_until(lambda: holds({0}), "the first partition", every=0)
        pipeline.admin.create_partitions({topic: 2})
        wait_until(lambda: not holds({0}), "the rebalance")
        time.sleep(0.5)  # lets the join end between two polls
        wait_until(lambda: holds({0, 1}), "the second partition", seconds=60, every=0)
