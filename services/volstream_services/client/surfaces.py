"""The latest surface of each underlying, and those that follow."""

import math
import time
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from kafka.errors import KafkaError
from numpy.typing import ArrayLike

from volstream.arrays import BoolArray, FloatArray
from volstream.errors import InputError, VolstreamError
from volstream.messages.codec import decode
from volstream.messages.keys import split_key
from volstream.messages.surfaces import SurfaceMessage
from volstream.surface.surface import Surface
from volstream_services.client.history import newest_surfaces
from volstream_services.client.subscription import AgeFrom, Subscription, Underlyings, age_fault, message_age
from volstream_services.runtime.clients import BrokerUnavailable
from volstream_services.runtime.settings import load_settings
from volstream_services.runtime.stage import Topic

_BEHIND_SECONDS = 0.5  # this long after the reader was last at the topic's end, it skips ahead
_SKIP_PATIENCE_SECONDS = 1  # short, so that a lost broker holds up neither a poll nor the guard on age


class StaleSurface(VolstreamError):
    """The newest surface of `underlying` is too old. `update` is that surface, or None if there is none."""

    def __init__(
        self, text: str, underlying: str | None = None, update: "SurfaceUpdate | None" = None
    ) -> None:
        super().__init__(text)
        self.underlying, self.update = underlying, update


class RetiredSurface(StaleSurface):
    """The surface of `underlying` has been taken back: stop using the one that you hold."""


class _Tombstone(NamedTuple):
    underlying: str


class Priced(NamedTuple):
    """Prices at one expiry, with the fields of their `Trust`."""

    price: FloatArray
    trusted: bool
    distrust: str | None
    quote_age_seconds: float | None  # at the surface's time
    extrapolated: BoolArray | None


@dataclass(frozen=True, slots=True)
class SurfaceUpdate:
    surface: Surface
    message: SurfaceMessage  # with `trusted`, `simulated`, `quality` and the wall times

    @property
    def underlying(self) -> str:
        return self.surface.underlying

    def price(
        self, expiry: datetime, strikes: ArrayLike, right: ArrayLike, exercise: str | None = None
    ) -> Priced:
        """`Surface.price`, together with what stands behind it."""
        trust = self.surface.trust(expiry, strikes)
        return Priced(self.surface.price(expiry, strikes, right, exercise), bool(trust.trusted), *trust[1:])

    def age_seconds(self, age_from: AgeFrom = "time") -> float:
        """Since the quotes stood, or with "made_at" since the calibrator fitted them."""
        return message_age(self.message, age_from)


class SurfaceSubscription(Subscription[SurfaceUpdate]):
    """Made by `subscribe_surfaces`. A caller who falls behind gets only the newest of each underlying."""

    topic = Topic.SURFACES

    @property
    def retired(self) -> frozenset[str]:
        """The underlyings whose surface has been taken back, as far as the topic has been read."""
        return frozenset(self._retired)

    def latest(self, underlying: str) -> SurfaceUpdate:
        """The newest surface published by now. Raises `StaleSurface` if it is too old, or there is none."""
        if not self._follows(underlying):
            raise InputError(f"this subscription does not follow {underlying!r}")
        with self._reading():
            self._catch_up()
        self._caught_up_at = time.monotonic()
        if underlying not in self._newest or self._is_stale(underlying):
            raise self._stale(underlying)
        return self._newest[underlying]

    def _start(self) -> None:
        self._newest: dict[str, SurfaceUpdate] = {}
        self._unseen: dict[str, None] = {}  # underlyings, in the order of their turns
        self._retired: set[str] = set()
        self._reported: set[str | None] = set()  # those whose silence has been raised
        self._started_at = self._caught_up_at = time.monotonic()
        ends = {source: self._reader.position(source) for source in self._reader.assignment()}
        found = newest_surfaces(
            self._settings, ends, lambda x: (x.timestamp, self._parse(x)), self._is_wanted
        )
        for _, update in sorted(found, key=lambda each: each[0]):  # added partitions move a key
            self._keep(update)
        self._unseen = {name: None for name in self._unseen if name in self._newest}

    def _next(self, wait_seconds: float) -> SurfaceUpdate | None:
        if time.monotonic() - self._caught_up_at > _BEHIND_SECONDS:
            with suppress(KafkaError, BrokerUnavailable):  # the guard on age speaks for a broker that is away
                self._catch_up(_SKIP_PATIENCE_SECONDS)
            self._caught_up_at = time.monotonic()
        self._take(self._arrivals(0 if self._unseen else wait_seconds))
        if self._is_at_end():
            self._caught_up_at = time.monotonic()
        self._raise_for_silence()
        if not self._unseen:
            return None
        underlying = next(iter(self._unseen))
        del self._unseen[underlying]
        if underlying in self._retired and self._max_age == math.inf:  # this caller expects no exceptions
            return None
        if underlying in self._retired or self._is_stale(underlying):
            self._reported.add(underlying)
            raise self._stale(underlying)
        return self._newest[underlying]

    def _raise_for_silence(self) -> None:
        """Once for each underlying, until it has a new surface."""
        names: list[str | None] = [each for each in self._newest if self._is_stale(each)]
        if time.monotonic() - self._started_at > self._max_age:
            names += sorted(self._underlyings - self._newest.keys()) if self._underlyings else []
            names += [] if self._underlyings or self._newest else [None]
        for name in names:
            if name not in self._reported and name not in self._unseen:
                self._reported.add(name)
                raise self._stale(name)

    def _is_at_end(self) -> bool:
        """As far as the last fetch tells. One fetch may hold fewer records than a slow caller has missed."""
        reader = self._reader
        return all(
            (reader.position(source, timeout_ms=1) or 0) >= (reader.highwater(source) or 0)
            for source in reader.assignment()
        )

    def _catch_up(self, patience_seconds: float | None = None) -> None:
        # Only the last few records of a key are kept, so that a long backlog costs little time or memory.
        tails: dict[bytes, list[Any]] = {}
        try:
            for record in self._backlog(patience_seconds):
                if self._is_wanted(record.key or b""):
                    tails[record.key] = [*tails.get(record.key, [])[-3:], record]
        finally:
            self._take([record for tail in tails.values() for record in tail])

    def _take(self, records: list[Any]) -> None:
        found: dict[bytes, SurfaceUpdate | _Tombstone] = {}
        for record in reversed(records):
            if record.key not in found and self._is_wanted(record.key or b""):
                with suppress(InputError):
                    found[record.key] = self._parse(record)
        for update in reversed(found.values()):
            self._keep(update)

    def _keep(self, update: SurfaceUpdate | _Tombstone) -> None:
        if isinstance(update, _Tombstone):
            self._retired.add(update.underlying)
            if self._newest.pop(update.underlying, None):
                self._unseen[update.underlying] = None
            return
        self._retired.discard(update.underlying)
        self._newest[update.underlying], self._unseen[update.underlying] = update, None
        self._reported.discard(update.underlying)

    def _is_wanted(self, key: bytes) -> bool:
        underlying, model = split_key(key)
        return self._follows(underlying) and model == self._model

    def _parse(self, record: Any) -> SurfaceUpdate | _Tombstone:
        if record.value is None:
            return _Tombstone(split_key(record.key)[0])
        try:
            message = decode(SurfaceMessage, record.value or b"")
            if message.model != self._model or not self._follows(message.underlying):
                raise InputError("the key does not name the message's underlying and model")
            return SurfaceUpdate(Surface.from_document(message), message)
        except InputError as error:
            self._pass_over(record, error)
            raise

    def _is_stale(self, underlying: str) -> bool:
        return bool(age_fault(self._newest[underlying].age_seconds(self._age_from), self._max_age))

    def _stale(self, underlying: str | None) -> StaleSurface:
        if underlying in self._retired:
            return RetiredSurface(f"the {self._model} surface of {underlying!r} has been retired", underlying)
        if underlying is None or underlying not in self._newest:
            name = "any underlying" if underlying is None else repr(underlying)
            return StaleSurface(f"no {self._model} surface of {name} has been published", underlying)
        update = self._newest[underlying]
        age = age_fault(update.age_seconds(self._age_from), self._max_age)
        return StaleSurface(
            f"the newest {self._model} surface of {underlying!r} is {age}", underlying, update
        )


def subscribe_surfaces(
    underlyings: Underlyings = None,
    *,
    model: str = "lvg",
    max_age_seconds: float | None = None,
    age_from: AgeFrom = "time",
    **settings: Any,
) -> SurfaceSubscription:
    """The latest surface of each underlying, and then each new one.

    Iterating raises `StaleSurface` for one that arrives older than `max_age_seconds`, or grows so while
    nothing follows it, or is stamped in the future; and with that guard, `RetiredSurface` for one that is
    taken back. `settings`, such as `bootstrap`, win over the VOLSTREAM_* variables.
    """
    return SurfaceSubscription(underlyings, model, max_age_seconds, age_from, load_settings(**settings))


def latest_surface(
    underlying: str,
    *,
    model: str = "lvg",
    max_age_seconds: float | None = None,
    age_from: AgeFrom = "time",
    **settings: Any,
) -> SurfaceUpdate:
    """Connects for one surface. Raises `StaleSurface` if it is too old, or there is none."""
    with SurfaceSubscription(
        underlying, model, max_age_seconds, age_from, load_settings(**settings)
    ) as updates:
        return updates.latest(underlying)
