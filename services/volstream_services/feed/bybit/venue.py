"""Bybit's tickers, one topic for each contract, over as many sockets as they need."""

import math
from functools import partial
from typing import Any

import structlog

from volstream.errors import InputError
from volstream.market.files.symbols import parse_symbol
from volstream_services.feed.live import Contract, Message, Request, Row, Rules, VenueError, Wire
from volstream_services.feed.live.batch import amount, micros
from volstream_services.feed.live.coins import Coin, CoinVenue, Listed

log = structlog.get_logger()

# The limit of 21,000 is on a request or on a connection. Keeping to it on a connection meets both, and that
# of 2,000 topics too.
_SOCKET_CHARACTERS = 20_000
_LIFETIME_SECONDS = 86_400  # which frees the room that expired topics take
_RETRY_SECONDS, _BAN_SECONDS = 60.0, 600
_FORBIDDEN, _BAD_PARAMETER = 403, 10_001
_STREAM_FIELDS = ("bidPrice", "askPrice", "bidSize", "askSize")
_REST_FIELDS = ("bid1Price", "ask1Price", "bid1Size", "ask1Size")


class Bybit(CoinVenue):
    def __init__(self, request: Request) -> None:
        super().__init__(request, r"[A-Z0-9]{2,12}(_USDC)?", "BTC, ETH or BTC_USDC")
        self.rules = Rules("Bybit", 0.05, 0.02, 0.1, '{"op":"ping"}', lifetime_seconds=_LIFETIME_SECONDS)
        self._url = request.url or "wss://stream.bybit.com/v5/public/option"
        self._rest_url = (request.rest_url or "https://api.bybit.com").rstrip("/")

    def begin(self, wire: Wire, now: int) -> None:
        self._sockets, self._room = 0, 0
        self._pages: dict[str, list[Any]] = {}
        for coin in self.coins.values():
            self._list(coin, wire)

    def receive(self, message: Message, wire: Wire) -> None:
        kind, _, name = message.source.partition(" ")
        if kind == "stream":
            self._streamed(message.json(), message.at, wire)
        elif kind == "overdue":
            self.check_answered()
        elif kind == "relist":
            self._list(self.coins[name], wire)
        elif kind == "listing":
            self._paged(self.coins[name], _reply(message, name)["result"], wire)
        else:
            coin, reply = self.coins[name], _reply(message, name)
            quote = partial(_quote, coin, _REST_FIELDS, micros(reply["time"]), message.at)
            coin.batch.read(reply["result"]["list"], quote)
            coin.batch.complete()

    def _get(self, wire: Wire, kind: str, coin: Coin, path: str, **query: str) -> None:
        query |= {"category": "option", "baseCoin": coin.name.removesuffix("_USDC")}
        wire.fetch(f"{kind} {coin.name}", f"{self._rest_url}/v5/market/{path}", query)

    def _list(self, coin: Coin, wire: Wire) -> None:
        if coin.name not in self._pages:
            self._pages[coin.name] = []
            self._get(wire, "listing", coin, "instruments-info", limit="1000")

    def _paged(self, coin: Coin, page: Any, wire: Wire) -> None:
        self._pages[coin.name] += page["list"]
        if page["list"] and page.get("nextPageCursor"):
            self._get(wire, "listing", coin, "instruments-info", limit="1000", cursor=page["nextPageCursor"])
            return
        currency = "USDC" if coin.name.endswith("_USDC") else "USDT"
        none = f"it lists no options on {coin.name} in {currency}: try BTC, or BTC_USDC for those in USDC"
        coin.relist(self._pages.pop(coin.name), partial(_listed, currency), none)
        wire.alarm(f"relist {coin.name}", self.settings.listing_seconds)
        self._subscribe(coin, wire)

    def _subscribe(self, coin: Coin, wire: Wire) -> None:
        requests: dict[str, list[str]] = {}
        for name in coin.unsubscribed():
            topic = f"tickers.{name}"
            if self._room < len(topic) + 3:
                self._sockets, self._room = self._sockets + 1, _SOCKET_CHARACTERS
                wire.connect(f"stream {self._sockets}", self._url)
            self._room -= len(topic) + 3
            requests.setdefault(f"stream {self._sockets}", []).append(topic)
            coin.awaited.add(name)
        for socket, topics in requests.items():
            wire.send(socket, {"op": "subscribe", "args": topics})
            wire.alarm("overdue", self.settings.silence_seconds)

    def _streamed(self, frame: Any, now: int, wire: Wire) -> None:
        match frame:
            case {"topic": str(topic), "ts": time, "data": data} if topic.startswith("tickers."):
                for row in data if isinstance(data, list) else [data]:
                    for coin in self.coins.values():
                        _quote(coin, _STREAM_FIELDS, micros(time), now, row)
            case {"type": "COMMAND_RESP", "data": dict(data)} if any(data.values()):
                self._answered(data.get("successTopics") or [], data.get("failTopics") or [], wire)
            case {"success": False}:
                raise VenueError(f"a subscription is refused: {frame.get('ret_msg')!r:.200}")
            case {"op": "pong" | "ping"} | {"topic": str()} | {"success": True}:
                pass
            case _:
                raise ValueError("not a frame of Bybit's")

    def _answered(self, good: list[str], failed: list[str], wire: Wire) -> None:
        taken, refused = ({topic.removeprefix("tickers.") for topic in each} for each in (good, failed))
        for coin in self.coins.values():
            if not coin.awaited & (taken | refused):
                continue
            if lost := coin.awaited & refused:
                log.warning("Bybit refused topics", count=len(lost), first=min(lost))
                wire.alarm(f"relist {coin.name}", min(_RETRY_SECONDS, self.settings.listing_seconds))
            coin.subscribed |= coin.awaited & taken
            coin.awaited -= taken | refused
            if not coin.awaited:  # only now, so that no change falls between the chain and the stream
                self._get(wire, "chain", coin, "tickers")


def _reply(message: Message, name: str) -> Any:
    if message.status == _FORBIDDEN:
        raise VenueError("HTTP 403: too many requests, or a country that Bybit does not serve", _BAN_SECONDS)
    reply = message.json()
    cause = f"error {reply['retCode']!r:.20}: {reply.get('retMsg')!r:.200}"
    if reply["retCode"] == _BAD_PARAMETER:
        raise InputError(f"it does not know {name} ({cause}): try BTC or ETH")
    if reply["retCode"] != 0:
        raise VenueError(cause, wait_seconds=1)
    return reply


def _listed(currency: str, row: Any) -> dict[str, Listed]:
    if row["settleCoin"] != currency or row["status"] != "Trading":
        return {}
    if (symbol := parse_symbol(row["symbol"])) is None:  # the strike is only in the name
        raise ValueError(row["symbol"])
    strike, is_call = amount(symbol.strike), {"Call": True, "Put": False}[row["optionsType"]]
    return {row["symbol"]: Listed(Contract(micros(row["deliveryTime"]), strike, is_call))}


def _quote(coin: Coin, fields: tuple[str, ...], time: int, now: int, row: Any) -> None:
    name = row["symbol"]
    if name in coin.listed and (name in coin.subscribed or name in coin.awaited):
        bid, ask, bid_size, ask_size = (amount(row[field]) for field in fields)
        quote = Row(
            bid, ask, time, bid_size or math.nan, ask_size or math.nan, amount(row["underlyingPrice"])
        )
        coin.batch.put(coin.listed[name].contract, quote, now, amount(row.get("indexPrice")))
