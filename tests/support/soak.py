"""The real services under random faults, compared with what the same stages give when nothing goes wrong."""

import json
import random
import time
from collections import defaultdict
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from itertools import groupby

from kafka.errors import KafkaError

from tests.support.pipeline import make_again
from tests.support.quotes import record
from tests.support.reference import curve
from tests.support.waiting import wait_until
from volstream.market.files.read import read_updates
from volstream.market.reference import Reference
from volstream.messages.reference import ReferenceTable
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
    "kill notify",
    "send rubbish",
    "update reference",
    "remake quotes",
    "remake snapshots",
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


def alert_faults(alerts):
    """The ids of those that did not open once, first, and close once, last."""
    lives = defaultdict(list)
    for alert in alerts:
        lives[alert["id"]].append(alert["state"])
    return [name for name, life in lives.items() if life != ["open", *["update"] * (len(life) - 2), "close"]]


class _Eras:
    """The reference data that was in force, by the event time from which it was."""

    def __init__(self):
        self.table, self.eras = ReferenceTable(), [(datetime.min.replace(tzinfo=UTC), Reference())]

    def select(self, underlying, time):
        return next(each for start, each in reversed(self.eras) if start <= time).select(underlying, time)


class Soak:
    def __init__(self, pipeline, nodes, files, seed=0, receiver=None):
        """With a webhook's `receiver`, notify runs too."""
        self.pipeline, self.nodes = pipeline, nodes
        self.random = random.Random(seed)
        self._files, self._played, self._feed = iter(files), [], None
        self._workers = {name: [] for name in COMMANDS}
        self._reference, self._receiver = _Eras(), receiver
        self._notify = receiver and self._start_notify().wait_ready()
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
        elif target == "notify":
            self._notify.kill()
            self._notify = self._start_notify()
        else:
            getattr(self, f"_{action}")(target)

    def _start_notify(self):
        desk = {"url": self._receiver.url, "doubted": True, "batch_size": 100, "requests_per_minute": 6000}
        return self.pipeline.start("notify", **{f"notify__desk__{name}": x for name, x in desk.items()})

    def _send(self, _):
        """No key, no JSON, a mistyped year, and a record from long before the book."""
        name = json.loads(self.pipeline.read(Topic.SURFACES)[0].value)["underlying"]
        quotes = [record(0, underlying=name, time=f"{year}-01-05T15:00:00Z") for year in (2206, 2006)]
        self.pipeline.renew_producer()
        self.pipeline.send_all(Topic.QUOTES, [(None, b"{}"), *((name, each) for each in (b"?", *quotes))])

    def _rest(self):
        """Plays the present file out, so that what is done next has a known place among the quotes."""
        self._feed.kill()
        self._play(self._played[-1], speed="max")
        assert self._feed.popen.wait() == 0, self._feed.log()
        self.pipeline.renew_producer()
        self.pipeline.wait_until_idle("snapshot", "calibrate.lvg")

    def _update(self, _):
        self._rest()
        reference, count = self._reference, len(self._reference.eras)
        entry = curve(date(2025, 11, 1) + timedelta(days=count), self.random.uniform(0.035, 0.045))
        self.pipeline.send(Topic.REFERENCE, *entry)
        reference.table.take(*entry)
        *_, last = read_updates([self._played[-1]])
        reference.eras.append((last.time + timedelta(microseconds=1), reference.table.reference()))
        for worker in self._workers["snapshot"]:
            wait_until(lambda x=worker: x.value("volstream_reference_entries", kind="curve") == count, "it")

    def _remake(self, topic):
        """Under one worker: of several, one that changed partitions meanwhile would start them cold."""
        name = "snapshot" if topic == "quotes" else "calibrate"
        while len(self._workers[name]) > 1:
            self._remove(name)
        (worker,) = self._workers[name]
        wait_until(lambda: len(worker.partitions()) == self.pipeline.settings.partitions, "one owner")
        self.wait_for_progress()
        self._rest()
        before = worker.value("volstream_rejections_total", reason="rewound")
        worker.freeze()
        make_again(self.pipeline, Topic(topic if topic == "quotes" else self.pipeline.calibrated))
        worker.thaw()
        wait_until(lambda: worker.value("volstream_rejections_total", reason="rewound") > before, "notice")
        self.wait_for_progress()

    def seconds_to_publish(self):
        """From when a calibrator that was killed is ready again, until its first surface."""
        while self._workers["calibrate"]:
            self._take("calibrate").kill()
        self._add("calibrate")
        (worker,) = self._workers["calibrate"]
        wait_until(lambda: self._keep_going() or worker.get("/ready")[0] == 200, "it", every=0.02)
        ready_at, surfaces = time.monotonic(), {"name": "volstream_records_out_total", "topic": "surfaces"}
        wait_until(lambda: self._keep_going() or worker.value(**surfaces), "a surface", every=0.02)
        return time.monotonic() - ready_at

    def retire_all(self):
        """After `finish`. Returns the alerts that then have a fault, and those that the webhook missed."""
        for name in by_underlying(self.pipeline.messages(Topic.STATUS)):
            done = self.pipeline.run("retire", name, "--wait", 120)
            assert done.returncode == 0, done.stderr
        alerts = self.pipeline.messages(Topic.ALERTS)
        owed = {(each["id"], each["state"]) for each in alerts if each["state"] != "update"}
        with suppress(AssertionError):
            wait_until(lambda: owed <= set(self._receiver.taken()), "the webhook", seconds=60, every=1)
        return alert_faults(alerts), owed - set(self._receiver.taken())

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
        self._rest()
        expected = {topic: [] for topic in COMPARED}
        updates = (update for path in self._played for update in read_updates([path]))
        snapshot = SnapshotStage(economy=self.pipeline.settings.economy)
        stages = Stages(snapshot, CalibratorStage(), self._reference)
        for _, step in drive(updates, stages):
            for output in step.outputs:
                if output.topic in COMPARED:
                    expected[output.topic].append(json.loads(output.value))
        seen = {topic: by_underlying(self.pipeline.messages(topic)) for topic in COMPARED}
        return seen, {topic: by_underlying(messages) for topic, messages in expected.items()}
