"""A book, and the records that have yet to be entered in it.

Entering costs about as much for five hundred small records as for one, so they wait until a snapshot is due
or there are enough of them. When that happens depends on the records alone, never on when they came.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from volstream.market.book import MAX_NUMBER, MIN_STRIKE, Book
from volstream.market.clock import from_micros, to_micros
from volstream.market.quotes import Quotes, Update
from volstream.market.reasons import Reason
from volstream.messages.quotes import QuotesMessage, decode_quotes, quotes_of

_MAX_WAITING_RECORDS = 512
_MAX_WAITING_BYTES = 256 * 1024


class Received(NamedTuple):
    record: bytes  # kept for checkpoints
    message: QuotesMessage
    time: int  # microseconds


def receive(record: bytes) -> Received:
    message = decode_quotes(record)
    return Received(record, message, to_micros(message.time))


class Ledger(NamedTuple):
    book: Book
    time: int  # of the newest record, entered or not
    waiting: tuple[Received, ...] = ()
    waiting_bytes: int = 0

    @staticmethod
    def of(book: Book) -> "Ledger":
        return Ledger(book, to_micros(book.time))

    def add(self, received: Received) -> "Ledger":
        book, time, waiting, size = self
        return Ledger(book, max(time, received.time), (*waiting, received), size + len(received.record))

    def is_full(self) -> bool:
        return len(self.waiting) >= _MAX_WAITING_RECORDS or self.waiting_bytes >= _MAX_WAITING_BYTES

    def entered(self, max_contracts: int) -> tuple["Ledger", Counter[Reason]]:
        """The ledger with nothing waiting, and what was dropped on the way."""
        if not self.waiting:
            return self, Counter()
        book, newest = replace(self.book, dropped={}), to_micros(self.book.time)
        in_order: list[Received] = []
        late: list[Received] = []
        for received in self.waiting:
            (in_order if received.time >= newest else late).append(received)
            newest = max(newest, received.time)
        # The late ones go last, so that the book counts those that a newer quote has overtaken.
        for batch in filter(None, (in_order, late)):
            book = book.apply(_as_update(batch), max_contracts)
        dropped = Counter(book.dropped)
        total = dropped + Counter(self.book.dropped)
        # Lateness is a matter of delivery: a feed that repeats itself must not change later snapshots.
        del total[Reason.LATE]
        return Ledger(replace(book, dropped=dict(total)), self.time), dropped


def _as_update(batch: Sequence[Received]) -> Update:
    messages, spot = [received.message for received in batch], None
    dropped: Counter[Reason] = Counter()
    for message in messages:
        if message.dropped:
            dropped.update(message.dropped)
        if message.spot:
            if MIN_STRIKE < message.spot < MAX_NUMBER:
                spot = message.spot
            else:
                dropped[Reason.NEGATIVE_PRICE if message.spot < 0 else Reason.NOT_FINITE] += 1
    last, time = messages[-1], from_micros(max(received.time for received in batch))
    return Update(last.underlying, time, quotes_of(messages), spot, last.terms(), dropped=dropped)


def differ(first: Book, second: Book) -> bool:
    if first is second:
        return False
    if (first.time, first.spot, first.terms) != (second.time, second.spot, second.terms):
        return True
    return not all(
        np.array_equal(getattr(first.quotes, each.name), getattr(second.quotes, each.name), equal_nan=True)
        for each in fields(Quotes)
    )
