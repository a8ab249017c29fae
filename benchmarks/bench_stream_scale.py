"""More workers, more underlyings, and more snapshots than a worker can fit."""

import time
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import numpy as np

from benchmarks import streaming
from benchmarks.measure import Result, duration
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import open_reader

TITLE = "Scaling out"
METHOD = """One broker on loopback, sharing the cores with the services, and 8 partitions. Chains are
simulated, with 360 contracts, or 30,000 where they are called full. Backlogs are cleared with skipping off;
one calibrator and two each have the best of three turns. Memory for ten times the underlyings is the whole
process's. Staleness is the age of the newest quote behind the standing surface, just before it is replaced.
The hundred underlyings are watched for two minutes."""

_FRESH_SECONDS = 5
# To send lvg ten times what it can fit would take more cores than two, so a slower model is overloaded.
_SLOW_MODEL, _OVERLOAD_RATE = "bg-forward", 150


def run():
    with streaming.pipelines() as new_pipeline:
        yield _two_against_one(
            new_pipeline, "160 small underlyings", steps=6, underlyings=160, **streaming.SMALL
        )
        yield _two_against_one(new_pipeline, "16 full underlyings", steps=12, underlyings=16)
        yield from _ten_times_the_underlyings(new_pipeline)
        with new_pipeline(partitions=8) as pipeline:
            yield _hundred_underlyings(pipeline)
        with new_pipeline(partitions=8) as pipeline:
            yield _overload(pipeline)


def _two_against_one(new_pipeline, name, **market):
    records, rates = list(streaming.snapshots(**market)), {1: 0, 2: 0}
    for count in (1, 2) * 3:
        with new_pipeline(partitions=8) as pipeline:
            streaming.start_group(pipeline, count, "calibrate", "--no-skip")
            with closing(open_reader(pipeline.settings, [Topic.SURFACES])) as reader:
                released = streaming.release_at_once(pipeline, Topic.SNAPSHOTS, records)
                rate = len(records) / streaming.seconds_until_read(reader, len(records), released)
        rates[count] = max(rates[count], rate)
    ratio = rates[2] / rates[1]
    what = f"Surfaces a second, two calibrators, {name}"
    return Result(what, f"{rates[2]:.1f}", f"{rates[1]:.1f}, one", f"{ratio:.2f}x", "1.6x", ratio >= 1.6)


def _ten_times_the_underlyings(new_pipeline):
    seconds, memory = {}, {}
    for count in (10, 100):
        records = streaming.quote_records(steps=15, underlyings=count, **streaming.SMALL)
        with new_pipeline(partitions=8) as pipeline:
            workers = [pipeline.start("snapshot"), pipeline.start("calibrate", "--no-skip")]
            before = sum(streaming.processor_seconds(worker.wait_ready()) for worker in workers)
            pipeline.send_all(Topic.QUOTES, records)
            pipeline.read(Topic.SURFACES, len(records))
            seconds[count] = sum(map(streaming.processor_seconds, workers)) - before
            memory[count] = sum(map(streaming.peak_bytes, workers))
    for what, figures, show in (
        ("Processor time", seconds, duration),
        ("Memory", memory, streaming.megabytes),
    ):
        ratio, baseline = figures[100] / figures[10], f"{show(figures[10])}, 10 underlyings"
        what += " of both stages, 100 underlyings"
        yield Result(what, show(figures[100]), baseline, f"{ratio:.2f}x", "at most 12x", ratio <= 12)


def _staleness(pipeline, underlyings, seconds):
    """The worst of each underlying, counting the wait after its last surface too."""
    with streaming.arrivals(pipeline) as during:
        during(8)
        arrivals, end = during(seconds), time.time()
    worst = {}
    for name in {arrival.underlying for arrival in arrivals}:
        own = [arrival for arrival in arrivals if arrival.underlying == name]
        ages = [later.at - earlier.quoted_at for earlier, later in pairwise(own)]
        worst[name] = max([own[0].delay, *ages, end - own[-1].quoted_at])
    return (max(worst.values()) if len(worst) == underlyings else np.inf), len(arrivals) / seconds


def _freshness(what, worst, baseline):
    return Result(what, duration(worst), baseline, "", f"under {_FRESH_SECONDS} s", worst < _FRESH_SECONDS)


def _hundred_underlyings(pipeline):
    pipeline.start("snapshot").wait_ready()
    streaming.start_group(pipeline, 2, "calibrate")
    streaming.start_feed(pipeline, underlyings=100, **streaming.SMALL)
    worst, rate = _staleness(pipeline, 100, seconds=120)  # long enough for the filters' first renewals
    what = "Worst staleness, 100 underlyings quoted each second, two calibrators"
    return _freshness(what, worst, f"{rate:.0f} surfaces a second")


def _overload(pipeline):
    pipeline.start("snapshot").wait_ready()
    calibrator = pipeline.start("calibrate", "--model", _SLOW_MODEL).wait_ready()
    streaming.start_feed(pipeline, step=1 / _OVERLOAD_RATE, interval=1 / _OVERLOAD_RATE, **streaming.SMALL)
    worst, rate = _staleness(pipeline, 1, seconds=20)
    skipped = calibrator.value("volstream_rejections_total", reason="skipped")
    overload = 1 + skipped / calibrator.value("volstream_fit_duration_seconds_count")
    what = f"Worst staleness, `{_SLOW_MODEL}` sent {overload:.0f} times the snapshots that it can fit"
    result = _freshness(what, worst, f"{rate:.1f} surfaces a second")
    return replace(result, target=f"{result.target}, at 10 times", met=result.met and overload >= 10)
