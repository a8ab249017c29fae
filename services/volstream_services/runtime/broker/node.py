"""One Kafka node in KRaft mode, which is both broker and controller."""

import base64
import subprocess
import threading
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from volstream.errors import InputError, VolstreamError
from volstream_services.runtime.broker.artifacts import find_java, kafka_jars
from volstream_services.runtime.processes import LOOPBACK, free_port, port_is_free, spawn, stop_all

_READY_LINE = "Kafka Server started"
_JAVA_OPTIONS = (
    "-Xmx1g",
    "-XX:+UseSerialGC",
    "-XX:TieredStopAtLevel=1",  # the optimising compiler would compete with the services for a core
    "-Djava.net.preferIPv4Stack=true",
    "-Dorg.slf4j.simpleLogger.showDateTime=true",
    "-Dorg.slf4j.simpleLogger.dateTimeFormat=yyyy-MM-dd'T'HH:mm:ss.SSSXXX",
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
    "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",
)


def cluster_properties(node_id: int, controller_ports: Sequence[int]) -> dict[str, object]:
    copies = len(controller_ports)
    majority = copies // 2 + 1
    voters = (f"{each}@{LOOPBACK}:{port}" for each, port in enumerate(controller_ports, 1))
    return {
        "process.roles": "broker,controller",
        "node.id": node_id,
        "controller.quorum.voters": ",".join(voters),
        "controller.listener.names": "CONTROLLER",
        "auto.create.topics.enable": "false",
        "default.replication.factor": copies,
        "min.insync.replicas": majority,
        "offsets.topic.num.partitions": 2,
        "offsets.topic.replication.factor": copies,
        "transaction.state.log.num.partitions": 2,
        "transaction.state.log.replication.factor": copies,
        "transaction.state.log.min.isr": majority,
        "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
        "broker.heartbeat.interval.ms": 500,
        "broker.session.timeout.ms": 5000,  # a broker that was killed cannot come back before this has passed
        "socket.send.buffer.bytes": -1,  # the system's own sizing suits records of megabytes
        "socket.receive.buffer.bytes": -1,
        "group.initial.rebalance.delay.ms": 0,
        "group.coordinator.append.linger.ms": 0,
        "log.retention.check.interval.ms": 30_000,
        "log.segment.delete.delay.ms": 5000,
        "log.cleaner.dedupe.buffer.size": 16 * 2**20,
    }


class Node:
    def __init__(
        self,
        port: int,
        data: Path,
        properties: Mapping[str, object] | None = None,
        *,
        node_id: int = 1,
        controller_ports: Sequence[int] = (),
        cluster_id: str | None = None,
    ) -> None:
        """Nodes that share `controller_ports` and `cluster_id` form a cluster. Their ids count from 1."""
        self.port = port
        self.bootstrap = f"{LOOPBACK}:{port}"
        self.data = data.resolve()
        self.log = self.data / "kafka.log"
        self.process: subprocess.Popen[bytes] | None = None
        self._cluster_id = cluster_id or new_cluster_id()
        controller_ports = controller_ports or [free_port()]
        controller = f"{LOOPBACK}:{controller_ports[node_id - 1]}"
        self._properties = {
            **cluster_properties(node_id, controller_ports),
            "listeners": f"PLAINTEXT://{self.bootstrap},CONTROLLER://{controller}",
            "log.dirs": (self.data / "topics").as_posix(),
            **(properties or {}),
        }

    def start(self) -> None:
        """Formats the storage on first use, and returns at once: see `wait_ready`."""
        if not port_is_free(self.port):
            raise InputError(f"port {self.port} is in use: choose another with --port")
        java = [str(find_java()), *_JAVA_OPTIONS, "-cp", str(kafka_jars() / "*")]
        settings = self._write_properties()
        if not (self.data / "topics" / "meta.properties").exists():
            command = [*java, "kafka.tools.StorageTool", "format", f"--cluster-id={self._cluster_id}"]
            if spawn([*command, "--config", str(settings)], self.log).wait():
                raise self.failure()
        self.process = spawn([*java, "kafka.Kafka", str(settings)], self.log)

    def _write_properties(self) -> Path:
        path = self.data / "server.properties"
        lines = "".join(f"{name}={_escape(str(value))}\n" for name, value in self._properties.items())
        self.data.mkdir(parents=True, exist_ok=True)
        path.write_text(lines)
        return path

    def is_ready(self) -> bool:
        return _READY_LINE in self.log.read_text(errors="replace")

    def wait_ready(self, stop: threading.Event | None = None) -> bool:
        """False if `stop` was set first. Kafka itself gives up when it cannot start."""
        stop = stop or threading.Event()
        while not self.is_ready():
            if not self.alive:
                raise self.failure()
            if stop.wait(0.1):
                return False
        return True

    @property
    def alive(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def failure(self) -> VolstreamError:
        lines = self.log.read_text(errors="replace").splitlines()
        causes = [line for line in lines if "Exception" in line and not line.startswith("\t")] or lines[-1:]
        return VolstreamError(f"Kafka stopped (see {self.log}): {causes[0][:300] if causes else 'no output'}")

    def stop(self, grace_seconds: float = 30) -> None:
        stop_all([self.process] if self.process else [], grace_seconds)


@contextmanager
def claim(data: Path) -> Iterator[None]:
    """Keeps a second broker from rewriting the settings and the log of one that is running."""
    lock = FileLock(data / "volstream.lock", timeout=1)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another broker is using {data}: choose another folder with --data") from None
    except OSError as error:
        raise InputError(f"cannot keep Kafka's data in {data}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


def new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


def _escape(value: str) -> str:
    """Java reads a properties file as Latin-1, with escapes for UTF-16 units."""
    units = memoryview(value.encode("utf-16")).cast("H")[1:]
    return "".join(chr(unit) if 32 <= unit < 127 and unit != 92 else f"\\u{unit:04x}" for unit in units)
