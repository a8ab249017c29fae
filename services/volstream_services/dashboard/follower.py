"""Keeps the store up with the topics, and starts afresh whenever Kafka comes back."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import structlog
from kafka.errors import KafkaError

from volstream.errors import InputError, VolstreamError
from volstream.market.reasons import Reason
from volstream.messages.alerts import AlertMessage
from volstream.messages.codec import UnreadableRecord, decode
from volstream.messages.filter import FilterMessage
from volstream.messages.keys import split_key
from volstream.messages.status import StatusMessage
from volstream_services.client.history import newest_surfaces
from volstream_services.dashboard.store import Held, Key, Link, Store
from volstream_services.runtime.clients import milliseconds
from volstream_services.runtime.service import Service, back_off
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import open_reader

log = structlog.get_logger()

PATIENCE_SECONDS = 5
MAX_SMALL_RECORD_BYTES = 16_384  # of any topic here but the surfaces
_TOPICS = (Topic.SURFACES, Topic.STATUS, Topic.ALERTS, Topic.FILTER)
# In each partition: about eight hours of one underlying at a surface a second.
_FILTER_HISTORY_OFFSETS = 60_000
_CHECK_SECONDS = 3
_LOG_SECONDS = 10


class Follower:
    def __init__(self, settings: Settings, service: Service, store: Store) -> None:
        self._settings, self._service, self._store = settings, service, store
        self._logged_at = -float("inf")
        self._topics = {settings.topic(topic): topic for topic in _TOPICS}
        self._takers: dict[Topic, Callable[[Any], None]] = {
            Topic.SURFACES: lambda record: self._set_surface(_surface_of(record)),
            Topic.STATUS: lambda record: store.set_status(decode(StatusMessage, _small(record))),
            Topic.ALERTS: lambda record: store.apply_alert(decode(AlertMessage, _small(record))),
            Topic.FILTER: lambda record: store.add_reading(decode(FilterMessage, _small(record))),
        }

    def run(self) -> None:
        delays = back_off()
        while not self._service.stop.is_set():
            try:
                self._follow()
            except Exception as error:  # the page stays up, and says why nothing moves
                expected = isinstance(error, VolstreamError | KafkaError)
                problem = str(error) if expected else f"{type(error).__name__}: {error}"
                if self._store.link.state != "away":
                    log.warning("cannot read from Kafka; trying again", cause=problem, exc_info=not expected)
                    delays = back_off()
                self._set_link(Link("away", problem))
                self._service.metrics.reconnects.inc()
                self._service.stop.wait(next(delays))

    def _follow(self) -> None:
        reader = open_reader(self._settings, _TOPICS)
        try:
            ends = self._ends(reader)
            self._skip_history(reader, ends)
            self._set_link(Link("loading"))
            self._store.clear_alerts()
            self._read(reader, self._among(ends, Topic.ALERTS, Topic.STATUS))
        finally:
            reader.close(timeout_ms=1000)

    def _skip_history(self, reader: Any, ends: dict[Any, int]) -> None:
        surfaces = self._among(ends, Topic.SURFACES)
        newest = newest_surfaces(self._settings, surfaces, lambda x: (x.timestamp, self._hold(x)))
        for _, held in sorted(newest, key=lambda each: each[0]):
            self._set_surface(held)
        for source, end in surfaces.items():
            reader.seek(source, end)
        for source, end in self._among(ends, Topic.FILTER).items():
            reader.seek(source, max(reader.position(source), end - _FILTER_HISTORY_OFFSETS))

    def _read(self, reader: Any, to_load: dict[Any, int]) -> None:
        checked_at = time.monotonic()
        while not self._service.stop.is_set():
            if to_load and all((reader.position(source, 100) or 0) >= end for source, end in to_load.items()):
                to_load = {}
                self._set_link(Link("live"))
            records = [
                each for batch in reader.poll(timeout_ms=200, max_records=500).values() for each in batch
            ]
            for record in records:
                with suppress(InputError), self._counted(record):
                    self._takers[self._topics[record.topic]](record)
            if records:
                checked_at = time.monotonic()
            elif time.monotonic() - checked_at > _CHECK_SECONDS:
                self._ends(reader)  # a poll says nothing of a broker that is gone
                checked_at = time.monotonic()

    def _hold(self, record: Any) -> Held | Key:
        with self._counted(record):
            return _surface_of(record)

    def _set_surface(self, found: Held | Key) -> None:
        if isinstance(found, Key):
            self._store.retire(found)
        else:
            self._store.set_surface(found)

    @contextmanager
    def _counted(self, record: Any) -> Iterator[None]:
        self._service.metrics.records_in.labels(self._topics[record.topic].value).inc()
        try:
            yield
        except (ValueError, ArithmeticError) as error:
            reason = error.reason if isinstance(error, UnreadableRecord) else Reason.UNREADABLE_RECORD
            self._service.metrics.reject({reason: 1})
            self._store.unreadable += 1
            if time.monotonic() - self._logged_at > _LOG_SECONDS:
                self._logged_at = time.monotonic()
                place = {"topic": record.topic, "partition": record.partition, "offset": record.offset}
                log.warning("passed over a record", **place, cause=str(error)[:300])
            raise InputError(str(error)) from None

    def _among(self, ends: dict[Any, int], *topics: Topic) -> dict[Any, int]:
        return {source: end for source, end in ends.items() if self._topics[source.topic] in topics}

    def _ends(self, reader: Any) -> dict[Any, int]:
        return reader.end_offsets(list(reader.assignment()), milliseconds(PATIENCE_SECONDS))

    def _set_link(self, link: Link) -> None:
        self._store.link, self._service.ready = link, link.state == "live"


def _surface_of(record: Any) -> Held | Key:
    """A tombstone has only its key."""
    return Key(*split_key(record.key)) if record.value is None and record.key else Held.of(record)


def _small(record: Any) -> bytes:
    if len(record.value or b"") > MAX_SMALL_RECORD_BYTES:
        raise UnreadableRecord(Reason.RECORD_TOO_LARGE, f"it is over {MAX_SMALL_RECORD_BYTES:,} bytes")
    return record.value or b""
