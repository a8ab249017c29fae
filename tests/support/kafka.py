"""Real Apache Kafka: in a container where a Docker engine answers, and as a process elsewhere."""

import shutil
import subprocess
from contextlib import contextmanager

import pytest


def docker_answers():
    try:
        return subprocess.run(["docker", "info"], capture_output=True, timeout=20).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


@contextmanager
def container_broker():
    from testcontainers.core.container import DockerContainer

    from volstream_services.runtime.broker.artifacts import KAFKA_VERSION
    from volstream_services.runtime.broker.node import cluster_properties
    from volstream_services.runtime.processes import LOOPBACK, free_port
    from volstream_services.runtime.settings import Settings
    from volstream_services.runtime.topics import await_topics

    port = free_port()
    container = DockerContainer(f"apache/kafka:{KAFKA_VERSION}").with_bind_ports(9092, (LOOPBACK, port))
    container.bootstrap = f"{LOOPBACK}:{port}"
    overrides = {
        "listeners": "PLAINTEXT://:9092,INTERNAL://localhost:9094,CONTROLLER://localhost:9093",
        "advertised.listeners": f"PLAINTEXT://{container.bootstrap},INTERNAL://localhost:9094",
        "listener.security.protocol.map": "PLAINTEXT:PLAINTEXT,INTERNAL:PLAINTEXT,CONTROLLER:PLAINTEXT",
        "inter.broker.listener.name": "INTERNAL",
        "group.min.session.timeout.ms": 1000,
    }
    for name, value in (cluster_properties(1, [9093]) | overrides).items():
        container.with_env(f"KAFKA_{name.upper().replace('.', '_')}", str(value))
    with container:
        await_topics(Settings(bootstrap=container.bootstrap, startup_timeout_seconds=180))
        yield container


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """Shared by the tests of one pytest process. A test that harms its broker starts one of its own."""
    from tests.support.pipeline import local_cluster

    if docker_answers():
        with container_broker() as container:
            yield container
    else:
        folder = tmp_path_factory.mktemp("broker")
        with local_cluster(folder) as (node,):
            yield node
        shutil.rmtree(node.data / "topics")


@pytest.fixture
def pipeline(broker, tmp_path):
    from tests.support.pipeline import Pipeline

    with Pipeline(broker.bootstrap, tmp_path) as pipeline:
        yield pipeline
