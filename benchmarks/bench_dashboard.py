"""What open pages cost the dashboard, and what a stalled one costs the others."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from benchmarks import streaming
from benchmarks.measure import Result, duration
from tests.support.dashboard import Dashboard, Viewer
from volstream_services.runtime.stage import Topic

TITLE = "The dashboard"
METHOD = """The simulator sends 30,000 contracts a second through the pipeline. Each phase lasts 20 s.
A page is a WebSocket client that asks for every panel, and draws nothing. The delay is the median time from
the start of a fit until a page is told of its surface, and for twenty pages that of the slowest."""

_PHASE_SECONDS = 20


def run():
    with streaming.pipelines() as new_pipeline, new_pipeline() as pipeline:
        for service in ("snapshot", "calibrate"):
            pipeline.start(service).wait_ready()
        dashboard = Dashboard(pipeline)
        streaming.start_feed(pipeline)
        pipeline.read(Topic.SURFACES, 3)
        with dashboard.socket() as socket:
            Viewer(socket).until(lambda parts: "smile" in parts and "overview" in parts)
        idle, _, _ = _phase(dashboard, 0, 0)
        one, alone, before = _phase(dashboard, 1, 0)
        many, crowded, after = _phase(dashboard, 19, 1)
    crowd, growth = "twenty pages, one stalled", after / before - 1
    yield Result("Share of a core, no page", f"{idle:.1%}")
    yield Result(f"Share of a core, {crowd}", f"{many:.1%}", f"{one:.1%}, one page", f"{many / one:.2g}x")
    yield Result(
        f"Delay, {crowd}",
        duration(crowded),
        f"{duration(alone)}, one page",
        "",
        "0.2 s more",
        crowded < alone + 0.2,
    )
    sizes = streaming.megabytes(after), f"{streaming.megabytes(before)}, one page"
    yield Result(f"Memory, {crowd}", *sizes, f"{growth:+.1%}", "under 10%", growth < 0.1)


def _phase(dashboard, reading, stalled):
    with ExitStack() as stack, ThreadPoolExecutor(20) as threads:
        viewers = [Viewer(stack.enter_context(dashboard.socket())) for _ in range(reading + stalled)]
        used = streaming.processor_seconds(dashboard.process)
        delays = threads.map(_median_delay, viewers[:reading])
        time.sleep(_PHASE_SECONDS)
        share = (streaming.processor_seconds(dashboard.process) - used) / _PHASE_SECONDS
        return share, max(delays, default=0), streaming.resident_bytes(dashboard.process)


def _median_delay(viewer):
    delays, end = {}, time.monotonic() + _PHASE_SECONDS
    while time.monotonic() < end:
        if health := viewer.take().get("health"):
            made_at = health["surface"]["made_at"] / 1000
            delays.setdefault(made_at, time.time() - made_at)
    return statistics.median(list(delays.values())[1:])
