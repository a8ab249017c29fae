"""Faults at random against the real services and real Kafka: python -m benchmarks.soak

It exits with 0 only if the surfaces, alerts and filter readings are exactly those of an undisturbed run.
"""

import argparse
import sys
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path

from tests.support.pipeline import Pipeline, local_cluster
from tests.support.soak import COMPARED, FAULTS, Soak, simulated_files

_STEPS_A_FILE = 60
_SHARE_OVERLAPPING = 0.3  # of faults that come before the pipeline has recovered from the last


def soak(folder, brokers, count, seed):
    print(f"{count} faults on {brokers} broker(s), seed {seed}")
    with local_cluster(folder, brokers) as nodes:
        bootstrap = ",".join(node.bootstrap for node in nodes)
        with Pipeline(bootstrap, folder, partitions=4) as pipeline:
            run = Soak(pipeline, nodes, simulated_files(folder, count + 10, _STEPS_A_FILE, seed), seed)
            faults = (FAULTS[::-1] * count)[:count]
            for number, fault in enumerate(run.random.sample(faults, count), 1):
                started = time.monotonic()
                run.inflict(fault)
                if run.random.random() > _SHARE_OVERLAPPING:
                    run.wait_for_progress()
                print(f"{number:3} {fault:<17} {time.monotonic() - started:5.1f} s", flush=True)
            seen, expected = run.finish()
    for topic in COMPARED:
        counts = [sum(map(len, each[topic].values())) for each in (seen, expected)]
        verdict = "identical" if seen[topic] == expected[topic] else "DIFFERENT"
        print(f"{topic}: {counts[0]:,} seen, {counts[1]:,} expected: {verdict}")
    return seen == expected and all(expected.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=50, help="with one broker")
    parser.add_argument("--cluster-faults", type=int, default=11, help="with three, of which one is stopped")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder in which to leave the logs")
    options = parser.parse_args()
    passed = True
    with nullcontext(options.keep) if options.keep else tempfile.TemporaryDirectory() as root:
        for brokers, count in ((1, options.faults), (3, options.cluster_faults)):
            if count:
                folder = Path(root) / f"{brokers}-brokers"
                folder.mkdir(parents=True)
                passed &= soak(folder, brokers, count, options.seed)
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
