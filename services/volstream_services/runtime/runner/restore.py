"""Rebuilds partitions as their last commit left them."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from datetime import UTC, datetime
from typing import Any

import structlog
from kafka import TopicPartition
from kafka.errors import KafkaTimeoutError

from volstream.market.reasons import Reason
from volstream.messages.codec import UnreadableRecord, decode
from volstream_services.runtime.clients import open_consumer
from volstream_services.runtime.runner.bookmark import (
    PROGRESS_HEADER,
    Bookmark,
    Index,
    Progress,
    checkpoint_key,
)
from volstream_services.runtime.runner.holdings import Lane, Partition
from volstream_services.runtime.runner.role import Role
from volstream_services.runtime.service import Service
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.tuning import collector_paused

log = structlog.get_logger()

_PATIENCE_SECONDS = 30


def restore(
    service: Service,
    role: Role,
    group: str,
    commits: Mapping[int, tuple[Topic, tuple[int, str] | None]],
    topic_id: str,
) -> list[Partition]:
    """With no commit, or one that an operator has reset, a partition starts cold."""
    if not commits:
        return []
    # A bookmark names only committed records, so there is no need to wait behind others' open transactions.
    options = {"isolation_level": "read_uncommitted", "fetch_max_wait_ms": 10}
    with closing(open_consumer(service.settings, **options)) as reader, collector_paused():
        restorer = _Restorer(service, role, group, reader)
        return [restorer.partition(number, *found, topic_id) for number, found in commits.items()]


class _Restorer:
    def __init__(self, service: Service, role: Role, group: str, reader: Any) -> None:
        self._metrics, self._stage, self._group, self._reader = service.metrics, role.stage, group, reader
        self._settings, self._role = service.settings, role
        self._topic = service.settings.topic(Topic.STATE)
        self._state_partitions = len(reader.partitions_for_topic(self._topic))
        if not self._state_partitions:
            raise KafkaTimeoutError(f"no metadata for {self._topic}")

    def partition(
        self, number: int, source: Topic, commit: tuple[int, str] | None, topic_id: str
    ) -> Partition:
        offset, metadata = commit or (0, "")
        partition = Partition(number, number % self._state_partitions, offset, committed=commit, is_cold=True)
        if bookmark := self._bookmark(number, metadata):
            partition.state_partition, partition.screened = bookmark.state_partition, bookmark.screened
            partition.refused, partition.topic_id = bookmark.refused, bookmark.topic_id
            partition.heard_at, partition.is_cold = bookmark.heard_at, False
            self._load(partition, bookmark.offsets)
            if bookmark.index is not None:
                self._load(partition, self._indexed(partition, bookmark.index))
            is_same_topic = source is not self._role.source or bookmark.topic_id in (None, topic_id)
            if bookmark.replay_from is not None and is_same_topic:
                self._replay(partition, source, bookmark.replay_from)
        return partition

    def _load(self, partition: Partition, offsets: list[int]) -> None:
        for record in self._records_at(partition.state_partition, offsets):
            if lane := self._lane(partition.number, record):
                partition.lanes[lane.underlying] = lane
            partition.is_cold |= lane is None or lane.is_cold

    def _indexed(self, partition: Partition, offset: int) -> list[int]:
        """The checkpoints in an index that no later one has replaced."""
        (record,) = self._records_at(partition.state_partition, [offset])
        try:
            index = decode(Index, record.value or b"" if record else b"")
        except UnreadableRecord as error:
            self._damaged(f"the index of the checkpoints: {error}", partition=partition.number)
            partition.is_cold = True
            return []
        partition.index_offset = offset
        return sorted(at for underlying, at in index.offsets.items() if underlying not in partition.lanes)

    def _replay(self, partition: Partition, source: Topic, start: int) -> None:
        """Steps the records since the checkpoints again. What they gave has been published already."""
        lanes = {name.encode(): lane for name, lane in partition.lanes.items()}
        for record in self._records_between(source, partition.number, start, partition.next_offset):
            lane = lanes.get(record.key)
            if lane is None or record.offset <= lane.done:
                continue
            lane.done, lane.unsaved = record.offset, True
            try:
                lane.state = (self._role.replay or self._step)(lane.state, record.value)
            except Exception as error:  # it passed before, but perhaps under other settings
                log.warning("cannot step a record again", underlying=lane.underlying, cause=str(error)[:300])

    def _step(self, state: Any, record: bytes) -> Any:
        return self._stage.step(state, record, datetime.now(UTC)).state

    def _records_between(self, topic: Topic, number: int, start: int, end: int) -> Iterator[Any]:
        source = TopicPartition(self._settings.topic(topic), number)
        with closing(open_consumer(self._settings, fetch_max_wait_ms=10)) as reader:
            reader.assign([source])
            if (first := reader.beginning_offsets([source])[source]) > start:
                self._metrics.reject({Reason.DAMAGED_CHECKPOINT: 1})
                log.warning("the records since the last checkpoints have been deleted", partition=number)
            start = max(start, first)
            reader.seek(source, start)
            while start < end and (records := _fetch(reader, source, end)):
                yield from (record for record in records if record.offset < end)
                start = records[-1].offset + 1

    def _bookmark(self, number: int, metadata: str) -> Bookmark | None:
        try:
            bookmark = decode(Bookmark, metadata.encode()) if metadata else None
        except UnreadableRecord as error:
            self._damaged(f"the committed offset's metadata: {error}", partition=number)
            return None
        if bookmark and bookmark.state_partition >= self._state_partitions:
            self._damaged(f"{self._topic} has no partition {bookmark.state_partition}", partition=number)
            return None
        return bookmark

    def _records_at(self, state_partition: int, offsets: list[int]) -> Iterator[Any]:
        """None for each that is no longer there."""
        source = TopicPartition(self._topic, state_partition)
        self._reader.assign([source])
        end = self._reader.end_offsets([source])[source]
        fetched: dict[int, Any] = {}
        for offset in offsets:
            if offset not in fetched and offset < end:
                self._reader.seek(source, offset)
                fetched = {record.offset: record for record in _fetch(self._reader, source, end)}
            yield fetched.get(offset)

    def _lane(self, number: int, record: Any) -> Lane | None:
        prefix = checkpoint_key(self._group, number, "")
        if record is None or not (record.key or b"").startswith(prefix):
            self._damaged(f"it is no longer in {self._topic}", partition=number)
            return None
        underlying, now = record.key.removeprefix(prefix).decode(errors="replace"), time.time()
        lane = Lane(underlying, None, -1, now, now, proven=True, unsaved=False, saved_offset=record.offset)
        try:
            progress = decode(Progress, dict(record.headers).get(PROGRESS_HEADER) or b"")
            lane.done, lane.published_at, lane.claim = progress.done, progress.published_at, progress.claim
            lane.state = self._stage.load(record.value or b"")
        except Exception as error:  # whatever the damage does to a decoder, the answer is a cold start
            self._damaged(str(error), underlying=underlying)
            lane.state, lane.unsaved, lane.is_cold = self._stage.start(underlying), True, True
        return lane

    def _damaged(self, cause: str, **where: object) -> None:
        self._metrics.reject({Reason.DAMAGED_CHECKPOINT: 1})
        log.warning("damaged checkpoint; starting cold", cause=cause[:300], **where)


def _fetch(reader: Any, source: Any, end: int) -> list[Any]:
    """The next records, or none if there are no more before `end`."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        records: list[Any] = reader.poll(timeout_ms=100).get(source, [])
        if records or (reader.position(source, timeout_ms=1000) or 0) >= end:
            return records
    raise KafkaTimeoutError(f"no answer while reading {source.topic}")
