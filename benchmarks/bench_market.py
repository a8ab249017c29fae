"""The whole US market through the pipeline: processor time, bytes, delay and memory, against the release."""

import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from datetime import UTC, datetime
from itertools import groupby
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks import release, streaming
from benchmarks.measure import Result, duration
from tests.support.data import data_files, data_path
from tests.support.economy import standing_inside
from volstream.messages.quotes import encode_update
from volstream_services.feed.simulator import MarketSettings
from volstream_services.feed.simulator.like import animate, even_sample, read_sample
from volstream_services.runtime.processes import VOLSTREAM
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import open_reader

_SAMPLE, _SETTLING, _SECONDS, _SHORT = 30, 5, 40, 15
_MOST_WAITS = 5

TITLE = "The whole US market"
METHOD = f"""The chains of `us-universe` as `feed simulate --like` animates them: spots move, and a tenth of
the contracts are quoted again each second. A sample is spread evenly over the chains in order of size. It
runs in real time through one broker and one worker of each service, with skipping off, for {_SECONDS} s
after {_SETTLING} s of settling; the release and SPX get {_SHORT} s. Times are the processor time of all
three processes. Bytes are all that the broker added to its logs, quotes included, with no compression.
*Inside* prices each underlying's last published surface, as it stands, against its newest quotes every
third second. Delay runs from sending a record to a `read_committed` consumer having its surface. For the
take-over, a calibrator that has fitted every chain is killed while another stands by, and the time runs
until that one publishes a surface."""

_PLACEHOLDER = datetime(2001, 1, 1, tzinfo=UTC)


class Cost(NamedTuple):
    """The first two are for each underlying and second."""

    seconds: np.ndarray  # of `snapshot`, `calibrate` and the broker
    written: float
    memory: float
    delays: list
    surfaces: list


def run():
    market = read_sample(data_path("us-universe/us_2026-07-10.csv.gz"))
    with streaming.pipelines() as new_pipeline:
        small = yield from _sample_rows(new_pipeline, even_sample(market, _SAMPLE))
        yield from _index_rows(new_pipeline)
        yield from _share_rows(new_pipeline, market, small)
        yield from _holding_rows(new_pipeline, market)


def _sample_rows(new_pipeline, chains):
    old = _cost(new_pipeline, chains, _SHORT, is_release=True)
    default, economy = (_cost(new_pipeline, chains, _SECONDS, economy=each) for each in (False, True))
    sample = f"{len(chains)} chains of {np.mean(list(map(len, chains))):.0f} contracts on average"
    yield _less(f"Processor time for each underlying and second, by default; {sample}", default, old, 2.5)
    yield _less("The same with `economy`", economy, old, 6)
    for name, new, target in (("by default", default, None), ("with `economy`", economy, 10)):
        sizes, ratio = (f"{each.written / 1e3:.1f} KB" for each in (new, old)), old.written / new.written
        verdict = (f"{target}x", ratio >= target) if target else ()
        yield Result(f"Bytes for each underlying and second, {name}", *sizes, f"{ratio:.3g}x fewer", *verdict)
    updates = list(animate(chains, MarketSettings(), _SETTLING + _SECONDS))
    standing, refitted = (100 * standing_inside(updates, each.surfaces, 3) for each in (economy, default))
    shares = (
        f"{standing:.2f} %",
        f"{refitted:.2f} %, refitting everything",
        f"{standing - refitted:+.2f} points",
    )
    yield Result("Inside, of the standing surfaces", *shares, "within 0.5", standing >= refitted - 0.5)
    return economy


def _share_rows(new_pipeline, market, small):
    count = 10 * _SAMPLE
    cost = _cost(new_pipeline, even_sample(market, count), _SECONDS, is_spread=True, economy=True)
    for what, show, ours, base in (
        ("processor time a second", duration, count * cost.seconds.sum(), _SAMPLE * small.seconds.sum()),
        ("memory of both workers", streaming.megabytes, cost.memory, small.memory),
    ):
        sides = show(ours), f"{show(base)}, {_SAMPLE} chains", f"{ours / base:.3g}x"
        yield Result(f"{count} chains with `economy`: {what}", *sides, "at most 12x", ours <= 12 * base)
    yield Result(f"{count} chains with `economy`: bytes for each and second", f"{cost.written / 1e3:.1f} KB")
    while max(cost.delays) > 1 and count > 2 * _SAMPLE:
        count //= 2
        cost = _cost(new_pipeline, even_sample(market, count), _SECONDS, is_spread=True, economy=True)
    cores, worst = len(market) * cost.seconds, max(cost.delays)
    what = f"Busy cores for all {len(market):,}, from {count} with a delay of at most {duration(worst)}"
    parts = "{:.1f}: `snapshot` {:.1f}, `calibrate` {:.1f}, broker {:.1f}".format(cores.sum(), *cores)
    yield Result(what, parts, target="16, and 1 s", met=cores.sum() <= 16 and worst <= 1)


def _index_rows(new_pipeline):
    chains = read_sample(data_files("spx-2026")[0])
    old = _cost(new_pipeline, chains, _SHORT, is_release=True)
    for name, economy in (("by default", False), ("with `economy`", True)):
        new = _cost(new_pipeline, chains, _SHORT, economy=economy)
        yield _less(f"SPX, {len(chains[0]):,} contracts: processor time a second, {name}", new, old, 2)
        ours, base = np.median(new.delays), np.median(old.delays)
        sides = duration(ours), f"{duration(base)}, the release", f"{base / ours:.3g}x less"
        yield Result(f"SPX: median delay, {name}", *sides, "2x", base >= 2 * ours)


def _holding_rows(new_pipeline, market):
    pictures, *later = _records(market, 2)
    with new_pipeline(economy=True, partitions=1) as pipeline:
        books = pipeline.start("snapshot").wait_ready()
        workers = [pipeline.start("calibrate").wait_ready(), pipeline.start("calibrate").wait_ready()]
        pipeline.send_all(Topic.QUOTES, [*pictures, *later[0]])
        _await_idle(pipeline)
        standby, owner = sorted(workers, key=streaming.processor_seconds)
        for name, worker in (("snapshot", books), ("calibrate", owner)):
            held, size = worker.value("volstream_underlyings"), streaming.peak_bytes(worker)
            what = f"Peak memory of one `{name}` worker that holds {held:,.0f}"
            yield Result(what, streaming.megabytes(size), target="under 2 GB", met=size < 2e9)
        (largest,) = even_sample(market, 100)[-1:]
        again = list(animate([largest], MarketSettings(step_seconds=45), 2))[1]
        with closing(open_reader(pipeline.settings, [Topic.SURFACES], from_start=False)) as reader:
            before = streaming.processor_seconds(standby)
            owner.kill()
            killed = time.perf_counter()
            pipeline.send_all(
                Topic.QUOTES, [(again.underlying, x) for x in encode_update(again, None, True, True)]
            )
            seconds = streaming.seconds_until_read(reader, 1, killed)
        what = "Taking them over from a dead calibrator, its session timeout of 6 s included"
        yield Result(what, duration(seconds), target="15 s", met=seconds <= 15)
        yield Result(
            "The successor's processor time in that", duration(streaming.processor_seconds(standby) - before)
        )


def _less(what, new, old, target):
    ours, base = new.seconds.sum(), old.seconds.sum()
    sides = duration(ours), f"{duration(base)}, the release", f"{base / ours:.3g}x less"
    return Result(what, *sides, f"{target}x", base >= target * ours)


def _records(chains, steps):
    """For each second, its keys and values."""
    return [
        [(x.underlying, record) for x in updates for record in encode_update(x, _PLACEHOLDER, True, True)]
        for _, updates in groupby(animate(chains, MarketSettings(), steps), lambda update: update.time)
    ]


def _cost(new_pipeline, chains, seconds, is_release=False, is_spread=False, **settings):
    """A feed's records come together at the start of each second, unless they are spread over it."""
    records, command = _records(chains, _SETTLING + seconds), VOLSTREAM
    if is_release:
        path = os.pathsep.join(str(release.unpacked() / each) for each in ("shared", "services"))
        command = ("env", f"PYTHONPATH={path}", *VOLSTREAM)
    with new_pipeline(skip=False, **settings) as pipeline, ThreadPoolExecutor(1) as feed:
        workers = [pipeline.start(each, command=command) for each in ("snapshot", "calibrate")]
        (broker,) = (child for child in psutil.Process().children() if child.name() == "java")

        def totals():
            logs = pipeline.folder.glob(f"*/topics/{pipeline.settings.topic_prefix}*/*.log")
            spent = map(streaming.processor_seconds, [*workers, broker])
            return np.array([*spent, sum(path.stat().st_size for path in logs)])

        for worker in workers:
            worker.wait_ready()
        pipeline.send_all(Topic.QUOTES, [each for second in records[:_SETTLING] for each in second])
        _await_idle(pipeline)
        with closing(open_reader(pipeline.settings, [Topic.SURFACES], from_start=False)) as reader:
            before, arrivals = totals(), []
            sending = feed.submit(_send, pipeline, records[_SETTLING:], is_spread)
            while (batches := reader.poll(timeout_ms=500)) or not sending.done():
                arrivals += [(time.time(), each.value) for batch in batches.values() for each in batch]
            sending.result()
            _await_idle(pipeline)
            *spent, written = (totals() - before) / (seconds * len(chains))
            arrivals += [
                (time.time(), x.value) for batch in reader.poll(timeout_ms=300).values() for x in batch
            ]
        sent = ((at, json.loads(value).get("quoted_at")) for at, value in arrivals)
        delays = [at - datetime.fromisoformat(quoted_at).timestamp() for at, quoted_at in sent if quoted_at]
        memory = sum(map(streaming.peak_bytes, workers))
        surfaces = pipeline.messages(Topic.SURFACES) if len(chains) == _SAMPLE else []
        return Cost(np.array(spent), written, memory, delays, surfaces)


def _send(pipeline, seconds, is_spread):
    topic, start = pipeline.settings.topic(Topic.QUOTES), time.monotonic()
    for number, records in enumerate(seconds):
        for place, (key, value) in enumerate(records):
            due = start + number + is_spread * (10 * place // len(records)) / 10
            if (wait := due - time.monotonic()) > 0:
                time.sleep(wait)
            stamped = value.replace(b"2001-01-01T00:00:00Z", datetime.now(UTC).isoformat().encode(), 1)
            pipeline.producer.send(topic, stamped, key.encode())
    pipeline.producer.flush()


def _await_idle(pipeline):
    """Until both services have committed all of their input. A cold market takes longer than a test may."""
    for _ in range(_MOST_WAITS):
        with suppress(AssertionError, TimeoutError):
            return pipeline.wait_until_idle("snapshot", "calibrate.lvg")
    raise TimeoutError("the workers are still busy")
