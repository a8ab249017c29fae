"""How a feed publishes: in order, with bounded memory, and through any absence of the broker."""

import time
from collections import deque
from dataclasses import dataclass
from typing import Any, Self

import structlog
from kafka.errors import AuthorizationError, KafkaError, MessageSizeTooLargeError

from volstream.errors import VolstreamError
from volstream.market.reasons import Reason
from volstream_services.runtime.clients import BrokerUnavailable, close_producer, open_producer
from volstream_services.runtime.service import Service, back_off
from volstream_services.runtime.stage import Topic

log = structlog.get_logger()

_BOOKKEEPING_BYTES = 1024  # what a waiting record costs beside its value
_SLOW_SECONDS = 5
_PATIENCE_SECONDS = 10  # after a broker's restart, the client can sit on its records far longer


@dataclass(slots=True)
class _Record:
    topic: Topic
    key: bytes
    value: bytes | None
    future: Any = None

    @property
    def weight(self) -> int:
        return len(self.value or b"") + _BOOKKEEPING_BYTES

    @property
    def acknowledged(self) -> bool:
        return self.future is not None and self.future.succeeded()


class Publisher:
    """Belongs to one thread. A record is kept until Kafka acknowledges it, and sent again if need be."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._waiting: deque[_Record] = deque()
        self._waiting_bytes = 0
        self._progress_at = 0.0  # the last acknowledgement, or when the present wait for one began
        self._producer = self._open()
        service.ready = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_kind: type[BaseException] | None, *_: object) -> None:
        try:
            if error_kind is None:
                self.flush()
        finally:
            self._service.ready = False
            close_producer(self._producer)

    def publish(self, topic: Topic, key: str, value: bytes | None) -> None:
        """Blocks while `buffer_bytes` are unacknowledged, unless the service is stopping."""
        if value and len(value) > self._service.settings.max_record_bytes:
            log.error("record too large to publish", underlying=key, bytes=len(value))
            self._service.metrics.reject({Reason.RECORD_TOO_LARGE: 1})
            return
        record = _Record(topic, key.encode(), value)
        if not self._waiting or self._waiting[-1].acknowledged:
            self._progress_at = time.monotonic()
        self._waiting.append(record)
        self._waiting_bytes += record.weight
        if not self._send(record):
            self._reconnect("no answer")
        self._wait_until_at_most(self._service.settings.buffer_bytes)

    def flush(self) -> None:
        """Waits for every acknowledgement; once the service is stopping, only for a few seconds."""
        self._wait_until_at_most(0)
        deadline = time.monotonic() + _SLOW_SECONDS
        while self._settle() is None and self._waiting and time.monotonic() < deadline:
            time.sleep(0.01)
        if self._waiting:
            log.warning("stopped with records unsent", records=len(self._waiting))

    def _open(self) -> Any:
        # Records never expire inside the client: dropping one and sending the next would break their order.
        return open_producer(
            self._service.settings,
            delivery_timeout_ms=2**31 - 1,
            max_block_ms=_PATIENCE_SECONDS * 1000,
            retry_backoff_ms=100,
        )

    def _send(self, record: _Record) -> bool:
        record.future = None
        try:
            future = self._producer.send(self._service.settings.topic(record.topic), record.value, record.key)
        except KafkaError:
            return False
        record.future = future.add_callback(lambda _: self._acknowledged(record.topic))
        return True

    def _acknowledged(self, topic: Topic) -> None:
        self._progress_at = time.monotonic()
        self._service.metrics.records_out.labels(topic).inc()

    def _wait_until_at_most(self, limit_bytes: int) -> None:
        while not self._service.stop.is_set():
            if trouble := self._settle():
                self._reconnect(trouble)
            elif self._waiting_bytes <= limit_bytes:
                return
            else:
                time.sleep(0.005)

    def _settle(self) -> str | None:
        """Forgets what has been acknowledged, and says what is wrong with the oldest record left."""
        while self._waiting and self._waiting[0].acknowledged:
            self._waiting_bytes -= self._waiting.popleft().weight
        waited = time.monotonic() - self._progress_at if self._waiting else 0
        self._service.ready = waited < _SLOW_SECONDS
        error = self._waiting[0].future.exception if self._waiting and self._waiting[0].future else None
        if isinstance(error, MessageSizeTooLargeError | AuthorizationError):
            raise VolstreamError(f"Kafka refuses records for topic {self._waiting[0].topic}: {error}")
        if error:
            return str(error)
        return "no answer" if waited > _PATIENCE_SECONDS else None

    def _reconnect(self, cause: str) -> None:
        """A record that Kafka took but did not acknowledge is repeated; the snapshot stage drops repeats."""
        self._service.ready = False
        self._service.metrics.reconnects.inc()
        for delay in back_off():
            close_producer(self._producer)
            log.warning("waiting for Kafka", cause=cause, retry_seconds=delay, records=len(self._waiting))
            if self._service.stop.wait(delay):
                return
            try:
                self._producer = self._open()
            except BrokerUnavailable as error:
                cause = str(error)
                continue
            self._progress_at = time.monotonic()
            if all(self._send(record) for record in self._waiting):
                return
