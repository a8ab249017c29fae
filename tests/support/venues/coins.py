"""Stand-ins for the coin venues, which all play one chain."""

import json
import threading
import time
from collections import deque

from tests.support import deribit
from tests.support.venues.base import StandIn
from volstream.market.clock import from_micros


def day_name(contract):
    day = from_micros(contract[0])
    return f"BTC-{day.day}{day:%b%y}-{contract[1]:.0f}-{'PC'[contract[2]]}".upper()


def digits_name(contract, family="BTC"):
    return f"{family}-{from_micros(contract[0]):%y%m%d}-{contract[1]:.0f}-{'PC'[contract[2]]}"


class Deribit(StandIn):
    venue, published, rest_url = "deribit", "BTC", None

    def __enter__(self):
        self._venue = deribit.Venue(self._tickers(self.chain), min_subscribe_gap=0)
        self.url, self.breaches = self._servers.enter_context(self._venue).url, self._venue.errors
        return self

    def _tickers(self, chain):
        return {
            day_name(contract): {
                "instrument_name": day_name(contract),
                "timestamp": quote.millis,
                "best_bid_price": quote.bid / quote.forward,
                "best_ask_price": quote.ask / quote.forward,
                "underlying_price": quote.forward,
                "index_price": quote.spot,
            }
            for contract, quote in chain.items()
        }

    def announce(self, quotes):
        self._venue.play(self._tickers(quotes))

    def interrupt(self, chain):
        self.chain, self._venue.tickers = dict(chain), self._tickers(chain)
        self._venue.hang_up()

    def garble(self):
        self._venue.send("{not JSON")


class Binance(StandIn):
    """Its contracts are of a hundred coins, and its chain comes in pieces."""

    venue, unit, piece = "binance", 100, 200

    def get(self, path, query, headers):
        assert path == "/eapi/v1/exchangeInfo"
        rows = [
            {
                "symbol": digits_name(x),
                "underlying": "BTCUSDT",
                "side": ["PUT", "CALL"][x[2]],
                "unit": self.unit,
            }
            | {"strikePrice": str(x[1]), "expiryDate": x[0] // 1000, "status": "TRADING"}
            for x in self.chain
        ]
        return 200, {"optionSymbols": rows}

    def greet(self, socket):
        self.sockets[socket] = set(socket.request.path.partition("/stream?streams=")[2].split("/"))
        threading.Thread(target=self._repeat, args=(socket,), daemon=True).start()

    def _repeat(self, socket):
        while "btcusdt@optionMarkPrice" in self.sockets.get(socket, ()):
            with self.lock:
                rows = [
                    {"s": digits_name(x), "E": quote.millis, "i": str(quote.spot), "b": "0.5", "a": "0.6"}
                    | {
                        "bo": str(quote.bid * self.unit),
                        "ao": str(quote.ask * self.unit),
                        "bq": "1",
                        "aq": "2",
                    }
                    for x, quote in self.chain.items()
                ]
            for start in range(0, len(rows), self.piece):
                self.send(
                    socket, {"stream": "btcusdt@optionMarkPrice", "data": rows[start : start + self.piece]}
                )
            time.sleep(0.2)

    def hear(self, socket, text):
        self.breaches.append("nothing need be sent")


class Bybit(StandIn):
    """It sends no ticker on subscribing, and takes its limit on characters to be a connection's."""

    venue, pings = "bybit", 0

    def _row(self, contract, one=""):
        quote = self.chain[contract]
        row = {
            "symbol": f"{day_name(contract)}-USDT",
            "underlyingPrice": quote.forward,
            "indexPrice": quote.spot,
        }
        row |= {
            f"bid{one}Price": quote.bid,
            f"ask{one}Price": quote.ask,
            f"bid{one}Size": 1,
            f"ask{one}Size": 2,
        }
        return {key: str(value) for key, value in row.items()}

    def get(self, path, query, headers):
        if (query["category"], query["baseCoin"]) != ("option", "BTC"):
            return 200, {"retCode": 10001, "retMsg": "params error"}
        if path == "/v5/market/tickers":
            result = {"list": [self._row(x, "1") for x in self.chain]}
        else:
            rows = [
                {"symbol": day_name(x) + suffix, "optionsType": ["Put", "Call"][x[2]], "settleCoin": currency}
                | {"deliveryTime": str(x[0] // 1000), "status": "Trading"}
                for suffix, currency in (("", "USDC"), ("-USDT", "USDT"))
                for x in self.chain
            ]
            start = int(query.get("cursor", 0))
            end = start + min(int(query.get("limit", 500)), 1000)
            result = {"list": rows[start:end], "nextPageCursor": str(end) if end < len(rows) else ""}
        return 200, {"retCode": 0, "result": result, "time": max(x.millis for x in self.chain.values())}

    def hear(self, socket, text):
        request, topics = json.loads(text), self.sockets.get(socket, set())
        if request["op"] == "ping":
            self.pings += 1
            return self.send(socket, {"op": "pong", "args": ["1"]})
        asked = [*topics, *request["args"]]
        fits = len(asked) <= 2000 and len(json.dumps(asked, separators=",:")) <= 21_000
        self.breaches += [] if fits else ["too many topics"]
        topics.update(request["args"] if fits else ())
        data = {"successTopics": request["args"] * fits, "failTopics": request["args"] * (not fits)}
        return self.send(socket, {"success": True, "type": "COMMAND_RESP", "data": data})

    def announce(self, quotes):
        for contract, quote in quotes.items():
            topic = f"tickers.{day_name(contract)}-USDT"
            self.push(
                topic, {"topic": topic, "ts": quote.millis, "type": "snapshot", "data": self._row(contract)}
            )


class Okx(StandIn):
    venue, family, in_coin, most_channels, pings = "okx", "BTC-USD", True, 10_000, 0

    def __init__(self):
        super().__init__()
        self._connected_at = deque([0, 0, 0], 3)

    def _ticker(self, contract):
        quote = self.chain[contract]
        bid, ask = (str(x / (quote.forward if self.in_coin else 1)) if x else "" for x in quote[:2])
        return self._summary(contract) | {
            "bidPx": bid,
            "askPx": ask,
            "bidSz": "100",
            "askSz": "200",
            "fwdPx": "",
        }

    def _summary(self, contract):
        quote = self.chain[contract]
        return {
            "instId": digits_name(contract, self.family),
            "fwdPx": str(quote.forward),
            "ts": str(quote.millis),
        }

    def _instrument(self, x):
        row = {
            "instId": digits_name(x, self.family),
            "optType": "PC"[x[2]],
            "stk": str(x[1]),
            "state": "live",
        }
        return row | {"expTime": str(x[0] // 1000), "ctVal": "1", "ctMult": "0.01"}

    def get(self, path, query, headers):
        if query["instFamily"] != self.family:
            return 400, {"code": "51000", "msg": "Parameter instFamily error", "data": []}
        rows = {"public/instruments": self._instrument, "public/opt-summary": self._summary}
        row = (rows | {"market/tickers": self._ticker})[path.removeprefix("/api/v5/")]
        return 200, {"code": "0", "msg": "", "data": list(map(row, self.chain))}

    def greet(self, socket):
        self.breaches += ["connections too fast"] * (time.monotonic() - self._connected_at[0] < 1)
        self._connected_at.append(time.monotonic())

    def hear(self, socket, text):
        if text == "ping":
            self.pings += 1
            return self.send(socket, "pong")
        self.breaches += ["request too large"] * (len(text) > 64_000)
        topics, channels = self.sockets.get(socket, set()), json.loads(text)["args"]
        if len(topics) + len(channels) > self.most_channels:
            return socket.close(4008)
        for channel in channels:
            topics.add(channel.get("instId", channel["channel"]))
            self.send(socket, {"event": "subscribe", "arg": channel})
        spot = next(iter(self.chain.values()))
        return self._data(
            "BTC-USD", "index-tickers", {"instId": "BTC-USD", "idxPx": spot.spot, "ts": spot.millis}
        )

    def _data(self, topic, channel, row):
        self.push(topic, {"arg": {"channel": channel}, "data": [row]})

    def announce(self, quotes):
        for contract in quotes:
            self._data(digits_name(contract, self.family), "tickers", self._ticker(contract))

    def move_forward(self, contract, forward):
        quote = self.chain[contract]
        row = self._summary(contract) | {"fwdPx": str(forward), "ts": str(quote.millis + 1000)}
        self._data("opt-summary", "opt-summary", row)
