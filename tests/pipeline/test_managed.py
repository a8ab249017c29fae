"""A broker with the limits of a managed one: records of 8 MiB, and topic settings that it refuses."""

import os
import shutil
import subprocess

import pytest

from tests.support.pipeline import Pipeline, local_cluster
from tests.support.toy import TOY
from volstream_services.runtime.broker import node
from volstream_services.runtime.broker.artifacts import kafka_jars
from volstream_services.runtime.stage import Topic

LIMIT = 8 * 2**20
POLICY = f"""
public class Strict implements org.apache.kafka.server.policy.CreateTopicPolicy {{
    public void configure(java.util.Map<String, ?> settings) {{}}
    public void close() {{}}
    public void validate(RequestMetadata request) {{
        if (request.topic().startsWith("__")) return;
        request.configs().forEach((name, value) -> {{
            if (name.startsWith("segment.") || name.equals("min.compaction.lag.ms")
                    || name.equals("max.message.bytes") && Integer.parseInt(value) > {LIMIT})
                throw new org.apache.kafka.common.errors.PolicyViolationException("not allowed here");
        }});
    }}
}}
"""


@pytest.fixture
def managed(tmp_path, monkeypatch):
    if not shutil.which("javac"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("javac is missing: install a JDK")
    (tmp_path / "Strict.java").write_text(POLICY)
    command = ["javac", "--release", "17", "-proc:none", "-cp", kafka_jars() / "*", "Strict.java"]
    subprocess.run(command, cwd=tmp_path, check=True)
    jars = shutil.copytree(kafka_jars(), tmp_path / "jars", copy_function=os.symlink)
    shutil.make_archive(tmp_path / "strict", "zip", tmp_path, "Strict.class")
    (tmp_path / "strict.zip").rename(jars / "strict.jar")
    monkeypatch.setattr(node, "kafka_jars", lambda: jars)
    properties = {"create.topic.policy.class.name": "Strict", "message.max.bytes": LIMIT}
    with local_cluster(tmp_path, properties=properties) as (broker,):
        yield broker


def test_services_run_with_what_the_broker_allows_and_say_what_they_left_out(managed, tmp_path):
    with Pipeline(managed.bootstrap, tmp_path, partitions=1) as pipeline:
        worker = pipeline.start(command=TOY).wait_ready()
        sizes = (LIMIT - 100_000, LIMIT + 1, 0)
        pipeline.send_all(Topic.QUOTES, [("A", {"n": n, "large": size}) for n, size in enumerate(sizes)])

        assert [each["n"] for each in pipeline.messages(Topic.SURFACES, 2)] == [0, 2]
        assert pipeline.messages(Topic.DEAD_LETTER, 1)[0]["reason"] == "record_too_large"
        said = {each["topic"]: each for each in worker.events("the broker refuses some settings")}
        surfaces = said[pipeline.settings.topic(Topic.SURFACES)]
        assert surfaces["left_out"] == ["min.compaction.lag.ms", "segment.bytes", "segment.ms"]
        assert surfaces["lowered"] == {"max.message.bytes": str(LIMIT)}
