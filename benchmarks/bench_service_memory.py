"""Each service's memory on a full SPX chain, and whether it grows in a long run."""

from benchmarks import streaming
from benchmarks.measure import Result
from benchmarks.streaming import megabytes
from tests.support.data import DATA
from tests.support.real import SPX_2026
from tests.support.waiting import wait_until
from volstream_services.runtime.processes import free_port
from volstream_services.runtime.stage import Topic

TITLE = "Memory of the services"
METHOD = """Peak resident size of each process, with kernels cached, while four real SPX chains of about
30,000 contracts go through, and then a backlog of 60 steps of a simulated market of that size. The long run
sends 10,000 snapshots of a small simulated chain, fifteen minutes apart, so that daily expiries roll for 104
days, with skipping off. Its baseline is the 2,000th snapshot."""

_LIMIT_BYTES = 400e6
_SNAPSHOTS, _WARM_UP, _BATCH = 10_000, 2000, 500


def run():
    with streaming.pipelines() as new_pipeline:
        with new_pipeline() as pipeline:
            yield from _full_chain(pipeline)
        with new_pipeline() as pipeline:
            yield from _long_run(pipeline)


def _full_chain(pipeline):
    services = {
        "snapshot": pipeline.start("snapshot"),
        "calibrate": pipeline.start("calibrate", "--no-skip"),
        "dashboard": pipeline.start("dashboard", "--port", free_port()),
    }
    feeds = {
        "feed replay": pipeline.start("feed", "replay", *(DATA / name for name in SPX_2026), "--max-pause=1"),
        "feed simulate": streaming.start_feed(pipeline, steps=60, speed="max"),
    }
    peaks = dict.fromkeys(feeds, 0)

    def feeds_have_ended():
        for name, feed in feeds.items():
            if feed.popen.poll() is None:
                peaks[name] = max(peaks[name], streaming.peak_bytes(feed))
        return all(feed.popen.returncode is not None for feed in feeds.values())

    wait_until(feeds_have_ended, "the feeds", every=0.02)
    pipeline.read(Topic.SURFACES, 60 + len(SPX_2026))
    for name, peak in (peaks | {name: streaming.peak_bytes(each) for name, each in services.items()}).items():
        yield Result(
            f"`{name}`", megabytes(peak), target=megabytes(_LIMIT_BYTES), met=0 < peak < _LIMIT_BYTES
        )


def _long_run(pipeline):
    workers = {"snapshot": pipeline.start("snapshot"), "calibrate": pipeline.start("calibrate", "--no-skip")}
    records = streaming.quote_records(_SNAPSHOTS, step_seconds=900, expiries=4, strikes=15)
    readings = {name: [] for name in workers}
    for done in range(_BATCH, _SNAPSHOTS + 1, _BATCH):
        pipeline.send_all(Topic.QUOTES, records[done - _BATCH : done])
        wait_until(
            lambda done=done: workers["calibrate"].value("volstream_fit_duration_seconds_count") >= done,
            "fits",
        )
        for name, worker in workers.items() if done >= _WARM_UP else ():
            readings[name].append((streaming.resident_bytes(worker), len(worker.metrics())))
    for name, taken in readings.items():
        sizes, series = zip(*taken, strict=True)
        growth, what = sizes[-1] / sizes[0] - 1, f"`{name}` after {_SNAPSHOTS:,} snapshots"
        yield Result(
            what, megabytes(sizes[-1]), megabytes(sizes[0]), f"{growth:+.1%}", "under 10%", growth < 0.1
        )
        yield Result(
            f"{what}, metric series", str(series[-1]), str(series[0]), "", "flat", len(set(series)) == 1
        )
