"""Today's services, started on a broker as a release left it."""

import json
from contextlib import closing
from datetime import datetime, timedelta

from kafka import OffsetAndMetadata, TopicPartition

from tests.support.waiting import wait_until
from volstream_services.runtime.clients import open_consumer
from volstream_services.runtime.processes import free_port
from volstream_services.runtime.stage import Topic


def upgrade(pipeline, release):
    """Lays out the release's checkpoints and commits, and has the services take one more step from them.

    Returns each service's series as "service name{labels}".
    """

    def stored(name):
        return (release / f"{name}.record").read_bytes()

    pipeline.configure(partitions=3)
    prefix, headers = pipeline.settings.topic_prefix, [("volstream-progress", stored("bookmarks/progress"))]
    # Offset 0 is in the checkpoint, 1 is committed and must be stepped again, and 2 is new.
    quotes = [b"stepped before", stored("snapshot-stage/witness"), _one_more_update(release)]
    *_, last = (pipeline.producer.send(prefix + "quotes", record, b"SIM").get(60) for record in quotes)
    pipeline.send(Topic.SNAPSHOTS, "SIM", b"stepped before")
    for group, source, offset, bookmark, checkpoint, state_partition, copies in (
        ("snapshot", "quotes", 2, "version-2", "snapshot-stage/checkpoint", 0, 1),
        ("calibrate.lvg", "snapshots", 1, "version-1", "topics/state", 2, 5),
    ):
        records = [(f"{prefix}{group}/{last.partition}/SIM", stored(checkpoint))] * copies
        pipeline.send_all(Topic.STATE, records, partition=state_partition, headers=headers)
        commit = OffsetAndMetadata(offset, stored(f"bookmarks/{bookmark}").decode(), -1)
        with closing(open_consumer(pipeline.settings, group_id=prefix + group)) as consumer:
            consumer.commit({TopicPartition(prefix + source, last.partition): commit})

    commands = {"snapshot": [], "calibrate": [], "dashboard": ["--port", free_port()]}
    services = {name: pipeline.start(name, *flags) for name, flags in commands.items()}
    pipeline.read(Topic.SURFACES, 1)
    pipeline.send(Topic.SNAPSHOTS, "SIM", stored("calibrator/healed"))
    pipeline.read(Topic.SURFACES, 2)
    for service in services.values():
        wait_until(lambda service=service: service.get("/health")[0] == 200, "the service to be healthy")
        service.wait_ready()
    return {
        f"{name} {sample.name}{{{','.join(sorted(sample.labels))}}}"
        for name, service in services.items()
        for sample in service.metrics()
        if sample.name.startswith("volstream_")
    }


def _one_more_update(release):
    """A second after the witness, one ask rises by 1."""
    message = json.loads((release / "snapshot-stage/witness.record").read_bytes())
    expiry = json.loads((release / "snapshot-stage/rest-of-picture.record").read_bytes())["expiries"][-1]
    quote = {name: expiry[name][-1:] for name in ("strike", "right", "bid")}
    quote |= {"expiry": expiry["expiry"], "ask": [expiry["ask"][-1] + 1]}
    time = datetime.fromisoformat(message["time"]) + timedelta(seconds=1)
    return json.dumps(message | {"time": time.isoformat(), "expiries": [quote]}).encode()
