"""The snapshot stage's state as bytes: a checksum, a line of JSON, and then raw arrays and records."""

import zlib
from dataclasses import fields, replace
from itertools import accumulate, pairwise
from typing import Literal

import numpy as np
from pydantic import AwareDatetime

from volstream.market.book import Book
from volstream.market.quotes import Quotes, Update
from volstream.market.reasons import Reason
from volstream.messages.codec import UnreadableRecord, decode, encode
from volstream.messages.market import Count, MarketDocument, ReasonCounts, term_fields
from volstream.surface.document import Document
from volstream_services.snapshot.ledger import Ledger, receive
from volstream_services.snapshot.state import BookState

_TYPES = {each.name: "<f8" for each in fields(Quotes)} | {"expiry": "<i8", "quoted_at": "<i8", "is_call": "?"}


class _LedgerHeader(MarketDocument):
    spot: float | None
    dropped: ReasonCounts
    waiting: Count


class _Marks(Document):
    """The plain fields of a `BookState`."""

    picture_parts: tuple[Count, Count]
    changed: bool
    cut_time: Count
    feed_cuts: bool
    made_at: AwareDatetime | None
    last_record: tuple[Count, Count]
    problem: str | None


class _Header(Document):
    version: Literal[1]
    ledgers: list[_LedgerHeader]  # the book, and then any picture
    marks: _Marks
    sizes: list[Count]  # of each ledger's columns and waiting records, and then of any held record


def save(state: BookState) -> bytes:
    ledgers = [state.ledger] if state.picture is None else [state.ledger, state.picture]
    parts: list[memoryview] = []
    for ledger in ledgers:
        quotes = ledger.book.quotes
        parts += [np.ascontiguousarray(getattr(quotes, name), kind).data for name, kind in _TYPES.items()]
        parts += [memoryview(received.record) for received in ledger.waiting()]
    if state.held is not None:
        parts.append(memoryview(state.held.record))
    header = _Header(
        version=1,
        ledgers=[_ledger_header(ledger) for ledger in ledgers],
        marks=_Marks.model_validate(state, from_attributes=True),
        sizes=[part.nbytes for part in parts],
    )
    parts.insert(0, memoryview(encode(header) + b"\n"))
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([b"%08x" % checksum, *parts])


def _ledger_header(ledger: Ledger) -> _LedgerHeader:
    book = ledger.book
    return _LedgerHeader(
        version=1,
        underlying=book.underlying,
        time=book.time,
        spot=book.spot,
        dropped=book.dropped,
        waiting=ledger.waiting_count,
        **term_fields(book.terms),
    )


def load(checkpoint: bytes) -> BookState:
    try:
        if checkpoint[:8] != b"%08x" % zlib.crc32(memoryview(checkpoint)[8:]):
            raise ValueError("its checksum is wrong")
        line, _, body = checkpoint[8:].partition(b"\n")
        header = decode(_Header, line)
        parts = [body[start:stop] for start, stop in pairwise(accumulate(header.sizes, initial=0))]
        ledger, *picture = [_take_ledger(each, parts) for each in header.ledgers]
        held = receive(parts[0]) if parts else None
    except (ValueError, IndexError, OverflowError) as error:
        raise UnreadableRecord(Reason.DAMAGED_CHECKPOINT, f"damaged checkpoint: {error}") from None
    return BookState(ledger, picture[0] if picture else None, held=held, **dict(header.marks))


def _take_ledger(header: _LedgerHeader, parts: list[bytes]) -> Ledger:
    columns = {name: np.frombuffer(parts.pop(0), kind).copy() for name, kind in _TYPES.items()}
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError("its columns differ in length")
    # Going through `apply` sees to the order and the bounds on which the kernels rely.
    update = Update(header.underlying, header.time, Quotes(**columns), header.spot, header.terms())
    ledger = Ledger.of(replace(Book.empty(header.underlying).apply(update), dropped=header.dropped))
    for _ in range(header.waiting):
        ledger = ledger.add(receive(parts.pop(0)))
    return ledger
