"""A book, and the records that have yet to be entered in it.

Entering costs about as much for five hundred small records as for one, so they wait until a snapshot is due
or there are enough of them. When that happens depends on the records alone, never on when they came.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple, TypeAlias

import numpy as np

from volstream.market.book import MAX_NUMBER, MIN_STRIKE, Book
from volstream.market.clock import from_micros, to_micros
from volstream.market.quotes import TERMS, Terms, Update
from volstream.market.reasons import Reason
from volstream.messages.quotes import AnyQuotes, quotes_of, read_quotes

_MAX_WAITING_RECORDS = 512
_MAX_WAITING_BYTES = 256 * 1024


class Received(NamedTuple):
    record: bytes  # kept for checkpoints
    message: AnyQuotes
    time: int  # microseconds


def receive(record: bytes) -> Received:
    message = read_quotes(record)
    return Received(record, message, to_micros(message.time))


_Pile: TypeAlias = "tuple[Received, _Pile] | None"  # newest on top, so that adding one copies nothing


class Ledger(NamedTuple):
    book: Book
    time: int  # of the newest record, entered or not
    pile: _Pile = None
    waiting_count: int = 0
    waiting_bytes: int = 0

    @staticmethod
    def of(book: Book) -> "Ledger":
        return Ledger(book, to_micros(book.time))

    @staticmethod
    def for_picture(underlying: str) -> "Ledger":
        """Part of a picture says nothing of the market's level."""
        return Ledger.of(replace(Book.empty(underlying), level=None))

    def add(self, received: Received) -> "Ledger":
        book, time, pile, count, size = self
        return Ledger(
            book, max(time, received.time), (received, pile), count + 1, size + len(received.record)
        )

    def waiting(self) -> list[Received]:
        records, pile = [], self.pile
        while pile:
            received, pile = pile
            records.append(received)
        return records[::-1]

    def has_room(self, received: Received) -> bool:
        """Whether it would still not be full."""
        size = self.waiting_bytes + len(received.record)
        return self.waiting_count + 1 < _MAX_WAITING_RECORDS and size < _MAX_WAITING_BYTES

    def is_full(self) -> bool:
        return self.waiting_count >= _MAX_WAITING_RECORDS or self.waiting_bytes >= _MAX_WAITING_BYTES

    def entered(self, max_contracts: int) -> tuple["Ledger", Counter[Reason]]:
        """The ledger with nothing waiting, and what was dropped on the way."""
        if not self.waiting_count:
            return self, Counter()
        book, newest = replace(self.book, dropped={}), to_micros(self.book.time)
        in_order: list[Received] = []
        late: list[Received] = []
        for received in self.waiting():
            (in_order if received.time >= newest else late).append(received)
            newest = max(newest, received.time)
        # The late ones go last, so that the book counts those that a newer quote has overtaken.
        for batch in filter(None, (in_order, late)):
            book = book.apply(_as_update(batch), max_contracts)
            for terms, time in _last_statements(batch):
                book = book.restated(terms, time)
        dropped = Counter(book.dropped)
        total = dropped + Counter(self.book.dropped)
        # Lateness is a matter of delivery: a feed that repeats itself must not change later snapshots.
        del total[Reason.LATE]
        return Ledger(replace(book, dropped=dict(total)), self.time), dropped


def _last_statements(batch: Sequence[Received]) -> list[tuple[Terms, int]]:
    """The terms of the records that are the last to state some term, with their times, oldest first."""
    statements: list[tuple[Terms, int]] = []
    found: frozenset[str] = frozenset()
    for received in reversed(sorted(batch, key=attrgetter("time"))):  # noqa: C413 (of equals, the last first)
        terms = received.message.terms()
        if not terms.stated <= found:
            statements.insert(0, (terms, received.time))
            if (found := found | terms.stated) == TERMS:
                break
    return statements


def _as_update(batch: Sequence[Received]) -> Update:
    messages, times = [each.message for each in batch], [each.time for each in batch]
    spots: dict[int, float] = {}
    dropped: Counter[Reason] = Counter()
    for message, micros in zip(messages, times, strict=True):
        if message.dropped:
            dropped.update(message.dropped)
        if message.spot:
            if MIN_STRIKE < message.spot < MAX_NUMBER:
                spots[micros] = message.spot
            else:
                dropped[Reason.NEGATIVE_PRICE if message.spot < 0 else Reason.NOT_FINITE] += 1
    time, spot = from_micros(max(times)), spots[max(spots)] if spots else None
    path = np.array(sorted(spots), np.int64), np.array([spots[each] for each in sorted(spots)], np.float64)
    return Update(
        messages[-1].underlying, time, quotes_of(messages, times), spot, dropped=dropped, spots=path
    )


def differ(first: Book, second: Book) -> bool:
    if first is second:
        return False
    if (first.time, first.spot, first.terms) != (second.time, second.spot, second.terms):
        return True
    return not first.quotes.equals(second.quotes)
