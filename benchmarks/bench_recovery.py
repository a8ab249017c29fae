"""How long surfaces stop when a worker dies."""

import time

from benchmarks import streaming
from benchmarks.measure import Result, duration

TITLE = "Recovery"
METHOD = """Default settings, and a simulated market of 30,000 contracts quoted each second. The worker that
holds it gets SIGKILL. The time runs until a `read_committed` consumer receives a surface of quotes that were
sent after the kill."""

_TARGET_SECONDS = 15


def run():
    with streaming.pipelines() as new_pipeline, new_pipeline(partitions=8) as pipeline:
        groups = {name: streaming.start_group(pipeline, 2, name) for name in ("calibrate", "snapshot")}
        streaming.start_feed(pipeline)
        with streaming.arrivals(pipeline) as during:
            for name, workers in groups.items():
                for alone in (False, True):
                    during(3)
                    owner = next(each for each in workers if each.value("volstream_underlyings"))
                    workers.remove(owner)
                    killed_at = time.time()
                    owner.kill()
                    if alone:
                        workers.append(pipeline.start(name))
                    seconds = _resumed_at(during, killed_at) - killed_at
                    what = f"`{name}` killed, and {'started again' if alone else 'another worker takes over'}"
                    yield Result(
                        what, duration(seconds), "", "", f"{_TARGET_SECONDS} s", seconds <= _TARGET_SECONDS
                    )


def _resumed_at(during, killed_at):
    while time.time() < killed_at + 120:
        if fresh := [arrival.at for arrival in during(0.5) if arrival.quoted_at > killed_at]:
            return fresh[0]
    return float("inf")
