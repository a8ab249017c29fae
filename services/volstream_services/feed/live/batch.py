"""One underlying's quotes, gathered between two updates."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from volstream.market.clock import MICROS_PER_SECOND, from_micros
from volstream.market.quotes import NO_TERMS, Quotes, Terms, Update
from volstream.market.reasons import Reason
from volstream_services.feed.live.venue import UNREADABLE

# One such quote would give its time to the whole batch, and have it refused.
MAX_AHEAD = 1_800 * MICROS_PER_SECOND
_EARLIEST, _LATEST = 10**15, 2 * 10**16  # 2001 and 2603: a time outside them is in another unit


class Contract(NamedTuple):
    expiry: int  # microseconds
    strike: float
    is_call: bool


class Row(NamedTuple):
    """In the order of the arguments of `Quotes.of`. Prices are in the strike's currency; zero is absent."""

    bid: float
    ask: float
    quoted_at: int  # microseconds
    bid_size: float = math.nan
    ask_size: float = math.nan
    forward: float = math.nan


def amount(value: Any) -> float:
    """A price or a size, as a number or as text. An absent one is zero."""
    number = 0.0 if value is None or value == "" else float(value)
    if not 0 <= number < math.inf:
        raise ValueError(value)
    return number


def micros(milliseconds: Any) -> int:
    time = 1_000 * int(milliseconds)
    if not _EARLIEST < time < _LATEST:
        raise ValueError(milliseconds)
    return time


class Batch:
    """It gives nothing from `restart` until `complete`, and then a full picture of all that was put since."""

    def __init__(self, underlying: str, terms: Terms = NO_TERMS) -> None:
        self._underlying, self._terms = underlying, terms
        self._dropped: Counter[Reason] = Counter()
        self._time = 0  # of the newest quote. It outlives a connection, as an older picture would be ignored
        self.has_pictured = False
        self.restart()

    def restart(self) -> None:
        self._rows: dict[Contract, Row] = {}
        self._changed: set[Contract] = set()
        self._spot: float | None = None
        self._spot_at = 0
        self.is_complete, self._owes_picture = False, True

    def complete(self) -> None:
        self.is_complete = self.has_pictured = True

    def __contains__(self, contract: Contract) -> bool:
        return contract in self._rows

    def put(self, contract: Contract, row: Row, now: int, spot: float | None = None) -> None:
        held = self._rows.get(contract)
        if row.quoted_at > now + MAX_AHEAD:
            self.count(Reason.FUTURE_TIME)
        elif held and row.quoted_at < held.quoted_at:
            self.count(Reason.LATE)
        else:
            self._rows[contract] = row
            self._changed.add(contract)
            self._time = max(self._time, row.quoted_at)
            self.put_spot(spot, row.quoted_at)

    def put_spot(self, spot: float | None, time: int) -> None:
        if spot and time >= self._spot_at:
            self._spot, self._spot_at = spot, time

    def withdraw(self, contract: Contract) -> None:
        held = self._rows.get(contract)
        if held and (held.bid or held.ask) and self._time < contract.expiry:
            self._rows[contract] = Row(0, 0, held.quoted_at)  # so that the next quote is not late
            self._changed.add(contract)
        elif held and self._time >= contract.expiry:
            del self._rows[contract]
            self._changed.discard(contract)

    def count(self, reason: Reason) -> None:
        self._dropped[reason] += 1

    def read(self, rows: Iterable[Any], read_row: Callable[[Any], object]) -> None:
        """A row that cannot be read is counted, and costs no other."""
        for row in rows:
            try:
                read_row(row)
            except UNREADABLE:
                self.count(Reason.UNREADABLE_ROW)

    def take(self) -> list[Update]:
        if not (self.is_complete and self._time and (self._changed or self._owes_picture)):
            return []
        rows = [(*contract, *self._rows[contract]) for contract in sorted(self._changed)]
        quotes = Quotes.of(*zip(*rows, strict=True)) if rows else Quotes.of(0, [], False, 0, 0, 0)
        time, dropped = from_micros(self._time), dict(self._dropped)
        update = Update(self._underlying, time, quotes, self._spot, self._terms, self._owes_picture, dropped)
        self._changed, self._dropped, self._owes_picture = set(), Counter(), False
        return [update]
