"""Faults at random against the real services and real Kafka: python -m benchmarks.soak

It exits with 0 only if the surfaces, alerts and filter readings are exactly those of an undisturbed run,
and if, once every underlying is retired, each alert has opened and closed once and has reached the webhook.
"""

import argparse
import os
import sys
import tempfile
import time
from contextlib import nullcontext
from datetime import datetime
from pathlib import Path

from benchmarks.release import unpacked
from tests.support.pipeline import Pipeline, local_cluster
from tests.support.soak import COMMANDS, COMPARED, FAULTS, Soak, alert_faults, by_underlying, simulated_files
from tests.support.webhooks import receiving
from volstream.market.files.read import read_updates
from volstream_services.runtime.processes import VOLSTREAM
from volstream_services.runtime.stage import Topic

_STEPS_A_FILE = 60
_SHARE_OVERLAPPING = 0.3  # of faults that come before the pipeline has recovered from the last


def soak(folder, brokers, count, seed, economy=False):
    print(f"{count} faults on {brokers} broker(s), {'with' if economy else 'without'} economy, seed {seed}")
    with local_cluster(folder, brokers) as nodes, receiving() as receiver:
        bootstrap = ",".join(node.bootstrap for node in nodes)
        with Pipeline(bootstrap, folder, partitions=4, economy=economy) as pipeline:
            files = simulated_files(folder, 2 * count + 10, _STEPS_A_FILE, seed)
            run = Soak(pipeline, nodes, files, seed, receiver)
            faults = (FAULTS[::-1] * count)[:count]
            for number, fault in enumerate(run.random.sample(faults, count), 1):
                started = time.monotonic()
                run.inflict(fault)
                if run.random.random() > _SHARE_OVERLAPPING:
                    run.wait_for_progress()
                print(f"{number:3} {fault:<17} {time.monotonic() - started:5.1f} s", flush=True)
            print(f"a restarted calibrator published {run.seconds_to_publish():.2f} s after it was ready")
            seen, expected = run.finish()
            faulty, missed = run.retire_all()
    print(f"{len(faulty)} alerts left open or repeated; the webhook missed {len(missed)} opens and closes")
    for topic in COMPARED:
        counts = [sum(map(len, each[topic].values())) for each in (seen, expected)]
        verdict = "identical" if seen[topic] == expected[topic] else "DIFFERENT"
        print(f"{topic}: {counts[0]:,} seen, {counts[1]:,} expected: {verdict}")
    return seen == expected and all(expected.values()) and not faulty and not missed


def upgrade(folder, seed):
    """The release's services give way to today's one at a time, while quotes flow.

    Their fits differ, so it is the times of the surfaces that are compared, and the life of each alert.
    """
    print("an upgrade from the release in mid-run")
    tree = unpacked()
    old = ("env", f"PYTHONPATH={tree / 'shared'}{os.pathsep}{tree / 'services'}", *VOLSTREAM)
    with local_cluster(folder) as (node,), Pipeline(node.bootstrap, folder, partitions=4) as pipeline:
        workers = {name: pipeline.start(*words, command=old) for name, words in COMMANDS.items()}
        for worker in workers.values():
            worker.wait_ready()
        files = list(simulated_files(folder, 3, _STEPS_A_FILE, seed))
        for path, name in zip(files, ("calibrate", "snapshot", None), strict=True):
            count = len(pipeline.read(Topic.SURFACES))
            feed = pipeline.start("feed", "replay", path, "--speed", 180, command=old if name else VOLSTREAM)
            pipeline.read(Topic.SURFACES, count + 40)
            if name:
                assert workers[name].stop() == 0, workers[name].log()
                workers[name] = pipeline.start(*COMMANDS[name]).wait_ready()
            assert feed.popen.wait() == 0, feed.log()
        pipeline.wait_until_idle("snapshot", "calibrate.lvg")
        surfaces = by_underlying(pipeline.messages(Topic.SURFACES))
        lost = sum(
            x.value("volstream_rejections_total", reason="damaged_checkpoint") for x in workers.values()
        )
        for name in surfaces:
            pipeline.run("retire", name, "--wait", 120).check_returncode()
        faulty = alert_faults(pipeline.messages(Topic.ALERTS))
    seen = [(name, datetime.fromisoformat(x["time"])) for name in sorted(surfaces) for x in surfaces[name]]
    expected = sorted({(update.underlying, update.time) for update in read_updates(files)})
    print(f"surfaces: {len(seen):,} seen, {len(expected):,} expected; {lost:.0f} checkpoints lost")
    print(f"{len(faulty)} alerts left open or repeated")
    return seen == expected and not lost and not faulty


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=180, help="with one broker")
    parser.add_argument("--economy-faults", type=int, default=55, help="with one broker, and economy")
    parser.add_argument("--upgrade", action=argparse.BooleanOptionalAction, default=True)
    parser.add_argument("--cluster-faults", type=int, default=15, help="with three, of which one is stopped")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder in which to leave the logs")
    options = parser.parse_args()
    passed = True
    with nullcontext(options.keep) if options.keep else tempfile.TemporaryDirectory() as root:
        if options.upgrade:
            (folder := Path(root) / "upgrade").mkdir(parents=True)
            passed &= upgrade(folder, options.seed)
        runs = (
            (1, options.faults, False),
            (1, options.economy_faults, True),
            (3, options.cluster_faults, False),
        )
        for brokers, count, economy in runs:
            if count:
                folder = Path(root) / f"{brokers}-brokers{'-economy' * economy}"
                folder.mkdir(parents=True)
                passed &= soak(folder, brokers, count, options.seed, economy)
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
