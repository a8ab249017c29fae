"""Reading the end of a topic, without reading all that it holds."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, suppress
from datetime import datetime
from typing import Any, TypeVar

from kafka import TopicPartition
from kafka.errors import TopicAuthorizationFailedError

from volstream.errors import InputError
from volstream.messages.codec import decode
from volstream.messages.retirement import RETIRED
from volstream.messages.status import StatusMessage
from volstream_services.runtime.clients import BrokerUnavailable, milliseconds, open_consumer
from volstream_services.runtime.runner.ownership import home_partition
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import records_until

Parsed = TypeVar("Parsed")

_FIRST_CHUNK, _LARGEST_CHUNK = 4, 128  # offsets, of which every other one may be a transaction's marker


class Seeker:
    """Reads any range of any partition. Its methods raise `KafkaError` or `BrokerUnavailable`."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._patience = settings, settings.startup_timeout_seconds
        # A fetch that waits at the end of a partition would hold up the one after the next seek.
        self._reader = open_consumer(settings, fetch_max_wait_ms=5)

    def partitions(self, topic: Topic) -> list[Any]:
        name = self._settings.topic(topic)
        numbers = self._reader.partitions_for_topic(name)
        if not numbers:
            raise BrokerUnavailable(f"the topic {name} is missing")
        return [TopicPartition(name, number) for number in sorted(numbers)]

    def home(self, topic: Topic, key: bytes) -> Any:
        """The partition to which the services send `key`."""
        partitions = self.partitions(topic)
        return partitions[home_partition(key, len(partitions))]

    def bounds(self, sources: list[Any]) -> dict[Any, range]:
        starts = self._reader.beginning_offsets(sources, milliseconds(self._patience))
        ends = self._reader.end_offsets(sources, milliseconds(self._patience))
        return {source: range(starts[source], ends[source]) for source in sources}

    def offset_after(self, source: Any, instant: datetime) -> int | None:
        """Of the first record sent after `instant`, if there is one."""
        stamp = math.floor(1000 * instant.timestamp()) + 1
        found = self._reader.offsets_for_times({source: stamp}, milliseconds(self._patience)).get(source)
        return found.offset if found else None

    def read(self, source: Any, start: int, stop: int) -> Iterator[Any]:
        if start >= stop:
            return
        if self._reader.assignment() != {source}:
            self._reader.assign([source])
        self._reader.seek(source, start)
        yield from (
            each for each in records_until(self._reader, {source: stop}, self._patience) if each.offset < stop
        )

    def backwards(self, source: Any, start: int, stop: int) -> Iterator[Any]:
        size = _FIRST_CHUNK
        while stop > start:
            yield from reversed(list(self.read(source, max(start, stop - size), stop)))
            stop, size = stop - size, min(2 * size, _LARGEST_CHUNK)

    def close(self) -> None:
        self._reader.close(timeout_ms=1000)


def newest_surfaces(
    settings: Settings,
    ends: Mapping[Any, int],
    parse: Callable[[Any], Parsed],
    is_wanted: Callable[[bytes], bool] = lambda key: True,
) -> Iterator[Parsed]:
    """For each key of the surfaces topic, its last record before `ends` that `parse` takes, tombstones too.

    The topic keeps an hour of large records, so it is read backwards. The small status topic lists the keys,
    which tells when to stop. A partition with a key that is not listed there is read to its start.
    """
    with closing(Seeker(settings)) as seeker:
        standing = _keys_with_surfaces(seeker)
        homes = {key: seeker.home(Topic.SURFACES, key) for key in standing}
        for source, offsets in seeker.bounds(list(ends)).items():
            listed = {key for key, home in homes.items() if home == source}
            missing, found, all_listed = {x for x in listed if is_wanted(x) and standing[x]}, set(), True
            for record in seeker.backwards(source, offsets.start, ends[source]):
                key = record.key or b""
                all_listed &= key in listed
                if key not in found and is_wanted(key):
                    with suppress(InputError):
                        yield parse(record)
                        found.add(key)
                if all_listed and missing <= found:
                    break


def _keys_with_surfaces(seeker: Seeker) -> dict[bytes, bool]:
    """False for one that is retired, whose tombstone may have been compacted away."""
    keys: dict[bytes, bool] = {}
    try:
        sources = seeker.partitions(Topic.STATUS)
    except (BrokerUnavailable, TopicAuthorizationFailedError):  # a reader may be given the surfaces alone
        return keys
    for source, offsets in seeker.bounds(sources).items():
        for record in seeker.read(source, offsets.start, offsets.stop):
            with suppress(InputError):
                status = decode(StatusMessage, record.value or b"")
                if status.surface_time or status.reason == RETIRED:
                    keys[record.key or b""] = status.reason != RETIRED
    return keys
