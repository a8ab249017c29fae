"""The latest word from the topics on each market. One thread writes, and others read."""

import itertools
import threading
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple, Self

from volstream.errors import InputError
from volstream.messages.alerts import AlertMessage
from volstream.messages.codec import decode
from volstream.messages.filter import FilterMessage
from volstream.messages.market import is_underlying
from volstream.messages.retirement import RETIRED
from volstream.messages.status import StatusMessage
from volstream.messages.surfaces import SurfaceMessage
from volstream_services.dashboard.summary import Summary
from volstream_services.dashboard.trail import Trail

MAX_SURFACE_BYTES = 256 * 2**20  # of all markets together
MAX_OPEN_ALERTS = 100_000  # likewise
_YEARS = range(1970, 3001)

_versions = itertools.count(1)


class Key(NamedTuple):
    underlying: str
    model: str


@dataclass(frozen=True, slots=True, eq=False)
class Held:
    """A surface as it came. It is rebuilt only if someone looks at it."""

    record: bytes
    summary: Summary

    @classmethod
    def of(cls, record: Any) -> Self:
        message = decode(SurfaceMessage, record.value or b"")
        _check_header(message)
        sent_at = datetime.fromtimestamp(min(max(record.timestamp, 0) / 1000, 1e11), UTC)
        return cls(record.value, Summary.of(message, sent_at))


@dataclass(slots=True, eq=False)
class Market:
    """One underlying under one model."""

    key: Key
    surface: Held | None = None
    status: StatusMessage | None = None
    alerts: dict[str, AlertMessage] = field(default_factory=dict)
    trail: Trail = field(default_factory=Trail)
    # Each rises when that part changes.
    fit_version: int = 0
    alerts_version: int = 0
    trail_version: int = 0

    @property
    def failure(self) -> StatusMessage | None:
        """The two topics are not read in step, so a later surface overrules a failure."""
        status, surface = self.status, self.surface
        if status is None or status.ok or (surface and surface.summary.made_at > status.made_at):
            return None
        return status


class Link(NamedTuple):
    """How the service stands with Kafka."""

    state: str = "connecting"  # then "loading" once the surfaces are in, and "live"; or "away"
    problem: str | None = None


class Store:
    def __init__(self, max_markets: int, stale_seconds: float = 15) -> None:
        self.link = Link()
        self.version = 0
        self.unreadable = 0
        # Held to change, or to go through, the markets or a market's collections.
        self.lock = threading.Lock()
        self._markets: dict[Key, Market] = {}
        self._max_markets, self._stale_seconds = max_markets, stale_seconds
        self._models: set[str] = set()
        self._surface_bytes = self._open_alerts = 0

    def markets(self, underlying: str | None = None, model: str | None = None) -> list[Market]:
        """Those that fit, and have a surface or a reason for none: by name, and the default model first."""
        with self.lock:
            shown = [
                market
                for key, market in self._markets.items()
                if (market.surface or (market.status and market.status.reason != RETIRED))
                and underlying in (None, key.underlying)
                and model in (None, key.model)
            ]
        return sorted(shown, key=lambda each: (each.key.underlying, each.key.model != "lvg", each.key.model))

    def find(self, underlying: str | None, model: str | None) -> Market | None:
        """The first that fits what is given. With no model, one that has stopped gives way to the rest."""
        if underlying is not None and model is not None:
            return self._markets.get(Key(underlying, model))
        fitting = self.markets(underlying, model)
        if model is None and fitting:
            rivals = [each for each in fitting if each.key.underlying == fitting[0].key.underlying]
            return next(each for each in rivals if _seconds_behind(each, rivals) <= self._stale_seconds)
        return next(iter(fitting), None)

    def has_stopped(self, market: Market) -> bool:
        """Whether other models have gone on without it for longer than a slow fit explains."""
        found = (self._markets.get(Key(market.key.underlying, model)) for model in list(self._models))
        return _seconds_behind(market, [each for each in found if each]) > 4 * self._stale_seconds

    def retire(self, key: Key) -> None:
        with self.lock:
            if (market := self._markets.get(key)) and market.surface:
                self._surface_bytes -= len(market.surface.record)
                market.surface, market.fit_version = None, self._changed()

    def open_alerts(self, market: Market) -> list[AlertMessage]:
        """By rank. An alert on an expired contract, whose close was lost, is left out."""
        with self.lock:
            alerts = list(market.alerts.values())
        if held := market.surface:
            alerts = [each for each in alerts if all(leg.expiry > held.summary.time for leg in each.legs)]
        return sorted(alerts, key=lambda alert: alert.rank)

    def set_surface(self, held: Held) -> None:
        with self.lock:
            market = self._market(held.summary)
            self._surface_bytes += len(held.record) - (len(market.surface.record) if market.surface else 0)
            market.surface, market.fit_version = held, self._changed()
            while self._surface_bytes > MAX_SURFACE_BYTES:
                self._forget_quietest(market)

    def set_status(self, status: StatusMessage) -> None:
        _check_header(status)
        known = self._markets.get(key := Key(status.underlying, status.model))
        # The tombstone may have been compacted away while Kafka could not be reached.
        if (
            status.reason == RETIRED
            and known
            and known.surface
            and known.surface.summary.made_at < status.made_at
        ):
            self.retire(key)
        with self.lock:
            market = self._market(status)
            market.status = status.model_copy(update={"cause": status.cause and status.cause[:1000]})
            market.fit_version = self._changed()

    def add_reading(self, reading: FilterMessage) -> None:
        _check_header(reading)
        with self.lock:
            market = self._market(reading)
            market.trail.add(reading)
            market.trail_version = next(_versions)

    def apply_alert(self, alert: AlertMessage) -> None:
        _check_header(alert)
        with self.lock:
            market = self._market(alert)
            self._open_alerts -= market.alerts.pop(alert.id, None) is not None
            market.alerts_version = self._changed()
            if alert.state == "close":
                return
            if self._open_alerts >= MAX_OPEN_ALERTS:
                raise InputError(f"{MAX_OPEN_ALERTS:,} alerts are open already")
            market.alerts[alert.id] = alert
            self._open_alerts += 1

    def clear_alerts(self) -> None:
        with self.lock:
            for market in self._markets.values():
                market.alerts, market.alerts_version = {}, self._changed()
            self._open_alerts = 0

    def _changed(self) -> int:
        self.version = next(_versions)
        return self.version

    def _market(self, message: Any) -> Market:
        key = Key(message.underlying, message.model)
        if key not in self._markets:
            self._markets[key] = Market(key)
            self._models.add(key.model)
            if len(self._markets) > self._max_markets:
                self._forget_quietest(self._markets[key])
        return self._markets[key]

    def _forget_quietest(self, spared: Market) -> None:
        others = (each for each in self._markets.values() if each is not spared)
        market = self._markets.pop(min(others, key=lambda each: (bool(each.surface), each.fit_version)).key)
        self._surface_bytes -= len(market.surface.record) if market.surface else 0
        self._open_alerts -= len(market.alerts)
        self._models = {key.model for key in self._markets}


def _seconds_behind(market: Market, rivals: list[Market]) -> float:
    """How long before the newest of their surfaces its own, or else its last word, was made."""
    own = market.surface.summary if market.surface else market.status
    made = [each.surface.summary.made_at for each in rivals if each.surface]
    return (max(made) - own.made_at).total_seconds() if own and made else 0.0


def _check_header(message: SurfaceMessage | StatusMessage | FilterMessage | AlertMessage) -> None:
    if not (is_underlying(message.underlying) and is_underlying(message.model)):
        raise InputError("the underlying or the model is not a name of 1 to 64 printable characters")
    if message.time.year not in _YEARS or message.made_at.year not in _YEARS:
        raise InputError("a time is out of range")
