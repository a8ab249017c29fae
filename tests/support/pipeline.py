"""Services as real processes on a real broker, under a topic prefix of their own. Benchmarks use this too."""

import json
import os
import signal
import subprocess
import uuid
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property, partial
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

from kafka import TopicPartition
from prometheus_client.parser import text_string_to_metric_families

from tests.support.waiting import PATIENCE_SECONDS, wait_until
from volstream_services.runtime.broker.node import Node, new_cluster_id
from volstream_services.runtime.clients import close_producer, open_admin, open_consumer, open_producer
from volstream_services.runtime.processes import LOOPBACK, VOLSTREAM, free_port, spawn, stop_all
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import await_topics, open_reader

ROOT = Path(__file__).resolve().parents[2]


@contextmanager
def local_cluster(folder, size=1, properties=None):
    """Unlike a stock broker, it lets a test shorten its session timeout."""
    shared = {"controller_ports": [free_port() for _ in range(size)], "cluster_id": new_cluster_id()}
    properties = {"group.min.session.timeout.ms": 1000, **(properties or {})}
    nodes = [
        Node(free_port(), folder / f"node-{n}", properties, node_id=n, **shared) for n in range(1, size + 1)
    ]
    try:
        for node in nodes:
            node.start()
        for node in nodes:
            node.wait_ready()
        yield nodes
    finally:
        for node in nodes:
            node.stop(grace_seconds=0)


class Process:
    def __init__(self, command, log_path, environment):
        self.port = int(environment.get("VOLSTREAM_METRICS_PORT") or free_port())
        self.log_path = log_path
        self.popen = spawn(command, log_path, environment | {"VOLSTREAM_METRICS_PORT": str(self.port)})
        self.pid = self.popen.pid

    def log(self):
        return self.log_path.read_text(errors="replace")

    def events(self, name):
        lines = (json.loads(line) for line in self.log().splitlines(keepends=True) if line.endswith("}\n"))
        return [line for line in lines if line["event"] == name]

    def get(self, route):
        """The status and the body; the status is None while nothing answers."""
        assert self.popen.poll() is None, f"the service has exited:\n{self.log()}"
        try:
            with build_opener(ProxyHandler({})).open(
                f"http://{LOOPBACK}:{self.port}{route}", timeout=30
            ) as reply:
                return reply.status, reply.read().decode()
        except HTTPError as error:
            return error.code, ""
        except OSError:
            return None, ""

    def metrics(self):
        """Every sample, each with .name, .labels and .value."""
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [sample for family in families for sample in family.samples]

    def value(self, name, **labels):
        """The sum of the series that match."""
        return sum(x.value for x in self.metrics() if x.name == name and labels.items() <= x.labels.items())

    def label_values(self, name, label):
        return {sample.labels[label] for sample in self.metrics() if sample.name == name}

    def partitions(self):
        return self.label_values("volstream_lag_records", "partition")

    def wait_ready(self):
        wait_until(lambda: self.get("/ready")[0] == 200, "the service to be ready")
        return self

    def stop(self):
        stop_all([self.popen], PATIENCE_SECONDS)
        return self.popen.returncode

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def freeze(self):
        self.popen.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.popen.send_signal(signal.SIGCONT)


class Pipeline:
    def __init__(self, bootstrap, folder, **settings):
        self.folder = folder
        self.processes = []
        self._resources = ExitStack()
        self._readers = {}
        prefix = f"t{uuid.uuid4().hex[:8]}."
        self._values = {"bootstrap": bootstrap, "topic_prefix": prefix, "startup_timeout_seconds": 120}
        self.configure(**{"partitions": 2, **settings})

    def configure(self, **settings):
        """For every process started, and every topic created, from now on."""
        self._values |= settings
        self.settings = Settings(**{name: x for name, x in self._values.items() if "__" not in name})

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.processes:
            process.kill()
        self._resources.close()

    @property
    def environment(self):
        inherited = {name: value for name, value in os.environ.items() if not name.startswith("VOLSTREAM_")}
        kept = {name: os.environ[name] for name in ["VOLSTREAM_CACHE_DIR"] if name in os.environ}
        return inherited | kept | _variables(self._values)

    def start(self, *arguments, command=VOLSTREAM, **settings):
        log_path = self.folder / f"{self.settings.topic_prefix}{len(self.processes)}.log"
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        environment = self.environment | {"PYTHONPATH": path} | _variables(settings)
        self.processes.append(Process([*command, *map(str, arguments)], log_path, environment))
        return self.processes[-1]

    def run(self, *arguments, **settings):
        return subprocess.run(
            [*VOLSTREAM, *map(str, arguments)],
            env=self.environment | _variables(settings),
            capture_output=True,
            text=True,
            timeout=PATIENCE_SECONDS,
        )

    @cached_property
    def producer(self):
        await_topics(self.settings)
        producer = open_producer(self.settings)
        self._resources.callback(close_producer, producer)
        return producer

    def renew_producer(self):
        """For after a topic is made again, or a broker restarted."""
        if producer := self.__dict__.pop("producer", None):
            close_producer(producer)
        if admin := self.__dict__.pop("admin", None):
            admin.close()

    @property
    def calibrated(self):
        """The topic that the calibrators read."""
        return Topic.CHANGES if self.settings.economy else Topic.SNAPSHOTS

    @cached_property
    def admin(self):
        return self._resources.enter_context(open_admin(self.settings))

    def send(self, topic, key, value, **options):
        self.send_all(topic, [(key, value)], **options)

    def send_all(self, topic, records, **options):
        """Keys may be text, and values anything that JSON can hold."""
        name = self.settings.topic(topic)
        sent = [self.producer.send(name, _bytes(value), _bytes(key), **options) for key, value in records]
        for future in sent:
            future.get(timeout=PATIENCE_SECONDS)

    def read(self, topic, at_least=0):
        """Every record committed so far, in order within each partition."""
        if topic not in self._readers:
            reader = self._resources.enter_context(closing(open_reader(self.settings, [topic])))
            self._readers[topic] = reader, []
        reader, records = self._readers[topic]

        def enough():
            ends = reader.end_offsets(list(reader.assignment()))
            while any(reader.position(source) < end for source, end in ends.items()):
                records.extend(each for batch in reader.poll(timeout_ms=50).values() for each in batch)
            return len(records) >= at_least

        wait_until(enough, f"{at_least} records on {topic}")
        return list(records)

    def wait_until_idle(self, *groups, economy=None):
        """Until each group in turn has committed all of its input. Name them from upstream down."""
        cuts = Topic.CHANGES if (self.settings.economy if economy is None else economy) else Topic.SNAPSHOTS
        for group in groups:
            source = cuts if group.startswith("calibrate") else Topic.QUOTES
            with closing(
                open_consumer(self.settings, group_id=self.settings.topic_prefix + group)
            ) as consumer:
                name = self.settings.topic(source)
                ends = consumer.end_offsets(
                    [TopicPartition(name, n) for n in consumer.partitions_for_topic(name)]
                )
                wait_until(partial(_has_committed, consumer, ends), f"{group} to catch up")

    def messages(self, topic, at_least=0):
        return [json.loads(record.value) for record in self.read(topic, at_least)]


def _has_committed(consumer, ends):
    return all((consumer.committed(source) or 0) >= end for source, end in ends.items())


def _variables(settings):
    return {f"VOLSTREAM_{name.upper()}": str(value) for name, value in settings.items()}


def _bytes(value):
    if value is None or isinstance(value, bytes):
        return value
    return (value if isinstance(value, str) else json.dumps(value)).encode()


def make_again(pipeline, topic):
    name = pipeline.settings.topic(topic)
    pipeline.admin.delete_topics([name])
    wait_until(lambda: name not in pipeline.admin.list_topics(), "the topic to go")
    await_topics(pipeline.settings)
    pipeline.renew_producer()


def assert_accounts_add_up(worker):
    def balance():
        samples = [x for x in worker.metrics() if x.labels.get("topic") != "reference"]
        read, *ends = (
            sum(x.value for x in samples if x.name == f"volstream_{name}")
            for name in ("records_in_total", "record_outcomes_total", "waiting_records")
        )
        return read > 0 and read == sum(ends)

    wait_until(balance, "every record read to be accounted for", seconds=20)
