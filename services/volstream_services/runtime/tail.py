"""A topic as lines of JSON."""

import json
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import takewhile
from threading import Event
from typing import Any

from kafka.errors import KafkaError

from volstream.errors import InputError
from volstream.messages.codec import UnreadableRecord
from volstream.messages.retirement import is_retirement
from volstream_services.runtime.clients import BrokerUnavailable
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import open_reader, records_until

_OFFSETS_PER_RECORD = 3  # a transaction's marker takes an offset too, and so does an aborted record
_PREVIEW_BYTES = 200


def find_topic(settings: Settings, name: str) -> Topic:
    for topic in Topic:
        if name in (topic, settings.topic(topic)):
            return topic
    raise InputError(f"unknown topic {name!r}: choose one of {', '.join(Topic)}")


def tail_lines(
    settings: Settings, topic: Topic, last: int | None, follow: bool, stop: Event
) -> Iterator[str]:
    """The `last` records that are there, or all if that is None; then those that come."""
    with closing(open_reader(settings, [topic])) as reader:
        try:
            ends = reader.end_offsets(list(reader.assignment()))
            for source, end in ends.items() if last is not None else ():
                reader.seek(source, max(reader.position(source), end - _OFFSETS_PER_RECORD * (last or 0)))
            backlog = records_until(reader, ends, settings.startup_timeout_seconds)
            stamped = (
                (x.timestamp, _line(topic, x)) for x in takewhile(lambda _: not stop.is_set(), backlog)
            )
            if last is not None:
                stamped = (each for each in sorted(stamped, key=lambda each: each[0])[-last:])
            yield from (line for _, line in stamped)
            while follow and not stop.is_set():
                yield from (_line(topic, record) for record in _poll(reader))
        except KafkaError as error:
            raise BrokerUnavailable(f"cannot read {settings.topic(topic)}: {error}") from None


def _poll(reader: Any) -> Iterator[Any]:
    return (record for records in reader.poll(timeout_ms=200).values() for record in records)


def _line(topic: Topic, record: Any) -> str:
    """Always ASCII, so that nothing in a record can act on a terminal."""
    return json.dumps(_shown(topic, record), separators=(",", ":")).replace("\x7f", "\\u007f")


def _shown(topic: Topic, record: Any) -> object:
    value = record.value or b""
    outline = {
        "key": record.key and record.key.decode(errors="replace"),
        "partition": record.partition,
        "offset": record.offset,
        "bytes": len(value),
    }
    if topic is Topic.STATE:
        return outline
    if topic in (Topic.REFERENCE, Topic.SURFACES) and record.value is None:
        return outline | {"withdrawn": True}
    with suppress(UnreadableRecord, ValueError, RecursionError):
        if topic is not Topic.SNAPSHOTS or is_retirement(value):
            return json.loads(value)
        from volstream.messages.snapshots import read_header  # only this topic needs the numerics

        return read_header(value).model_dump(mode="json") | {"bytes": len(value)}
    return outline | {"unreadable": value[:_PREVIEW_BYTES].decode(errors="replace")}
