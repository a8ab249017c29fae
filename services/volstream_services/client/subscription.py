"""What the subscriptions to surfaces and to alerts share."""

import logging
import math
import sys
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar

from kafka.errors import KafkaError

from volstream.errors import InputError
from volstream.messages.alerts import AlertMessage
from volstream.messages.surfaces import SurfaceMessage
from volstream.models.registry import entry
from volstream_services.runtime.clients import BrokerUnavailable, milliseconds
from volstream_services.runtime.settings import Settings
from volstream_services.runtime.stage import Topic
from volstream_services.runtime.topics import open_reader, records_until

Item = TypeVar("Item")
AgeFrom = Literal["time", "made_at"]
Underlyings = str | Iterable[str] | None

log = logging.getLogger("volstream.client")

CLOCK_SLACK_SECONDS = 5  # by which two hosts' clocks may differ
_POLL_SECONDS = 0.1


def message_age(message: SurfaceMessage | AlertMessage, age_from: AgeFrom) -> float:
    return (datetime.now(UTC) - getattr(message, age_from)).total_seconds()


def age_fault(age_seconds: float, max_age_seconds: float) -> str | None:
    """Why a guard refuses this age. A time in the future says nothing of how old the quotes are."""
    if age_seconds > max_age_seconds:
        return f"{age_seconds:,.1f} s old, and the limit is {max_age_seconds:g} s"
    if age_seconds < -CLOCK_SLACK_SECONDS and max_age_seconds < math.inf:
        return f"stamped {-age_seconds:,.1f} s in the future"
    return None


class Subscription(ABC, Generic[Item]):
    """An endless iterator, for one thread. After any exception it can be iterated again."""

    topic: ClassVar[Topic]

    def __init__(
        self,
        underlyings: Underlyings,
        model: str,
        max_age_seconds: float | None,
        age_from: AgeFrom,
        settings: Settings,
    ) -> None:
        entry(model)
        if age_from not in ("time", "made_at"):
            raise InputError(f'age_from {age_from!r} is neither "time" nor "made_at"')
        if max_age_seconds is not None and not max_age_seconds > 0:
            raise InputError(f"max_age_seconds must be above zero, not {max_age_seconds}")
        names = [underlyings] if isinstance(underlyings, str) else underlyings
        self._underlyings = None if names is None else frozenset(names)
        self._model, self._settings = model, settings
        self._max_age, self._age_from = max_age_seconds or math.inf, age_from
        self._is_closed = False
        self.unreadable = 0  # records that were passed over
        self._reader = open_reader(settings, [self.topic], from_start=self.topic is not Topic.SURFACES)
        try:
            with self._reading():
                self._start()
        except BaseException:
            self.close()
            raise

    def poll(self, timeout_seconds: float = 0) -> Item | None:
        """The next item, or None if none comes in that time."""
        deadline = time.monotonic() + timeout_seconds
        with self._reading():
            while True:
                item = self._next(min(max(deadline - time.monotonic(), 0.001), _POLL_SECONDS))
                if item is not None or time.monotonic() >= deadline:
                    return item

    def close(self) -> None:
        self._is_closed = True
        self._reader.close(timeout_ms=1000)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Item:
        item = self.poll(math.inf)
        assert item is not None
        return item

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __del__(self) -> None:
        # A `for` loop that is left by `break` must not leave the consumer's thread and sockets behind.
        # The collector may be running on that very thread, so another does the closing.
        if hasattr(self, "_reader") and not self._is_closed and not sys.is_finalizing():
            with suppress(RuntimeError):  # the interpreter is on its way out
                threading.Thread(target=self.close, daemon=True).start()

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _next(self, wait_seconds: float) -> Item | None: ...

    def _follows(self, underlying: str) -> bool:
        return self._underlyings is None or underlying in self._underlyings

    def _arrivals(self, wait_seconds: float) -> list[Any]:
        batches = self._reader.poll(timeout_ms=milliseconds(wait_seconds))
        return [record for batch in batches.values() for record in batch]

    def _backlog(self, patience_seconds: float | None = None) -> Iterator[Any]:
        """Every record that has been published by now."""
        patience = patience_seconds or self._settings.startup_timeout_seconds
        ends = self._reader.end_offsets(list(self._reader.assignment()), milliseconds(patience))
        return records_until(self._reader, ends, patience)

    def _pass_over(self, record: Any, error: InputError) -> None:
        self.unreadable += 1
        log.warning(
            "%s partition %d offset %d: %r", record.topic, record.partition, record.offset, str(error)
        )

    @contextmanager
    def _reading(self) -> Iterator[None]:
        if self._is_closed:
            raise InputError("this subscription is closed")
        try:
            yield
        except KafkaError as error:
            raise BrokerUnavailable(
                f"cannot read from Kafka at {self._settings.bootstrap}: {error}"
            ) from None
