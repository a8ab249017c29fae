"""One connection's worth of Deribit's JSON-RPC.

Requests go one at a time, with a pause after each reply. That keeps under the venue's rates, and tells
which request an error is about even when it has no `id`.
"""

import json
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count
from threading import Event
from typing import Any

import structlog
from websockets.sync.client import ClientConnection

from volstream.errors import InputError
from volstream.market.quotes import Update
from volstream_services.feed.deribit.parsing import Batch, contract_of, currency_of
from volstream_services.feed.deribit.settings import DeribitSettings

log = structlog.get_logger()

_SUBSCRIBE, _INSTRUMENTS = "public/subscribe", "public/get_instruments"
_SUMMARY = "public/get_book_summary_by_currency"
_TOO_MANY_REQUESTS, _INVALID_PARAMETERS = 10_028, -32_602
_TRADING_STATES = ("created", "started", "open")
_LONGEST_GAP_SECONDS = 5.0
_MOST_CHANNELS = 250  # in one request; they come to under half of the 32 KB allowed


class VenueError(Exception):
    """A new connection may do better."""


@dataclass(slots=True)
class Pace:
    """What the venue has been seen to bear. It outlives a connection."""

    gap_seconds: float
    channels: int = _MOST_CHANNELS


@dataclass(frozen=True, slots=True)
class _Request:
    number: int
    method: str
    parameters: dict[str, Any]
    sent_at: float


class Session:
    def __init__(
        self, socket: ClientConnection, underlying: str, settings: DeribitSettings, pace: Pace
    ) -> None:
        self._socket, self._underlying, self._settings, self._pace = socket, underlying, settings, pace
        self._batch, self._numbers = Batch(underlying), count(1)
        options = {"currency": currency_of(underlying), "kind": "option"}
        # Listings are followed from before the contracts are asked for, so that none falls in between.
        self._opening: deque[tuple[str, dict[str, Any]]] = deque(
            [
                ("public/set_heartbeat", {"interval": settings.heartbeat_seconds}),
                (_SUBSCRIBE, {"channels": [f"instrument.state.option.{options['currency']}"]}),
                (_INSTRUMENTS, {**options, "expired": False}),
                (_SUMMARY, options),
            ]
        )
        self._unsubscribed: list[str] = []
        self._listed: set[str] = set()
        self._asked: _Request | None = None
        self._next_request_at = self._heard_at = time.monotonic()

    def updates(self, stop: Event) -> Iterator[Update]:
        """First a full picture, which mends whatever was missed while there was no connection."""
        due = time.monotonic() + self._settings.batch_seconds
        while not stop.is_set():
            self._ask()
            if picture := self._listen():
                yield picture
            if time.monotonic() >= due:
                if update := self._batch.take():
                    yield update
                due = time.monotonic() + self._settings.batch_seconds

    def _send(self, method: str, parameters: dict[str, Any]) -> _Request:
        request = _Request(next(self._numbers), method, parameters, time.monotonic())
        self._socket.send(
            json.dumps({"jsonrpc": "2.0", "id": request.number, "method": method, "params": parameters})
        )
        return request

    def _ask(self) -> None:
        if self._asked is not None:
            if time.monotonic() - self._asked.sent_at > self._settings.silence_seconds:
                raise VenueError(f"no reply to {self._asked.method}")
        elif time.monotonic() >= self._next_request_at:
            if self._opening:
                self._asked = self._send(*self._opening.popleft())
            elif self._unsubscribed:
                self._asked = self._send(_SUBSCRIBE, {"channels": self._unsubscribed[: self._pace.channels]})

    def _listen(self) -> Update | None:
        try:
            text = self._socket.recv(min(self._settings.batch_seconds, self._pace.gap_seconds, 0.05))
        except TimeoutError:
            if time.monotonic() - self._heard_at > self._settings.silence_seconds:
                raise VenueError("the venue has gone silent") from None
            return None
        self._heard_at = time.monotonic()
        try:
            frame = json.loads(text)
        except (ValueError, RecursionError):
            frame = None
        match frame:
            case {"method": "subscription", "params": {"channel": str(channel), "data": data}}:
                self._notified(channel, data)
            case {"method": "heartbeat", "params": {"type": "test_request"}}:
                self._send("public/test", {})
            case {"error": error} if error is not None:
                self._refused(frame.get("id"), error if isinstance(error, dict) else {"message": error})
            case {"id": number, "result": result} if self._asked and number == self._asked.number:
                return self._answered(self._settled(self._asked), result)
            case {"method": "heartbeat"} | {"result": _}:
                pass
            case _:
                self._batch.count_unreadable()
        return None

    def _notified(self, channel: str, data: Any) -> None:
        if channel.startswith("ticker."):
            self._batch.add(data, datetime.now(UTC))
        elif isinstance(data, dict):
            name = data.get("instrument_name")
            if data.get("state") in _TRADING_STATES:
                self._list(name)
            elif contract := contract_of(name, self._underlying):
                self._batch.withdraw(contract)
                self._listed.discard(str(name))

    def _list(self, name: Any) -> None:
        if contract_of(name, self._underlying) and name not in self._listed:
            self._listed.add(name)
            self._unsubscribed.append(f"ticker.{name}.100ms")

    def _settled(self, request: _Request) -> _Request:
        self._asked, self._next_request_at = None, time.monotonic() + self._pace.gap_seconds
        return request

    def _answered(self, request: _Request, result: Any) -> Update | None:
        rows = result if isinstance(result, list) else []
        if request.method == _INSTRUMENTS:
            for row in rows:
                self._list(row.get("instrument_name") if isinstance(row, dict) else None)
            if not self._listed:
                raise InputError(f"Deribit lists no options on {self._underlying}: try BTC, ETH or SOL_USDC")
        elif request.method == _SUMMARY:
            for row in rows:
                self._batch.add(row, datetime.now(UTC))
            return self._batch.take(full_picture=True)
        elif channels := _tickers(request):
            del self._unsubscribed[: len(channels)]
            if missing := [channel for channel in channels if channel not in rows]:
                log.warning("Deribit left channels out", count=len(missing), first=missing[0])
            if not self._unsubscribed:
                log.info("subscribed", contracts=len(self._listed))
        return None

    def _refused(self, number: object, error: dict[str, Any]) -> None:
        cause = f"error {error.get('code')!r:.20}: {error.get('message')!r:.200}"
        if error.get("code") == _TOO_MANY_REQUESTS:
            self._pace.gap_seconds = min(2 * self._pace.gap_seconds, _LONGEST_GAP_SECONDS)
            raise VenueError(cause)
        if self._asked is None or number not in (None, self._asked.number):
            log.warning("Deribit sent an error", cause=cause)
            return
        request = self._settled(self._asked)
        channels = _tickers(request)
        if request.method == _INSTRUMENTS and error.get("code") == _INVALID_PARAMETERS:
            raise InputError(f"Deribit does not know {self._underlying}: try BTC, ETH or SOL_USDC")
        if not channels:
            raise VenueError(f"{request.method}: {cause}")
        log.warning("Deribit refused a subscription", channels=len(channels), cause=cause)
        if len(channels) > 1:
            self._pace.channels = len(channels) // 2
        else:  # this one is at fault, and not the size of the request
            del self._unsubscribed[0]
            self._pace.channels = _MOST_CHANNELS


def _tickers(request: _Request) -> list[str]:
    return [channel for channel in request.parameters.get("channels", ()) if channel.startswith("ticker.")]
