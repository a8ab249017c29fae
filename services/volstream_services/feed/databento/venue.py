"""Databento's sessions, one for each dataset. A new one replays the gap, and then gives full pictures."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any
from urllib.parse import urlsplit

import databento_dbn as dbn
import structlog

from volstream.errors import InputError
from volstream.market.clock import MICROS_PER_SECOND, from_micros
from volstream.market.conventions import load_conventions
from volstream.market.quotes import NO_TERMS, Quotes, Update
from volstream.market.reasons import Reason
from volstream_services.feed.databento.gateway import KEY, Gateway
from volstream_services.feed.databento.listing import CME, CME_SUFFIX, OPRA, Listing
from volstream_services.feed.databento.records import Splitter
from volstream_services.feed.databento.table import Table
from volstream_services.feed.live import Contract, Message, Request, Rules, VenueError, Wire
from volstream_services.feed.live.batch import MAX_AHEAD
from volstream_services.feed.live.link import host_of
from volstream_services.feed.live.venue import UNREADABLE

log = structlog.get_logger()

_PORT = 13_000
_SCHEMAS = {
    OPRA: {"1s": "cbbo-1s", "1m": "cbbo-1m", "tick": "cmbp-1"},
    CME: {"1s": "bbo-1s", "1m": "bbo-1m", "tick": "mbp-1"},
}
_LONGEST_GAP = 3_600 * MICROS_PER_SECOND  # after a longer one, filling the book afresh is quicker
_USERS_ERRORS = (
    dbn.ErrorCode.AUTH_FAILED,
    dbn.ErrorCode.API_KEY_DEACTIVATED,
    dbn.ErrorCode.INVALID_SUBSCRIPTION,
)
_NO_QUOTES = Quotes.of(0, [], False, 0, 0, 0)


class Databento:
    def __init__(self, request: Request) -> None:
        names = request.checked_names(r"[A-Z0-9]{1,6}(\.[A-Z]|\.CME)?", "SPX, AAPL or ES.cme")
        self.rules = Rules("Databento", keys=(KEY,))
        groups = {OPRA: [name for name in names if not name.endswith(CME_SUFFIX)]}
        groups[CME] = [name for name in names if name.endswith(CME_SUFFIX)]
        self._datasets = {name: _Dataset(name, own, request) for name, own in groups.items() if own}

    @property
    def started(self) -> bool:
        return all(dataset.started for dataset in self._datasets.values())

    def begin(self, wire: Wire, now: int) -> None:
        for name, dataset in self._datasets.items():
            wire.attach(name, dataset.begin(now))

    def receive(self, message: Message, wire: Wire) -> None:
        self._datasets[message.source].receive(message)

    def take(self) -> Iterable[Update]:
        return [update for dataset in self._datasets.values() for update in dataset.take()]

    def end(self, cause: str) -> None:
        """`begin` finds the gap."""


class _Dataset:
    def __init__(self, name: str, names: list[str], request: Request) -> None:
        self._name, self._settings, self._alias = name, request.settings, request.alias
        self._address = f"{name.lower().replace('.', '-')}.lsg.databento.com", _PORT
        if request.url:
            url = request.url if "://" in request.url else f"tcp://{request.url}"
            self._address = host_of(url, "tcp"), urlsplit(url).port or _PORT
        self._listing = Listing(name, names, load_conventions(self._settings.conventions))
        self._unresolved: set[str] = set()
        self._times: dict[int, int] = {}  # of each underlying's last update
        self._whole: Table | None = None  # the last table that had caught up
        self._heard_at = 0  # when that last had news
        self.started = self._is_live = False

    def begin(self, now: int) -> Gateway:
        if self._is_live:  # a root may have been listed since
            self._unresolved = set()
        if self._whole:
            self._whole.absorb()
        if self._whole and self._whole.newest and now - self._heard_at < _LONGEST_GAP:
            start = self._whole.newest  # inclusive, as an interval may have been cut short
        else:
            self._whole, start = None, 1_000 * now - int(1e9 * self._settings.databento_fill_seconds)
        self._table, self._splitter, self._is_live = Table(), Splitter(), False
        self._definitions: dict[str, tuple[int, Contract]] = {}
        self._pictures: set[int] = set()
        self._dropped: Counter[Reason] = Counter()
        self._refusal = ""
        parents = [f"{root}.OPT" for root in self._listing.roots if root not in self._unresolved]
        starts = {"definition": 0, _SCHEMAS[self._name][self._settings.databento_schema]: start}
        return Gateway(*self._address, self._name, parents, starts, self._settings.silence_seconds)

    def receive(self, message: Message) -> None:
        self._table.latest_believed = 1_000 * (message.at + MAX_AHEAD)
        unreadable = 0
        for record in self._splitter.split(message.data):
            if isinstance(record, bytes):
                self._table.add(record)
                continue
            try:
                self._read(record)
            except InputError:
                raise
            except UNREADABLE:
                unreadable += 1
        if self._is_live:
            self._heard_at = message.at
        if unreadable:
            self._dropped[Reason.UNREADABLE_ROW] += unreadable - 1  # the loop counts one
            raise ValueError("unreadable records")

    def _read(self, record: Any) -> None:
        if record is None:
            raise ValueError("not a record")
        if isinstance(record, dbn.InstrumentDefMsg):
            if str(record.security_update_action) == "D":
                self._definitions.pop(record.raw_symbol, None)
                self._pictures |= self._table.remove(record.raw_symbol)
                return
            if found := self._listing.contract(record):
                if self._definitions.get(record.raw_symbol, found) != found:
                    self._pictures |= self._table.remove(record.raw_symbol)
                self._definitions[record.raw_symbol] = found
            self._name_instrument(record.instrument_id, record.raw_symbol)
        elif isinstance(record, dbn.SymbolMappingMsg):
            self._name_instrument(record.instrument_id, record.stype_out_symbol)
        elif isinstance(record, dbn.ErrorMsg):
            self._refused(record.code, record.err)
        elif isinstance(record, dbn.SystemMsg):
            # A heartbeat comes only when nothing else is waiting.
            has_replayed = record.code == dbn.SystemCode.REPLAY_COMPLETED and "definition" not in record.msg
            if not self._is_live and (has_replayed or record.is_heartbeat()):
                self._caught_up()
            elif record.code == dbn.SystemCode.SLOW_READER_WARNING:
                log.warning("Databento says that the feed reads too slowly")

    def _name_instrument(self, number: int, symbol: str) -> None:
        if symbol in self._definitions:
            self._pictures |= self._table.define(number, symbol, *self._definitions[symbol])
        else:
            self._pictures |= self._table.release(number, symbol)

    def _refused(self, code: Any, text: str) -> None:
        cause = f"{text!r:.200}"
        if code == dbn.ErrorCode.SYMBOL_RESOLUTION_FAILED:
            # It may end the session or not. An underlying is unknown only if none of its roots is known.
            self._unresolved |= set(re.findall(r"(\w+)\.OPT", text))
            self._refusal = cause
            log.info("Databento does not know a root", cause=cause)
            self._check(
                {place for root, place in self._listing.roots.items() if root not in self._unresolved}
            )
        elif code in _USERS_ERRORS:
            raise InputError(cause)
        else:  # also where records were skipped: `newest` may be past them, so there is no telling the gap
            if code in (dbn.ErrorCode.SKIPPED_RECORDS_AFTER_SLOW_READING, dbn.ErrorCode.REPLAY_DATA_AGED_OUT):
                self._whole = None
            raise VenueError(cause)

    def _check(self, known: set[int]) -> None:
        unknown = [self._listing.names[place] for place in sorted(set(self._listing.roots.values()) - known)]
        if unknown and not self.started:
            more = f" and {len(unknown) - 10:,} more" if len(unknown) > 10 else ""
            raise InputError(f"{self._name} lists no options on {', '.join(unknown[:10])}{more}")
        if not known:
            self._unresolved = set()
            raise VenueError(f"{self._name} knows none of the roots")

    def _caught_up(self) -> None:
        if self._definitions or self._refusal:
            self._check({place for place, _ in self._definitions.values()})
        else:
            log.warning(f"{self._name} has listed no contracts yet: the market may be shut")
        if self._whole:
            self._table.inherit(self._whole)
        self._whole, self._pictures = self._table, set(self._listing.roots.values())
        self.started = self._is_live = True

    def take(self) -> Iterator[Update]:
        if not self._is_live:
            self._table.absorb()
            return
        pictures, self._pictures = self._pictures, set()
        changes = dict.fromkeys(sorted(pictures & self._times.keys()), _NO_QUOTES) | dict(
            self._table.take(pictures)
        )
        self._pictures = pictures - changes.keys()  # each is owed one with its first quotes
        for place, quotes in changes.items():
            time = self._times[place] = int(quotes.quoted_at.max(initial=self._times.get(place, 0)))
            dropped = self._dropped + Counter({Reason.FUTURE_TIME: self._table.untimely})
            self._dropped, self._table.untimely = Counter(), 0
            name, terms = self._alias or self._listing.names[place], self._listing.terms.get(place, NO_TERMS)
            yield Update(name, from_micros(time), quotes, None, terms, place in pictures, dict(dropped))
