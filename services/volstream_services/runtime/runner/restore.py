"""Rebuilds partitions as their last commit left them."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any

import structlog
from kafka import TopicPartition
from kafka.errors import KafkaTimeoutError

from volstream.market.reasons import Reason
from volstream.messages.codec import UnreadableRecord, decode
from volstream_services.runtime.clients import open_consumer
from volstream_services.runtime.runner.bookmark import PROGRESS_HEADER, Bookmark, Progress, checkpoint_key
from volstream_services.runtime.runner.holdings import Lane, Partition
from volstream_services.runtime.service import Service
from volstream_services.runtime.stage import Stage, Topic

log = structlog.get_logger()

_PATIENCE_SECONDS = 30


def restore(
    service: Service, stage: Stage[Any], group: str, commits: Mapping[int, tuple[int, str] | None]
) -> list[Partition]:
    """With no commit, or one that an operator has reset, a partition starts cold."""
    if not commits:
        return []
    # A bookmark names only committed records, so there is no need to wait behind others' open transactions.
    options = {"isolation_level": "read_uncommitted", "fetch_max_wait_ms": 10}
    with closing(open_consumer(service.settings, **options)) as reader:
        restorer = _Restorer(service, stage, group, reader)
        return [restorer.partition(number, commit) for number, commit in commits.items()]


class _Restorer:
    def __init__(self, service: Service, stage: Stage[Any], group: str, reader: Any) -> None:
        self._metrics, self._stage, self._group, self._reader = service.metrics, stage, group, reader
        self._topic = service.settings.topic(Topic.STATE)
        self._state_partitions = len(reader.partitions_for_topic(self._topic))
        if not self._state_partitions:
            raise KafkaTimeoutError(f"no metadata for {self._topic}")

    def partition(self, number: int, commit: tuple[int, str] | None) -> Partition:
        offset, metadata = commit or (0, "")
        partition = Partition(number, number % self._state_partitions, offset, committed=commit)
        if bookmark := self._bookmark(number, metadata):
            partition.state_partition, partition.screened = bookmark.state_partition, bookmark.screened
            for record in self._records_at(bookmark.state_partition, bookmark.offsets):
                if lane := self._lane(number, record):
                    partition.lanes[lane.underlying] = lane
        return partition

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
                fetched = self._fetch(source, offset, end)
            yield fetched.get(offset)

    def _fetch(self, source: Any, offset: int, end: int) -> dict[int, Any]:
        self._reader.seek(source, offset)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while time.monotonic() < deadline:
            records = self._reader.poll(timeout_ms=100).get(source, [])
            if records or (self._reader.position(source, timeout_ms=1000) or 0) >= end:
                return {record.offset: record for record in records}
        raise KafkaTimeoutError(f"no answer while reading {self._topic}")

    def _lane(self, number: int, record: Any) -> Lane | None:
        prefix = checkpoint_key(self._group, number, "")
        if record is None or not (record.key or b"").startswith(prefix):
            self._damaged(f"it is no longer in {self._topic}", partition=number)
            return None
        underlying, now = record.key.removeprefix(prefix).decode(errors="replace"), time.time()
        lane = Lane(underlying, None, -1, now, now, proven=True, unsaved=False, saved_offset=record.offset)
        try:
            progress = decode(Progress, dict(record.headers).get(PROGRESS_HEADER) or b"")
            lane.done, lane.published_at = progress.done, progress.published_at
            lane.state = self._stage.load(record.value or b"")
        except Exception as error:  # whatever the damage does to a decoder, the answer is a cold start
            self._damaged(str(error), underlying=underlying)
            lane.state, lane.unsaved = self._stage.start(underlying), True
        return lane

    def _damaged(self, cause: str, **where: object) -> None:
        self._metrics.reject({Reason.DAMAGED_CHECKPOINT: 1})
        log.warning("damaged checkpoint; starting cold", cause=cause[:300], **where)
