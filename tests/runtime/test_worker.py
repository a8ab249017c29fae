"""The runner's book-keeping, which needs no broker. What Kafka guarantees is tested in tests/pipeline."""

import json
import threading
import time
from collections import namedtuple

from hypothesis import given
from hypothesis import strategies as st
from prometheus_client import CollectorRegistry, Histogram, generate_latest

from tests.support.toy import toy_role
from volstream.messages.codec import decode
from volstream.messages.dead_letter import DeadLetter
from volstream_services.runtime.metrics import Metrics
from volstream_services.runtime.runner.bookmark import Bookmark
from volstream_services.runtime.runner.holdings import Partition
from volstream_services.runtime.runner.instruments import Instruments
from volstream_services.runtime.runner.worker import Worker
from volstream_services.runtime.service import Service
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic

Fetched = namedtuple("Fetched", "offset key value timestamp headers", defaults=(0, ()))


def new_worker(**settings):
    service = Service(Settings(**settings), Metrics({}), threading.Event())
    worker, partition = Worker(service, toy_role()), Partition(0, 0, 0)
    worker.hold([partition])
    return service, worker, partition


def test_backlog_is_not_taken_for_a_quiet_market():
    _, worker, partition = new_worker()
    worker.receive(partition, [Fetched(0, b"A", b'{"n": 1, "hold": true}')])
    worker.work(1)
    partition.note_end(2, time.time() + 60)
    worker.mark_quiet_lanes()
    assert not worker.has_work

    # That end is reached, although the partition has grown again meanwhile.
    worker.receive(partition, [Fetched(1, b"B", b'{"n": 1, "hold": true}')])
    partition.note_end(9, time.time() + 61)
    worker.mark_quiet_lanes()
    worker.work(1)
    assert b"A" in {each.key for each in partition.outbox}


def test_keys_that_bring_only_garbage_do_not_keep_their_room():
    _, worker, partition = new_worker(max_underlyings=1)
    for offset, (key, value) in enumerate([(b"X", b"?"), (b"Y", b"?"), (b"A", b'{"n": 1}')]):
        worker.receive(partition, [Fetched(offset, key, value)])
        worker.work(1)
    assert list(partition.lanes) == ["A"]


def test_gauge_goes_when_it_is_no_longer_set_while_the_age_stays():
    service, worker, partition = new_worker(gauge_lifetime_seconds=100)
    instruments = Instruments(service, toy_role(), worker)
    worker.receive(partition, [Fetched(0, b"A", b'{"n": 1}')])
    worker.work(1)
    before = {family.name for family in instruments.collect()}
    partition.lanes["A"].gauges = {"last_number": (1, time.time() - 101)}
    assert before - {family.name for family in instruments.collect()} == {"volstream_last_number"}


@given(st.none() | st.binary(max_size=300), st.binary(max_size=50), st.integers(1, 200))
def test_any_garbage_gives_one_readable_dead_letter_that_fits_in_a_record(key, piece, copies):
    _, worker, partition = new_worker(max_record_bytes=16_384)
    value = b"?" + piece * copies
    worker.receive(partition, [Fetched(0, key, value)])
    worker.work(1)
    (outgoing,) = partition.outbox
    letter = decode(DeadLetter, outgoing.value)
    assert (outgoing.topic, letter.size, letter.record_bytes()) == (
        Topic.DEAD_LETTER,
        len(value),
        value[:2048],
    )
    assert len(outgoing.value) <= 16_384


@given(st.sets(st.integers(0, 2**62)))
def test_bookmark_gives_back_its_offsets(offsets):
    assert decode(Bookmark, Bookmark.of(0, 0, offsets).model_dump_json().encode()).offsets == sorted(offsets)


def test_checkpoint_waits_only_for_replayable_steps_that_lie_before_the_resume_offset():
    _, worker, partition = new_worker()
    orders = [("A", True), ("B", False), ("C", True), ("C", True), ("D", True)]
    for name in "ABCD":
        worker.receive(partition, [Fetched(partition.next_offset, name.encode(), b'{"n": 0}')])
    worker.work(1)
    for lane in partition.lanes.values():
        lane.unsaved, lane.replay_from = False, None
    for offset, (name, replayable) in enumerate(orders, 4):
        record = json.dumps({"n": 1, "replayable": replayable}).encode()
        worker.receive(partition, [Fetched(offset, name.encode(), record)])
    for _ in "ABCD":  # C's second record is left, and D's has overtaken it
        worker.work(0)

    def due(every):
        partition.call_in_checkpoints(time.time() if every else 0)
        return "".join(name for name, lane in partition.lanes.items() if lane.unsaved)

    assert (due(every=False), partition.replay_from, due(every=True)) == ("BD", 4, "ABCD")


def test_bookmark_has_version_2_only_when_records_need_stepping_again():
    assert Bookmark.of(2, 9, [4, 3]).version == 1
    assert Bookmark.of(2, 9, [4, 3], replay_from=0).version == 2


def test_histogram_gives_the_samples_of_the_client_library():
    ours, theirs = Metrics({}), CollectorRegistry()
    histogram = ours.histogram("step", "One step")
    edges = [float(x.labels["le"]) for x in next(histogram.collect()).samples if "le" in x.labels]
    peer = Histogram("volstream_step_seconds", "One step", buckets=edges, registry=theirs)
    for seconds in (0, 0.001, 0.0011, 0.3, 1, 1e4):
        histogram.observe(seconds)
        peer.observe(seconds)
    assert set(generate_latest(theirs).splitlines()) <= set(generate_latest(ours).splitlines())
