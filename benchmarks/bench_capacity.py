"""What one snapshot costs on its way through Kafka, from which the operations page sizes a deployment."""

import time

import numpy as np
import psutil

from benchmarks import streaming
from benchmarks.measure import duration
from volstream_services.runtime.stage import Topic

TITLE = "Cost of one snapshot"
METHOD = """Simulated underlyings, each quoted and refitted by `lvg` once a second, for a minute. Most of the
filters' first renewals fall in it, and later ones come only every 15 minutes, so `calibrate` errs high. Times
are the processor time of the whole process, Kafka's client included, divided by the surfaces published. Bytes
are what the broker added to its logs, uncompressed."""

_SETTLING_SECONDS, _SECONDS = 15, 60
_MARKETS = (
    {"underlyings": 40, **streaming.SMALL},
    {"underlyings": 8, "expiries": 50, "strikes": 300},
)


def run():
    with streaming.pipelines() as new_pipeline:
        for market in _MARKETS:
            with new_pipeline() as pipeline:
                yield _costs(pipeline, market)


def _costs(pipeline, market):
    workers = [pipeline.start("snapshot"), pipeline.start("calibrate", "--no-skip")]
    for worker in workers:
        worker.wait_ready()
    (broker,) = (child for child in psutil.Process().children() if child.name() == "java")

    def totals():
        seconds = map(streaming.processor_seconds, [*workers, broker])
        written = (_logged_bytes(pipeline, topics) for topics in (Topic, [Topic.SNAPSHOTS]))
        surfaces = workers[1].value("volstream_records_out_total", topic=Topic.SURFACES)
        return np.array([*seconds, *written, surfaces])

    streaming.start_feed(pipeline, **market)
    time.sleep(_SETTLING_SECONDS)
    before = totals()
    time.sleep(_SECONDS)
    *spent, surfaces = totals() - before
    *seconds, written, snapshot = np.divide(spent, surfaces)
    return {
        "contracts": f"{2 * market['expiries'] * market['strikes']:,}",
        "underlyings": market["underlyings"],
        **dict(zip(("`snapshot`", "`calibrate`", "broker"), map(duration, seconds), strict=True)),
        "written to all topics": f"{written / 1e3:,.0f} KB",
        "to `snapshots`": f"{snapshot / 1e3:,.0f} KB",
    }


def _logged_bytes(pipeline, topics):
    patterns = (f"*/topics/{pipeline.settings.topic(topic)}-*/*.log" for topic in topics)
    return sum(path.stat().st_size for pattern in patterns for path in pipeline.folder.glob(pattern))
