"""Rounds of whole chains: each underlying in turn, page by page, and then a pause."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from datetime import datetime
from typing import Any

import structlog

from volstream.errors import InputError
from volstream.market.chain import Chain
from volstream.market.clock import MICROS_PER_SECOND, to_micros
from volstream.market.quotes import COLUMNS, Terms, Update
from volstream_services.feed.live import Message, Request, Rules, VenueError, Wire
from volstream_services.feed.live.batch import MAX_AHEAD
from volstream_services.feed.live.venue import UNREADABLE, Skipped

log = structlog.get_logger()

_MOST_PAGES = 2_000
_WRONG_KEY = 401


class Poller(ABC):
    def __init__(
        self, request: Request, title: str, requests_per_minute: float, keys: tuple[str, ...]
    ) -> None:
        self.request, self.is_indicative = request, request.delayed
        rate = request.settings.poll_requests_per_minute or requests_per_minute
        self.rules = Rules(title, fetch_gap_seconds=60 / rate, keys=keys)
        self._names = request.checked_names(r"[A-Z0-9][A-Z0-9._-]{0,23}", "SPY or SPX")
        self._turn = 0  # it outlives a connection, so that a fault starves no name
        self._times: dict[str, datetime] = {}
        self._digests: dict[str, int] = {}
        self._updates: list[Update] = []
        self._cursor: Any = None
        self._pages, self.started = 0, False

    @abstractmethod
    def ask(self, wire: Wire, name: str, cursor: Any) -> None:
        """Fetches a page as "page". The first has no cursor."""

    @abstractmethod
    def page(self, message: Message, name: str, cursor: Any) -> tuple[list[Any], Any]:
        """Its rows, and the next page's cursor if there is one."""

    @abstractmethod
    def chain(self, rows: list[Any], name: str, now: int) -> Chain: ...

    def begin(self, wire: Wire, now: int) -> None:
        self._round_at = now
        self._open(wire)

    def receive(self, message: Message, wire: Wire) -> None:
        if message.source == "round":
            self.begin(wire, message.at)
            return
        name = self._names[self._turn]
        try:
            rows, self._cursor = self.page(message, name, self._cursor)
            self._rows += rows
            self._pages += 1
            if self._cursor and self._pages < _MOST_PAGES:
                self.ask(wire, name, self._cursor)
                return
            if self._cursor:
                raise InputError(f"its chain has over {_MOST_PAGES:,} pages")
            if not self._rows:
                raise InputError("there are no quotes of options on it")
            self._publish(name, self.chain(self._rows, name, message.at), message.at)
        except (InputError, VenueError, *UNREADABLE) as error:
            is_worded = isinstance(error, InputError | VenueError)
            cause = f"{name}: {error if is_worded else 'the reply cannot be read'}"
            if not self.started and not isinstance(error, VenueError):
                raise InputError(cause) from None
            if not self.started or len(self._names) == 1 or message.status == _WRONG_KEY:
                raise VenueError(cause) from None
            log.warning("no chain this round", cause=cause)
            self._next(wire, message.at)
            raise Skipped(cause) from None  # one bad underlying stops no other
        self._next(wire, message.at)

    def take(self) -> Iterable[Update]:
        updates, self._updates = self._updates, []
        return updates

    def end(self, cause: str) -> None:
        self._digests = {}
        if self.started:
            self._turn = (self._turn + 1) % len(self._names)

    def _open(self, wire: Wire) -> None:
        self._rows: list[Any] = []
        self._cursor, self._pages = None, 0
        self.ask(wire, self._names[self._turn], None)

    def _next(self, wire: Wire, now: int) -> None:
        self._turn = (self._turn + 1) % len(self._names)
        if self._turn:
            self._open(wire)
        else:
            self.started = True
            wire.alarm(
                "round", self.request.settings.poll_seconds - (now - self._round_at) / MICROS_PER_SECOND
            )

    def _publish(self, name: str, chain: Chain, now: int) -> None:
        if to_micros(chain.time) > now + MAX_AHEAD:
            raise InputError("its quotes are dated in the future: check --zone")
        own = chain.terms
        terms = Terms.only(
            american=own.american,
            separate_futures=own.separate_futures,
            market=own.market,
            indicative=self.is_indicative,
        )
        time = max(chain.time, self._times.get(name, chain.time))  # an older picture would be ignored
        underlying = self.request.alias or chain.underlying
        update = Update(underlying, time, chain.quotes, chain.spot, terms, True, chain.dropped)
        # While the market is shut every round is the same, and the snapshot service would warn of repeats.
        digest = hash((chain.spot, terms, *(getattr(chain.quotes, each).tobytes() for each in COLUMNS)))
        if digest != self._digests.get(name):
            self._updates.append(update)
        self._times[name], self._digests[name] = time, digest
