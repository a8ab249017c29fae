"""What the benchmarks on Kafka share: a broker, simulated quotes, and a reader that notes arrival times."""

import json
import re
import tempfile
import time
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import datetime
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.support.pipeline import Pipeline, local_cluster
from tests.support.waiting import wait_until
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.feed.records import replay_records
from volstream_services.feed.simulator import MarketSettings, simulate
from volstream_services.runtime.clients import close_producer, open_producer
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import open_reader
from volstream_services.runtime.tuning import tune_process
from volstream_services.snapshot.stage import SnapshotStage

SMALL = {"expiries": 6, "strikes": 30}  # a single stock's chain; the simulator's default is the size of SPX


@contextmanager
def pipelines():
    """Yields a maker of pipelines on one new broker. Kernels are compiled first, so no service has to."""
    tune_process()  # baselines run here, and get the same help as the services
    SnapshotStage().warm_up()
    CalibratorStage().warm_up()
    with tempfile.TemporaryDirectory() as folder, local_cluster(Path(folder)) as (node,):
        yield lambda **settings: Pipeline(node.bootstrap, Path(folder), **settings)


def quote_records(steps, interval_seconds=1, record_quotes=None, **market):
    updates = (moment.update for moment in simulate(MarketSettings(**market), steps))
    if record_quotes:
        updates = (piece for update in updates for piece in _pieces(update, record_quotes))
    return list(replay_records(updates, interval_seconds))


def _pieces(update, size):
    if update.full_picture:
        return [update]
    starts = range(0, len(update.quotes), size)
    return [replace(update, quotes=update.quotes.take(slice(start, start + size))) for start in starts]


def snapshots(steps, **market):
    """Keys and records, one at a time, as each is megabytes."""
    stage, states = SnapshotStage(), {}
    for underlying, record in quote_records(steps, **market):
        state = states.get(underlying) or stage.start(underlying)
        step = stage.step(state, record, datetime.now().astimezone())
        states[underlying] = step.state
        yield from ((underlying, output.value) for output in step.outputs)


def start_feed(pipeline, **options):
    return pipeline.start("feed", "simulate", *(f"--{name}={value}" for name, value in options.items()))


def start_group(pipeline, count, *arguments):
    """Returns once every worker has its share of the partitions."""
    workers = [pipeline.start(*arguments).wait_ready()] + [
        pipeline.start(*arguments) for _ in range(count - 1)
    ]
    share = pipeline.settings.partitions // count
    wait_until(lambda: all(len(each.partitions()) == share for each in workers), "the group to settle")
    return workers


def release_at_once(pipeline, topic, records):
    """Sends a backlog in one transaction, so that all of it appears at the instant returned.

    Underlyings are dealt evenly to the partitions, which a hash does only when there are many.
    """
    dealt = dict(zip(sorted({key for key, _ in records}), cycle(range(pipeline.settings.partitions))))
    producer = open_producer(pipeline.settings, transactional_id="backlog", transaction_timeout_ms=600_000)
    producer.init_transactions()
    producer.begin_transaction()
    for key, value in records:
        producer.send(pipeline.settings.topic(topic), value, key.encode(), partition=dealt[key])
    producer.flush()
    producer.commit_transaction()
    released = time.perf_counter()
    close_producer(producer)
    return released


def seconds_until_read(reader, count, since):
    while count > 0:
        count -= sum(map(len, reader.poll(timeout_ms=100).values()))
        assert time.perf_counter() - since < 600, f"{count} records never came"
    return time.perf_counter() - since


class Arrival(NamedTuple):
    underlying: str
    at: float
    quoted_at: float

    @property
    def delay(self):
        return self.at - self.quoted_at


@contextmanager
def arrivals(pipeline):
    """Yields a function that lists the surfaces that a `read_committed` consumer gets in so many seconds."""
    with closing(open_reader(pipeline.settings, [Topic.SURFACES], from_start=False)) as reader:

        def during(seconds):
            found, deadline = [], time.monotonic() + seconds
            while time.monotonic() < deadline:
                batches, now = reader.poll(timeout_ms=50).values(), time.time()
                for message in (json.loads(record.value) for batch in batches for record in batch):
                    quoted_at = datetime.fromisoformat(message["quoted_at"]).timestamp()
                    found.append(Arrival(message["underlying"], now, quoted_at))
            return found

        wait_until(lambda: during(0.5), "the first surface")
        yield during


def resident_bytes(process):
    return psutil.Process(process.pid).memory_info().rss


def peak_bytes(process):
    """Linux keeps the high-water mark. Elsewhere, this is the present size."""
    status = Path(f"/proc/{process.pid}/status")
    if not status.exists():
        return resident_bytes(process)
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text())  # absent once the process has exited
    return 1024 * int(found[1]) if found else 0


def processor_seconds(process):
    return sum(psutil.Process(process.pid).cpu_times()[:2])


def megabytes(size):
    return f"{size / 1e6:.0f} MB"
