"""The commit order. Nothing else in the project writes a stage's results to Kafka."""

import threading
import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

import structlog
from kafka import OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError, KafkaTimeoutError, MessageSizeTooLargeError

from volstream.errors import VolstreamError
from volstream.messages.codec import encode
from volstream_services.runtime.clients import (
    BRISK_METADATA_MS,
    close_producer,
    milliseconds,
    open_admin,
    open_producer,
)
from volstream_services.runtime.network import expect_topics
from volstream_services.runtime.runner.bookmark import (
    INDEX_NAME,
    MAX_BOOKMARK_LENGTH,
    PROGRESS_HEADER,
    Bookmark,
    Index,
    Moved,
    Progress,
    checkpoint_key,
)
from volstream_services.runtime.runner.holdings import Lane, Partition
from volstream_services.runtime.runner.role import Role
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic

log = structlog.get_logger()

_ABORT_SECONDS = 2


def transactional_id(group: str, partition: int) -> str:
    """A worker writes under the id of its lowest partition, so whoever takes over knows whom to fence."""
    return f"{group}/{partition}"


def fence_predecessors(settings: Settings, group: str, partitions: Collection[int]) -> None:
    """Aborts what earlier owners left open, which would hold up every reader until it timed out."""
    names = {transactional_id(group, number) for number in partitions}
    with open_admin(settings) as admin, suppress(KafkaError):  # if Kafka cannot say which are open, fence all
        listings = admin.list_transactions(state_filters=["Ongoing"])
        names &= {each.transactional_id for on_broker in listings.values() for each in on_broker}
    for name in names:
        close_producer(_open_transactional(settings, name))


def _open_transactional(settings: Settings, name: str) -> Any:
    timeout_ms = milliseconds(settings.transaction_timeout_seconds)
    producer = open_producer(
        settings,
        transactional_id=name,
        transaction_timeout_ms=timeout_ms,
        max_block_ms=max(timeout_ms, 10_000),
        metadata_max_age_ms=BRISK_METADATA_MS,
    )
    try:
        producer.init_transactions()
    except KafkaError:
        close_producer(producer)
        raise
    return producer


class Writer:
    def __init__(self, settings: Settings, role: Role, group: str, lowest_partition: int) -> None:
        self._settings, self._role, self._group = settings, role, group
        self._producer = _open_transactional(settings, transactional_id(group, lowest_partition))
        expect_topics(
            self._producer, (settings.topic(x) for x in settings.topics() if x is not Topic.REFERENCE)
        )
        self._deadline = 0.0

    def close(self) -> None:
        close_producer(self._producer)

    def commit(self, partitions: Sequence[Partition], membership: Any) -> None:
        """All or nothing. After an error, only Kafka can say which it was."""
        unsaved = (lane for partition in partitions for lane in partition.lanes.values() if lane.unsaved)
        checkpoints = {lane: self._save(lane) for lane in unsaved}
        self._deadline = time.monotonic() + self._settings.transaction_timeout_seconds
        try:
            # 1. Begin. Fitting and encoding are over, so no slow step can time the transaction out.
            self._producer.begin_transaction()
            # 2. Send the outputs and dead letters.
            sent = [self._send(*outgoing) for partition in partitions for outgoing in partition.outbox]
            # 3. Send the checkpoints that are due, and wait until Kafka has taken everything.
            self._send_checkpoints(partitions, checkpoints)
            self._wait_for(sent)
            # 4. Add the input offsets, whose bookmarks point at the checkpoints. Kafka refuses them from a
            #    worker that is not of the group's present generation: that is the fence.
            commits = {each: (each.resume_offset, self._bookmark(each)) for each in partitions}
            source = self._settings.topic(self._role.source)
            offsets = {
                TopicPartition(source, each.number): OffsetAndMetadata(*commit, -1)
                for each, commit in commits.items()
            } | self._moves(partitions)
            self._watched(lambda: self._producer.send_offsets_to_transaction(offsets, membership))
            # 5. Commit. Only now can a `read_committed` consumer see any of it.
            self._watched(self._producer.commit_transaction)
        except KafkaError as error:
            self._abort()
            if isinstance(error, MessageSizeTooLargeError):
                raise VolstreamError(
                    "a topic refused a record as too large: raise its max.message.bytes above "
                    f"max_record_bytes ({self._settings.max_record_bytes})"
                ) from None
            raise
        for partition, commit in commits.items():
            partition.committed, partition.unmarked, partition.seat_offset = commit, False, None

    def _moves(self, partitions: Sequence[Partition]) -> dict[Any, Any]:
        seat = self._settings.topic(self._role.seat or self._role.source)
        return {
            TopicPartition(seat, each.number): OffsetAndMetadata(
                each.seat_offset, Moved(moved_to=self._role.source).model_dump_json(), -1
            )
            for each in partitions
            if each.seat_offset is not None
        }

    def _send(
        self, topic: Topic, key: bytes | None, value: bytes | None, headers: Any = None, **options: Any
    ) -> Any:
        return self._producer.send(self._settings.topic(topic), value, key, headers, **options)

    def _wait_for(self, sent: Sequence[Any]) -> list[int]:
        return [future.get(timeout=self._seconds_left()).offset for future in sent]

    def _seconds_left(self) -> float:
        return max(0.001, self._deadline - time.monotonic())

    def _send_checkpoints(self, partitions: Sequence[Partition], checkpoints: dict[Lane, bytes]) -> None:
        tombstones, sent = [], {}
        for partition in partitions:
            tombstones += [
                self._send_state(partition, underlying, None) for underlying in partition.forgotten
            ]
            if partition.forgotten:  # the index would bring them back
                partition.index_offset = None
            partition.forgotten.clear()
            for lane in (each for each in partition.lanes.values() if each in checkpoints):
                progress = Progress(done=lane.done, published_at=lane.published_at, claim=lane.claim)
                headers = [(PROGRESS_HEADER, encode(progress))]
                sent[lane] = self._send_state(partition, lane.underlying, checkpoints[lane], headers=headers)
        self._wait_for(tombstones)
        for lane, offset in zip(sent, self._wait_for(list(sent.values())), strict=True):
            lane.saved_offset, lane.unsaved, lane.replay_from = offset, False, None

    def _send_state(self, partition: Partition, underlying: str, value: bytes | None, **options: Any) -> Any:
        key = checkpoint_key(self._group, partition.number, underlying)
        return self._send(Topic.STATE, key, value, partition=partition.state_partition, **options)

    def _save(self, lane: Lane) -> bytes:
        """A state that cannot be saved must not stop the others. It starts cold after a restart, counted."""
        try:
            checkpoint = self._role.stage.save(lane.state)
        except Exception:
            log.exception("cannot make a checkpoint", underlying=lane.underlying)
            return b""
        if len(checkpoint) > self._settings.max_record_bytes:
            log.error(
                "checkpoint is over max_record_bytes", underlying=lane.underlying, bytes=len(checkpoint)
            )
            return b""
        return checkpoint

    def _bookmark(self, partition: Partition) -> str:
        def text() -> str:
            index = partition.index_offset
            saved = (lane.saved_offset or 0 for lane in partition.lanes.values())
            offsets = saved if index is None else (each for each in saved if each > index)
            bookmark = Bookmark.of(
                partition.state_partition,
                partition.screened,
                offsets,
                partition.replay_from,
                partition.refused,
                partition.topic_id,
                index,
                partition.resume_time if self._role.seat else None,
            )
            return bookmark.model_dump_json(exclude_none=True)

        bookmark = text()
        if len(bookmark) <= MAX_BOOKMARK_LENGTH:
            return bookmark
        index = Index(offsets={name: lane.saved_offset or 0 for name, lane in partition.lanes.items()})
        (partition.index_offset,) = self._wait_for([self._send_state(partition, INDEX_NAME, encode(index))])
        return text()

    def _watched(self, call: Callable[[], object]) -> None:
        """The client's transaction calls wait without limit, so each runs on a thread that can be left."""
        outcome: Future[object] = Future()

        def attempt() -> None:
            try:
                outcome.set_result(call())
            except Exception as error:
                outcome.set_exception(error if isinstance(error, KafkaError) else KafkaError(repr(error)))

        threading.Thread(target=attempt, name="transaction", daemon=True).start()
        try:
            outcome.result(self._seconds_left())
        except TimeoutError:
            raise KafkaTimeoutError("no answer within transaction_timeout_seconds") from None

    def _abort(self) -> None:
        """A courtesy to readers: left alone, the transaction would time out or be fenced."""
        self._deadline = time.monotonic() + _ABORT_SECONDS
        with suppress(KafkaError):
            self._watched(self._producer.abort_transaction)
