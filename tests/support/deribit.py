"""A stand-in for Deribit on loopback. It keeps to the documented protocol and limits, and can misbehave."""

import csv
import json
import threading
import time
from contextlib import suppress
from datetime import datetime
from functools import cache

from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from tests.support.data import data_files

MAX_REQUEST_BYTES, MIN_SUBSCRIBE_GAP = 32_768, 0.3


@cache
def crash_tickers(index, currency="BTC"):
    """The tickers of one file of the crash, by name."""
    with data_files("deribit-crash")[index].open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["currency"] == currency]
    return {
        row["instrument_name"]: {
            "instrument_name": row["instrument_name"],
            "timestamp": int(1000 * datetime.fromisoformat(row["timestamp"]).timestamp()),
            "state": "open",
            "best_bid_price": float(row["bid_price"] or 0),
            "best_ask_price": float(row["ask_price"]) if row["ask_price"] else None,
            "best_bid_amount": 2.5,
            "best_ask_amount": 4.0,
            "underlying_price": float(row["futures_price"]),
            "index_price": float(row["index_price"]),
            "mark_price": float(row["mark_price"]),
            "mark_iv": 100 * float(row["implied_volatility"] or 0),
        }
        for row in rows
    }


def summary_row(ticker):
    names = {"best_bid_price": "bid_price", "best_ask_price": "ask_price", "timestamp": "creation_timestamp"}
    names |= {"index_price": "estimated_delivery_price"} | {
        n: n for n in ("instrument_name", "underlying_price")
    }
    return {new: ticker[old] for old, new in names.items()}


class Venue:
    def __init__(self, tickers, max_request_bytes=MAX_REQUEST_BYTES, min_subscribe_gap=MIN_SUBSCRIBE_GAP):
        self.tickers = dict(tickers)
        self.max_request_bytes, self.min_subscribe_gap = max_request_bytes, min_subscribe_gap
        self.hangs_up_on_large_request, self.mute, self.refused_channels = False, False, set()
        self.connections, self.errors, self.methods, self.channels = 0, [], [], set()
        self._socket, self._lock = None, threading.RLock()
        self._server = serve(self._serve, "127.0.0.1", 0, compression=None, close_timeout=1)
        self.url = f"ws://127.0.0.1:{self._server.socket.getsockname()[1]}/ws/api/v2"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()

    def is_fully_subscribed(self):
        with self._lock:
            return all(f"ticker.{name}.100ms" in self.channels for name in self.tickers)

    def play(self, tickers):
        """The market moves: new names are announced, and subscribers get their tickers."""
        with self._lock:
            for name, ticker in tickers.items():
                if name not in self.tickers:
                    self.announce(name, "started")
                self.tickers[name] = ticker
                self.notify(f"ticker.{name}.100ms", ticker)

    def announce(self, name, state):
        self.notify("instrument.state.option.BTC", {"instrument_name": name, "state": state})

    def notify(self, channel, data):
        if channel in self.channels:
            self.send({"method": "subscription", "params": {"channel": channel, "data": data}})

    def send(self, frame):
        if not self.mute:
            with suppress(ConnectionClosed):
                self._socket.send(
                    json.dumps({"jsonrpc": "2.0", **frame}) if isinstance(frame, dict) else frame
                )

    def hang_up(self):
        with self._lock:
            self.channels, socket = set(), self._socket
        socket.close()

    def _serve(self, socket):
        with self._lock:
            self._socket, self.channels, self._subscribed_at = socket, set(), -1e9
            self.connections += 1
        with suppress(ConnectionClosed):
            for text in socket:
                with self._lock:
                    if self._answer(text) is False:
                        return

    def _refuse(self, code, message, **identity):
        self.errors.append(code)
        self.send({"error": {"code": code, "message": message}, **identity})

    def _answer(self, text):
        """False closes the connection."""
        if len(text) > self.max_request_bytes:
            self._refuse(-32600, "request entity too large")
            return not self.hangs_up_on_large_request
        request = json.loads(text)
        method, parameters, number = request["method"], request["params"], request["id"]
        self.methods.append(method)
        if method == "public/subscribe":
            return self._subscribe(number, parameters["channels"])
        if parameters.get("currency", "BTC") not in ("BTC", "USDC") or parameters.get("interval", 10) < 10:
            return self._refuse(-32602, "Invalid params", id=number)
        results = {
            "public/set_heartbeat": "ok",
            "public/test": {"version": "1.2.26"},
            "public/get_instruments": [{"instrument_name": name, "kind": "option"} for name in self.tickers],
            "public/get_book_summary_by_currency": [summary_row(each) for each in self.tickers.values()],
        }
        return self.send({"id": number, "result": results[method]})

    def _subscribe(self, number, channels):
        since, self._subscribed_at = time.monotonic() - self._subscribed_at, time.monotonic()
        if since < self.min_subscribe_gap:
            self._refuse(10028, "too_many_requests", id=number)
            return False
        if self.refused_channels.intersection(channels):
            return self._refuse(-32602, "Invalid params", id=number)
        self.send({"id": number, "result": channels})
        self.channels.update(channels)
        for channel in channels:
            if ticker := self.tickers.get(channel.split(".")[1]):
                self.notify(channel, ticker)
        return True
