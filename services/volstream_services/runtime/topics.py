"""Creating the topics, and reading them whole."""

import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from threading import Event
from typing import Any

import structlog
from kafka import TopicPartition
from kafka.admin import ConfigResource
from kafka.errors import (
    InvalidConfigurationError,
    InvalidRequestError,
    KafkaError,
    NoError,
    PolicyViolationError,
    TopicAlreadyExistsError,
    for_code,
)

from volstream.errors import VolstreamError
from volstream_services.runtime.clients import (
    RECORD_OVERHEAD_BYTES,
    BrokerUnavailable,
    milliseconds,
    open_admin,
    open_consumer,
)
from volstream_services.runtime.settings import MEBIBYTE, Settings
from volstream_services.runtime.stage import Topic

log = structlog.get_logger()

_READY_TIMEOUT_MS = 60_000
_REFUSALS = (PolicyViolationError, InvalidConfigurationError, InvalidRequestError)
_USUAL_CAPS = (20 * MEBIBYTE, 8 * MEBIBYTE, 2 * MEBIBYTE)  # of a record, on managed clusters


def topic_config(settings: Settings, topic: Topic) -> dict[str, str]:
    # Kafka deletes and compacts only closed segments, so they are kept small.
    config: dict[str, object] = {
        "max.message.bytes": settings.max_record_bytes + RECORD_OVERHEAD_BYTES,
        "segment.bytes": 128 * MEBIBYTE,
        "segment.ms": 3_600_000,
        "cleanup.policy": "delete",
    }
    if topic in (Topic.QUOTES, Topic.SNAPSHOTS, Topic.CHANGES):
        config["retention.ms"] = milliseconds(settings.market_retention_seconds)
        config["retention.bytes"] = settings.market_retention_bytes
    elif topic is Topic.SURFACES:
        config["cleanup.policy"] = "compact"
        config["min.compaction.lag.ms"] = milliseconds(settings.surface_history_seconds)
    elif topic is Topic.REFERENCE:
        config["cleanup.policy"] = "compact"
        # The entry that a bad record was meant to replace lasts as long as that record's dead letter.
        config["min.compaction.lag.ms"] = milliseconds(settings.retention_seconds)
    elif topic in (Topic.STATE, Topic.STATUS):
        config["cleanup.policy"] = "compact"
    else:
        config["retention.ms"] = milliseconds(settings.retention_seconds)
    return {name: str(value) for name, value in config.items()}


def create_topics(settings: Settings, topics: Iterable[Topic] | None = None) -> None:
    """Creates those that are missing. One that exists is left as its operator made it.

    By default that is all of them, and those that the services can do without only if Kafka allows it.
    """
    names = {settings.topic(topic): topic for topic in (Topic if topics is None else topics)}
    spare = set(Topic) - set(settings.topics()) | {Topic.REFERENCE}
    optional = set(map(settings.topic, spare if topics is None else ()))
    with open_admin(settings) as admin:
        try:
            missing = {
                name: {
                    # Every worker reads all the reference data, so more partitions would only lose order.
                    "num_partitions": 1 if names[name] is Topic.REFERENCE else settings.partitions,
                    "replication_factor": settings.replication_factor or -1,
                    "configs": topic_config(settings, names[name]),
                }
                for name in names.keys() - set(admin.list_topics())
            }
            results = admin.create_topics(missing, raise_errors=False)["topics"] if missing else []
            results = [_settle_for_less(admin, each, missing[each["name"]]) for each in results]
            _check_created([each for each in results if each["name"] not in optional])
            created = {each["name"] for each in results if not each["error_code"]}
            admin.wait_for_topics(names.keys() - optional | created, timeout_ms=_READY_TIMEOUT_MS)
        except KafkaError as error:
            raise BrokerUnavailable(f"cannot create topics at {settings.bootstrap}: {error}") from None


def _settle_for_less(admin: Any, result: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    """Makes a refused topic with those of its settings that the broker allows, each tried by itself."""
    if for_code(result["error_code"]) not in _REFUSALS:
        return result

    def create(configs: dict[str, str], validate_only: bool = True) -> dict[str, Any]:
        topic = {result["name"]: wanted | {"configs": configs}}
        return dict(admin.create_topics(topic, validate_only=validate_only, raise_errors=False)["topics"][0])

    configs: dict[str, str] = wanted["configs"]
    allowed = {"cleanup.policy": configs["cleanup.policy"]}  # without which the topic would not do its job
    for name, value in configs.items():
        caps = [str(cap) for cap in _USUAL_CAPS if name == "max.message.bytes" and cap < int(value)]
        for each in (value, *caps):
            if for_code(create(allowed | {name: each})["error_code"]) not in _REFUSALS:
                allowed[name] = each
                break
    if not (made := create(allowed, validate_only=False))["error_code"]:
        lowered = {name: value for name, value in allowed.items() if value != configs[name]}
        left_out = sorted(configs.keys() - allowed.keys())
        log.warning(
            "the broker refuses some settings", topic=made["name"], left_out=left_out, lowered=lowered
        )
    return made


def within_limits(settings: Settings, topics: Iterable[Topic] | None = None) -> Settings:
    """With `max_record_bytes` lowered to what the topics of large records take, if Kafka will tell."""
    large = {Topic.QUOTES, Topic.SNAPSHOTS, Topic.SURFACES, Topic.STATE}.intersection(topics or Topic)
    resources = [ConfigResource("TOPIC", settings.topic(each), {"max.message.bytes": None}) for each in large]
    limits = []
    with suppress(KafkaError, BrokerUnavailable), open_admin(settings) as admin:
        found = admin.describe_configs(resources, config_filter="all") if resources else {}
        configs = (each.get("max.message.bytes") for each in found.get("topic", {}).values())
        limits = [int(each["value"]) - RECORD_OVERHEAD_BYTES for each in configs if each and each["value"]]
    if not limits or min(limits) >= settings.max_record_bytes:
        return settings
    limit = max(min(limits), 4096)
    log.warning("max_record_bytes is lowered to what the topics take", max_record_bytes=limit)
    return settings.model_copy(update={"max_record_bytes": limit})


def await_topics(
    settings: Settings, topics: Iterable[Topic] | None = None, stop: Event | None = None
) -> None:
    """`create_topics` at start-up, when the broker may be starting too."""
    deadline = time.monotonic() + settings.startup_timeout_seconds
    stop = stop or Event()
    while True:
        left = max(1, deadline - time.monotonic())
        try:
            return create_topics(settings.model_copy(update={"startup_timeout_seconds": left}), topics)
        except BrokerUnavailable:
            if time.monotonic() + 1 > deadline or stop.wait(0.5):
                raise


def _check_created(results: list[dict[str, Any]]) -> None:
    for result in results:
        error = for_code(result["error_code"])
        if error not in (NoError, TopicAlreadyExistsError):
            cause = result.get("error_message") or error.__name__
            raise VolstreamError(f"cannot create topic {result['name']}: {cause}")


def open_reader(settings: Settings, topics: Iterable[Topic], *, from_start: bool = True) -> Any:
    """A `KafkaConsumer` of every partition of `topics`, which belongs to no group and sees only commits."""
    topics = list(topics)
    await_topics(settings, topics)
    consumer = open_consumer(settings, auto_offset_reset="earliest" if from_start else "latest")
    try:
        names = [settings.topic(topic) for topic in topics]
        parts = [TopicPartition(name, each) for name in names for each in consumer.partitions_for_topic(name)]
        consumer.assign(parts)
        # Positions are fixed now, so that nothing published after this call is missed.
        offsets = consumer.beginning_offsets(parts) if from_start else consumer.end_offsets(parts)
        for partition, offset in offsets.items():
            consumer.seek(partition, offset)
    except KafkaError as error:
        consumer.close()
        raise BrokerUnavailable(f"cannot read topics at {settings.bootstrap}: {error}") from None
    return consumer


def records_until(reader: Any, ends: Mapping[Any, int], patience_seconds: float) -> Iterator[Any]:
    """Until the reader has reached `ends`. It may go a little beyond them."""
    deadline, positions = 0.0, None
    while True:
        before = positions
        positions = [reader.position(each, milliseconds(patience_seconds)) or 0 for each in ends]
        if all(position >= end for position, end in zip(positions, ends.values(), strict=True)):
            return
        if positions != before:
            deadline = time.monotonic() + patience_seconds
        elif time.monotonic() > deadline:
            raise BrokerUnavailable(f"Kafka has sent nothing for {patience_seconds:g} s")
        for records in reader.poll(timeout_ms=20).values():
            yield from records
