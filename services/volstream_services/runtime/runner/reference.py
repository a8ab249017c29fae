"""Follows the reference topic on a thread of its own, so that a step never waits for it.

Every worker reads the whole topic, in no group. The topic is optional: while it is absent or forbidden,
there is no reference data, and a broker that is merely away leaves what was last read in force.
"""

import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple, Self

import structlog
from kafka import TopicPartition
from kafka.errors import (
    AuthorizationError,
    KafkaError,
    KafkaTimeoutError,
    NoError,
    TopicAuthorizationFailedError,
    UnknownTopicOrPartitionError,
    for_code,
)
from prometheus_client.core import GaugeMetricFamily

from volstream.market.reasons import Reason
from volstream.market.reference import Reference
from volstream.messages.codec import UnreadableRecord
from volstream.messages.reference import KINDS, ReferenceTable
from volstream_services.runtime.clients import BrokerUnavailable, milliseconds, open_admin, open_consumer
from volstream_services.runtime.runner.source import Layout
from volstream_services.runtime.service import Service
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import records_until

log = structlog.get_logger()

_CHECK_SECONDS = 2  # how soon a topic that is made, deleted or given more partitions is noticed
_FORBIDDEN_SECONDS = 10  # the broker logs each refusal
_RETRY_SECONDS = 0.5
_PATIENCE_SECONDS = 30
_POLL_MS = 250
_REST = 4  # times as long as a rebuild took, so that a stream of changes cannot starve the stage
_BOOKKEEPING_BYTES = 1024


class Refusal(NamedTuple):
    topic_id: str
    partition: int
    offset: int
    key: bytes | None
    value: bytes
    reason: Reason
    cause: str


class ReferenceFollower:
    def __init__(self, service: Service) -> None:
        self.reference = Reference()  # replaced whole, and never altered
        self.refusals: tuple[Refusal, ...] = ()  # kept, as their dead letters may fall to this worker later
        self._service, self._settings = service, service.settings
        self._topic = service.settings.topic(Topic.REFERENCE)
        self._table, self._layout = ReferenceTable(), Layout("", 0)
        self._positions: dict[int, int] = {}
        self._refused: deque[Refusal] = deque()
        self._refused_bytes = 0
        self._counts: dict[str, int] = {}
        self._is_following, self._trouble = False, ""
        self._wanted, self._complete, self._closed = threading.Event(), threading.Event(), threading.Event()
        self._lock = threading.Lock()
        service.metrics.registry.register(self)

    def __enter__(self) -> Self:
        threading.Thread(target=self._run, name="reference", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._wanted.set()

    def ask_for_end(self) -> None:
        """`await_end` then waits for all that the topic holds at this moment."""
        with self._lock:
            self._complete.clear()
            self._wanted.set()

    def await_end(self) -> None:
        """Waits as long as the reading gets on. Raises if the service is stopped, so it steps nothing."""
        positions, deadline = dict(self._positions), time.monotonic() + _PATIENCE_SECONDS
        while not self._complete.wait(0.05):
            if positions != self._positions:
                positions, deadline = dict(self._positions), time.monotonic() + _PATIENCE_SECONDS
            if time.monotonic() > deadline or self._service.stop.is_set():
                raise KafkaTimeoutError(f"{self._topic} has not been read to its end")

    def _run(self) -> None:
        while not self._closed.is_set():
            try:
                with open_admin(self._settings) as admin:
                    while not self._closed.is_set():
                        self._follow_or_do_without(admin)
            except Exception as error:  # the client does not wrap all of its failures in KafkaError
                trace = not isinstance(error, KafkaError | BrokerUnavailable)
                self._report("the reference data last read stands", "Kafka is away", error, exc_info=trace)
                self._closed.wait(_RETRY_SECONDS)

    def _follow_or_do_without(self, admin: Any) -> None:
        self._wanted.clear()
        try:
            self._follow(admin)
        except (UnknownTopicOrPartitionError, AuthorizationError) as error:
            is_forbidden = isinstance(error, AuthorizationError)
            cause = f"no right to read {self._topic}" if is_forbidden else f"there is no topic {self._topic}"
            self._report("going on with no reference data", cause, cause)
            self._start_afresh(Layout("", 0))
            self._publish()
            self._mark_complete()
            self._wanted.wait(_FORBIDDEN_SECONDS if is_forbidden else _CHECK_SECONDS)

    def _follow(self, admin: Any) -> None:
        """Until the topic is no longer the one that it was."""
        if (layout := self._describe(admin)) != self._layout:
            self._start_afresh(layout)
        sources = [TopicPartition(self._topic, number) for number in range(layout.partitions)]
        with closing(open_consumer(self._settings, fetch_max_wait_ms=_POLL_MS)) as reader:
            reader.assign(sources)
            for source in sources:
                if source.partition in self._positions:
                    reader.seek(source, self._positions[source.partition])
            changed = True
            while not self._closed.is_set():
                ends = reader.end_offsets(sources, timeout_ms=milliseconds(_PATIENCE_SECONDS / 6))
                if self._take(records_until(reader, ends, _PATIENCE_SECONDS)) or changed:
                    self._publish()
                if not self._is_following:
                    self._is_following, self._trouble = True, ""
                    log.info("following reference data", topic=self._topic, **self._counts)
                self._mark_complete()
                changed = self._keep_up(reader)
                self._wanted.clear()
                if self._describe(admin) != layout:
                    return

    def _keep_up(self, reader: Any) -> bool:
        """Until the next check is due. Returns whether there are changes yet to be published."""
        changed, now = False, time.monotonic()
        rested_at, check_at = now, now + _CHECK_SECONDS
        while time.monotonic() < check_at and not self._wanted.is_set():
            fetched = reader.poll(timeout_ms=20 if changed else _POLL_MS, max_records=100_000)
            changed |= self._take(record for records in fetched.values() for record in records)
            if changed and (now := time.monotonic()) >= rested_at:
                self._publish()
                changed, rested_at = False, now + (1 + _REST) * (time.monotonic() - now)
        return changed

    def _describe(self, admin: Any) -> Layout:
        (found,) = admin.describe_topics([self._topic])
        if (error := for_code(found["error_code"])) is not NoError:
            raise error(self._topic)
        if "READ" not in (found.get("authorized_operations") or ["READ"]):  # not every broker tells
            raise TopicAuthorizationFailedError(self._topic)
        return Layout(str(found.get("topic_id")), len(found["partitions"]))

    def _start_afresh(self, layout: Layout) -> None:
        self._table, self._layout, self._positions = ReferenceTable(), layout, {}
        self._refused, self._refused_bytes = deque(), 0

    def _take(self, records: Iterable[Any]) -> bool:
        count = 0
        for record in records:
            try:
                self._table.take(record.key, record.value, record.partition, record.timestamp)
            except UnreadableRecord as error:
                place = self._layout.topic_id, record.partition, record.offset
                self._keep(Refusal(*place, record.key, record.value or b"", error.reason, str(error)))
            self._positions[record.partition], count = record.offset + 1, count + 1
        self._service.metrics.records_in.labels(Topic.REFERENCE).inc(count)
        return count > 0

    def _keep(self, refusal: Refusal) -> None:
        self._refused.append(refusal)
        self._refused_bytes += len(refusal.value) + _BOOKKEEPING_BYTES
        while self._refused_bytes > self._settings.buffer_bytes and len(self._refused) > 1:
            self._refused_bytes -= len(self._refused.popleft().value) + _BOOKKEEPING_BYTES

    def _publish(self) -> None:
        self.reference, self.refusals = self._table.reference(), tuple(self._refused)
        self._counts = self._table.counts()

    def _mark_complete(self) -> None:
        with self._lock:
            if not self._wanted.is_set():  # or the end was asked for again after this reading began
                self._complete.set()

    def _report(self, event: str, trouble: str, cause: object, exc_info: bool = False) -> None:
        """Once, until the trouble changes."""
        self._is_following = False
        if trouble != self._trouble and not self._closed.is_set():
            self._trouble = trouble
            log.warning(event, cause=str(cause), exc_info=exc_info)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        meaning = "1 while the reference topic can be read"
        yield GaugeMetricFamily("volstream_reference_following", meaning, self._is_following)
        entries = GaugeMetricFamily("volstream_reference_entries", "Entries in force", labels=["kind"])
        for kind in KINDS:
            entries.add_metric([kind], self._counts.get(kind, 0))
        yield entries
        meaning = "Entries that stand although a bad record was meant to replace them"
        yield GaugeMetricFamily("volstream_reference_outdated_entries", meaning, len(self._table.spoilt))
