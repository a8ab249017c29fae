"""Deribit's JSON-RPC, on one socket for each underlying.

Requests go one at a time, with a pause after each reply. That keeps under the venue's rates, and tells
which request an error is about even when it has no `id`.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import structlog

from volstream.errors import InputError
from volstream.market.quotes import Update
from volstream_services.feed.deribit.parsing import contract_of, currency_of, read_ticker
from volstream_services.feed.live import Batch, Message, Request, Rules, VenueError, Wire
from volstream_services.feed.live.settings import Addresses, LiveSettings
from volstream_services.runtime.service import back_off

log = structlog.get_logger()

_SUBSCRIBE, _INSTRUMENTS = "public/subscribe", "public/get_instruments"
_SUMMARY = "public/get_book_summary_by_currency"
_TOO_MANY_REQUESTS, _TOO_LARGE, _INVALID_PARAMETERS = 10_028, -32_600, -32_602
_TRADING_STATES = ("created", "started", "open")
_LONGEST_GAP_SECONDS, _LONGEST_RETRY_SECONDS = 5.0, 300
_MOST_CHANNELS = 250  # in one request; they come to under half of the 32 KB allowed
_MOST_SOCKETS = 32
_EXAMPLES = "BTC, ETH or SOL_USDC"


@dataclass(slots=True)
class _Pace:
    """What the venue and the link have been seen to bear. It outlives a connection."""

    rules: Rules
    interval: str
    channels: int = _MOST_CHANNELS


class _Call(NamedTuple):
    number: int
    method: str
    names: list[str]  # of the contracts whose tickers it asks for


class Deribit:
    def __init__(self, request: Request) -> None:
        names = request.checked_names(r"[A-Z0-9]{2,12}(_[A-Z]{3,5})?", _EXAMPLES, _MOST_SOCKETS)
        self._url, self._settings = request.url or Addresses().deribit_url, request.settings
        self.rules = Rules("Deribit", send_gap_seconds=self._settings.request_gap_seconds)
        self._pace = _Pace(self.rules, self._settings.deribit_interval)
        self._batches = {name: Batch(request.alias or name) for name in names}
        self._sessions: dict[str, _Session] = {}

    @property
    def started(self) -> bool:
        return all(batch.has_pictured for batch in self._batches.values())

    def begin(self, wire: Wire, now: int) -> None:
        for name, batch in self._batches.items():
            batch.restart()
            wire.connect(name, self._url)
            self._sessions[name] = _Session(wire, name, batch, self._settings, self._pace)

    def receive(self, message: Message, wire: Wire) -> None:
        name, _, alarm = message.source.partition(" ")
        self._sessions[name].receive(message, alarm)

    def take(self) -> Iterable[Update]:
        return [update for batch in self._batches.values() for update in batch.take()]

    def end(self, cause: str) -> None:
        if "connection_too_slow" in cause and self._pace.interval != "agg2":
            self._pace.interval = "agg2"
            log.warning("the link is too slow for Deribit's 100ms tickers: taking agg2 from now on")


class _Session:
    def __init__(
        self, wire: Wire, underlying: str, batch: Batch, settings: LiveSettings, pace: _Pace
    ) -> None:
        self._wire, self._underlying, self._batch = wire, underlying, batch
        self._settings, self._pace, self._numbers = settings, pace, count(1)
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
        self._listed: set[str] = set()
        self._unsubscribed: list[str] = []
        self._deferred: list[str] = []
        self._retries = back_off(2 * settings.request_gap_seconds, _LONGEST_RETRY_SECONDS)
        self._size = pace.channels
        self._asked: _Call | None = None
        self._ask()

    def receive(self, message: Message, alarm: str) -> None:
        if alarm == "retry":
            self._unsubscribed += [name for name in self._deferred if name in self._listed]
            self._deferred = []
        elif alarm and self._asked:
            raise VenueError(f"no reply to {self._asked.method}")
        elif not alarm:
            self._read(message.json(), message.at)
        self._ask()

    def _read(self, frame: Any, now: int) -> None:
        match frame:
            case {"method": "subscription", "params": {"channel": str(channel), "data": data}}:
                self._notified(channel, data, now)
            case {"method": "heartbeat", "params": {"type": "test_request"}}:
                self._wire.answer(self._underlying, self._frame("public/test", {}))
            case {"error": error} if error is not None:
                self._refused(frame.get("id"), error if isinstance(error, dict) else {"message": error})
            case {"id": number, "result": result} if self._asked and number == self._asked.number:
                call, self._asked = self._asked, None
                self._answered(call, result if isinstance(result, list) else [], now)
            case {"method": "heartbeat"} | {"result": _}:
                pass
            case _:
                raise ValueError("not a frame of Deribit's")

    def _frame(self, method: str, parameters: dict[str, Any]) -> dict[str, Any]:
        return {"jsonrpc": "2.0", "id": next(self._numbers), "method": method, "params": parameters}

    def _channel(self, name: str) -> str:
        return f"ticker.{name}.{self._pace.interval}"

    def _ask(self) -> None:
        if self._asked or not (self._opening or self._unsubscribed):
            return
        names = [] if self._opening else self._unsubscribed[: self._size]
        method, parameters = (
            (_SUBSCRIBE, {"channels": list(map(self._channel, names))}) if names else self._opening.popleft()
        )
        frame, gap = self._frame(method, parameters), self._pace.rules.send_gap_seconds
        self._asked = _Call(frame["id"], method, names)
        self._wire.send(self._underlying, frame, gap)
        self._wire.alarm(f"{self._underlying} overdue", self._settings.silence_seconds + _MOST_SOCKETS * gap)

    def _notified(self, channel: str, data: Any, now: int) -> None:
        if channel.startswith("ticker."):
            read_ticker(data, self._underlying, self._batch, now)
        elif channel.startswith("instrument.state."):
            name = data["instrument_name"]
            if data["state"] in _TRADING_STATES:
                self._list(name)
            elif contract := contract_of(name, self._underlying):
                self._batch.withdraw(contract)
                self._listed.discard(name)

    def _list(self, name: Any) -> None:
        if contract_of(name, self._underlying) and name not in self._listed:
            self._listed.add(name)
            self._unsubscribed.append(name)

    def _answered(self, call: _Call, rows: list[Any], now: int) -> None:
        if call.method == _INSTRUMENTS:
            self._batch.read(rows, lambda row: self._list(row["instrument_name"]))
            if not self._listed:
                raise InputError(f"it lists no options on {self._underlying}: try {_EXAMPLES}")
        elif call.method == _SUMMARY:
            self._batch.read(rows, lambda row: read_ticker(row, self._underlying, self._batch, now))
            self._batch.complete()
        elif call.names:
            del self._unsubscribed[: len(call.names)]
            self._size = min(2 * self._size, self._pace.channels)
            if missing := [name for name in call.names if self._channel(name) not in rows]:
                log.warning("Deribit left channels out", count=len(missing), first=missing[0])
                self._defer(missing)
            if not self._unsubscribed and not self._deferred:
                log.info("subscribed", contracts=len(self._listed))

    def _defer(self, names: list[str]) -> None:
        """They are asked for again later, and until then have no quote, as none would be kept up."""
        if not self._deferred:
            self._wire.alarm(f"{self._underlying} retry", next(self._retries))
        self._deferred += names
        for name in names:
            if contract := contract_of(name, self._underlying):
                self._batch.withdraw(contract)

    def _refused(self, number: object, error: dict[str, Any]) -> None:
        code, rules = error.get("code"), self._pace.rules
        cause = f"error {code!r:.20}: {error.get('message')!r:.200}"
        if code == _TOO_MANY_REQUESTS:
            rules.send_gap_seconds = min(2 * rules.send_gap_seconds, _LONGEST_GAP_SECONDS)
        if code == _TOO_MANY_REQUESTS or "connection_too_slow" in cause:
            raise VenueError(cause)
        if self._asked is None or number not in (None, self._asked.number):
            log.warning("Deribit sent an error", cause=cause)
            return
        call, self._asked = self._asked, None
        if call.method == _INSTRUMENTS and code == _INVALID_PARAMETERS:
            raise InputError(f"it does not know {self._underlying}: try {_EXAMPLES}")
        if not call.names:
            raise VenueError(f"{call.method}: {cause}")
        log.warning("Deribit refused a subscription", channels=len(call.names), cause=cause)
        # Halving finds a channel that is at fault. Only a refusal of the size itself sets a lasting limit.
        self._size = max(len(call.names) // 2, 1)
        if code == _TOO_LARGE:
            self._pace.channels = self._size
        elif len(call.names) == 1:
            self._defer([self._unsubscribed.pop(0)])
