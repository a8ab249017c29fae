"""The service. Each webhook has its own thread and consumer group, so its backlog waits in Kafka, alone.

Offsets are committed only after the receiver has answered, which makes delivery at least once.
"""

import threading
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing
from datetime import UTC, datetime
from itertools import islice
from typing import Any, get_args

import structlog
from kafka import ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition
from kafka.errors import KafkaError
from prometheus_client import Counter, Gauge

from volstream.errors import VolstreamError
from volstream.messages.alerts import AlertMessage
from volstream.messages.codec import UnreadableRecord, decode
from volstream_services.notify.outbox import Outbox
from volstream_services.notify.receiver import Answer, Receiver, Result
from volstream_services.notify.settings import Webhook
from volstream_services.runtime.clients import milliseconds, open_consumer
from volstream_services.runtime.network import keep_joining
from volstream_services.runtime.service import Service, back_off, running
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic

log = structlog.get_logger()

_ANSWER_MS, _POLL_SECONDS, _COMMIT_SECONDS, _LOG_SECONDS = 5000, 0.2, 3, 30
_READ_AHEAD = 500  # records
_REFUSALS = 3  # of one alert sent alone, after which it is passed over


def run_notify(settings: Settings, webhooks: Mapping[str, Webhook]) -> None:
    with running(settings, "notify", [Topic.ALERTS]) as service:
        instruments = _Instruments(service)
        deliveries = [_Delivery(service, instruments, *each) for each in webhooks.items()]
        threads = [threading.Thread(target=each.run, daemon=True) for each in deliveries]
        for thread in threads:
            thread.start()
        while not service.stop.wait(_POLL_SECONDS):
            service.ready = all(each.is_reading for each in deliveries)
            service.busy_since = min(each.turned_at for each in deliveries)
        deadline = time.monotonic() + max(each.timeout_seconds for each in webhooks.values()) + 10
        for thread in threads:
            thread.join(max(deadline - time.monotonic(), 0))


def post_samples(webhooks: Mapping[str, Webhook]) -> Iterator[tuple[str, Answer]]:
    """One made-up alert to each webhook, past its filters, with no broker."""
    now = datetime.now(UTC)
    times = {"time": now, "made_at": now, "opened_at": now}
    header = {"underlying": "TEST", "model": "lvg", "simulated": True, "id": "test", "state": "open"}
    alert = {"kind": "regime", "signal": "test", "edge": 0, "detail": "volstream can reach this webhook"}
    for name, webhook in webhooks.items():
        with closing(Receiver(webhook)) as receiver:
            yield name, receiver.post([AlertMessage.model_validate(times | header | alert)])


class _Instruments:
    def __init__(self, service: Service) -> None:
        registry, labels = service.metrics.registry, ["webhook", "result"]
        self.alerts = Counter("volstream_webhook_alerts", "Alerts dealt with", labels, registry=registry)
        self.requests = Counter("volstream_webhook_requests", "Requests made", labels, registry=registry)
        meaning = "The age of the oldest alert that is owed"
        self.delay = Gauge("volstream_webhook_delay_seconds", meaning, ["webhook"], registry=registry)

    def start(self, name: str) -> None:
        for result in ("delivered", "filtered", "too_old", "refused"):
            self.alerts.labels(name, result)
        for result in get_args(Result):
            self.requests.labels(name, result)


class _Share(ConsumerRebalanceListener):  # type: ignore[misc]
    """Our partitions, or None during a rebalance. The methods run on the client's I/O thread."""

    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer
        self.sources: list[Any] | None = None

    def on_partitions_revoked(self, revoked: Collection[Any]) -> None:
        self.sources = None
        keep_joining(self._consumer)

    def on_partitions_lost(self, lost: Collection[Any]) -> None:
        self.sources = None

    def on_partitions_assigned(self, assigned: Collection[Any]) -> None:
        self.sources = list(assigned)


class _Delivery:
    def __init__(self, service: Service, instruments: _Instruments, name: str, webhook: Webhook) -> None:
        self._service, self._instruments, self._name, self._webhook = service, instruments, name, webhook
        self._topic = service.settings.topic(Topic.ALERTS)
        self._receiver, self._outbox = Receiver(webhook), Outbox(webhook)
        self._batch_size, self._refusals = webhook.batch_size, 0
        self._logged_at: dict[str, float] = {}
        self.is_reading, self.turned_at = False, time.monotonic()
        instruments.start(name)
        instruments.delay.labels(name).set_function(self._delay_seconds)

    def run(self) -> None:
        delays = back_off()
        while not self._service.stop.is_set():
            self.turned_at = time.monotonic()
            try:
                self._follow()
            except Exception as error:  # the other webhooks go on, and this one resumes from its commit
                expected = isinstance(error, VolstreamError | KafkaError)
                self._warn("cannot read from Kafka; trying again", cause=str(error), exc_info=not expected)
                delays, self.is_reading = back_off() if self.is_reading else delays, False
                self._service.metrics.reconnects.inc()
                self._service.stop.wait(next(delays))
        self._receiver.close()

    def _follow(self) -> None:
        settings = self._service.settings
        consumer = open_consumer(
            settings,
            group_id=f"{settings.topic_prefix}notify.{self._name}",
            session_timeout_ms=milliseconds(settings.session_timeout_seconds),
            heartbeat_interval_ms=milliseconds(settings.session_timeout_seconds / 12),
            max_poll_interval_ms=milliseconds(settings.poll_interval_seconds),
        )
        try:
            self._skip_history(consumer)
            share = _Share(consumer)
            consumer.subscribe([self._topic], listener=share)
            while not self._service.stop.is_set():
                self.turned_at = time.monotonic()
                if (sources := share.sources) is None:
                    consumer.poll(timeout_ms=250)  # what this may fetch is read again, after a seek
                else:
                    self._serve(consumer, share, sources)
        finally:
            consumer.close(autocommit=False, timeout_ms=2000)

    def _skip_history(self, consumer: Any) -> None:
        """A new webhook starts at the end, and commits that. A partition added later is read whole."""
        sources = [TopicPartition(self._topic, each) for each in consumer.partitions_for_topic(self._topic)]
        if all(consumer.committed(each, timeout_ms=_ANSWER_MS) is None for each in sources):
            ends = consumer.end_offsets(sources, _ANSWER_MS)
            consumer.commit({each: OffsetAndMetadata(ends[each], "", -1) for each in ends}, _ANSWER_MS)

    def _serve(self, consumer: Any, share: _Share, sources: list[Any]) -> None:
        """Until the partitions are dealt out again."""
        self._outbox = Outbox(self._webhook)
        for source in sources:
            last = consumer.committed(source, metadata=True, timeout_ms=_ANSWER_MS)
            offset, note = (last.offset, last.metadata or "") if last else (0, "")
            consumer.seek(source, self._outbox.resume(source.partition, offset, note))
        self.is_reading, committed_at = True, time.monotonic()
        while not self._service.stop.is_set():
            self.turned_at = time.monotonic()
            (consumer.pause if len(self._outbox.owed) >= _READ_AHEAD else consumer.resume)(*sources)
            wait = min(max(self._seconds_until_due(), 0), _POLL_SECONDS)
            fetched = consumer.poll(timeout_ms=milliseconds(wait), max_records=_READ_AHEAD)
            if share.sources is not sources:
                return
            for records in fetched.values():
                for record in records:
                    self._take(record)
            has_sent = self._seconds_until_due() <= 0 and self._send()
            # Committing with nothing new is how a broker that has gone is noticed.
            if has_sent or time.monotonic() - committed_at > _COMMIT_SECONDS:
                self._commit(consumer)
                committed_at = time.monotonic()
        self._commit(consumer)

    def _take(self, record: Any) -> None:
        metrics, alert = self._service.metrics, None
        metrics.records_in.labels(Topic.ALERTS.value).inc()
        try:
            alert = decode(AlertMessage, record.value or b"")
        except UnreadableRecord as error:
            metrics.reject({error.reason: 1})
            place = {"partition": record.partition, "offset": record.offset}
            self._warn("passed over a record", **place, cause=str(error))
        now = datetime.now(UTC)
        if reason := self._outbox.take(record.partition, record.offset, alert, now, time.monotonic()):
            self._instruments.alerts.labels(self._name, reason).inc()

    def _seconds_until_due(self) -> float:
        owed = self._outbox.owed
        if not owed:
            return float("inf")
        ready_at = owed[0].since + (self._webhook.batch_seconds if len(owed) < self._batch_size else 0)
        return max(ready_at, self._receiver.free_at) - time.monotonic()

    def _send(self) -> bool:
        """Whether any alert was dealt with. A refused batch is halved, to find the alert at fault."""
        alerts = [each.alert for each in islice(self._outbox.owed, self._batch_size)]
        result, cause, _ = self._receiver.post(alerts)
        self._instruments.requests.labels(self._name, result).inc()
        if result == "refused":
            self._batch_size, self._refusals = max(len(alerts) // 2, 1), self._refusals + (len(alerts) == 1)
        if result != "delivered" and self._refusals < _REFUSALS:
            self._warn("the receiver did not take a request; trying again", cause=cause)
            return False
        if result == "refused":
            log.warning("the receiver refused an alert", webhook=self._name, id=alerts[0].id, cause=cause)
        for _ in alerts:
            self._outbox.owed.popleft()
        self._instruments.alerts.labels(self._name, result).inc(len(alerts))
        self._batch_size, self._refusals = min(2 * self._batch_size, self._webhook.batch_size), 0
        return True

    def _commit(self, consumer: Any) -> None:
        offsets = {
            TopicPartition(self._topic, number): OffsetAndMetadata(*commit, -1)
            for number, commit in self._outbox.commits().items()
        }
        if offsets:
            consumer.commit(offsets, _ANSWER_MS)

    def _delay_seconds(self) -> float:
        try:
            return max((datetime.now(UTC) - self._outbox.owed[0].alert.made_at).total_seconds(), 0.0)
        except IndexError:
            return 0.0

    def _warn(self, event: str, **fields: object) -> None:
        if time.monotonic() - self._logged_at.get(event, -float("inf")) > _LOG_SECONDS:
            self._logged_at[event] = time.monotonic()
            log.warning(event, webhook=self._name, **fields)
