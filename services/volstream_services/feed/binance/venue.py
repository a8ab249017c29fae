"""Binance's mark-price stream, which repeats every contract's best bid and ask each second."""

import math
from functools import partial
from typing import Any

from volstream.market.clock import MICROS_PER_SECOND
from volstream_services.feed.live import Contract, Message, Request, Row, Rules, VenueError, Wire
from volstream_services.feed.live.batch import amount, micros
from volstream_services.feed.live.coins import Coin, CoinVenue, Listed

_LIFETIME_SECONDS = 23.5 * 3_600  # the venue closes every connection after 24 hours
_FORGOTTEN = 10 * MICROS_PER_SECOND  # a contract that the stream has left out for so long has no quote
_NEWS_SECONDS = 1.0  # contracts are listed in bursts, and one request serves a burst


class Binance(CoinVenue):
    def __init__(self, request: Request) -> None:
        super().__init__(request, r"[A-Z0-9]{2,12}", "BTC, ETH or XRP")
        self.rules = Rules("Binance", fetch_gap_seconds=0.2, lifetime_seconds=_LIFETIME_SECONDS)
        streams = "/".join([*(f"{name.lower()}usdt@optionMarkPrice" for name in self.coins), "!optionSymbol"])
        self._url = (
            f"{(request.url or 'wss://fstream.binance.com/market').rstrip('/')}/stream?streams={streams}"
        )
        self._rest_url = (request.rest_url or "https://eapi.binance.com").rstrip("/")

    def begin(self, wire: Wire, now: int) -> None:
        self._is_connected = False
        self._seen: dict[str, dict[str, int]] = {name: {} for name in self.coins}
        wire.alarm("relist", 0)

    def receive(self, message: Message, wire: Wire) -> None:
        if message.source == "relist":
            wire.fetch("listing", f"{self._rest_url}/eapi/v1/exchangeInfo")
        elif message.source == "listing":
            self._relist(message.json()["optionSymbols"], wire)
        else:
            self._streamed(message.json(), message.at, wire)

    def _relist(self, rows: list[Any], wire: Wire) -> None:
        for name, coin in self.coins.items():
            coin.relist(rows, partial(_listed, name), f"it lists no options on {name}: try BTC or ETH")
        wire.alarm("relist", self.settings.listing_seconds)
        if not self._is_connected:
            self._is_connected = True
            wire.connect("stream", self._url)

    def _streamed(self, frame: Any, now: int, wire: Wire) -> None:
        match frame:
            case {"code": code, "msg": text} | {"error": {"code": code, "msg": text}}:
                raise VenueError(f"error {code!r:.20}: {text!r:.200}")
            case {"stream": "!optionSymbol"}:
                wire.alarm("relist", _NEWS_SECONDS)
            case {"stream": str(stream), "data": list(rows)} if stream.lower().endswith("@optionmarkprice"):
                coin = self.coins[stream.partition("@")[0].upper().removesuffix("USDT")]
                coin.batch.read(rows, partial(self._quote, coin, now))
                self._sweep(coin)
            case {"stream": str()} | {"result": None}:
                pass
            case _:
                raise ValueError("not a frame of Binance's")

    def _quote(self, coin: Coin, now: int, row: Any) -> None:
        if listed := coin.listed.get(row["s"]):
            time, unit, seen = micros(row["E"]), listed.coins, self._seen[coin.name]
            sizes = (amount(row[side]) * unit or math.nan for side in ("bq", "aq"))
            quote = Row(amount(row["bo"]) / unit, amount(row["ao"]) / unit, time, *sizes)
            # A chain may come in pieces: it is whole when all have come, or when one comes round again.
            if row["s"] in seen:
                coin.batch.complete()
            coin.batch.put(listed.contract, quote, now, amount(row.get("i")))
            seen[row["s"]] = now
            if len(seen) == len(coin.listed):
                coin.batch.complete()

    def _sweep(self, coin: Coin) -> None:
        seen = self._seen[coin.name]
        oldest = max(seen.values(), default=0) - _FORGOTTEN
        for name in [name for name, time in seen.items() if time < oldest]:
            del seen[name]
            if name in coin.listed:
                coin.batch.withdraw(coin.listed[name].contract)


def _listed(coin: str, row: Any) -> dict[str, Listed]:
    if row["underlying"] != f"{coin}USDT" or row.get("status", "TRADING") != "TRADING":
        return {}
    is_call = {"CALL": True, "PUT": False}[row["side"]]
    contract = Contract(micros(row["expiryDate"]), amount(row["strikePrice"]), is_call)
    return {row["symbol"]: Listed(contract, amount(row["unit"]))}
