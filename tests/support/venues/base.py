"""What the stand-ins for venues share: a real chain, servers on loopback, and the same levers.

`breaches` lists each time that a client broke one of the venue's documented rules.
"""

import json
import threading
from contextlib import ExitStack, suppress
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

import numpy as np
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

import volstream
from tests.support.data import data_path
from tests.support.deribit import crash_tickers
from volstream.market.clock import to_micros
from volstream_services.feed.deribit.parsing import contract_of
from volstream_services.feed.live import Request
from volstream_services.feed.live.settings import LiveSettings

KEY = "db-0123456789abcdefghijklmnopqrs"
KEYS = dict.fromkeys(["DATABENTO_API_KEY", "APCA_API_KEY_ID", "APCA_API_SECRET_KEY", "MASSIVE_API_KEY"], KEY)
QUICK = {"batch_seconds": 0.02, "request_gap_seconds": 0.002, "poll_seconds": 0.1, "listing_seconds": 0.3}


class Quote(NamedTuple):
    bid: float  # in dollars; zero is absent
    ask: float
    forward: float
    spot: float
    millis: int


@cache
def coin_chain():
    tickers = crash_tickers(0)
    time, chain, forwards = max(each["timestamp"] for each in tickers.values()), {}, {}
    spot = next(iter(tickers.values()))["index_price"]
    for name, each in tickers.items():
        contract = contract_of(name, "BTC")
        forward = forwards.setdefault(contract.expiry, each["underlying_price"])
        prices = (forward * (each[side] or 0) for side in ("best_bid_price", "best_ask_price"))
        chain[tuple(contract)] = Quote(*prices, forward, spot, time)
    return chain


@cache
def share_chain():
    chain = volstream.read_chain(data_path("cboe/aapl_2019-08-23.dat"))
    quotes, time = chain.quotes, to_micros(chain.time) // 1000
    contracts = zip(quotes.expiry.tolist(), quotes.strike.tolist(), quotes.is_call.tolist(), strict=True)
    prices = np.nan_to_num([quotes.bid, quotes.ask]).T.tolist()
    return {key: Quote(*each, 0, chain.spot, time) for key, each in zip(contracts, prices, strict=True)}


class StandIn:
    """A subclass answers `get` over HTTP, and `hear` on its websocket."""

    name, source = "BTC", staticmethod(coin_chain)

    def __init__(self):
        self.chain, self.breaches, self.lock = dict(self.source()), [], threading.RLock()
        self.sockets, self.refusals, self._servers = {}, [], ExitStack()

    @property
    def published(self):
        return f"{self.name}.{self.venue}" if self.name == "BTC" else self.name

    def request(self, names=None, **settings):
        settings = LiveSettings(**QUICK | settings)
        return Request(
            venue=self.venue,
            names=names or [self.name],
            url=self.url,
            rest_url=self.rest_url,
            settings=settings,
        )

    def __enter__(self):
        stand_in = self

        class Routes(BaseHTTPRequestHandler):
            def do_GET(self):
                address = urlsplit(self.path)
                with stand_in.lock:
                    refusal = stand_in.refusals and stand_in.refusals.pop()
                    status, body = refusal or stand_in.get(
                        address.path, dict(parse_qsl(address.query)), self.headers
                    )
                with suppress(OSError):
                    self.send_response(status)
                    self.end_headers()
                    self.wfile.write((body if isinstance(body, str) else json.dumps(body)).encode())

            def log_message(self, *_):
                pass

        http = self._servers.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Routes))
        sockets = serve(self._serve, "127.0.0.1", 0, compression=None, close_timeout=0.2, max_size=None)
        threading.Thread(target=http.serve_forever, args=(0.02,), daemon=True).start()
        threading.Thread(target=sockets.serve_forever, daemon=True).start()
        self._servers.callback(http.shutdown)
        self._servers.callback(sockets.shutdown)
        self.rest_url = f"http://127.0.0.1:{http.server_port}"
        self.url = f"ws://127.0.0.1:{sockets.socket.getsockname()[1]}"
        return self

    def __exit__(self, *_):
        self._servers.close()

    def _serve(self, socket):
        with self.lock:
            self.sockets[socket] = set()
            self.greet(socket)
        with suppress(ConnectionClosed):
            for text in socket:
                with self.lock:
                    self.hear(socket, text)
        with self.lock:
            self.sockets.pop(socket, None)

    def greet(self, socket):
        pass

    def send(self, socket, frame):
        with suppress(ConnectionClosed):
            socket.send(frame if isinstance(frame, str) else json.dumps(frame))

    def push(self, topic, frame):
        with self.lock:
            for socket, topics in self.sockets.items():
                if topic is None or topic in topics:
                    self.send(socket, frame)

    def move(self, quotes):
        """New contracts among them are listed."""
        with self.lock:
            self.chain |= quotes
            self.announce(quotes)

    def announce(self, quotes):
        pass

    def interrupt(self, chain):
        """The link drops, and the market is another when it comes back."""
        with self.lock:
            sockets, self.sockets, self.chain = self.sockets, {}, dict(chain)
        for socket in sockets:
            socket.close()

    def garble(self):
        self.push(None, "{not JSON")
