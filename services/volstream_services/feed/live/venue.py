"""The contract between a venue and the loop.

A venue touches no socket and reads no clock. It asks the `Wire` for things, and all that comes of them
reaches it as messages, on one thread. So a recording of the messages plays back to the same updates.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from threading import Event
from typing import Any, NamedTuple, Protocol

from volstream.errors import InputError
from volstream.market.quotes import Update

# What a parser raises on a message of another shape than it expects.
UNREADABLE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)

# Hands on bytes until the event is set, and raises if its connection is lost.
Reader = Callable[[Callable[[bytes], None], Event], None]


class VenueError(Exception):
    """A new connection may do better."""

    def __init__(self, cause: str, wait_seconds: float = 0) -> None:
        super().__init__(cause)
        self.wait_seconds = wait_seconds


class Renew(VenueError):
    """A planned disconnection, which is no fault."""


class Skipped(ValueError):
    """A reply that could not be used, and without which the venue has gone on."""


class Message(NamedTuple):
    source: str  # the name that the venue gave to a socket, a request or an alarm
    data: bytes
    at: int  # when it came, in microseconds
    status: int = 0  # of an HTTP reply

    def body(self) -> bytes:
        """Raises for a reply that is a refusal."""
        if self.status in (0, 200):
            return self.data
        cause = f"HTTP {self.status}: {self.data[:200].decode(errors='replace').strip()!r}"
        if 300 <= self.status < 500 and self.status != 408:
            raise InputError(
                f"the key or the plan is refused, {cause}" if self.status in (401, 403) else cause
            )
        raise VenueError(cause)

    def json(self) -> Any:
        return json.loads(self.body())


@dataclass(slots=True)
class Rules:
    """What the venue asks of a client. The loop keeps to them, and a venue may tighten them as it goes."""

    title: str
    send_gap_seconds: float = 0.0
    fetch_gap_seconds: float = 0.0
    connect_gap_seconds: float = 0.0
    ping: str | None = None  # sent on every socket
    ping_seconds: float = 20.0
    lifetime_seconds: float | None = None  # after which the connection is renewed
    keys: tuple[str, ...] = ()  # variables that must be set. Their values are blanked in all that comes


class Wire(Protocol):
    """It lasts for one connection: if any of its sockets fails, all are closed and the venue begins again."""

    def connect(self, source: str, url: str) -> None:
        """Opens a websocket."""

    def send(self, source: str, frame: object, delay_seconds: float = 0) -> None:
        """As JSON, in its turn."""

    def answer(self, source: str, frame: object) -> None:
        """As JSON, ahead of all that waits."""

    def fetch(
        self,
        source: str,
        url: str,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> None:
        """An HTTP GET. Replies come in the order of the requests."""

    def alarm(self, source: str, seconds: float) -> None:
        """An empty message after that long. It replaces an earlier alarm of that name."""

    def attach(self, source: str, reader: Reader) -> None:
        """Runs a transport of the venue's own, on a thread."""


class Venue(Protocol):
    """Made from a `Request`, and lasts through every connection. An `InputError` is the user's to mend."""

    rules: Rules

    @property
    def started(self) -> bool:
        """Whether the key and every name have proved good. From then on no fault ends the feed."""

    def begin(self, wire: Wire, now: int) -> None:
        """A new connection. Each underlying's first update on it must be a full picture."""

    def receive(self, message: Message, wire: Wire) -> None:
        """May raise any of `UNREADABLE`: the message is then counted and skipped."""

    def take(self) -> Iterable[Update]:
        """What has changed since the last call."""

    def end(self, cause: str) -> None:
        """The connection is lost."""
