"""The `Wire` to a real venue: sockets, requests and alarms, all feeding one queue."""

import json
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from queue import Empty, Full, Queue, SimpleQueue
from threading import Event, Thread
from typing import Self
from urllib.parse import urlsplit

import httpx
from websockets.exceptions import InvalidURI, WebSocketException
from websockets.sync.client import ClientConnection, connect

from volstream.errors import InputError
from volstream_services.feed.live.venue import Message, Reader, Rules, VenueError
from volstream_services.runtime.service import back_off

MAX_MESSAGE_BYTES = 64 * 2**20  # a listing, or a whole chain
_QUEUED_MESSAGES = 256  # past this the sockets are left unread
_LOOPBACK = ("127.0.0.1", "localhost", "::1")
_TOO_MANY_REQUESTS, _BANNED = 429, 418
_BAN_SECONDS, _LONGEST_WAIT_SECONDS = 600, 3 * 86_400

_Fetch = tuple[str, str, Mapping[str, str] | None, Mapping[str, str] | None]


def wall_micros() -> int:
    return time.time_ns() // 1_000


def host_of(url: str, *schemes: str) -> str:
    """All that an error may say of an address, as the rest can hold a key."""
    with suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in schemes and parts.hostname and parts.port != 0 and url.isprintable():
            return parts.hostname
    raise InputError(f"the address must look like {schemes[0]}://HOST/PATH")


class Link:
    def __init__(self, rules: Rules, silence_seconds: float, throttled: Callable[[float], None]) -> None:
        self._rules, self._silence, self._throttled = rules, silence_seconds, throttled
        self._inbox: Queue[Message | Exception] = Queue(_QUEUED_MESSAGES)
        self._outbox: deque[tuple[float, str, str]] = deque()
        self._fetches: SimpleQueue[_Fetch | None] | None = None
        self._sockets: dict[str, ClientConnection] = {}
        self._alarms: dict[str, float] = {}
        self._closed, self._closing = Event(), ExitStack()
        self._send_at = self._connect_at = 0.0
        self._ping_at = time.monotonic() + rules.ping_seconds

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._closing.close()

    def connect(self, source: str, url: str) -> None:
        host = host_of(url, "wss", "ws")
        time.sleep(max(self._connect_at - time.monotonic(), 0))
        try:
            socket = connect(
                url,
                proxy=None if host in _LOOPBACK else True,
                open_timeout=min(self._silence, 10),
                close_timeout=1,
                ping_interval=None,  # venues have heartbeats of their own. Their pings are still answered
                max_size=MAX_MESSAGE_BYTES,
            )
        except InvalidURI:
            raise InputError("the address must look like wss://HOST/PATH") from None
        except (OSError, WebSocketException) as error:
            raise VenueError(f"at {host}: {error}") from None
        self._connect_at = time.monotonic() + self._rules.connect_gap_seconds
        self._sockets[source] = self._closing.enter_context(socket)

        def read(deliver: Callable[[bytes], None], _: Event) -> None:
            with suppress(TimeoutError):
                while True:
                    deliver(socket.recv(self._silence, decode=False))
            raise VenueError(f"{host} has gone silent")

        self.attach(source, read)

    def send(self, source: str, frame: object, delay_seconds: float = 0) -> None:
        self._outbox.append((time.monotonic() + delay_seconds, source, _text(frame)))

    def answer(self, source: str, frame: object) -> None:
        self._sockets[source].send(_text(frame))

    def fetch(
        self,
        source: str,
        url: str,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        host = host_of(url, "https", "http")
        if self._fetches is None:
            fetches = self._fetches = SimpleQueue()
            self._closing.callback(fetches.put, None)
            self._spawn(lambda: self._fetch_all(fetches, host))
        self._fetches.put((source, url, query, headers))

    def alarm(self, source: str, seconds: float) -> None:
        self._alarms[source] = time.monotonic() + seconds

    def attach(self, source: str, reader: Reader) -> None:
        self._spawn(
            lambda: reader(lambda data: self._put(Message(source, data, wall_micros())), self._closed)
        )

    def next(self, seconds: float) -> Message | None:
        """Sends what is due, and waits at most that long for a message. Raises what broke a socket."""
        now = time.monotonic()
        if self._rules.ping and now >= self._ping_at:
            self._ping_at = now + self._rules.ping_seconds
            for socket in self._sockets.values():
                socket.send(self._rules.ping)
        if self._outbox and now >= max(self._send_at, self._outbox[0][0]):
            _, source, text = self._outbox.popleft()
            self._sockets[source].send(text)
            self._send_at = time.monotonic() + self._rules.send_gap_seconds
        if self._outbox:
            seconds = min(seconds, max(self._send_at, self._outbox[0][0]) - now)
        for source, due in self._alarms.items():
            if now >= due:
                del self._alarms[source]
                return Message(source, b"", wall_micros())
        try:
            item = self._inbox.get(timeout=max(seconds, 0))
        except Empty:
            return None
        if isinstance(item, Exception):
            raise item
        return item

    def _spawn(self, work: Callable[[], None]) -> None:
        def run() -> None:
            try:
                work()
            except Exception as error:
                self._put(error)

        Thread(target=run, name="venue", daemon=True).start()

    def _put(self, item: Message | Exception) -> None:
        while not self._closed.is_set():
            with suppress(Full):
                return self._inbox.put(item, timeout=0.1)
        return None

    def _fetch_all(self, fetches: "SimpleQueue[_Fetch | None]", host: str) -> None:
        # A redirection is not followed, as it would carry the key to another host.
        with httpx.Client(timeout=self._silence, trust_env=host not in _LOOPBACK) as client:
            while (fetch := fetches.get()) and not self._closed.is_set():
                try:
                    self._fetch(client, fetch, host)
                except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
                    is_plain = isinstance(error, httpx.NetworkError)  # the others can quote a header
                    raise VenueError(f"at {host}: {error if is_plain else type(error).__name__}") from None
                self._closed.wait(self._rules.fetch_gap_seconds)

    def _fetch(self, client: httpx.Client, fetch: _Fetch, host: str) -> None:
        source, url, query, headers = fetch
        for delay in back_off(1, 60):
            with client.stream("GET", url, params=query, headers=headers) as reply:
                body = bytearray()
                for piece in reply.iter_bytes():
                    body += piece
                    if len(body) > MAX_MESSAGE_BYTES:
                        raise VenueError(f"a reply from {host} is over {MAX_MESSAGE_BYTES >> 20} MiB")
            asked = reply.headers.get("Retry-After", "")[:12]
            wait = min(int(asked), _LONGEST_WAIT_SECONDS) if asked.isdecimal() else 0
            if reply.status_code == _BANNED:
                raise VenueError(f"{host} has banned this address for now", wait or _BAN_SECONDS)
            if reply.status_code != _TOO_MANY_REQUESTS:
                self._put(Message(source, bytes(body), wall_micros(), reply.status_code))
                return
            self._throttled(wait or delay)
            if self._closed.wait(wait or delay):
                return


def _text(frame: object) -> str:
    return json.dumps(frame, separators=(",", ":"))
