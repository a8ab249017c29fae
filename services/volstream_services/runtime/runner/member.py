"""The worker's place in its consumer group, and its reading of the source topic."""

import threading
import time
from collections.abc import Collection
from contextlib import ExitStack
from typing import Any, NamedTuple

from kafka import ConsumerRebalanceListener, TopicPartition
from kafka.coordinator.assignors.range import RangePartitionAssignor
from kafka.errors import KafkaError, KafkaTimeoutError

from volstream_services.runtime.clients import BRISK_METADATA_MS, milliseconds, open_consumer
from volstream_services.runtime.network import keep_joining
from volstream_services.runtime.runner.holdings import Partition
from volstream_services.runtime.runner.role import Role
from volstream_services.runtime.runner.source import Rewound, SourceWatch
from volstream_services.runtime.runner.worker import Worker
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic

_ANSWER_MS = 5000
_MARKER_OFFSETS = 1
_REBALANCE_POLL_MS = 250
_STAY_SECONDS, _COMPARE_SECONDS = 0.1, 10
_MARKERS = 1  # of a transaction, which may reach one topic a moment after the other
_CATCH_UP_PATIENCE_SECONDS = 1


class Assignment(NamedTuple):
    partitions: frozenset[int]
    membership: (
        Any  # as it was when the partitions were given, so that a later generation cannot cover for it
    )


class Member(ConsumerRebalanceListener):  # type: ignore[misc]
    """The listener's methods run on the client's I/O thread, during a poll. They only take notes."""

    def __init__(self, settings: Settings, role: Role, worker: Worker, resources: ExitStack) -> None:
        self.assignment: Assignment | None = None  # None during a rebalance
        self._settings, self._topic, self._worker = settings, settings.topic(role.source), worker
        self._seat, self._stayed_at = settings.topic(role.seat or role.source), 0.0
        self._compared_at = 0.0
        self._ends: tuple[list[Any], int, int] = ([], -1, -1)
        self._consumer = open_consumer(
            settings,
            group_id=worker.group,
            group_instance_id=settings.instance_id,
            metadata_max_age_ms=BRISK_METADATA_MS,
            session_timeout_ms=milliseconds(settings.session_timeout_seconds),
            heartbeat_interval_ms=milliseconds(settings.session_timeout_seconds / 12),
            max_poll_interval_ms=milliseconds(settings.poll_interval_seconds),
            max_poll_records=1_000_000,  # a fetch is bounded in bytes
            fetch_max_wait_ms=100,
            partition_assignment_strategy=[RangePartitionAssignor],
        )
        resources.callback(self._consumer.close, autocommit=False, timeout_ms=2000)
        # On the consumer's own connection, a question would wait behind a fetch.
        self._probe = open_consumer(settings)
        resources.callback(self._probe.close)
        self._consumer.subscribe([self._seat], listener=self)
        self._reader = self._consumer
        if self._seat != self._topic:
            self._reader = open_consumer(settings, max_poll_records=1_000_000, fetch_max_wait_ms=100)
            resources.callback(self._reader.close, timeout_ms=2000)

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        self.assignment = None
        keep_joining(self._consumer)

    def on_partitions_lost(self, lost: Collection[Any]) -> None:
        self.assignment = None

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        numbers = frozenset(each.partition for each in assigned)
        self.assignment = Assignment(numbers, self._consumer.group_metadata())

    def _source(self, number: int) -> Any:
        return TopicPartition(self._topic, number)

    def partition_count(self) -> int:
        """Of the source topic."""
        return len(self._probe.partitions_for_topic(self._topic))

    def check_seats(self) -> None:
        """A key must fall in the same partition of both topics."""
        seats = len(self._probe.partitions_for_topic(self._seat))
        if self._seat != self._topic and seats and (count := self.partition_count()) and count != seats:
            raise KafkaError(
                f"{self._topic} has {count} partitions, and {self._seat} has {seats}: give both the same"
            )

    def is_passed_by(self) -> bool:
        """Whether the seat's topic has grown since the last check, and the source has not."""
        if self._seat == self._topic or time.monotonic() - self._compared_at < _COMPARE_SECONDS:
            return False
        seats = [TopicPartition(self._seat, number) for number in self._worker.partitions]
        seat_end = sum(self._probe.end_offsets(seats, timeout_ms=_ANSWER_MS).values()) if seats else 0
        before, self._ends = self._ends, (seats, sum(self.check_broker().values()), seat_end)
        self._compared_at = time.monotonic()
        return before[:2] == self._ends[:2] and seat_end > before[2] + _MARKERS * len(seats)

    def stay(self) -> None:
        """Keeps our place, and takes part in any rebalance, without reading."""
        self._consumer.pause(*self._consumer.assignment())
        self._consumer.poll(timeout_ms=0 if self.assignment else _REBALANCE_POLL_MS)

    def offset_at(self, number: int, millis: int) -> int:
        """Of the first record written at or after that time, or else the partition's end."""
        source = self._source(number)
        end: int = self._probe.end_offsets([source], timeout_ms=_ANSWER_MS)[source]
        found = self._probe.offsets_for_times({source: max(millis, 0)}, _ANSWER_MS).get(source)
        return min(found.offset, end) if found else end

    def last_commit(self, number: int, topic: Topic) -> tuple[int, str] | None:
        """Kafka holds back its answer while an earlier owner's transaction is open."""
        source = TopicPartition(self._settings.topic(topic), number)
        try:
            found = self._consumer.committed(source, metadata=True, timeout_ms=6 * _ANSWER_MS)
        except KafkaTimeoutError:
            raise KafkaTimeoutError(
                f"Kafka gave no offset for {source.topic} partition {number}. If this goes on while the "
                "broker is up, look for a hanging transaction"
            ) from None
        return (found.offset, found.metadata or "") if found else None

    def rewind(self, watch: SourceWatch) -> None:
        """After an assignment: whatever was fetched meanwhile has been dropped."""
        self._watch = watch
        sources = [self._source(number) for number in self._worker.partitions]
        first = self._probe.beginning_offsets(sources, timeout_ms=_ANSWER_MS) if sources else {}
        ends = self._probe.end_offsets(sources, timeout_ms=_ANSWER_MS) if sources else {}
        if self._reader is not self._consumer:
            self._reader.assign(sources)
        for source in sources:
            partition = self._worker.partitions[source.partition]
            if watch.align(partition, first[source], ends[source]):
                self._worker.rewind(partition)
            partition.next_offset = max(partition.next_offset, first[source])
            self._reader.seek(source, partition.next_offset)

    def read(self, timeout_ms: int) -> bool:
        """False if the assignment has changed, in which case nothing was handed to the worker."""
        assignment, partitions = self.assignment, self._worker.partitions
        for partition in partitions.values():
            pause_or_resume = self._reader.pause if self._is_full(partition) else self._reader.resume
            pause_or_resume(self._source(partition.number))
        fetched = self._reader.poll(timeout_ms=timeout_ms) if partitions else self._consumer.poll(timeout_ms)
        if self._reader is not self._consumer and time.monotonic() - self._stayed_at > _STAY_SECONDS:
            self._stayed_at = time.monotonic()
            self.stay()
        if self.assignment is not assignment:
            return False
        for source, records in fetched.items():
            if records[0].offset < partitions[source.partition].next_offset:
                self._check_end(source, partitions[source.partition])
            self._check_leap(partitions[source.partition], records[0].offset)
            self._worker.receive(partitions[source.partition], records)
        return True

    def _check_leap(self, partition: Partition, offset: int) -> None:
        """The client leaps in silence over what retention has deleted. A marker explains a short step."""
        if offset > partition.next_offset + _MARKER_OFFSETS:
            source = self._source(partition.number)
            first = self._probe.beginning_offsets([source], timeout_ms=_ANSWER_MS)[source]
            self._watch.count_unread(partition, min(first, offset))

    def _check_end(self, source: Any, partition: Partition) -> None:
        if self._probe.end_offsets([source], timeout_ms=_ANSWER_MS)[source] < partition.next_offset:
            raise Rewound(f"{self._topic} partition {partition.number} ends before the last record read")

    def _is_full(self, partition: Partition) -> bool:
        """Only a partition that has more than its share of a full buffer has to wait."""
        held, limit = self._worker.partitions.values(), self._settings.buffer_bytes
        return partition.queued_bytes * len(held) > limit and sum(x.queued_bytes for x in held) > limit

    def check_broker(self) -> dict[Any, int]:
        """Asks where the partitions end, and raises if nobody answers. A poll would only come back empty."""
        sources = [self._source(number) for number in self._worker.partitions or [0]]
        return self._probe.end_offsets(sources, timeout_ms=_ANSWER_MS)

    def look_ahead(self) -> None:
        asked_at = time.time()
        ends = self.check_broker()
        self._note_positions()
        for partition in self._worker.partitions.values():
            partition.note_end(ends[self._source(partition.number)], asked_at)

    def _note_positions(self) -> None:
        """A position also moves over transaction markers and aborted records, which are never delivered."""
        for partition in self._worker.partitions.values():
            position = self._reader.position(self._source(partition.number), timeout_ms=_ANSWER_MS)
            self._check_leap(partition, position or 0)
            partition.next_offset = max(partition.next_offset, position or 0)

    def fetched_all(self) -> bool:
        """By the ends that came with the last fetches. A transaction's marker may be left."""
        for partition in self._worker.partitions.values():
            end = self._reader.highwater(self._source(partition.number))
            if end is None or end > partition.next_offset + 1:
                return False
        return True

    def read_to_end(self, stop: threading.Event) -> bool:
        """Reads all that `look_ahead` found, so that each underlying's newest record is the one stepped."""
        behind, progress_at = None, time.monotonic()
        while time.monotonic() - progress_at < _CATCH_UP_PATIENCE_SECONDS and not stop.is_set():
            self._note_positions()
            reading = (each for each in self._worker.partitions.values() if not self._is_full(each))
            left = sum(max(0, each.end_offset - each.next_offset) for each in reading)
            if not left:
                break
            if left != behind:
                behind, progress_at = left, time.monotonic()
            if not self.read(timeout_ms=2):
                return False
        return True
