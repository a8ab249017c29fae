"""OKX's tickers, one channel for each contract, with the forwards and the index of each family."""

import re
from collections.abc import Iterable
from functools import partial
from typing import Any

import structlog

from volstream.errors import InputError
from volstream.market.quotes import Update
from volstream_services.feed.live import Contract, Message, Renew, Request, Rules, VenueError, Wire
from volstream_services.feed.live.batch import amount, micros
from volstream_services.feed.live.coins import Coin, CoinVenue, Listed
from volstream_services.feed.okx.prices import Prices

log = structlog.get_logger()

_MOST_CHANNELS, _FEWEST_CHANNELS = 800, 25  # on a socket, and so in a request: they fit the 64 KB allowed
_LIFETIME_SECONDS = 86_400  # which frees the room that expired channels take
_NEWS_SECONDS = 1.0  # contracts are listed in bursts, and one request serves a burst
_NO_SUCH_CHANNEL, _PLANNED_CLOSE = "60018", "64008"
_CHANNELS = ("tickers", "opt-summary", "index-tickers", "instruments")
_UNKNOWN_FAMILY = ("51000", "51001", "51014")


class Okx(CoinVenue):
    def __init__(self, request: Request) -> None:
        super().__init__(request, r"[A-Z0-9]{2,12}(_UM)?", "BTC, ETH or BTC_UM")
        self.rules = Rules("OKX", 0.1, 0.11, 0.35, "ping", lifetime_seconds=_LIFETIME_SECONDS)
        self._url = request.url or "wss://ws.okx.com:8443/ws/v5/public"
        self._rest_url = (request.rest_url or "https://openapi.okx.com").rstrip("/")
        self._families = {_family(name): coin for name, coin in self.coins.items()}
        self._channels = _MOST_CHANNELS  # the venue has a cap, of unknown size

    def begin(self, wire: Wire, now: int) -> None:
        self._prices = {name: Prices(coin) for name, coin in self.coins.items()}
        self._sockets, self._room = 0, 0
        self._followed: set[str] = set()
        for name in self.coins:
            wire.alarm(f"relist {name}", 0)

    def receive(self, message: Message, wire: Wire) -> None:
        kind, _, name = message.source.partition(" ")
        if kind == "stream":
            if message.data != b"pong":
                self._streamed(message.json(), message.at, wire)
        elif kind == "overdue":
            self.check_answered()
        elif kind == "relist":
            self._get(wire, "listing", name, "public/instruments", instType="OPTION")
        elif kind == "listing":
            coin, none = self.coins[name], f"it lists no options on {name}: try BTC or ETH"
            coin.relist(_rows(message, name), _listed, none)
            wire.alarm(f"relist {name}", self.settings.listing_seconds)
            self._subscribe(coin, wire)
        elif kind == "forwards":
            self.coins[name].batch.read(_rows(message, name), partial(self._prices[name].forward, message.at))
        else:
            self.coins[name].batch.read(_rows(message, name), partial(self._prices[name].quote, message.at))
            self.coins[name].batch.complete()

    def take(self) -> Iterable[Update]:
        for prices in self._prices.values():
            prices.settle()
        return super().take()

    def end(self, cause: str) -> None:
        super().end(cause)
        if re.search(r"received 400[89]\b", cause):  # too many channels
            self._channels = max(self._channels // 2, _FEWEST_CHANNELS)

    def _get(self, wire: Wire, kind: str, name: str, path: str, **query: str) -> None:
        wire.fetch(
            f"{kind} {name}", f"{self._rest_url}/api/v5/{path}", {"instFamily": _family(name), **query}
        )

    def _subscribe(self, coin: Coin, wire: Wire) -> None:
        channels = [] if self._followed else [{"channel": "instruments", "instType": "OPTION"}]
        if coin.name not in self._followed:
            channels.append({"channel": "opt-summary", "instFamily": _family(coin.name)})
            channels.append({"channel": "index-tickers", "instId": _family(coin.name).removesuffix("_UM")})
        names = coin.unsubscribed()
        channels += [{"channel": "tickers", "instId": name} for name in names]
        self._followed.add(coin.name)
        coin.awaited.update(names)
        while channels:
            if not self._room:
                self._sockets, self._room = self._sockets + 1, self._channels
                wire.connect(f"stream {self._sockets}", self._url)
            asked, channels = channels[: self._room], channels[self._room :]
            self._room -= len(asked)
            wire.send(f"stream {self._sockets}", {"op": "subscribe", "args": asked})
            wire.alarm("overdue", self.settings.silence_seconds)

    def _streamed(self, frame: Any, now: int, wire: Wire) -> None:
        match frame:
            case {"event": "subscribe", "arg": {"channel": "tickers", "instId": str(name)}}:
                self._answered(name, True, wire)
            case {"event": "error", "code": code, "msg": str(text)} if code == _NO_SUCH_CHANNEL:
                log.warning("OKX refused a channel", cause=text[:200])
                for name in re.findall(r"[\w.-]+-[CP]\b", text):
                    self._answered(name, False, wire)
            case {"event": "error"}:
                raise VenueError(f"error {frame.get('code')!r:.20}: {frame.get('msg')!r:.200}")
            case {"event": "notice", "code": code} if code == _PLANNED_CLOSE:
                raise Renew("the venue will close it in a minute")
            case {"arg": {"channel": str(channel)}, "data": list(rows)}:
                for row in rows if channel in _CHANNELS else ():
                    self._pushed(channel, row, now, wire)
            case {"event": str()}:
                pass
            case _:
                raise ValueError("not a frame of OKX's")

    def _coin_of(self, name: str) -> Coin | None:
        return self._families.get("-".join(name.split("-")[:2]))

    def _answered(self, name: str, is_taken: bool, wire: Wire) -> None:
        if (coin := self._coin_of(name)) and name in coin.awaited:
            coin.awaited.remove(name)
            if is_taken:
                coin.subscribed.add(name)
            if not coin.awaited:  # only now, so that no change falls between the chain and the stream
                self._get(wire, "forwards", coin.name, "public/opt-summary")
                self._get(wire, "chain", coin.name, "market/tickers", instType="OPTION")

    def _pushed(self, channel: str, row: Any, now: int, wire: Wire) -> None:
        name = row["instId"]
        if channel == "index-tickers":
            for family in {name, f"{name}_UM"} & self._families.keys():
                self._families[family].batch.put_spot(amount(row["idxPx"]), min(micros(row["ts"]), now))
        elif (coin := self._coin_of(name)) is None:
            return
        elif channel == "tickers":
            coin.batch.read([row], partial(self._prices[coin.name].quote, now))
        elif channel == "opt-summary":
            coin.batch.read([row], partial(self._prices[coin.name].forward, now))
        elif channel == "instruments" and (row["state"] == "live") != (name in coin.listed):
            wire.alarm(f"relist {coin.name}", _NEWS_SECONDS)


def _family(name: str) -> str:
    return f"{name.removesuffix('_UM')}-USD{'_UM' if name.endswith('_UM') else ''}"


def _rows(message: Message, name: str) -> Any:
    reply = message._replace(status=200).json() if message.status == 400 else message.json()
    cause = f"error {reply['code']!r:.20}: {reply.get('msg')!r:.200}"
    if reply["code"] in _UNKNOWN_FAMILY:
        raise InputError(f"it does not know {name} ({cause}): try BTC or ETH")
    if reply["code"] != "0":
        raise VenueError(cause, wait_seconds=2)
    return reply["data"]


def _listed(row: Any) -> dict[str, Listed]:
    if row["state"] != "live":
        return {}
    contract = Contract(micros(row["expTime"]), amount(row["stk"]), {"C": True, "P": False}[row["optType"]])
    return {row["instId"]: Listed(contract, amount(row["ctVal"]) * amount(row["ctMult"]))}
