"""The real services under random faults, compared with what the same stages give when nothing goes wrong."""

import json
import random
import time
from collections import defaultdict
from datetime import UTC, datetime
from itertools import groupby

from kafka.errors import KafkaError

from tests.support.waiting import wait_until
from volstream.market.files.read import read_updates
from volstream_services.calibrator.stage import CalibratorStage
from volstream_services.feed.run import simulate_to_file
from volstream_services.feed.settings import FeedSettings
from volstream_services.offline.backtest import Stages, drive
from volstream_services.runtime.clients import open_admin
from volstream_services.runtime.stage import Topic
from volstream_services.snapshot.stage import SnapshotStage

UNDERLYINGS = 4
COMPARED = (Topic.SURFACES, Topic.ALERTS, Topic.FILTER)
COMMANDS = {"snapshot": ["snapshot"], "calibrate": ["calibrate", "--no-skip"]}
FAULTS = (
    *(f"{action} {name}" for action in ("kill", "freeze", "add", "remove") for name in COMMANDS),
    "kill feed",
    "kill broker",
)

_STEP_SECONDS, _STEPS_A_SECOND = 30, 2
_MOST_WORKERS = 3


def by_underlying(messages):
    """In order, and without the wall times, which are all that may differ between two runs."""
    grouped = defaultdict(list)
    for message in messages:
        kept = {name: value for name, value in message.items() if name not in ("made_at", "quoted_at")}
        grouped[message["underlying"]].append(kept)
    return dict(grouped)


def simulated_files(folder, count, steps, seed):
    """One market, cut into files. A feed that is killed has only its present file to play again."""
    market = {"underlyings": UNDERLYINGS, "expiries": 4, "strikes": 20, "mispricings": 2, "seed": seed}
    simulate_to_file(
        FeedSettings(**market, step_seconds=_STEP_SECONDS, steps=count * steps), folder / "all.csv"
    )
    header, *rows = (folder / "all.csv").read_text().splitlines(keepends=True)
    instants = ["".join(group) for _, group in groupby(rows, lambda row: row.partition(",")[0])]
    for number in range(count):
        path = folder / f"part-{number}.csv"
        path.write_text(header + "".join(instants[number * steps : (number + 1) * steps]))
        yield path


class Soak:
    def __init__(self, pipeline, nodes, files, seed=0):
        self.pipeline, self.nodes = pipeline, nodes
        self.random = random.Random(seed)
        self._files, self._played, self._feed = iter(files), [], None
        self._workers = {name: [] for name in COMMANDS}
        for name in COMMANDS:
            self._add(name)
        for (worker,) in self._workers.values():
            worker.wait_ready()
        self.wait_for_progress()

    def inflict(self, fault):
        self._pause(self.random.uniform(0, 2))
        action, target = fault.split()
        if target == "feed":
            self._feed.kill()
            self._play(self._played[-1])
        elif target == "broker":
            self._kill_broker()
        else:
            getattr(self, f"_{action}")(target)

    def _add(self, name):
        if len(self._workers[name]) == _MOST_WORKERS:
            self._remove(name)
        self._workers[name].append(self.pipeline.start(*COMMANDS[name]))

    def _take(self, name):
        workers = self._workers[name]
        return workers.pop(self.random.randrange(len(workers)))

    def _remove(self, name):
        worker = self._take(name)
        wait_until(lambda: worker.get("/health")[0], "the worker to handle signals")
        assert worker.stop() == 0, worker.log()
        if not self._workers[name]:
            self._add(name)

    def _kill(self, name):
        self._take(name).kill()
        self._add(name)

    def _freeze(self, name):
        worker = self.random.choice(self._workers[name])
        worker.freeze()
        self._pause(self.pipeline.settings.session_timeout_seconds + self.random.uniform(1, 4))
        worker.thaw()

    def _kill_broker(self):
        """Of several brokers, the others must carry on without it."""
        node = self.random.choice(self.nodes)
        node.stop(grace_seconds=0)
        self._pause(self.random.uniform(0, 8))
        if len(self.nodes) > 1:
            self.wait_for_progress()
        node.start()
        node.wait_ready()
        if len(self.nodes) > 1:
            wait_until(self._is_replicated, "the broker to catch up", every=1)

    def _is_replicated(self):
        with open_admin(self.pipeline.settings) as admin:
            topics = admin.describe_topics()
        return all(len(each["isr_nodes"]) == len(self.nodes) for x in topics for each in x["partitions"])

    def _play(self, path, speed=_STEP_SECONDS * _STEPS_A_SECOND):
        self._feed = self.pipeline.start("feed", "replay", path, "--speed", speed)

    def _keep_going(self):
        for worker in (each for workers in self._workers.values() for each in workers):
            assert worker.popen.poll() is None, f"a worker has exited:\n{worker.log()}"
        if self._feed is None or self._feed.popen.poll() is not None:
            assert self._feed is None or self._feed.popen.returncode == 0, self._feed.log()
            self._played.append(next(self._files))
            self._play(self._played[-1])

    def _pause(self, seconds):
        deadline = time.monotonic() + seconds
        wait_until(lambda: self._keep_going() or time.monotonic() > deadline, "time to pass")

    def wait_for_progress(self):
        """Until a quote that is sent from now on has given a surface."""
        since = datetime.now(UTC)

        def progressed():
            self._keep_going()
            try:
                newest = [json.loads(each.value) for each in self.pipeline.read(Topic.SURFACES)[-20:]]
            except KafkaError:  # this reader, too, has to find the new leaders
                return False
            return any(datetime.fromisoformat(each["quoted_at"]) > since for each in newest)

        wait_until(progressed, "new surfaces", every=0.25)

    def finish(self):
        """What a `read_committed` consumer saw, and what it should have seen, by topic and underlying."""
        self._feed.kill()
        self._play(self._played[-1], speed="max")
        expected = {topic: [] for topic in COMPARED}
        updates = (update for path in self._played for update in read_updates([path]))
        for _, step in drive(updates, Stages(SnapshotStage(), CalibratorStage())):
            for output in step.outputs:
                if output.topic in COMPARED:
                    expected[output.topic].append(json.loads(output.value))
        assert self._feed.popen.wait() == 0, self._feed.log()
        self.pipeline.wait_until_idle("snapshot", "calibrate.lvg")
        seen = {topic: by_underlying(self.pipeline.messages(topic)) for topic in COMPARED}
        return seen, {topic: by_underlying(messages) for topic, messages in expected.items()}
