"""Quotes a second through the snapshot service, and the time from a quote to its surface."""

import json
import time
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from itertools import groupby

import numpy as np
from kafka import OffsetAndMetadata, TopicPartition

from benchmarks import streaming
from benchmarks.measure import Result, duration
from volstream.calibration.fit import fit_snapshot
from volstream.messages.codec import encode
from volstream.messages.quotes import decode_quotes
from volstream.messages.snapshots import decode_snapshot
from volstream.messages.surfaces import surface_message
from volstream_services.runtime.clients import close_producer, open_producer
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import open_reader

TITLE = "Speed through Kafka"
METHOD = """One broker on loopback, the services as processes, and a simulated market of 30,000 contracts.
Throughput is the wall time to clear a backlog that appears all at once, against a loop that only polls and
calls `json.loads`; each is the best of three turns. A snapshot is the whole book, about 3 MB, however few
quotes changed, so the rows differ in how many share one. Latency runs from the feed stamping a record to a
`read_committed` consumer receiving the surface, for two minutes at five snapshots a second. One tick in sixty
requotes every contract. Its baseline is the same percentile of one warm fit plus three bare hops of the same
payloads: the quotes, and a transaction each for the snapshot and the surface. It leaves out encoding,
decoding, checkpoints, the filter and alerts."""

_RATE = 5
_LATENCY_SECONDS, _SETTLING_SECONDS = 120, 5
_TURNS = 3
_WORKLOADS = (
    {"steps": 30, "activity": 1},
    {"steps": 600, "step_seconds": 0.005},
    {"steps": 200, "step_seconds": 0.02, "record_quotes": 10},
    {"steps": 50, "step_seconds": 0.01, "record_quotes": 1},
    {"steps": 120, "step_seconds": 1},
)


def run():
    with streaming.pipelines() as new_pipeline:
        for workload in _WORKLOADS:
            yield _throughput(new_pipeline, workload)
        with new_pipeline() as pipeline:
            delays = _delays(pipeline)
        with new_pipeline(partitions=1) as pipeline:
            bare = _bare_delays(pipeline)
    for percentile in (50, 99):
        ours, baseline = np.percentile(delays, percentile), np.percentile(bare, percentile)
        row = [
            f"Quote to surface, {percentile}th percentile",
            duration(ours),
            f"{duration(baseline)}, fit and bare hops",
        ]
        target = ("at most 2x", bool(ours <= 2 * baseline)) if percentile == 99 else ()
        yield Result(*row, f"{ours / baseline:.2f}x the time", *target)


def _throughput(new_pipeline, workload):
    records = streaming.quote_records(**workload)
    messages = [decode_quotes(value) for _, value in records]
    quotes, cuts = sum(each.quote_count() for each in messages), sum(bool(each.cut) for each in messages)
    del messages
    ours, bare = np.min([_turn(new_pipeline, records, cuts) for _ in range(_TURNS)], axis=0)
    return Result(
        f"Quotes a second, {quotes / len(records):,.0f} a record and {quotes / cuts:,.0f} a snapshot",
        f"{quotes / ours:,.0f}",
        f"{quotes / bare:,.0f}, consume and parse",
        f"{bare / ours:.2f}x the rate",
        "0.5x",
        bare / ours >= 0.5,
    )


def _turn(new_pipeline, records, cuts):
    with new_pipeline(partitions=1) as pipeline:
        pipeline.start("snapshot").wait_ready()
        with closing(open_reader(pipeline.settings, [Topic.SNAPSHOTS])) as reader:
            released = streaming.release_at_once(pipeline, Topic.QUOTES, records)
            ours = streaming.seconds_until_read(reader, cuts, released)
        return ours, _bare_loop_seconds(pipeline, len(records))


def _bare_loop_seconds(pipeline, count):
    with closing(open_reader(pipeline.settings, [Topic.QUOTES])) as reader:
        started = time.perf_counter()
        while count:
            for batch in reader.poll(timeout_ms=100, max_records=100_000).values():
                for record in batch:
                    json.loads(record.value)
                count -= len(batch)
        return time.perf_counter() - started


def _delays(pipeline):
    for worker in [pipeline.start("snapshot"), pipeline.start("calibrate")]:
        worker.wait_ready()
    streaming.start_feed(pipeline, step=1 / _RATE, interval=1 / _RATE)
    with streaming.arrivals(pipeline) as during:
        during(_SETTLING_SECONDS)
        return [arrival.delay for arrival in during(_LATENCY_SECONDS)]


def _bare_delays(pipeline):
    steps = _RATE * (_SETTLING_SECONDS + _LATENCY_SECONDS)
    market = {"steps": steps, "step_seconds": 1 / _RATE, "interval_seconds": 1 / _RATE}
    records = (value for _, value in streaming.quote_records(**market))
    ticks = [list(tick) for _, tick in groupby(records, lambda value: decode_quotes(value).time)]
    delays, fit = [], None
    with ExitStack() as stack:
        hops = {
            topic: _hop(pipeline, topic, stack) for topic in (Topic.QUOTES, Topic.SNAPSHOTS, Topic.SURFACES)
        }
        for quotes, (_, record) in zip(ticks, streaming.snapshots(**market), strict=True):
            snapshot, _ = decode_snapshot(record)
            started = time.perf_counter()
            fit = fit_snapshot(snapshot, prior=fit)
            fitting = time.perf_counter() - started
            payloads = (quotes, [record], [encode(surface_message(fit, datetime.now(UTC)))])
            delays.append(
                fitting + sum(hop(values) for hop, values in zip(hops.values(), payloads, strict=True))
            )
    return delays[_RATE * _SETTLING_SECONDS :]


def _hop(pipeline, topic, stack):
    """A function that times records from their producer to a waiting consumer."""
    name, transactional = pipeline.settings.topic(topic), topic is not Topic.QUOTES
    reader = stack.enter_context(closing(open_reader(pipeline.settings, [topic])))
    producer = open_producer(pipeline.settings, transactional_id=name if transactional else None)
    stack.callback(close_producer, producer)
    if transactional:
        producer.init_transactions()

    def hop(values):
        reader.poll()
        started = time.perf_counter()
        if transactional:
            producer.begin_transaction()
        for value in values:
            producer.send(name, value, b"SIM")
        if transactional:
            producer.send_offsets_to_transaction(
                {TopicPartition(name, 0): OffsetAndMetadata(0, "", -1)}, name
            )
            producer.commit_transaction()
        return streaming.seconds_until_read(reader, len(values), started)

    return hop
