"""`volstream retire`: clears one underlying, or one model of it, while the services run.

The order travels among the quotes and snapshots, so each worker obeys it at its place in the stream, in one
transaction with its state. A model that has no calibrator cannot, and its last words are written from here.
"""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime
from typing import Any

from kafka.errors import AuthorizationError, KafkaError

from volstream.errors import InputError, VolstreamError
from volstream.messages.codec import decode, encode
from volstream.messages.keys import key_suffix
from volstream.messages.market import is_underlying
from volstream.messages.retirement import RETIRED, Retirement
from volstream.messages.status import StatusMessage
from volstream.models.registry import entry
from volstream_services.calibrator.ending import Endings
from volstream_services.calibrator.role import calibrator_group
from volstream_services.calibrator.state import CalibratorState
from volstream_services.runtime.clients import BrokerUnavailable, close_producer, open_admin, open_producer
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import open_reader, records_until

_SEND_SECONDS = 30


def retire(settings: Settings, underlying: str, model: str | None, wait_seconds: float) -> Iterator[str]:
    """Yields a line for each thing done."""
    if not is_underlying(underlying):
        raise InputError("an underlying is 1 to 64 characters, with no control character and no @")
    if model is not None:
        entry(model)
    try:
        with ExitStack() as resources:
            reader = resources.enter_context(closing(open_reader(settings, [Topic.STATUS])))
            producer = open_producer(settings)
            resources.callback(close_producer, producer)
            order = Retirement(retire=underlying, model=model)
            yield from _Retiring(settings, order, reader, producer).run(wait_seconds)
    except KafkaError as error:
        raise BrokerUnavailable(f"cannot retire {underlying} at {settings.bootstrap}: {error}") from None


class _Retiring:
    def __init__(self, settings: Settings, order: Retirement, reader: Any, producer: Any) -> None:
        self._settings, self._order, self._reader, self._producer = settings, order, reader, producer

    def run(self, wait_seconds: float) -> Iterator[str]:
        name, ends = self._order.retire, self._reader.end_offsets(list(self._reader.assignment()))
        backlog = self._statuses(records_until(self._reader, ends, self._settings.startup_timeout_seconds))
        latest = {each.model: each for each in sorted(backlog, key=lambda each: each.made_at)}
        models = {model for model, status in latest.items() if status.reason != RETIRED}
        awaited = self._running(models)
        self._send_order()
        if not models:
            yield f"{name} has no {self._order.model + ' ' if self._order.model else ''}surface to retire"
        yield from (self._retire_for(latest[model]) for model in sorted(models - awaited))
        deadline = time.monotonic() + wait_seconds
        while awaited and time.monotonic() < deadline:
            records = (each for batch in self._reader.poll(timeout_ms=200).values() for each in batch)
            for status in self._statuses(records):
                if status.reason == RETIRED and status.model in awaited:
                    awaited.remove(status.model)
                    yield f"retired {name} under {status.model}"
        dead = awaited - self._running(awaited)  # one that has just died is a member until its session ends
        yield from (self._retire_for(latest[model]) for model in sorted(dead))
        if awaited := awaited - dead:
            raise VolstreamError(
                f"the order is sent, but {', '.join(sorted(awaited))} did not obey in {wait_seconds:g} s. "
                "It stands: check that `volstream snapshot` runs, and that no service is far behind"
            )

    def _statuses(self, records: Iterator[Any]) -> Iterator[StatusMessage]:
        for record in records:
            with suppress(InputError):
                status = decode(StatusMessage, record.value or b"")
                if status.underlying == self._order.retire and self._order.model in (None, status.model):
                    yield status

    def _running(self, models: set[str]) -> set[str]:
        groups = {self._settings.topic_prefix + calibrator_group(model): model for model in models}
        with open_admin(self._settings) as admin:
            found = admin.describe_groups(list(groups)) if groups else {}
        return {groups[name] for name, group in found.items() if group.get("members")}

    def _send_order(self) -> None:
        """A feed may have its own way of choosing a partition, so the order goes to all of them."""
        if self._order.model:
            self._send(Topic.SNAPSHOTS, encode(self._order))
            with open_admin(self._settings) as admin:  # the calibrators may have economy, though we have not
                has_changes = self._settings.topic(Topic.CHANGES) in admin.list_topics()
            with suppress(*() if self._settings.economy else (AuthorizationError,)):
                if has_changes:
                    self._send(Topic.CHANGES, encode(self._order))
            return
        for number in self._producer.partitions_for(self._settings.topic(Topic.QUOTES)):
            self._send(Topic.QUOTES, encode(self._order), partition=number)

    def _retire_for(self, last: StatusMessage) -> str:
        model, name = last.model, last.underlying
        endings = Endings(model)
        legacies = list(endings.legacies(self._settings, only=name))
        closes = [output for legacy in legacies for output in legacy.endings]
        state = next((each.state for each in legacies if each.state), CalibratorState(name, last.time))
        for output in closes:
            self._send(output.topic, output.value)
        for output in endings.retire(state, self._order, datetime.now(UTC)) or ():
            self._send(output.topic, output.value, key_suffix(model))
        return f"retired {name} under {model}, which has no calibrator running; alerts closed: {len(closes)}"

    def _send(self, topic: Topic, value: bytes, suffix: str = "", **options: Any) -> None:
        key = (self._order.retire + suffix).encode()
        self._producer.send(self._settings.topic(topic), value or None, key, **options).get(_SEND_SECONDS)
